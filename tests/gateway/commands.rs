//! `nomengate query`, `run` and `demo`, as a user meets them.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::process::{Child, Command, Stdio};

use crate::doubles::{ClosedPort, Double};
use crate::support::Protocol::{Ccso, Snqp};
use crate::support::{
    AWKWARD, Gateway, LISTENERS, Output, PEOPLE, Protocol, assert_contains, binary, entry,
    nomengate, wait_until,
};

const QUERIES: [&str; 3] = [
    "select * from People where Name = 'varga béla'",
    "varga department=music",
    "béla department=music",
];

#[test]
fn query_speaks_every_protocol_and_a_partial_answer_has_its_own_status() {
    let port = ClosedPort::new();
    let partial = Gateway::over(&[Gateway::FILE, ("down", &port.upstream(Ccso))]);
    for (gateway, status) in [(Gateway::origin(), 0), (partial, 3)] {
        for protocol in Protocol::ALL {
            let url = format!("{protocol}://{}", gateway.address(protocol));
            let output = nomengate(&["query", &url, protocol.of(QUERIES), "--format", "json"]);
            let json: serde_json::Value = serde_json::from_str(&output.stdout).unwrap();
            assert_eq!((output.status, &json["complete"]), (status, &(status == 0).into()));
            assert_eq!(json["records"][0][protocol.of(["Notes", "notes", "notes"])], AWKWARD);
            let fault = format!("653 Connection refused with ccso://{}/* down\n", port.address);
            assert_eq!(output.stderr, if status == 0 { "" } else { &fault });
        }
    }
}

#[test]
fn query_fails_when_the_server_is_down_or_refuses() {
    let gateway = Gateway::origin();
    let port = ClosedPort::new();
    for (url, query, cause) in [
        (format!("ccso://{}", port.address), "varga", "Connection refused"),
        (format!("ccso://{}", gateway.address(Ccso)), "age=3", "unknown field"),
        (format!("snqp://{}", gateway.address(Snqp)), "select * from Peple", "Unknown relation"),
        ("gopher://127.0.0.1".to_owned(), "varga", "not a server's URL"),
    ] {
        let output = nomengate(&["query", &url, query]);
        assert_eq!((output.status, output.stdout.as_str()), (1, ""));
        assert_contains(&output.stderr, cause);
    }
}

#[test]
fn no_value_acts_on_a_terminal_or_a_spreadsheet() {
    let double = Double::of(Ccso, vec![entry(&[("alias", "=1+1"), ("name", "moss \x1b[2J\né")])]);
    let print =
        |format| nomengate(&["query", &double.location(), "moss", "--format", format]).stdout;
    assert_eq!(
        print("table"),
        "alias  name\n-----  --------------\n=1+1   moss \\u001b[2J\n       é\n"
    );
    assert!(print("csv").starts_with("\"alias\",\"name\"\n\"'=1+1\","));
}

#[test]
fn run_says_goodbye_and_exits_on_sigterm() {
    let mut gateway = Gateway::origin();
    let mut snqp = gateway.connect(Snqp);
    let mut ccso = gateway.connect(Ccso);
    snqp.send("compare\n").until("213 ");
    ccso.send("status\n").until("200:");
    gateway.signal("TERM");
    assert_eq!(snqp.rest_text(), "499 nomengate shutting down\r\n");
    assert_eq!(ccso.rest_text(), "475:Shutting down; try later.\n");
    wait_until("it exits", || {
        gateway.process.try_wait().unwrap().is_some_and(|status| status.success())
    });
}

#[test]
fn a_port_in_use_is_explained() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    let output =
        nomengate(&["demo", "--snqp-port", "0", "--ccso-port", &address.port().to_string()]);
    assert_eq!(output.status, 1);
    assert_contains(&output.stderr, &format!("cannot listen on {address}"));
    assert_contains(&output.stderr, "--ccso-port");
    let listeners = LISTENERS.replacen("127.0.0.1:0", &address.to_string(), 1);
    let output =
        Gateway::folder(&format!("{listeners}{PEOPLE}{}", Gateway::routed(&[Gateway::FILE])))
            .run(&["run"]);
    assert_contains(&output.stderr, &format!("gateway.toml:3: cannot listen on {address}"));
}

/// A running `nomengate demo`, which is stopped when dropped.
pub(crate) struct Demo {
    process: Child,
    /// The commands that it printed.
    pub lines: Vec<String>,
}

impl Demo {
    pub(crate) fn start() -> Self {
        let mut command = binary();
        command.arg("demo");
        for listener in ["snqp", "ccso", "cnrp", "smqp", "whois", "ldap", "http", "admin"] {
            command.args([&format!("--{listener}-port"), "0"]);
        }
        let mut process = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let lines = BufReader::new(process.stdout.take().unwrap())
            .lines()
            .take(11)
            .map(Result::unwrap)
            .collect();
        Self { process, lines }
    }
}

pub(crate) fn shell(line: &str) -> Output {
    Output::of(Command::new("sh").args(["-c", line]))
}

impl Drop for Demo {
    fn drop(&mut self) {
        shell(&format!("kill {}", self.process.id()));
        _ = self.process.wait();
    }
}

#[test]
fn the_first_line_of_the_demo_merges_three_protocols_and_names_the_missing_upstream() {
    let demo = Demo::start();
    let output = shell(&demo.lines[0]);
    for part in ["Okafor Nkechi", "ccso://", "Emeka Okafor", "snqp://", "Ada Okafor", "cnrp://"] {
        assert_contains(&output.stdout, part);
    }
    assert!(
        output.stderr.starts_with("653 ") && output.stderr.ends_with("Hilltop observatory\n"),
        "{}",
        output.stderr
    );
    assert_eq!(output.status, 3);
}

#[test]
fn the_smqp_lines_of_the_demo_search_publish_and_receive() {
    let demo = Demo::start();
    let [found, _, received] = [5, 6, 7].map(|at| shell(&demo.lines[at]));
    assert_eq!((found.status, found.stdout.matches("Surname=Okafor").count()), (3, 4));
    assert_eq!(received.stdout, "/news/campus: The library opens at nine\n");
}

#[test]
fn csv_has_a_column_for_each_field_that_was_asked_for() {
    let gateway = Gateway::origin();
    for (protocol, query, expected) in [
        (
            Snqp,
            "select alias, Email, NAME from People where Name = 'thorne*'",
            "Alias,Email,Name\nfile4,,Thorne Wen\n",
        ),
        (Ccso, "thorne return email alias", "email,alias\n,file4\n"),
        (Ccso, "nobody return alias", "alias\n"),
    ] {
        let url = format!("{protocol}://{}", gateway.address(protocol));
        assert_eq!(
            nomengate(&["query", &url, query, "--format", "csv"]).stdout.replace('"', ""),
            expected
        );
    }
}
