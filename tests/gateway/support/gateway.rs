//! Runs the real binary in a temporary folder, as a server or for a single command.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};

use super::{Answer, PEOPLE, Protocol, RawClient, client, people, wait_until};

/// The configuration of an admin listener and a listener for each [`Protocol`], all on free ports.
pub(crate) const LISTENERS: &str = r#"
[admin]
listen = "127.0.0.1:0"
[[listener]]
protocol = "snqp"
listen = "127.0.0.1:0"
[[listener]]
protocol = "ccso"
listen = "127.0.0.1:0"
[[listener]]
protocol = "cnrp"
listen = "127.0.0.1:0"
"#;

/// `NOMENGATE_BINARY` points the tests at another build, such as the release one.
pub(crate) fn binary() -> Command {
    Command::new(
        std::env::var("NOMENGATE_BINARY").unwrap_or(env!("CARGO_BIN_EXE_nomengate").into()),
    )
}

/// The exit status and the output of a command that has finished.
pub(crate) struct Output {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    /// Runs the command to its end.
    pub(crate) fn of(command: &mut Command) -> Self {
        let output =
            command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Self {
            status: output.status.code().unwrap(),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }
}

/// Runs the binary with these arguments.
pub(crate) fn nomengate(arguments: &[&str]) -> Output {
    Output::of(binary().args(arguments))
}

/// A temporary folder for a configuration and its files, which is removed on drop.
pub(crate) struct Folder(tempfile::TempDir);

impl Folder {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Adds a file.
    pub(crate) fn with(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        std::fs::write(self.path(name), content).unwrap();
        self
    }

    /// Runs a command on `gateway.toml`.
    pub(crate) fn run(&self, arguments: &[&str]) -> Output {
        Output::of(
            binary().current_dir(self.0.path()).args(arguments).args(["--config", "gateway.toml"]),
        )
    }
}

/// A running gateway process. Dropping it kills the process, and fails the test if the gateway
/// logged a panic.
pub(crate) struct Gateway {
    pub process: Child,
    pub folder: Folder,
    log: Arc<Mutex<String>>,
}

impl Gateway {
    /// Serves the folder's `gateway.toml`.
    pub(crate) fn run(folder: Folder) -> Self {
        let mut command = binary();
        command.args(["run", "--config"]).arg(folder.path("gateway.toml"));
        Self::spawn(&mut command, folder)
    }

    /// Like [`Self::run`], but first runs the shell command `setup` in the folder.
    pub(crate) fn run_after(setup: &str, folder: Folder) -> Self {
        let mut shell = Command::new("sh");
        let script = format!("{setup}; exec \"$0\" run --config \"$1\"");
        shell.current_dir(folder.path("")).args(["-c", &script]).arg(binary().get_program());
        Self::spawn(shell.arg(folder.path("gateway.toml")), folder)
    }

    /// Starts the command, collects its log, and waits until it reports that it is ready.
    pub(crate) fn spawn(command: &mut Command, folder: Folder) -> Self {
        let mut process = command.stderr(Stdio::piped()).spawn().unwrap();
        let stderr = process.stderr.take().unwrap();
        let log = Arc::new(Mutex::new(String::new()));
        let mut gateway = Self { process, folder, log: Arc::clone(&log) };
        std::thread::spawn(move || {
            for line in BufReader::new(stderr).lines().map_while(Result::ok) {
                log.lock().unwrap().push_str(&(line + "\n"));
            }
        });
        wait_until("the gateway is ready", || {
            assert!(gateway.process.try_wait().unwrap().is_none(), "it exited:\n{}", gateway.log());
            gateway.log().contains("ready")
        });
        gateway
    }

    /// Starts a gateway whose configuration is [`LISTENERS`], [`PEOPLE`] and then `rest`.
    pub(crate) fn start(rest: &str) -> Self {
        Self::run(Self::folder(&format!("{LISTENERS}{PEOPLE}{rest}")))
    }

    /// Makes a folder with the configuration, and a `people.json` whose aliases start with `file`.
    pub(crate) fn folder(config: &str) -> Folder {
        let people = serde_json::to_string(&people("file")).unwrap();
        Folder::new().with("gateway.toml", config).with("people.json", people)
    }

