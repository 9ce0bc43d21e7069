//! `nomengate copy-store`

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use super::Outcome;
use super::runtime::block_on;
use crate::broker::copy_to_jetstream;
use crate::config::{Config, Repository, Store};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The embedded store, which is left as it is
    #[arg(long, value_name = "FILE")]
    from: PathBuf,
    /// The broker upstream that is on JetStream
    #[arg(long, value_name = "NAME")]
    to: String,
    /// The configuration that has that upstream
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
}

pub(crate) fn copy_store(Arguments { from, to, config }: &Arguments) -> Outcome {
    let config = Config::load(config)?;
    let settings = config.upstreams.iter().filter(|own| own.name == *to).find_map(|own| match &own
        .repository
    {
        Repository::Broker(broker) if let Store::JetStream(settings) = &broker.store => {
            Some(settings)
        }
        _ => None,
    });
    let hint = "name an upstream that has protocol = \"broker\" and `servers`";
    let settings =
        settings.ok_or_else(|| format!("`{to}` is not a broker on JetStream\n  hint: {hint}"))?;
    let progress = |what: &str, done, all| _ = writeln!(io::stderr(), "{what} {done} of {all}");
    let count = block_on(Some(1), copy_to_jetstream(from, settings, progress))??;
    writeln!(
        io::stdout(),
        "{count} entries are in the stream {}, and have been read back",
        settings.stream
    )?;
    Ok(ExitCode::SUCCESS)
}
