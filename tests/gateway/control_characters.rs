//! Control characters from an upstream are escaped wherever they could reach a terminal.

use serde_json::{Value, json};

use crate::cip::{WHOIS, WHOIS_LISTENER};
use crate::doubles::{Behavior, ClosedPort, Double};
use crate::support::Protocol::{Ccso, Snqp};
use crate::support::client::name_request;
use crate::support::{
    CONTROL, Folder, Gateway, LISTENERS, PEOPLE, Protocol, assert_contains, entry, http, nomengate,
    people, run_on_free_ports, wait_until,
};

const RAW: &str = "a\x1b[2J\0\x7f\u{9b}\tz";
const ESCAPED: &str = "a\\u001b[2J\\u0000\\u007f\\u009b\tz";

#[track_caller]
fn assert_harmless(text: &str) {
    let is_harmful = |c: char| c.is_control() && !matches!(c, '\t' | '\n');
    assert!(!text.replace("\r\n", "\n").contains(is_harmful), "{text:?}");
}

fn folder(upstream: &str) -> Folder {
    let routed = Gateway::routed(&[("far", upstream)]);
    let records = json!([{ "alias": "m1", "name": "moss", "notes": RAW }]);
    Gateway::folder(&format!("{CONTROL}{LISTENERS}{WHOIS_LISTENER}{PEOPLE}{routed}"))
        .with("people.json", records.to_string())
}

/// Starts a CCSO server whose one entry has these notes.
fn ccso_with_notes(notes: &str) -> Double {
    let double = Double::of(Ccso, people("far"));
    let reply = format!("-200:1:alias: m1\n-200:1:name: moss\n-200:1:notes: {notes}\n200:Ok.\n");
    double.set(Behavior::Reply(reply));
    double
}

#[test]
fn every_listener_escapes_values() {
    let ccso = ccso_with_notes(RAW);
    let snqp = Double::of(Snqp, vec![entry(&[("alias", "m1"), ("name", "moss"), ("notes", RAW)])]);
    for upstream in [Gateway::FILE.1.to_owned(), ccso.upstream(), snqp.upstream()] {
        let gateway = Gateway::run(folder(&upstream));
        for protocol in Protocol::ALL {
            let request = match protocol {
                Ccso => "query moss return all\n".to_owned(),
                _ => name_request(protocol, "moss"),
            };
            let reply = gateway.exchange(protocol, request);
            assert_contains(&reply, ESCAPED);
            assert_harmless(&reply);
        }
        assert_contains(&gateway.exchange(WHOIS, "name=moss\r\n"), ESCAPED);
    }
}

#[test]
fn a_relayed_reply_is_escaped_and_keeps_its_character_set() {
    let double = Double::start(Ccso, |conn| {
        loop {
            let line = conn.line()?;
            conn.send(match line.split(' ').next() {
                Some("fields") => {
                    &b"-200:3:name:max 64 Indexed Lookup Public Default\n-200:3:name:Name\n200:Ok.\n"[..]
                }
                Some("query") => {
                    b"-200:1:name: \xe9\x9b\x1b\n-200:1:: Stra\xc3\x9fe\xc2\x9b\rx\n200:Ok.\n"
                }
                _ => b"200:Ok.\n",
            })?;
        }
    });
    let routed = Gateway::routed(&[("far", &double.upstream())]);
    for (keys, expected) in [
        ("", &b"-200:1:name: \xe9\\u009b\\u001b\n-200:1:: Stra\xc3\x9fe\\u009b\\u000dx\n"[..]),
        (
            "charset = \"utf-8\"",
            "name: é\\u009b\\u001b\n-200:1:: Straße\\u009b\\u000dx\n".as_bytes(),
        ),
    ] {
        let listener = format!("protocol = \"ccso\"\npresent_as = \"far\"\n{keys}");
        let listeners = LISTENERS.replace("protocol = \"ccso\"", &listener);
        let gateway = Gateway::run(Gateway::folder(&format!("{listeners}{PEOPLE}{routed}")));
        let reply = gateway.connect(Ccso).send("query moss\nquit\n").rest();
        assert_contains(&reply.escape_ascii().to_string(), &expected.escape_ascii().to_string());
    }
}

