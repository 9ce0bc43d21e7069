//! The configuration, flags, admin routes, JSON keys and metrics of the first release still work.
//!
//! Its stores are tested in `smqp::format_1` and `programs::jetstream_format_1`.

use std::collections::BTreeSet;
use std::path::Path;

use serde_json::Value;

use crate::support::Protocol::Snqp;
use crate::support::smqp::HASH;
use crate::support::tls::CertAuthority;
use crate::support::{Gateway, http, nomengate, wait_until};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/first-release");
const SQL: &str = "select * from People where Name = \"varga*\"";

/// Each line states one fact about the interface.
type Facts = BTreeSet<String>;

fn fixture(name: &str) -> String {
    std::fs::read_to_string(Path::new(FIXTURES).join(name)).unwrap()
}

/// Dates the centroid now, since an old one is not used.
fn fresh_centroid() -> String {
    let text = fixture("labs.centroid");
    let end_time = text.lines().find(|line| line.contains("End-time")).unwrap();
    text.replace(
        end_time,
        &jiff::Timestamp::now().strftime(" End-time: %Y%m%d%H%M+0000").to_string(),
    )
}

fn start_gateway() -> Gateway {
    let authority = CertAuthority::new("ca.example");
    let folder = Gateway::folder(&fixture("gateway.toml").replace("$HASH", &HASH))
        .with("labs.centroid", fresh_centroid())
        .with("ca.pem", authority.pem())
        .with("hosts", "127.0.0.2 ph.example\n")
        .with("secret", "sesame\n");
    Gateway::run(authority.issue("gateway.example", 2090).save(folder, "g"))
}

fn add_flags(facts: &mut Facts) {
    let help = nomengate(&["--help"]).stdout;
    let commands = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    for command in commands.map_while(|line| line.split_whitespace().next()) {
        facts.insert(format!("command {command}"));
        for line in nomengate(&[command, "--help"]).stdout.lines() {
            let words = line.split_whitespace().map(|word| word.trim_end_matches(','));
            for flag in words.take_while(|word| word.starts_with('-') && word.len() > 1) {
                facts.insert(format!("flag {command} {flag}"));
            }
        }
    }
}

/// Adds the path and the type of every value. A null has no type, since it stands for an absent value.
fn add_json_keys(facts: &mut Facts, path: &str, value: &Value) {
    facts.insert(format!("json {path}"));
    match value {
        Value::Object(members) => {
            for (key, member) in members {
                add_json_keys(facts, &format!("{path}.{key}"), member);
            }
        }
        Value::Array(elements) => {
            for element in elements {
                add_json_keys(facts, &format!("{path}[]"), element);
            }
        }
        Value::String(_) => _ = facts.insert(format!("json {path} is text")),
        Value::Number(_) => _ = facts.insert(format!("json {path} is a number")),
        Value::Bool(_) => _ = facts.insert(format!("json {path} is a flag")),
        Value::Null => {}
    }
}

/// Adds each metric with its type, and each series with the names of its labels.
fn add_metrics(facts: &mut Facts, metrics: &str) {
    for line in metrics.lines().filter(|line| !line.is_empty() && !line.starts_with("# HELP")) {
        if let Some(name_and_type) = line.strip_prefix("# TYPE ") {
            facts.insert(format!("metric {name_and_type}"));
            continue;
        }
        let (name, labels) = line.split_once(['{', ' ']).unwrap();
        let labels = labels.split("\",").filter_map(|label| Some(label.split_once('=')?.0));
        facts.insert(format!("series {name} {:?}", BTreeSet::from_iter(labels)));
    }
}

fn observe(gateway: &Gateway) -> Facts {
    let mut facts = Facts::new();
    add_flags(&mut facts);
    let url = format!("snqp://{}", gateway.address(Snqp));
    let partial = nomengate(&["query", "--format", "json", &url, SQL]);
    add_json_keys(&mut facts, "query", &serde_json::from_str(&partial.stdout).unwrap());
    for (case, status) in [
        ("a partial answer", partial.status),
        ("wrong usage", nomengate(&["query"]).status),
        ("a missing file", nomengate(&["check", "--config", "/nonexistent"]).status),
        ("a valid configuration", gateway.folder.run(&["check"]).status),
    ] {
        facts.insert(format!("status {status} for {case}"));
    }
    let admin = gateway.address("admin");
    for path in ["/", "/page.css", "/page.js", "/metrics", "/status", "/healthz", "/readyz"] {
        facts.insert(format!("route {path} gives {}", http(admin, &format!("GET {path}"), "").0));
    }
    let (_, trial) = http(admin, "POST /query", &serde_json::json!({ "sql": SQL }).to_string());
    add_json_keys(&mut facts, "/query", &serde_json::from_str(&trial).unwrap());
    add_json_keys(&mut facts, "/status", &gateway.status());
    add_metrics(&mut facts, &gateway.get("/metrics"));
    facts
}

#[test]
fn the_interface_of_the_first_release_is_still_there() {
    let gateway = start_gateway();
    assert_eq!(gateway.find(Snqp, "varga").values("surname"), ["Varga", "Varga", "Ilona"]);
    wait_until("both centroids are in use", || gateway.metric("centroids", &[]) == 2.0);
    assert!(gateway.reload(&gateway.config()));
    wait_until("the store is open", || gateway.metric("broker_up", &["local"]) == 1.0);
    if std::env::var_os("NOMENGATE_RECORD").is_some() {
        let text: String = observe(&gateway).into_iter().map(|fact| fact + "\n").collect();
        return std::fs::write(Path::new(FIXTURES).join("interface.txt"), text).unwrap();
    }
    let recorded = fixture("interface.txt");
    assert!(recorded.lines().count() > 200);
    // Some values appear only once a health check or a poll has ended.
    wait_until("every recorded fact holds", || {
        let facts = observe(&gateway);
        let missing = Vec::from_iter(recorded.lines().filter(|fact| !facts.contains(*fact)));
        println!("missing: {missing:?}");
        missing.is_empty()
    });
}
