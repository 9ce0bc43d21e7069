//! Inspects a running gateway through its admin listener, and changes its files.

use std::io::Read;
use std::net::SocketAddr;

use serde_json::Value;

use super::{Gateway, Output, RawClient, wait_until};

/// The configuration of a control socket. Further keys of `[server]` may follow it.
pub(crate) const CONTROL: &str = "\n[server]\ncontrol_socket = \"control\"\n";

/// Sends one HTTP request, and returns the status and the body. `request` is a method and a path.
pub(crate) fn http(address: SocketAddr, request: &str, json: &str) -> (u16, String) {
    let mut conn = RawClient::connect(address);
    let head = format!(
        "Host: {address}\r\nConnection: close\r\nContent-Type: application/json\r\nContent-Length: {}",
        json.len()
    );
    let head = conn
        .send(format!("{request} HTTP/1.1\r\n{head}\r\n\r\n{json}"))
        .until("\r\n")
        .to_lowercase();
    let length =
        head.lines().find_map(|line| line.strip_prefix("content-length:")?.trim().parse().ok());
    let mut body = String::new();
    conn.0.take(length.unwrap_or(u64::MAX)).read_to_string(&mut body).unwrap();
    (head[9..12].parse().unwrap(), body)
}

/// Sums the series of this name that have all these label values. Panics if there are none.
#[track_caller]
pub(crate) fn metric_sum(metrics: &str, name: &str, labels: &[&str]) -> f64 {
    let lines = metrics.lines().filter(|line| line.split(['{', ' ']).next() == Some(name));
    let lines =
        lines.filter(|line| labels.iter().all(|label| line.contains(&format!("\"{label}\""))));
    let values = lines.map(|line| line.rsplit_once(' ').unwrap().1.parse::<f64>().unwrap());
    values.reduce(|a, b| a + b).unwrap_or_else(|| panic!("no {name} {labels:?} in:\n{metrics}"))
}

impl Gateway {
    /// Returns the body of an admin page, which must have status 200.
    pub(crate) fn get(&self, path: &str) -> String {
        let (status, body) = http(self.address("admin"), &format!("GET {path}"), "");
        assert_eq!(status, 200, "{body}");
        body
    }

    pub(crate) fn status(&self) -> Value {
        serde_json::from_str(&self.get("/status")).unwrap()
    }

    /// Scrapes the gateway and applies [`metric_sum`]. `name` omits the `nomengate_` prefix.
    #[track_caller]
    pub(crate) fn metric(&self, name: &str, labels: &[&str]) -> f64 {
        metric_sum(&self.get("/metrics"), &format!("nomengate_{name}"), labels)
    }

    /// Returns the value of `key` in the status of each server of the first upstream.
    pub(crate) fn servers(&self, key: &str) -> Vec<Value> {
        self.status()["upstreams"][0]["servers"]
            .as_array()
            .unwrap()
            .iter()
            .map(|server| server[key].clone())
            .collect()
    }

    /// Runs `nomengate ctl`. The configuration must have [`CONTROL`].
    pub(crate) fn try_ctl(&self, arguments: &[&str]) -> Output {
        self.folder.run(&[&["ctl"], arguments].concat())
    }

    /// Does the same for a command that must succeed, and returns what it prints.
    #[track_caller]
    pub(crate) fn ctl(&self, arguments: &[&str]) -> String {
        let output = self.try_ctl(arguments);
        assert_eq!(output.status, 0, "{}", output.stderr);
        output.stdout
    }

    /// Replaces a file in one step, as deployment tools do.
    pub(crate) fn replace(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.folder.path("draft"), content).unwrap();
        std::fs::rename(self.folder.path("draft"), self.folder.path(name)).unwrap();
    }

    pub(crate) fn config(&self) -> String {
        std::fs::read_to_string(self.folder.path("gateway.toml")).unwrap()
    }

    /// Replaces the configuration and sends SIGHUP. Returns whether the reload succeeded.
    pub(crate) fn reload(&self, config: &str) -> bool {
        let count = |text: &str| self.log().matches(text).count();
        let counts = || (count("reloaded"), count("reload failed"));
        let before = counts();
        self.replace("gateway.toml", config);
        self.signal("HUP");
        wait_until("the reload is done", || counts() != before);
        count("reloaded") > before.0
    }

    /// Returns the resident memory in KiB. It is read from /proc, so it causes no scrape.
    pub(crate) fn memory(&self) -> usize {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", self.process.id())).unwrap();
        status.split("VmRSS:").nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap()
    }
}
