//! WHOIS++, centroids and the mesh.

mod chains;
mod handles;
mod listener;
mod mesh;
mod polls;
pub(crate) mod pruning;
mod roads;
mod roads_settings;
mod upstream;

use crate::support::{Gateway, LISTENERS, PEOPLE};

pub(crate) const WHOIS: &str = "whois";
pub(crate) const WHOIS_LISTENER: &str =
    "[[listener]]\nprotocol = \"whois\"\nlisten = \"127.0.0.1:0\"\n";
const EXPORT: &str = "export = [\"Name\", \"Department\"]\n";

/// Returns a configuration with all directory listeners, in which `listener` is added to the
/// WHOIS++ one.
fn config(listener: &str, upstreams: &[(&str, &str)]) -> String {
    format!("{LISTENERS}{WHOIS_LISTENER}{listener}\n{PEOPLE}{}", Gateway::routed(upstreams))
}

fn start(listener: &str, upstreams: &[(&str, &str)]) -> Gateway {
    Gateway::run(Gateway::folder(&config(listener, upstreams)))
}

pub(crate) fn whois_upstream(address: std::net::SocketAddr, rest: &str) -> String {
    format!("protocol = \"whois\"\nservers = [\"{address}\"]\n{rest}")
}

/// Sends a WHOIS++ request, and returns the lines between the greeting and the goodbye, joined by
/// `|`.
fn ask(gateway: &Gateway, request: &str) -> String {
    let reply =
        String::from_utf8_lossy(&gateway.connect(WHOIS).send(format!("{request}\r\n")).rest())
            .into_owned();
    let lines: Vec<&str> = reply.split_terminator("\r\n").collect();
    assert!(lines[0].starts_with("% 220 ") && lines[lines.len() - 1] == "% 203 Bye", "{reply}");
    lines[1..lines.len() - 1].join("|")
}

/// Returns the handles that a search finds, and asserts that no upstream is missing.
fn handles(gateway: &Gateway, search: &str) -> Vec<String> {
    let reply = ask(gateway, &format!("{search}:format=handle"));
    assert!(!reply.contains("% 5"), "{reply}");
    let handles =
        reply.split('|').filter_map(|line| line.strip_prefix("# HANDLE People NOMENGATE "));
    handles.map(str::to_owned).collect()
}
