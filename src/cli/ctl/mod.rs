//! `nomengate ctl`: sends one command to a running gateway's control socket.

mod client;
mod tables;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use client::Client;
use serde_json::Value;
use tables::{Column, elements, text};

use super::{CliResult, terminal};
use crate::config::find_control_socket;
use crate::server::ControlRequest;

const IDLE_POLL_INTERVAL: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The configuration file that names the socket
    #[arg(short, long, value_name = "FILE", env = "NOMENGATE_CONFIG", global = true)]
    config: Option<PathBuf>,
    /// The control socket itself, in place of --config
    #[arg(short, long, value_name = "PATH", global = true)]
    socket: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show each server's state and load
    Status {
        #[arg(long, value_enum, default_value = "table")]
        format: Format,
    },
    /// Give a server no further queries or sessions
    Drain {
        upstream: String,
        /// Its host name or IP address, with or without its port
        server: String,
        /// Return only when it has no request, session or login left
        #[arg(long)]
        wait: bool,
        /// Stop waiting, and fail, after this long
        #[arg(long, value_name = "TIME", default_value = "1m", requires = "wait", value_parser = humantime::parse_duration)]
        timeout: Duration,
    },
    /// Put a drained server back
    Enable { upstream: String, server: String },
    /// Reload the configuration, and print its problems
    Reload,
    /// Empty the cache of one upstream, or of all
    Purge { upstream: Option<String> },
    /// Replace an upstream's pooled connections
    Reconnect { upstream: String },
    /// List the clients' connections
    Sessions {
        #[arg(long, value_enum, default_value = "table")]
        format: Format,
    },
    /// List a broker's topics, with their backlogs
    Topics {
        upstream: String,
        #[arg(long, value_enum, default_value = "table")]
        format: Format,
    },
    /// List a broker's subscribers, with what they are owed
    Subscribers {
        upstream: String,
        #[arg(long, value_enum, default_value = "table")]
        format: Format,
    },
    /// Write a consistent copy of a broker's store while it runs
    Backup { upstream: String, file: PathBuf },
    /// Show the log level, or set it
    LogLevel {
        #[arg(value_parser = ["error", "warn", "info", "debug"], ignore_case = true)]
        level: Option<String>,
    },
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Table,
    Json,
}

/// Why a command failed on this side of the socket.
#[derive(Debug, thiserror::Error)]
enum CtlError {
    #[error("give --config or --socket, or set NOMENGATE_CONFIG")]
    NoSocket,
    #[error("{0} is drained, but still has requests, sessions or logins")]
    StillBusy(String),
    #[error("{0} is no longer drained")]
    Enabled(String),
}

