//! The gateway as a pollee.

use super::{EXPORT, WHOIS, ask, config, start};
use crate::doubles::ClosedPort;
use crate::support::Protocol::Ccso;
use crate::support::{Gateway, assert_contains};

/// Builds the draft's example of a POLL. The lines in `changes` come first, and so take precedence.
pub(crate) fn poll(changes: &str) -> String {
    format!(
        "# POLL:\r\n{changes}\r\n Version-number: 2.0\r\n Charset: UNICODE-1-1-UTF-8\r\n Type-of-poll: CENTROID\r\n Poll-scope: FULL\r\n Start-time: 199501281030+0100\r\n \
         Template: ALL\r\n Field: ALL\r\n Server-handle: INDEX01\r\n Host-Name: index.example\r\n Host-Port: 0\r\n Hierarchy: Geographical\r\n Tokenization-type: TOKENS\r\n# END"
    )
}

#[test]
fn a_poll_gets_the_exported_attributes_in_the_form_that_it_asks_for() {
    let gateway = start(EXPORT, &[Gateway::FILE]);
    let full = ask(&gateway, &poll(""));
    assert_contains(
        &full,
        " Server-handle: NOMENGATE| Hop-Count: 0| Operation: FULL| Character-set: UNICODE-1-1-UTF-8|",
    );
    assert_contains(
        &full,
        "# BEGIN TEMPLATE| Template: People| CIP-Template-Name: People| Any-field: TRUE|# BEGIN FIELD| Field: Name| CIP-Field-Name: Name| Data: béla|-ilona|-k|-thorne|-varga|-wen|# END FIELD|",
    );
    assert!(
        !full.contains("example.edu")
            && full.ends_with("# END TEMPLATE|# END CENTROID-CHANGES|% 226 Transaction complete")
    );
    for (changes, part) in [
        (
            "Field: Department,Email",
            "TRUE|# BEGIN FIELD| Field: Department| CIP-Field-Name: Department| Data: music|-science|-soil|# END FIELD|# END TEMPLATE",
        ),
        (
            "Content-Transfer-Encoding: Base64",
            " Content-Transfer-Encoding: Base64| Data: YsOpbGE=|",
        ),
        ("Content-Transfer-Encoding: Quoted-Printable\r\nCharset: ISO-8859-1", " Data: b=E9la|"),
        ("Tokenization-type: ATTRIBUTES", " Data: soil science|-music|-science|# END"),
        ("Tokenization-type: RECORDS", " Data: soil science|-music|-science|-music|# END"),
        ("Options: HANDLE,HOST", " Data: music|+<handle> FILE|-science|"),
        ("Options: WEIGHT", "% 114 "),
        ("Tokenization-type: SOUNDS", "% 113 "),
        (
            "Type-of-poll: QUERY\r\nPoll-scope: name=thorne",
            "|# FULL People NOMENGATE file4| Name: Thorne Wen| Department: music|# END|% 226",
        ),
        ("Type-of-poll: QUERY\r\nPoll-scope: name=tho:search=lstring", " Name: Thorne Wen|"),
        ("Type-of-poll: QUERY\r\nPoll-scope:", "file3| Name: Ilona Varga|"),
    ] {
        assert_contains(&ask(&gateway, &poll(changes)), part);
    }
    assert_eq!(
        ask(&gateway, &poll("").replace("Host-Port", "X")),
        "% 503 Required attribute missing: Host-Port"
    );
    assert_contains(
        &ask(&gateway, "polled-by"),
        " Server-handle: INDEX01| Cached-Host-Name: index.example|",
    );
    let roads = "# POLL\n Version-number: 1.0\n Type-of-poll: CENTROID\n Poll-scope: FULL\n Template: ALL\n Field: Department\n Server-handle: R\n Host-Name: r\n Host-Port: 0\n# END\n";
    assert_contains(
        &gateway.exchange(WHOIS, roads),
        " Template: People\r\n Any-field: TRUE\r\n# BEGIN FIELD\r\n Field: Department\r\n Data: music\r\n",
    );
}

#[test]
fn a_relative_poll_gets_the_differences_and_an_unknown_upstream_makes_any() {
    let gateway = start(EXPORT, &[Gateway::FILE]);
    let port = ClosedPort::new();
    let relative = || ask(&gateway, &poll("Poll-scope: RELATIVE\r\nField: Department"));
    assert_contains(&relative(), "Operation: FULL");
    gateway.replace("people.json", r#"[{"name": "x", "department": "music dance"}]"#);
    assert!(gateway.reload(&gateway.config()));
    let reply = relative();
    let (deleted, added) = reply.split_once("Operation: ADD").unwrap();
    assert!(
        deleted.contains("Operation: DELETE")
            && deleted.contains(" Data: science|-soil|#")
            && added.contains(" Data: dance|#"),
        "{reply}"
    );
    assert!(gateway.reload(&config(EXPORT, &[Gateway::FILE, ("unknown", &port.upstream(Ccso))])));
    let reply = relative();
    assert!(reply.contains("Operation: FULL") && reply.contains(" Data: *|"), "{reply}");
}

#[test]
fn a_poll_from_elsewhere_needs_a_password() {
    let extra_config = format!(
        "{EXPORT}proxy_protocol = \"127.0.0.1\"\npeers.INDEX01 = {{ password_file = \"secret\" }}"
    );
    let gateway = Gateway::run(
        Gateway::folder(&config(&extra_config, &[Gateway::FILE])).with("secret", "sesame"),
    );
    let from_afar = |request: &str| {
        gateway.exchange(WHOIS, format!("PROXY TCP4 192.0.2.9 192.0.2.1 1 63\r\n{request}\r\n"))
    };
    let with = |handle: &str, password: &str| {
        poll(&format!(
            "Server-handle: {handle}\r\nAuthentication-type: PASSWORD\r\nAuthentication-data: {password}"
        ))
    };
    for (request, part) in [
        (poll(""), "% 430 "),
        (with("INDEX01", "guess"), "% 530 "),
        (with("OTHER", "sesame"), "% 530 "),
        (with("index01", "sesame"), "-varga"),
    ] {
        assert_contains(&from_afar(&request), part);
    }
    assert_contains(
        &from_afar(
            "# DATA-CHANGED\r\n Version-number: 2.0\r\n Server-handle: X\r\n Host-Name: x\r\n Host-Port: 63\r\n# END",
        ),
        "% 530 ",
    );
    let refusals = |reason| gateway.metric("refusals_total", &[reason]);
    assert_eq!((refusals("denied"), refusals("invalid")), (4.0, 0.0));
}

#[test]
fn an_old_poller_gets_no_difference_against_a_field_that_latin1_could_not_carry() {
    let gateway = start(EXPORT, &[Gateway::FILE]);
    let poll_with = |names: &str, scope: &str| {
        gateway.replace("people.json", format!("[{{\"alias\": \"a\", \"name\": \"{names}\"}}]"));
        assert!(gateway.reload(&gateway.config()));
        ask(
            &gateway,
            &poll(&format!("Version-number: 1.0\r\nCharset: ISO-8859-1\r\nPoll-scope: {scope}")),
        )
    };
    let full = poll_with("Łukasz Wen", "FULL");
    assert!(full.contains(" Field: Name| Data: ANY|") && !full.contains("+0000"), "{full}");
    let next = poll_with("Wen", "RELATIVE");
    assert!(next.contains("Operation: FULL") && next.contains(" Data: wen|"), "{next}");
}
