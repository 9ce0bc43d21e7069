//! `nomengate demo`: three sample upstreams, one more that is down, and a gateway over them.
//!
//! Each upstream is a nomengate of its own that serves one data file over a real socket.

use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::process::ExitCode;
use std::time::{Duration, SystemTime};

use tokio::net::TcpSocket;

use super::CliResult;
use super::runtime::block_on;
use crate::config::{Config, FileStamps};
use crate::server::{InheritedFds, ListenError, Server, Signals, Snapshot, supervise};
use crate::telemetry::{Exporter, log};

/// Each upstream's name, its configuration, and its data file.
const UPSTREAMS: [(&str, &str, (&str, &str)); 3] = [
    ("campus", include_str!("campus.toml"), ("campus.csv", include_str!("campus.csv"))),
    ("labs", include_str!("labs.toml"), ("labs.json", include_str!("labs.json"))),
    ("alumni", include_str!("alumni.toml"), ("alumni.jsonl", include_str!("alumni.jsonl"))),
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
    /// The gateway's SMQP port; 0 picks a free one
    #[arg(long, default_value_t = 1720, value_name = "PORT")]
    smqp_port: u16,
    /// The gateway's WHOIS++ port; 0 picks a free one [default: 1063 if that is free]
    #[arg(long, value_name = "PORT")]
    whois_port: Option<u16>,
    /// The gateway's LDAP port; 0 picks a free one [default: 1389 if that is free]
    #[arg(long, value_name = "PORT")]
    ldap_port: Option<u16>,
    /// The gateway's HTTP port; 0 picks a free one [default: 8105 if that is free]
    #[arg(long, value_name = "PORT")]
    http_port: Option<u16>,
    /// The port of the status page and the metrics; 0 picks a free one
    #[arg(long, default_value_t = 9105, value_name = "PORT")]
    admin_port: u16,
    /// Run only the sample CCSO directory, on this port, to put a gateway of your own in front of
    #[arg(long, value_name = "PORT", exclusive = true)]
    directory_port: Option<u16>,
}

/// One of the demo's ports cannot be bound.
#[derive(Debug, thiserror::Error)]
#[error(
    "cannot listen on {}: {}\n  hint: move it with --{port_name}-port PORT, where 0 picks a free port",
    source.address,
    source.error
)]
struct PortError {
    source: ListenError,
    /// The first word of the flag that sets the port.
    port_name: &'static str,
}

/// Writes the sample files to a temporary folder, and serves them until a signal stops the demo.
pub(crate) fn demo(arguments: &Arguments) -> CliResult {
    block_on(None, async {
        let signals = Signals::install()?;
        Exporter::global();
        let folder = tempfile::Builder::new().prefix("nomengate-demo-").tempdir()?;
        if let Some(port) = arguments.directory_port {
            return serve_directory(port, folder.path(), signals).await;
        }
        let mut gateway_toml = include_str!("gateway.toml").to_owned();
        let mut upstreams = Vec::new();
        make_certificate(folder.path())?;
        for (name, text, (file, data)) in UPSTREAMS {
            std::fs::write(folder.path().join(file), data)?;
            let config = Config::parse(text, &folder.path().join(name))?;
            // The metrics are the gateway's alone.
            let upstream =
                metrics::with_local_recorder(&metrics::NoopRecorder, || start(config, &[]))?;
            for (number, address) in (1..).zip(upstream.addresses()) {
                gateway_toml =
                    gateway_toml.replace(&format!("${name}{number}"), &address.to_string());
            }
            upstreams.push(upstream);
        }
        // This socket is bound but not listening, so connections to it are refused and no other
        // program can answer there.
        let down = TcpSocket::new_v4()?;
        down.bind(SocketAddr::from((Ipv4Addr::LOCALHOST, 0)))?;
        gateway_toml = gateway_toml.replace("$observatory", &down.local_addr()?.to_string());
        let ports = [
            ("snqp", arguments.snqp_port),
            ("ccso", arguments.ccso_port),
            ("cnrp", arguments.cnrp_port),
            ("smqp", arguments.smqp_port),
            ("whois", arguments.whois_port.unwrap_or_else(|| if_free(1063))),
            ("ldap", arguments.ldap_port.unwrap_or_else(|| if_free(1389))),
            ("http", arguments.http_port.unwrap_or_else(|| if_free(8105))),
            ("admin", arguments.admin_port),
        ];
        for (name, port) in ports {
            gateway_toml = gateway_toml.replace(&format!("${name}"), &format!("127.0.0.1:{port}"));
        }
        gateway_toml = gateway_toml.replace("$hash", &crate::password::hash_password("demo")?);
        let path = folder.path().join("gateway.toml");
        std::fs::write(&path, gateway_toml)?;
        let (config, file_stamps) = FileStamps::load_config(&path);
        let config = config?;
        let _log = log::start(config.log);
        let gateway = start(config, &ports)?;
        print_examples(&gateway.addresses(), &path)?;
        if let Some(campus) = upstreams.first().and_then(|upstream| upstream.addresses().pop()) {
            writeln!(io::stderr(), "To try `init` on, the campus directory is at ccso://{campus}")?;
        }
        supervise(gateway, file_stamps, signals, None).await?;
        Ok(ExitCode::SUCCESS)
    })?
}

