//! `nomengate copy-store`: copies a broker's embedded store into JetStream.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use super::CliResult;
use super::runtime::block_on;
use crate::broker::copy_to_jetstream;
use crate::config::{Config, Store, UpstreamKind};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The embedded store or the backup, which is left as it is
    #[arg(long, value_name = "FILE")]
    from: PathBuf,
    /// The broker upstream that is on JetStream
    #[arg(long, value_name = "NAME")]
    to: String,
    /// The configuration that has that upstream
    #[arg(short, long, value_name = "FILE", env = "NOMENGATE_CONFIG")]
    config: PathBuf,
}

/// `--to` does not name a broker upstream whose store is JetStream.
#[derive(Debug, thiserror::Error)]
#[error(
    "`{name}` is not a broker on JetStream\n  hint: name an upstream that has protocol = \"broker\" and `servers`"
)]
struct NotJetStreamError {
    name: String,
}

/// Copies the store and verifies the copy, with progress on standard error.
pub(crate) fn copy_store(Arguments { from, to, config }: &Arguments) -> CliResult {
    let config = Config::load(config)?;
    let upstream = config.upstreams.iter().find(|upstream| upstream.name == *to);
    let jetstream_config = match upstream.map(|upstream| &upstream.kind) {
        Some(UpstreamKind::Broker(broker))
            if let Store::JetStream(jetstream_config) = &broker.store =>
        {
            jetstream_config
        }
        _ => return Err(NotJetStreamError { name: to.clone() }.into()),
    };
    let progress =
        |phase: &str, done, total| _ = writeln!(io::stderr(), "{phase} {done} of {total}");
    let count = block_on(Some(1), copy_to_jetstream(from, jetstream_config, progress))??;
    writeln!(
        io::stdout(),
        "{count} entries are in the stream {}, and have been read back",
        jetstream_config.stream
    )?;
    Ok(ExitCode::SUCCESS)
}
