//! `nomengate run`

use std::path::PathBuf;
use std::process::ExitCode;

use super::Outcome;
use super::runtime::block_on;
use crate::server::{Inherited, Loaded, Program, Server, Signals, Watched, supervise};
use crate::telemetry::{Exporter, log};

#[derive(clap::Args)]
#[command(
    after_help = "Signals: HUP reloads, USR2 hands over to a new binary, TERM drains and exits."
)]
pub(crate) struct Arguments {
    /// The configuration file
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
}

pub(crate) fn run(arguments: &Arguments) -> Outcome {
    let inherited = Inherited::from_environment()?;
    let (config, watched) = Watched::read(&arguments.config);
    let config = config?;
    let _log = log::start(config.log);
    // The usual soft limit of 1024 descriptors is far below the default of connections.
    _ = rlimit::increase_nofile_limit(u64::MAX);
    block_on(config.server.workers, async {
        let signals = Signals::catch()?;
        Exporter::global();
        let server = Server::start(Loaded::new(config, None)?, inherited)?;
        supervise(server, watched, signals, Some(Program::current())).await?;
        Ok(ExitCode::SUCCESS)
    })?
}
