//! Input past the limits, under a memory cap, and clients that have come to the wrong place.

use std::io::Write;

use crate::cip::{WHOIS, WHOIS_LISTENER};
use crate::support::Protocol::{Ccso, Cnrp, Snqp};
use crate::support::client::{post, request};
use crate::support::{Gateway, LISTENERS, PEOPLE, assert_contains, nomengate, wait_until};

#[test]
fn past_each_limit_comes_a_refusal() {
    let folder = Gateway::folder(&format!(
        "[server]\nworkers = 1\n{LISTENERS}{WHOIS_LISTENER}{PEOPLE}{}",
        Gateway::routed(&[Gateway::FILE])
    ));
    let gateway = Gateway::run_after("ulimit -d 262144", folder);
    let sql = |condition: String| request(Snqp, &format!("select * from People where {condition}"));
    let endless = "x".repeat(4 << 20);
    for (listener, input, refusal) in [
        ("snqp", endless.clone(), "\n421 "),
        ("snqp", format!("query\n{}", "x\n".repeat(1 << 20)), "\n421 "),
        ("snqp", sql("(\n".repeat(10_000)), "\n750 "),
        ("snqp", sql("Name = \"a b c d e f g h\" or\n".repeat(100) + "Name = \"z\""), "\n761 "),
        ("ccso", endless.clone(), "599:"),
        ("ccso", format!("query {}\n", "a ".repeat(300)), "520:"),
        ("cnrp", post(&endless), "413"),
        ("cnrp", post(&"<cnrp>".repeat(10_000)), "4.1.0"),
        (
            "cnrp",
            post("<!DOCTYPE cnrp [<!ENTITY a \"b\">]><cnrp><query><id>&a;</id></query></cnrp>"),
            "4.1.0",
        ),
        (WHOIS, endless, "% 500 "),
        (WHOIS, format!("# POLL\n{}", "a: b\n".repeat(1000)), "% 500 "),
        (WHOIS, format!("{}\n", "a ".repeat(200)), "% 502"),
    ] {
        let mut conn = gateway.connect(listener);
        _ = conn.0.get_mut().write_all(input.as_bytes());
        assert_contains(&conn.finish(""), refusal);
    }
    gateway.replace("people.json", format!("[{{\"name\": \"{}\"}}]", "a".repeat(2000)));
    assert!(gateway.reload(&gateway.config()));
    assert_eq!(gateway.ask(Ccso, &format!("{}b", "*a".repeat(1000))).complete(), "");
}

#[test]
fn telnet_options_are_passed_over() {
    let gateway = Gateway::origin();
    assert_contains(
        &gateway.exchange(Ccso, b"\xff\xfd\x03\xff\xfb\x0a  QUERY  Thorne \r\n"),
        "file4",
    );
    assert_contains(&gateway.exchange(Snqp, b"\xff\xfd\x03\xff\xfb\x18RELATIONS\r\0"), "People");
}

#[test]
fn a_client_on_the_wrong_port_or_with_the_wrong_tls_setting_is_logged_as_such() {
    for (scheme, listener, line) in [
        ("ccso+tls", Ccso, "the client speaks TLS"),
        ("https", Cnrp, "with the right TLS setting?"),
    ] {
        let gateway = Gateway::origin();
        assert_eq!(
            nomengate(&[
                "query",
                &format!("{scheme}://{}", gateway.address(listener)),
                "x",
                "--timeout",
                "2s"
            ])
            .status,
            1
        );
        wait_until(line, || gateway.log().contains(line));
    }
    let gateway = Gateway::origin();
    assert!(!gateway.exchange(Snqp, post("\nrelations\n")).contains("People"));
    wait_until("it is logged", || gateway.log().contains("the client speaks HTTP"));
}

#[test]
fn there_are_completions_and_a_version() {
    assert_contains(&nomengate(&["completions", "bash"]).stdout, "hash-password");
    assert_eq!(
        nomengate(&["--version"]).stdout,
        format!("nomengate {}\n", env!("CARGO_PKG_VERSION"))
    );
}