#[test]
fn a_centroid_lists_no_control_character() {
    let listener = format!("{WHOIS_LISTENER}export = [\"Name\", \"Notes\"]\n");
    let config = format!("{listener}{PEOPLE}{}", Gateway::routed(&[Gateway::FILE]));
    let gateway = Gateway::run(folder("").with("gateway.toml", config));
    let poller = ClosedPort::new();
    let poll = format!(
        "# POLL\r\n Version-number: 1.0\r\n Type-of-poll: CENTROID\r\n Poll-scope: FULL\r\n \
        Template: ALL\r\n Field: ALL\r\n Server-handle: TEST\r\n Host-Name: 127.0.0.1\r\n \
        Host-Port: {}\r\n# END\r\n",
        poller.address.port()
    );
    let reply = gateway.exchange(WHOIS, poll);
    assert_contains(&reply, "Data: moss");
    assert_contains(&reply, "Data: ANY");
    assert_harmless(&reply);
}

#[test]
fn query_escapes_in_every_format_and_json_reads_back_whole() {
    let double = ccso_with_notes(RAW);
    let print =
        |format| nomengate(&["query", &double.location(), "moss", "--format", format]).stdout;
    assert_contains(&print("table"), &ESCAPED.replace('\t', "\\t"));
    assert_contains(&print("csv"), ESCAPED);
    let json = print("json");
    assert_harmless(&json);
    assert_eq!(serde_json::from_str::<Value>(&json).unwrap()["records"][0]["notes"], RAW);
}

#[test]
fn init_escapes_a_field_name_and_still_maps_it() {
    let records = json!([{ "name": "moss", "a\u{9b}\"b": "kept", "c\x1bd": "too" }]);
    let folder = Folder::new().with("people.json", records.to_string());
    let output = nomengate(&["init", &folder.path("people.json").display().to_string()]);
    assert_harmless(&output.stdout);
    assert_harmless(&output.stderr);
    let answer = run_on_free_ports(&output.stdout).find(Snqp, "moss");
    assert_eq!((answer.values("a_b"), answer.values("c_d")), (vec!["kept"], vec!["too"]));
}

#[test]
fn check_verify_and_ctl_escape_what_they_quote() {
    let gateway = Gateway::run(folder(Gateway::FILE.1));
    let upstream = "protocol = \"file\"\npath = \"gone\\u001b\\u009b.csv\"";
    let broken = std::fs::read(folder(upstream).path("gateway.toml")).unwrap();
    gateway.replace("gateway.toml", broken);
    for command in [&["check"][..], &["verify", "--upstream=far"], &["ctl", "reload"]] {
        let output = gateway.folder.run(command);
        assert_contains(&output.stderr, "gone\\u001b\\u009b.csv");
        assert_harmless(&output.stderr);
    }
}

#[test]
fn the_log_and_the_admin_listener_escape_values() {
    let gateway = Gateway::run(folder(Gateway::FILE.1));
    let config = gateway.config();
    for format in ["text", "json"] {
        let log = format!("[log]\nformat = \"{format}\"\naccess = true\nquery_values = true\n");
        gateway.replace("gateway.toml", format!("{config}\n{log}"));
        gateway.ctl(&["reload"]);
        gateway
            .ask(Snqp, &format!("select * from People where Name = \"\x1b\x7f\u{9b}in-{format}\""));
        wait_until("the query is logged", || gateway.log().contains(&format!("in-{format}")));
        assert_harmless(&gateway.log());
    }
    let sql = json!({ "sql": "select Notes from People" }).to_string();
    let (_, body) = http(gateway.address("admin"), "POST /query", &sql);
    assert_harmless(&body);
    assert_eq!(serde_json::from_str::<Value>(&body).unwrap()["rows"][0][0], RAW);
}
