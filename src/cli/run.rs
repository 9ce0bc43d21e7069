//! `nomengate run`

use std::path::PathBuf;
use std::process::ExitCode;

use super::Outcome;
use super::runtime::{runtime, start_log, termination};
use crate::config::Config;
use crate::server::Server;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The configuration file
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
}

pub(crate) fn run(arguments: &Arguments) -> Outcome {
    let config = Config::load(&arguments.config)?;
    start_log(tracing::Level::INFO);
    runtime(config.server.workers)?.block_on(async {
        let terminated = termination()?;
        let server = Server::start(&config)?;
        tracing::info!("ready");
        terminated.await;
        tracing::info!("draining");
        server.drain().await;
        Ok(ExitCode::SUCCESS)
    })
}