    /// Starts a gateway that routes People to all the upstreams, each given as a name and its
    /// configuration.
    pub(crate) fn over(upstreams: &[(&str, &str)]) -> Self {
        Self::start(&Self::routed(upstreams))
    }

    /// Does the same, with the configuration of one more listener.
    pub(crate) fn with_listener(listener: &str, upstreams: &[(&str, &str)]) -> Self {
        Self::start(&format!("{listener}\n{}", Self::routed(upstreams)))
    }

    /// Returns the configuration of these upstreams and of a route from People to all of them.
    pub(crate) fn routed(upstreams: &[(&str, &str)]) -> String {
        let tables: String =
            upstreams.iter().map(|(name, rest)| format!("[upstream.{name}]\n{rest}\n")).collect();
        let names: Vec<&str> = upstreams.iter().map(|(name, _)| *name).collect();
        format!("{tables}[[route]]\nrelation = \"People\"\nto = {names:?}\n")
    }

    /// The name and configuration of an upstream that serves `people.json`.
    pub(crate) const FILE: (&str, &str) = ("file", "protocol = \"file\"\npath = \"people.json\"");

    /// Starts a gateway that serves only `people.json`.
    pub(crate) fn origin() -> Self {
        Self::over(&[Self::FILE])
    }

    pub(crate) fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    /// Finds in the log where the listener of this name was last bound.
    pub(crate) fn address(&self, listener: impl std::fmt::Display) -> SocketAddr {
        let log = self.log();
        let name = format!("listener={listener} ");
        let line = log.lines().rfind(|line| line.contains(" listening ") && line.contains(&name));
        line.unwrap_or_else(|| panic!("no {name}in {log}"))
            .rsplit_once("address=")
            .unwrap()
            .1
            .parse()
            .unwrap()
    }

    pub(crate) fn listeners(&self) -> [(Protocol, SocketAddr); 3] {
        Protocol::ALL.map(|protocol| (protocol, self.address(protocol)))
    }

    /// Returns the configuration for using this gateway as an upstream of another.
    pub(crate) fn upstream(&self, protocol: Protocol) -> String {
        format!("protocol = \"{protocol}\"\nservers = [\"{}\"]\n", self.address(protocol))
    }

    pub(crate) fn connect(&self, listener: impl std::fmt::Display) -> RawClient {
        RawClient::connect(self.address(listener))
    }

    /// Sends the bytes, shuts the sending side, and returns all that comes back.
    pub(crate) fn exchange(
        &self,
        listener: impl std::fmt::Display,
        request: impl AsRef<[u8]>,
    ) -> String {
        self.connect(listener).finish(request)
    }

    /// Runs one query, which is SQL, the arguments of a Ph query, or the children of a CNRP
    /// `<query>`.
    pub(crate) fn ask(&self, protocol: Protocol, query: &str) -> Answer {
        client::read_answer(protocol, &self.exchange(protocol, client::request(protocol, query)))
    }

    /// Searches for everyone who has this word in their name.
    pub(crate) fn find(&self, protocol: Protocol, word: &str) -> Answer {
        client::read_answer(
            protocol,
            &self.exchange(protocol, client::name_request(protocol, word)),
        )
    }

    pub(crate) fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.process.id());
        assert_eq!(Output::of(Command::new("sh").args(["-c", &kill])).status, 0);
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
        if std::thread::panicking() {
            eprintln!("gateway log:\n{}", self.log());
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}

/// The path of a pid file. Dropping it ends the process that the file names.
pub(crate) struct Successor(pub PathBuf);

impl Drop for Successor {
    fn drop(&mut self) {
        if let Ok(id) = std::fs::read_to_string(&self.0) {
            Output::of(Command::new("sh").args(["-c", &format!("kill {id}")]));
        }
    }
}

/// Runs a configuration that `init` has written, with free ports in place of its fixed ones.
pub(crate) fn run_on_free_ports(config: &str) -> Gateway {
    let mut config = config.to_owned();
    for port in [9105, 4224, 1105, 1096, 1389, 8105] {
        config =
            config.replace(&format!("listen = \"127.0.0.1:{port}\""), "listen = \"127.0.0.1:0\"");
    }
    Gateway::run(Folder::new().with("gateway.toml", config))
}
