//! The programs under test.

use std::cell::Cell;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use argon2::password_hash::PasswordHasher;
use tempfile::TempDir;

pub(crate) const NOMENGATE: &str = env!("CARGO_BIN_EXE_nomengate");
pub(crate) const PEOPLE: &str =
    "[relation.People]\nattributes = [\"Alias\", \"Name\", \"Email\"]\nkey = \"Alias\"\n";

/// How many threads the proxies have, and whether they and the load each keep to one core.
#[derive(Clone, Copy)]
pub(crate) struct Placement {
    pub(crate) workers: usize,
    pub(crate) is_pinned: bool,
}

pub(crate) const PINNED: Placement = Placement { workers: 1, is_pinned: true };

thread_local!(static PLACEMENT: Cell<Placement> = const { Cell::new(PINNED) });

/// A running proxy. It is killed when dropped.
pub(crate) struct Proxy {
    pub(crate) address: SocketAddr,
    /// The seconds from its start until it accepted a connection.
    pub(crate) start_time: f64,
    process: Child,
    _folder: TempDir,
}

/// Applies to this process, which runs the clients and the origin, and to the proxies that start later.
pub(crate) fn place(placement: Placement) {
    PLACEMENT.set(placement);
    let cores = if placement.is_pinned { "0" } else { "0,1" };
    assert!(
        Command::new("taskset")
            .args(["-pc", cores, &std::process::id().to_string()])
            .output()
            .unwrap()
            .status
            .success()
    );
}

/// Finds a free port below the range that the kernel assigns to outgoing connections.
pub(crate) fn free_address() -> SocketAddr {
    std::iter::repeat_with(|| TcpListener::bind(("127.0.0.1", fastrand::u16(22_000..30_000))))
        .take(100)
        .flatten()
        .next()
        .unwrap()
        .local_addr()
        .unwrap()
}

/// Makes a temporary folder beside the build, since the system's temporary folder may be in memory.
pub(crate) fn folder() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

/// Hashes the password `bench` as cheaply as possible, because logins are not what is measured.
pub(crate) fn cheap_hash() -> String {
    let hasher = argon2::Argon2::from(argon2::Params::new(8, 1, 1, None).unwrap());
    hasher.hash_password(b"bench").unwrap().to_string()
}

/// Returns the configuration of a route from People to these upstreams.
pub(crate) fn routed(names: &[String]) -> String {
    format!("[[route]]\nrelation = \"People\"\nto = {names:?}\n")
}

impl Proxy {
    /// Runs the command with the path of `config` as its last argument, and waits until it listens.
    /// `$HERE` in the configuration is replaced by the address to listen on.
    fn start(command: &[&str], config: &str) -> Self {
        let folder = folder();
        let address = free_address();
        let path = folder.path().join("config");
        std::fs::write(&path, config.replace("$HERE", &address.to_string())).unwrap();
        let started_at = Instant::now();
        let cores = if PLACEMENT.get().is_pinned { "1" } else { "0,1" };
        let script = format!("ulimit -n \"$(ulimit -Hn)\"; exec taskset -c {cores} \"$@\"");
        let mut process = Command::new("sh")
            .args(["-c", &script, "sh"])
            .args(command)
            .arg(path)
            .current_dir(&folder)
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        while TcpStream::connect(address).is_err() {
            assert!(
                process.try_wait().unwrap().is_none() && started_at.elapsed().as_secs() < 120,
                "{command:?} did not start"
            );
            std::thread::sleep(Duration::from_millis(2));
        }
        Self { address, start_time: started_at.elapsed().as_secs_f64(), process, _folder: folder }
    }

    /// Starts nomengate with one listener. `rest` continues the configuration inside the listener's
    /// table.
    pub(crate) fn gateway(protocol: &str, rest: &str) -> Self {
        let workers = PLACEMENT.get().workers;
        let head = format!(
            "[server]\nworkers = {workers}\n[log]\nlevel = \"error\"\n[[listener]]\nprotocol = \"{protocol}\"\nlisten = \"$HERE\"\n"
        );
        Self::start(&[NOMENGATE, "run", "--config"], &(head + rest))
    }

    /// Starts nomengate with one listener in front of one origin server.
    pub(crate) fn gateway_to(
        listener: &str,
        protocol: &str,
        origin: SocketAddr,
        upstream_config: &str,
    ) -> Self {
        Self::gateway(listener, &Self::upstream(protocol, origin, upstream_config))
    }

