//! `nomengate demo`: three sample upstreams, one more that is down, and a gateway over them.
//!
//! Each upstream is a nomengate of its own that serves one data file over a real socket.

use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::process::ExitCode;

use tokio::net::TcpSocket;

use super::Outcome;
use super::runtime::{runtime, start_log, termination};
use crate::config::Config;
use crate::server::{Server, StartError};

/// Each upstream's name, protocol, data file and relation.
const UPSTREAMS: [(&str, &str, (&str, &str), &str); 3] = [
    (
        "campus",
        "ccso",
        ("campus.csv", include_str!("campus.csv")),
        r#"attributes = ["alias", "name", "email", "phone", "department", "www"]"#,
    ),
    (
        "labs",
        "snqp",
        ("labs.json", include_str!("labs.json")),
        r#"attributes = ["Login", "First", "Last", "Mail", "Extension", "Team"]"#,
    ),
    (
        "alumni",
        "cnrp",
        ("alumni.jsonl", include_str!("alumni.jsonl")),
        "attributes = [\"handle\", \"name\", \"contact\", \"page\"]\nkey = \"handle\"\nuri = \"page\"",
    ),
];

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The gateway's SNQP port; 0 picks a free one
    #[arg(long, default_value_t = 4224, value_name = "PORT")]
    snqp_port: u16,
    /// The gateway's CCSO port; 0 picks a free one
    #[arg(long, default_value_t = 1105, value_name = "PORT")]
    ccso_port: u16,
    /// The gateway's CNRP port; 0 picks a free one
    #[arg(long, default_value_t = 1096, value_name = "PORT")]
    cnrp_port: u16,
}

pub(crate) fn demo(arguments: &Arguments) -> Outcome {
    start_log(tracing::Level::ERROR);
    runtime(None)?.block_on(async {
        let terminated = termination()?;
        let folder = tempfile::Builder::new().prefix("nomengate-demo-").tempdir()?;
        let mut settings = include_str!("gateway.toml").to_owned();
        let mut upstreams = Vec::new();
        for (name, protocol, (file, data), relation) in UPSTREAMS {
            std::fs::write(folder.path().join(file), data)?;
            let text = format!(
                "[[listener]]\nprotocol = \"{protocol}\"\nlisten = \"127.0.0.1:0\"\n\
                 [relation.People]\n{relation}\n\
                 [upstream.{name}]\nprotocol = \"file\"\npath = \"{file}\"\n\
                 [[route]]\nrelation = \"People\"\nto = [\"{name}\"]\n"
            );
            let upstream = Server::start(&save(folder.path(), name, &text)?)?;
            settings = settings.replace(&format!("${name}"), &upstream.addresses[0].to_string());
            upstreams.push(upstream);
        }
        // Bound but not listening, so connections are refused and no other program can answer.
        let down = TcpSocket::new_v4()?;
        down.bind(SocketAddr::from((Ipv4Addr::LOCALHOST, 0)))?;
        settings = settings.replace("$observatory", &down.local_addr()?.to_string());
        let ports = [
            ("snqp", arguments.snqp_port),
            ("ccso", arguments.ccso_port),
            ("cnrp", arguments.cnrp_port),
        ];
        for (name, port) in ports {
            settings = settings.replace(&format!("${name}"), &format!("127.0.0.1:{port}"));
        }
        let config = save(folder.path(), "gateway", &settings)?;
        let gateway = Server::start(&config).map_err(|error| explain(&error, &ports))?;
        invite(&gateway.addresses, &config.path)?;
        terminated.await;
        gateway.drain().await;
        Ok(ExitCode::SUCCESS)
    })
}

fn save(folder: &Path, name: &str, text: &str) -> Result<Config, Box<dyn std::error::Error>> {
    let path = folder.join(format!("{name}.toml"));
    std::fs::write(&path, text)?;
    Ok(Config::load(&path)?)
}

fn explain(error: &StartError, ports: &[(&str, u16)]) -> String {
    let StartError::Listen { address, error, .. } = error else { return error.to_string() };
    let name = ports.iter().find(|(_, port)| *port == address.port()).map_or("", |(name, _)| name);
    format!(
        "cannot listen on {address}: {error}\n  hint: move it with --{name}-port PORT, where 0 picks a free port"
    )
}

/// Commands go to standard output and the prose to standard error, so that a script can take them.
fn invite(addresses: &[SocketAddr], config: &Path) -> io::Result<()> {
    let &[snqp, ccso, cnrp] = addresses else { return Ok(()) };
    let program = program()?;
    let sql = "select Name, Email, Department, Source from People where Surname = \"okafor\"";
    let document = "<cnrp><query><commonname>okafor</commonname></query></cnrp>";
    let steps = [
        (
            "The gateway is up, in front of campus (CCSO), labs (SNQP), alumni (CNRP) and the\n\
             observatory, which is down. Paste these into another terminal.\n\n\
             Records from three protocols, and a 653 for the one that is missing:",
            format!("{program} query snqp://{snqp} '{sql}'"),
        ),
        (
            "\nThe same over Ph:",
            format!(
                "printf 'query okafor return name email\\nquit\\n' | nc {} {}",
                ccso.ip(),
                ccso.port()
            ),
        ),
        (
            "\nOver CNRP:",
            format!("curl -H 'Content-Type: application/xml' -d '{document}' http://{cnrp}/"),
        ),
        ("\nIn a browser that still speaks Ph:", format!("lynx cso://{ccso}/")),
    ];
    for (prose, command) in steps {
        writeln!(io::stderr(), "{prose}")?;
        writeln!(io::stdout(), "  {command}")?;
    }
    writeln!(io::stderr(), "\nThe configuration is {}. Ctrl-C stops the demo.", config.display())
}

/// This program, as a shell in any folder can run it.
fn program() -> io::Result<String> {
    let own = std::env::current_exe()?;
    let path = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&path)
        .find_map(|folder| folder.join("nomengate").canonicalize().ok());
    let text = own.display().to_string();
    Ok(match text.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c)) {
        _ if found == Some(own) => "nomengate".to_owned(),
        true => text,
        false => format!("'{}'", text.replace('\'', "'\\''")),
    })
}
