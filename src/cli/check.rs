//! `nomengate check`: loads a configuration and its files as `run` would, without listening.
//!
//! No upstream is contacted unless `--probe` is given.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use futures_util::future::join_all;
use tokio::time::Instant;

use super::runtime::block_on;
use super::{CliResult, terminal};
use crate::config::Config;
use crate::router::Router;
use crate::server::Snapshot;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The configuration file
    #[arg(short, long, value_name = "FILE", env = "NOMENGATE_CONFIG")]
    config: PathBuf,
    /// Also contact each upstream, and check the mapping against its fields
    #[arg(long)]
    probe: bool,
}

/// Prints the warnings and errors. Warnings alone do not make the command fail.
pub(crate) fn check(arguments: &Arguments) -> CliResult {
    let config = Config::load(&arguments.config)?;
    block_on(Some(1), async {
        let snapshot = Snapshot::new(config, None)?;
        let Snapshot { config, router, .. } = &snapshot;
        for warning in snapshot.warnings() {
            writeln!(terminal::stderr(), "warning: {warning}")?;
        }
        if arguments.probe && !probe(router).await? {
            return Ok(ExitCode::FAILURE);
        }
        writeln!(terminal::stdout(), "{}: ok", config.path.display())?;
        Ok(ExitCode::SUCCESS)
    })?
}

/// Asks every upstream for its fields and prints the findings. Returns true if all of them answer
/// and have the fields that are mapped.
async fn probe(router: &Router) -> io::Result<bool> {
    let probes = router
        .upstreams
        .iter()
        .map(|upstream| upstream.backend.probe(Instant::now() + upstream.config.timeout));
    let results = join_all(probes).await;
    let mut all_ok = true;
    for (upstream, result) in router.upstreams.iter().zip(results) {
        let name = &upstream.config.name;
        let relation = &upstream.mapping.relation.name;
        match result {
            Err(fault) => {
                all_ok = false;
                writeln!(terminal::stderr(), "{name}: {fault}")?;
            }
            Ok(report) if report.errors.is_empty() => {
                let absent = if report.absent.is_empty() {
                    "nothing".into()
                } else {
                    report.absent.join(", ")
                };
                writeln!(terminal::stdout(), "{name}: answers, and lacks {absent} of {relation}")?;
            }
            Ok(report) => {
                all_ok = false;
                let fields = report.fields.join(", ");
                for error in &report.errors {
                    writeln!(
                        terminal::stderr(),
                        "{name}: {error}\n  hint: its fields are {fields}"
                    )?;
                }
            }
        }
    }
    Ok(all_ok)
}
