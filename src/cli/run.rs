//! `nomengate run`: serves a configuration until a signal stops the process.

use std::path::PathBuf;
use std::process::ExitCode;

use super::CliResult;
use super::runtime::block_on;
use crate::config::FileStamps;
use crate::server::{InheritedFds, SelfExec, Server, Signals, Snapshot, supervise};
use crate::telemetry::{Exporter, log};

#[derive(clap::Args)]
#[command(
    after_help = "Signals: HUP reloads, USR1 reopens the log file, USR2 hands over to a new binary, TERM drains and exits."
)]
pub(crate) struct Arguments {
    /// The configuration file
    #[arg(short, long, value_name = "FILE", env = "NOMENGATE_CONFIG")]
    config: PathBuf,
}

/// Starts the server, and handles signals and reloads until it exits.
pub(crate) fn run(arguments: &Arguments) -> CliResult {
    let inherited_fds = InheritedFds::from_environment()?;
    let (config, file_stamps) = FileStamps::load_config(&arguments.config);
    let config = config?;
    log::set_file(config.log_file.as_deref().map(log::LogFile::open).transpose()?);
    let _log = log::start(config.log);
    // The usual soft limit of 1024 descriptors is far below the default connection limit.
    _ = rlimit::increase_nofile_limit(u64::MAX);
    block_on(config.server.workers, async {
        let signals = Signals::install()?;
        Exporter::global();
        let server = Server::start(Snapshot::new(config, None)?, inherited_fds)?;
        supervise(server, file_stamps, signals, Some(SelfExec::current())).await?;
        Ok(ExitCode::SUCCESS)
    })?
}
