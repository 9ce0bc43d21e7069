//! Binds, TLS, access rules, bad requests, reloads and drains.

use std::io::Write;

use super::{ILONA, gateway};
use crate::doubles::{Behavior, Double};
use crate::support::Protocol::Snqp;
use crate::support::ldap::{
    LDAP_LISTENER, LdapClient, START_TLS, Search, WHO_AM_I, element, string,
};
use crate::support::smqp::{HASH, PASSWORD};
use crate::support::tls::CertAuthority;
use crate::support::{Gateway, LISTENERS, PEOPLE, assert_contains, people, wait_until};

const THORNE: &str = "(uid=file4)";

fn account() -> String {
    format!("accounts.printer.password_hash = \"{}\"\n", *HASH)
}

#[test]
fn a_required_bind_needs_the_right_password_and_ends_when_the_account_goes() {
    let gateway = gateway(&format!("require_bind = true\n{}", account()), &[Gateway::FILE]);
    let mut client = gateway.ldap();
    assert_eq!(client.search(Search::entry("")).code, 0);
    for (name, password, bind_code, search_code) in [
        ("", "", 0, 50),
        ("printer", "", 53, 50),
        ("printer", PASSWORD, 0, 0),
        ("printer", "wrong", 49, 50),
        ("nobody", PASSWORD, 49, 50),
        ("CN=Printer, dc=example,dc=edu", PASSWORD, 0, 0),
    ] {
        assert_eq!(
            [client.bind(name, password), client.find(THORNE).code],
            [bind_code, search_code],
            "{name}"
        );
    }
    assert_eq!(client.extended(WHO_AM_I).value, "dn:cn=printer,dc=example,dc=edu");
    assert_eq!(gateway.ldap().compare(ILONA, "uid", "file1"), 50);
    assert!(gateway.reload(&gateway.config().replace("printer", "scanner")));
    assert_eq!(client.find(THORNE).code, 50);
    assert_eq!(client.extended(WHO_AM_I).value, "");
    assert!(!gateway.log().contains(PASSWORD));
}

#[test]
fn failed_binds_are_throttled() {
    let gateway = gateway(&account(), &[Gateway::FILE]);
    assert!((0..20).any(|_| gateway.ldap().bind("printer", "wrong") == 51));
    // An unknown name has a count of its own, so the codes do not show which accounts exist.
    assert!((0..20).any(|_| gateway.ldap().bind("nobody", "wrong") == 51));
    assert_eq!(gateway.ldap().bind("another", "wrong"), 49);
}

#[test]
fn ldaps_and_starttls_protect_passwords_and_entries() {
    let authority = CertAuthority::new("ca.example");
    let tls = format!("tls = {{ cert = \"g.pem\", key = \"g.key\" }}\n{}", account());
    let listeners = format!(
        "{LDAP_LISTENER}name = \"ldaps\"\n{tls}{LDAP_LISTENER}name = \"ldap\"\n{tls}starttls = true\nrequire_tls = true\n"
    );
    let folder =
        Gateway::folder(&format!("{listeners}{PEOPLE}{}", Gateway::routed(&[Gateway::FILE])));
    let gateway = Gateway::run(authority.issue("gateway.example", 2090).save(folder, "g"));
    let mut plain = gateway.ldap();
    assert_eq!([plain.bind("printer", PASSWORD), plain.find(THORNE).code], [13, 13]);
    assert_eq!(plain.extended(START_TLS).code, 0);
    for stream in [
        authority.handshake(rustls::DEFAULT_VERSIONS, plain.stream, "gateway.example"),
        authority.connect(gateway.address("ldaps"), "gateway.example"),
    ] {
        let mut client = LdapClient::over(stream.unwrap());
        assert_eq!(client.bind("printer", PASSWORD), 0);
        assert_eq!(client.find(THORNE).uids(0), "file4");
        assert_eq!(client.extended(START_TLS).code, 1);
    }
}