    /// Returns the configuration of the relation People, one upstream and a route to it.
    pub(crate) fn upstream(protocol: &str, origin: SocketAddr, upstream_config: &str) -> String {
        format!(
            "{PEOPLE}[upstream.origin]\nprotocol = \"{protocol}\"\nservers = [\"{origin}\"]\n{upstream_config}\n{}",
            routed(&["origin".to_owned()])
        )
    }

    pub(crate) fn haproxy(origin: SocketAddr, certificate: Option<&Path>) -> Self {
        let tls = certificate.map(|path| format!("ssl crt {}", path.display())).unwrap_or_default();
        let threads = PLACEMENT.get().workers;
        let config = format!(
            "global\n nbthread {threads}\n maxconn 1000\ndefaults\n mode tcp\n timeout connect 5s\n timeout client 1m\n timeout server 1m\nlisten bench\n bind $HERE {tls}\n server origin {origin}\n"
        );
        Self::start(&["/usr/sbin/haproxy", "-db", "-f"], &config)
    }

    /// Starts slapd with the schemas for people, after loading any entries. An origin shares the clients' core.
    pub(crate) fn slapd(config: &str, entries: Option<&Path>) -> Self {
        let schemas = ["core", "cosine", "inetorgperson"]
            .map(|name| format!("include /etc/ldap/schema/{name}.schema\n"));
        let config =
            format!("#$HERE\n{}loglevel 0\nmodulepath /usr/lib/ldap\n{config}", schemas.concat());
        // The address to listen on is not a setting, so it is read from the file's first line.
        let serve = "/usr/sbin/slapd -d 0 -f \"$0\" -h \"ldap://$(head -1 \"$0\" | tr -d '#')\"";
        let script = match entries {
            Some(path) => {
                format!("/usr/sbin/slapadd -q -f \"$0\" -l {path:?} && exec taskset -c 0 {serve}")
            }
            None => format!("exec {serve}"),
        };
        Self::start(&["sh", "-c", &script], &config)
    }

    /// Starts one JetStream node, on the clients' core so that the gateway has its own.
    pub(crate) fn nats() -> Self {
        let command = ["taskset", "-c", "0", "/usr/sbin/nats-server", "-l", "log", "-c"];
        Self::start(&command, "listen: $HERE\njetstream { store_dir: data }\n")
    }

    pub(crate) fn nginx(is_http: bool, origin: SocketAddr) -> Self {
        let temporary: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|module| format!("{module}_temp_path .;"))
            .concat();
        let http = format!(
            "http {{ access_log off; {temporary} keepalive_requests 100000000; upstream origin {{ server {origin}; keepalive 64; keepalive_requests 100000000; }}
             server {{ listen $HERE; location / {{ proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection \"\"; }} }} }}"
        );
        let service = if is_http {
            http
        } else {
            format!("stream {{ server {{ listen $HERE; proxy_pass {origin}; }} }}")
        };
        let config = format!(
            "load_module /usr/lib/nginx/modules/ngx_stream_module.so; daemon off; master_process off; pid nginx.pid; events {{ worker_connections 1000; }} {service}"
        );
        Self::start(&["/usr/sbin/nginx", "-e", "/dev/null", "-p", ".", "-c"], &config)
    }

    pub(crate) fn reload(&self) {
        let pid = rustix::process::Pid::from_child(&self.process);
        rustix::process::kill_process(pid, rustix::process::Signal::HUP).unwrap();
    }

    /// Returns the CPU time that all its threads have used, in microseconds.
    pub(crate) fn cpu(&self) -> f64 {
        let threads =
            std::fs::read_dir(format!("/proc/{}/task", self.process.id())).unwrap().flatten();
        let nanoseconds = threads.filter_map(|thread| {
            let schedstat = std::fs::read_to_string(thread.path().join("schedstat")).ok()?;
            schedstat.split(' ').next()?.parse::<f64>().ok()
        });
        nanoseconds.sum::<f64>() / 1e3
    }

    /// Returns a figure from /proc in KiB: `VmRSS` for resident memory, or `VmHWM` for its peak.
    pub(crate) fn memory(&self, kind: &str) -> f64 {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", self.process.id())).unwrap();
        status.split(kind).nth(1).unwrap().split_whitespace().nth(1).unwrap().parse().unwrap()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        _ = self.process.kill().and_then(|()| self.process.wait());
    }
}
