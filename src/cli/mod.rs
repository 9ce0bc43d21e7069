//! The command line: one module for each subcommand.
//!
//! clap turns doc comments on argument types and their fields into `--help` text. That is why
//! those types have no doc comment of their own, and why editing one on a field changes the output.

mod centroid;
mod check;
mod copy_store;
mod ctl;
mod demo;
mod explain;
mod hash_password;
mod init;
mod mail;
mod messaging;
mod query;
mod run;
mod runtime;
mod server_args;
mod smqp_client;
mod table;
mod terminal;
mod verify;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

/// One endpoint for legacy directories: SNQP, CCSO (Ph), CNRP, WHOIS++, SMQP, LDAP and HTTP.
#[derive(Parser)]
#[command(name = "nomengate", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run sample upstreams and a gateway on loopback, and print lines to try
    Demo(demo::Arguments),
    /// Serve a configuration
    Run(run::Arguments),
    /// Inspect and steer a running gateway through its control socket
    Ctl(ctl::Arguments),
    /// Report every problem in a configuration and its data files
    Check(check::Arguments),
    /// Ask a server of any protocol
    Query(query::Arguments),
    /// Show the route that a query takes, and what each upstream would be sent
    Explain(explain::Arguments),
    /// Ask an upstream many questions, and count the answers that are wrong with no fault
    Verify(verify::Arguments),
    /// Ask running servers or data files for their fields, and print a configuration for them
    Init(init::Arguments),
    /// Answer a CNRP request mail on standard input with a mail on standard output
    Mail(mail::Arguments),
    /// Print the centroid of a dump, so that queries can skip a directory that cannot be polled
    Centroid(centroid::Arguments),
    /// Publish a message to an SMQP topic
    Publish(messaging::PublishArgs),
    /// Subscribe to SMQP topics, and print their messages
    Subscribe(messaging::SubscribeArgs),
    /// Read a password, and print its hash for a broker or LDAP account
    HashPassword,
    /// Copy a broker's embedded store into JetStream, and verify the copy
    CopyStore(copy_store::Arguments),
    /// Print the completion script for a shell
    Completions { shell: clap_complete::Shell },
    /// Write a manual page for the program, and one for each command
    Man {
        /// The folder for the pages, which is made if it is missing
        folder: PathBuf,
    },
}

/// The result of a command or of one of its steps. The error is boxed because it is only printed.
type CliResult<T = ExitCode> = Result<T, Box<dyn std::error::Error>>;

/// Prints the completion script for a shell.
fn completions(shell: clap_complete::Shell) -> CliResult {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "nomengate", &mut script);
    io::stdout().write_all(&script)?;
    Ok(ExitCode::SUCCESS)
}

fn write_manual_pages(folder: &Path) -> CliResult {
    std::fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(Arguments::command(), folder))
        .map_err(|error| format!("cannot write to {}: {error}", folder.display()))?;
    Ok(ExitCode::SUCCESS)
}

/// Runs the `nomengate` command with the arguments of this process.
pub fn main() -> ExitCode {
    let result = match Arguments::parse().command {
        Command::Demo(arguments) => demo::demo(&arguments),
        Command::Run(arguments) => run::run(&arguments),
        Command::Ctl(arguments) => ctl::ctl(&arguments),
        Command::Check(arguments) => check::check(&arguments),
        Command::Explain(arguments) => explain::explain(&arguments),
        Command::Verify(arguments) => verify::verify(&arguments),
        Command::Init(arguments) => init::init(&arguments),
        Command::Mail(arguments) => mail::mail(&arguments),
        Command::Publish(arguments) => messaging::publish(&arguments),
        Command::Subscribe(arguments) => messaging::subscribe(&arguments),
        Command::HashPassword => hash_password::hash_password(),
        Command::Centroid(arguments) => centroid::centroid(&arguments),
        Command::CopyStore(arguments) => copy_store::copy_store(&arguments),
        Command::Completions { shell } => completions(shell),
        Command::Man { folder } => write_manual_pages(&folder),
        Command::Query(arguments) => query::query(&arguments),
    };
    result.unwrap_or_else(|error| {
        // A reader such as `head` may close the pipe early, which is not worth a message.
        let is_broken_pipe = error
            .downcast_ref::<io::Error>()
            .is_some_and(|io_error| io_error.kind() == io::ErrorKind::BrokenPipe);
        if !is_broken_pipe {
            _ = writeln!(terminal::stderr(), "{error}");
        }
        ExitCode::FAILURE
    })
}