/// Serves the campus directory alone.
async fn serve_directory(port: u16, folder: &Path, signals: Signals) -> CliResult {
    let (_, text, (file, data)) = UPSTREAMS[0];
    std::fs::write(folder.join(file), data)?;
    let path = folder.join("campus.toml");
    std::fs::write(&path, text.replacen("127.0.0.1:0", &format!("127.0.0.1:{port}"), 1))?;
    let (config, file_stamps) = FileStamps::load_config(&path);
    let directory = start(config?, &[("directory", port)])?;
    if let Some(address) = directory.addresses().first() {
        writeln!(io::stderr(), "The sample directory is at ccso://{address}. Ctrl-C stops it.")?;
    }
    supervise(directory, file_stamps, signals, None).await?;
    Ok(ExitCode::SUCCESS)
}

/// Returns the port if nothing listens on it, and otherwise 0.
fn if_free(port: u16) -> u16 {
    if std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok() { port } else { 0 }
}

/// Writes a self-signed certificate for the upstream that speaks TLS.
fn make_certificate(folder: &Path) -> CliResult<()> {
    let key = rcgen::KeyPair::generate()?;
    let mut params = rcgen::CertificateParams::new(["labs.example.edu".to_owned()])?;
    params.not_after = (SystemTime::now() + Duration::from_secs(90 * 24 * 3600)).into();
    std::fs::write(folder.join("labs.pem"), params.self_signed(&key)?.pem())?;
    Ok(std::fs::write(folder.join("labs.key"), key.serialize_pem())?)
}

/// Starts one server. `ports` names the flag for each port, for the hint if it cannot be bound.
fn start(config: Config, ports: &[(&'static str, u16)]) -> CliResult<Server> {
    let snapshot = Snapshot::new(config, None)?;
    Server::start(snapshot, InheritedFds::default()).map_err(|source| {
        let flag = ports.iter().find(|(_, port)| *port == source.address.port());
        let port_name = flag.map_or("", |(name, _)| name);
        PortError { source, port_name }.into()
    })
}

/// Prints commands to try. They go to standard output and the prose goes to standard error, so
/// that a script can take the commands.
fn print_examples(addresses: &[SocketAddr], config: &Path) -> io::Result<()> {
    let &[snqp, ccso, cnrp, smqp, whois, ldap, http, admin] = addresses else { return Ok(()) };
    writeln!(io::stderr(), "The search page is at http://{http}/\n")?;
    let program = program_name()?;
    let sql = "select Name, Email, Department, Source from People where Surname = \"okafor\"";
    let document = "<cnrp><query><commonname>okafor</commonname></query></cnrp>";
    let over_smqp = |command, rest| {
        format!("NOMENGATE_PASSWORD=demo {program} {command} smqp://{smqp} -a demo {rest}")
    };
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
        (
            "\nThe status page is at / and the metrics are at:",
            format!("curl http://{admin}/metrics"),
        ),
        ("\nThe same people over SMQP:", over_smqp("query", "/directory okafor")),
        (
            "\nPublish a message to the gateway's own broker:",
            over_smqp("publish", "/news/campus 'The library opens at nine'"),
        ),
        ("\nAnd receive it:", over_smqp("subscribe", "'/news/*' --count 1")),
        (
            "\nThe people over LDAP, as a mail program asks for them:",
            format!(
                "ldapsearch -x -LLL -H ldap://{ldap} -b dc=example,dc=edu '(sn=okafor)' cn mail"
            ),
        ),
        ("\nAs JSON:", format!("curl 'http://{http}/api/People?q=okafor'")),
        ("\nOver WHOIS++:", format!("{program} query whois://{whois} name=okafor")),
    ];
    for (prose, command) in steps {
        writeln!(io::stderr(), "{prose}")?;
        writeln!(io::stdout(), "  {command}")?;
    }
    writeln!(
        io::stderr(),
        "\nEdit {} and the gateway reloads it. Ctrl-C stops the demo.",
        config.display()
    )
}

/// Returns how a shell in any folder can run this program: by its name if it is the one on the
/// PATH, and otherwise by its full path, quoted if need be.
fn program_name() -> io::Result<String> {
    let executable = std::env::current_exe()?;
    let search_path = std::env::var_os("PATH").unwrap_or_default();
    let on_path = std::env::split_paths(&search_path)
        .find_map(|folder| folder.join("nomengate").canonicalize().ok());
    if on_path.as_ref() == Some(&executable) {
        return Ok("nomengate".to_owned());
    }
    let text = executable.display().to_string();
    if text.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c)) {
        return Ok(text);
    }
    Ok(format!("'{}'", text.replace('\'', "'\\''")))
}
