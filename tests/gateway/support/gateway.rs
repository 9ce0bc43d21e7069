//! Runs the binary.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};

use super::{Answer, PEOPLE, Protocol, Wire, client, people, wait_until};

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

pub(crate) struct Output {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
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

pub(crate) fn nomengate(arguments: &[&str]) -> Output {
    Output::of(binary().args(arguments))
}

pub(crate) struct Folder(tempfile::TempDir);

impl Folder {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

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

    /// As [`Self::run`], after a line of shell that runs in the folder.
    pub(crate) fn run_after(setup: &str, folder: Folder) -> Self {
        let (mut shell, script) =
            (Command::new("sh"), format!("{setup}; exec \"$0\" run --config \"$1\""));
        shell.current_dir(folder.path("")).args(["-c", &script]).arg(binary().get_program());
        Self::spawn(shell.arg(folder.path("gateway.toml")), folder)
    }

    pub(crate) fn spawn(command: &mut Command, folder: Folder) -> Self {
        let mut process = command.stderr(Stdio::piped()).spawn().unwrap();
        let (stderr, log) = (process.stderr.take().unwrap(), Arc::new(Mutex::new(String::new())));
        let mut gateway = Self { process, folder, log: Arc::clone(&log) };
        std::thread::spawn(move || {
            for line in BufReader::new(stderr).lines().map_while(Result::ok) {
                log.lock().unwrap().extend([&line, "\n"]);
            }
        });
        wait_until("the gateway is ready", || {
            assert!(gateway.process.try_wait().unwrap().is_none(), "it exited:\n{}", gateway.log());
            gateway.log().contains("ready")
        });
        gateway
    }

    /// A listener for each protocol, the relation People, and then `rest`.
    pub(crate) fn start(rest: &str) -> Self {
        Self::run(Self::folder(&format!("{LISTENERS}{PEOPLE}{rest}")))
    }

    /// Holds the configuration, and `people.json` with aliases that start with `file`.
    pub(crate) fn folder(config: &str) -> Folder {
        let people = serde_json::to_string(&people("file")).unwrap();
        Folder::new().with("gateway.toml", config).with("people.json", people)
    }

    /// Routes People to all the upstreams, each given by its name and its settings.
    pub(crate) fn over(upstreams: &[(&str, &str)]) -> Self {
        Self::start(&Self::routed(upstreams))
    }

    pub(crate) fn routed(upstreams: &[(&str, &str)]) -> String {
        let tables: String =
            upstreams.iter().map(|(name, rest)| format!("[upstream.{name}]\n{rest}\n")).collect();
        let names: Vec<&str> = upstreams.iter().map(|(name, _)| *name).collect();
        format!("{tables}[[route]]\nrelation = \"People\"\nto = {names:?}\n")
    }

    pub(crate) const FILE: (&str, &str) = ("file", "protocol = \"file\"\npath = \"people.json\"");

    /// Serves `people.json` alone.
    pub(crate) fn origin() -> Self {
        Self::over(&[Self::FILE])
    }

    pub(crate) fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    /// Where the listener of this name was last bound.
    pub(crate) fn address(&self, listener: impl std::fmt::Display) -> SocketAddr {
        let (log, name) = (self.log(), format!("listener={listener} "));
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

    /// The settings for using this gateway as an upstream of another.
    pub(crate) fn upstream(&self, protocol: Protocol) -> String {
        format!("protocol = \"{protocol}\"\nservers = [\"{}\"]\n", self.address(protocol))
    }

    pub(crate) fn connect(&self, listener: impl std::fmt::Display) -> Wire {
        Wire::connect(self.address(listener))
    }

    /// Sends the bytes, shuts the sending side, and returns all that comes back.
    pub(crate) fn exchange(
        &self,
        listener: impl std::fmt::Display,
        request: impl AsRef<[u8]>,
    ) -> String {
        self.connect(listener).finish(request)
    }

    /// SQL, the arguments of a Ph query, or the children of a CNRP `<query>`.
    pub(crate) fn ask(&self, protocol: Protocol, query: &str) -> Answer {
        client::read_answer(protocol, &self.exchange(protocol, client::request(protocol, query)))
    }

    /// Everyone with this word in their name.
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