pub(crate) fn ctl(arguments: &Arguments) -> CliResult {
    let client = Client(match (&arguments.socket, &arguments.config) {
        (Some(socket), _) => socket.clone(),
        (None, Some(config)) => find_control_socket(config)?,
        (None, None) => return Err(CtlError::NoSocket.into()),
    });
    let out = &mut terminal::stdout();
    match &arguments.command {
        Command::Status { format } => {
            let status = client.call(&ControlRequest::Status)?;
            match format {
                Format::Table => tables::write_status(out, &status)?,
                Format::Json => writeln!(out, "{status:#}")?,
            }
        }
        Command::Sessions { format } => {
            write_list(out, *format, &client.call(&ControlRequest::Sessions)?, &tables::SESSIONS)?;
        }
        Command::Topics { upstream, format } => {
            let topics = client.call(&ControlRequest::Topics { upstream: upstream.clone() })?;
            write_list(out, *format, &topics, &tables::TOPICS)?;
        }
        Command::Subscribers { upstream, format } => {
            let request = ControlRequest::Subscribers { upstream: upstream.clone() };
            write_list(out, *format, &client.call(&request)?, &tables::SUBSCRIBERS)?;
        }
        Command::Backup { upstream, file } => {
            // The gateway writes the file, and has a working folder of its own.
            let request = ControlRequest::Backup {
                upstream: upstream.clone(),
                file: std::path::absolute(file)?,
            };
            writeln!(out, "{}: {} entries", file.display(), client.call(&request)?)?;
        }
        Command::Drain { upstream, server, wait, timeout } => {
            let request =
                ControlRequest::Drain { upstream: upstream.clone(), server: server.clone() };
            let addresses = client.call(&request)?;
            report_states(out, &client, upstream, &addresses)?;
            if *wait {
                wait_until_idle(&client, upstream, &addresses, *timeout)?;
                writeln!(out, "{upstream} {server}: idle")?;
            }
        }
        Command::Enable { upstream, server } => {
            let request =
                ControlRequest::Enable { upstream: upstream.clone(), server: server.clone() };
            report_states(out, &client, upstream, &client.call(&request)?)?;
        }
        Command::Reload => {
            for warning in elements(&client.call(&ControlRequest::Reload)?) {
                writeln!(terminal::stderr(), "warning: {}", text(warning))?;
            }
            writeln!(out, "reloaded")?;
        }
        Command::Purge { upstream } => {
            let purged = client.call(&ControlRequest::Purge { upstream: upstream.clone() })?;
            for name in elements(&purged) {
                writeln!(out, "{}: cache purged", text(name))?;
            }
            if elements(&purged).is_empty() {
                writeln!(out, "no upstream has a cache")?;
            }
        }
        Command::Reconnect { upstream } => {
            client.call(&ControlRequest::Reconnect { upstream: upstream.clone() })?;
            writeln!(out, "{upstream}: later requests use new connections")?;
        }
        Command::LogLevel { level } => {
            let level = client.call(&ControlRequest::LogLevel { level: level.clone() })?;
            writeln!(out, "{}", text(&level))?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn write_list(
    out: &mut impl Write,
    format: Format,
    list: &Value,
    columns: &[Column],
) -> io::Result<()> {
    match format {
        Format::Table => tables::write_list(out, list, columns),
        Format::Json => writeln!(out, "{list:#}"),
    }
}

/// Returns the entries of an upstream's servers in the gateway's status.
fn servers(client: &Client, upstream: &str) -> CliResult<Vec<Value>> {
    let status = client.call(&ControlRequest::Status)?;
    let entry = elements(&status["upstreams"]).iter().find(|entry| entry["name"] == upstream);
    Ok(entry.map(|entry| elements(&entry["servers"]).to_vec()).unwrap_or_default())
}

/// Prints the state of the servers at `addresses`, and warns if no server is left to answer.
fn report_states(
    out: &mut impl Write,
    client: &Client,
    upstream: &str,
    addresses: &Value,
) -> CliResult<()> {
    let servers = servers(client, upstream)?;
    for server in servers.iter().filter(|server| elements(addresses).contains(&server["address"])) {
        let reason = if server["weight"] == 0 { ", since its weight is 0" } else { "" };
        writeln!(
            out,
            "{upstream} {}: {}{reason}",
            text(&server["address"]),
            text(&server["state"])
        )?;
    }
    if !servers.iter().any(|server| server["state"] == "up") {
        writeln!(terminal::stderr(), "warning: no server of {upstream} is up")?;
    }
    Ok(())
}

fn wait_until_idle(
    client: &Client,
    upstream: &str,
    addresses: &Value,
    timeout: Duration,
) -> CliResult<()> {
    let started = Instant::now();
    loop {
        let mut busy = None;
        for server in servers(client, upstream)? {
            if !elements(addresses).contains(&server["address"]) {
                continue;
            }
            if server["state"] != "drained" {
                return Err(CtlError::Enabled(text(&server["address"])).into());
            }
            if ["active", "waiting", "logins"].iter().any(|key| server[key] != 0) {
                busy = Some(text(&server["address"]));
            }
        }
        match busy {
            None => return Ok(()),
            Some(address) if started.elapsed() >= timeout => {
                return Err(CtlError::StillBusy(address).into());
            }
            Some(_) => std::thread::sleep(IDLE_POLL_INTERVAL),
        }
    }
}