#[test]
fn writes_and_unknown_critical_controls_are_refused_and_the_session_goes_on() {
    let gateway = gateway("", &[Gateway::FILE]);
    let mut client = gateway.ldap();
    let empty_list = element(0x30, &[]);
    for write in [
        element(0x4a, &[ILONA.as_bytes()]),
        element(0x66, &[&string(ILONA), &empty_list]),
        element(0x68, &[&string(ILONA), &empty_list]),
        element(0x6c, &[&string(ILONA), &string("cn=x"), &[0x01, 1, 0]]),
    ] {
        assert_eq!(client.ask(&write).code, 53);
    }
    for (criticality, code) in [(0xff, 12), (0, 0)] {
        let control = element(0x30, &[&string("1.2.3"), &[0x01, 1, criticality]]);
        let request = [Search::of(THORNE).encode(), element(0xa0, &[&control])].concat();
        assert_eq!(client.ask(&request).code, code);
    }
    assert_eq!(client.extended(START_TLS).code, 2);
    assert_eq!(client.find(THORNE).uids(0), "file4");
}

#[test]
fn a_request_that_is_malformed_huge_deep_or_unfinished_ends_the_session_with_a_notice() {
    let gateway = gateway("read_timeout = \"200ms\"", &[Gateway::FILE]);
    let deep = format!("{}(cn=a){}", "(!".repeat(500), ")".repeat(500));
    let deep = element(0x30, &[&[0x02, 1, 1], &Search::of(&deep).encode()]);
    for request in [&b"query varga\r\n"[..], b"\x30\x84\x7f\xff\xff\xff", b"\x30\x05\x02", &deep] {
        let mut client = gateway.ldap();
        client.stream.write_all(request).unwrap();
        assert_eq!(client.disconnection(), 2);
    }
}

#[test]
fn access_lists_and_rates_see_the_address_in_a_proxy_header() {
    let keys =
        "proxy_protocol = [\"127.0.0.1\"]\nallow = \"192.0.2.0/24\"\nrate_per_address = \"1/h\"";
    let gateway = gateway(keys, &[Gateway::FILE]);
    let from = |address: &str| {
        let mut client = gateway.ldap();
        write!(client.stream, "PROXY TCP4 {address} 127.0.0.1 4711 389\r\n").unwrap();
        client
    };
    let mut client = from("192.0.2.7");
    assert_eq!([client.find(THORNE).code, client.find(THORNE).code], [0, 51]);
    assert_eq!(from("192.0.2.8").find(THORNE).code, 0);
    assert_eq!(from("198.51.100.1").disconnection(), 50);
}

#[test]
fn a_drain_lets_a_search_finish_and_then_says_goodbye() {
    let origin = Double::of(Snqp, people("site"));
    origin.set(Behavior::Hang);
    let mut gateway =
        gateway("", &[Gateway::FILE, ("slow", &(origin.upstream() + "timeout = \"2s\""))]);
    let [mut idle, mut busy] = [gateway.ldap(), gateway.ldap()];
    assert_eq!(idle.bind("", ""), 0);
    busy.send(&Search::of(THORNE).encode());
    wait_until("the upstream is asked", || !origin.searches().is_empty());
    gateway.signal("TERM");
    assert_eq!(busy.receive().uids(52), "file4");
    assert_eq!([idle.disconnection(), busy.disconnection()], [52, 52]);
    assert!(gateway.process.wait().unwrap().success());
}

#[test]
fn keys_that_could_not_work_are_refused() {
    for (keys, message) in [
        ("require_bind = true", "`require_bind` needs an account"),
        ("starttls = true", "need `tls`"),
        ("map.objectClass = \"Name\"", "`objectClass` cannot be mapped"),
        ("map.sn = \"Nmae\"", "did you mean `Name`?"),
        ("skip_in_or = [\"mial\"]", "did you mean `mail`?"),
    ] {
        let routes = Gateway::routed(&[Gateway::FILE]);
        let output = Gateway::folder(&format!("{LISTENERS}{LDAP_LISTENER}{keys}{PEOPLE}{routes}"))
            .run(&["check"]);
        assert_eq!(output.status, 1, "{keys}");
        assert_contains(&output.stderr, message);
    }
}
