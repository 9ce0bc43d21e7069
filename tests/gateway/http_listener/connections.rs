//! What the HTTP listener shares with the others: TLS, access rules, the cache, reloads and drains.

use std::io::{ErrorKind, Read};

use serde_json::{Value, json};

use super::gateway;
use crate::doubles::{Behavior, Double};
use crate::support::Protocol::Snqp;
use crate::support::tls::{self, CertAuthority};
use crate::support::web::{HTTP_LISTENER, WebReply};
use crate::support::{Gateway, PEOPLE, assert_contains, people, wait_until};

const LOOKUP: &str = "GET /api/People/file4 HTTP/1.1\r\nHost: gateway.example\r\n\r\n";

#[test]
fn the_api_is_served_over_tls() {
    let authority = CertAuthority::new("ca.example");
    let routes = Gateway::routed(&[Gateway::FILE]);
    let config =
        format!("{HTTP_LISTENER}tls = {{ cert = \"g.pem\", key = \"g.key\" }}{PEOPLE}{routes}");
    let gateway =
        Gateway::run(authority.issue("gateway.example", 2090).save(Gateway::folder(&config), "g"));
    let stream = authority.connect(gateway.address("http"), "gateway.example").unwrap();
    assert_eq!(WebReply::parse(&tls::finish(stream, LOOKUP)).aliases(true), "file4");
}

#[test]
fn access_lists_and_rates_see_the_client_that_a_proxy_names() {
    let rules = "allow = \"192.0.2.0/24\"\nrate_per_address = \"1/h\"\n";
    let by_header = gateway(&format!("{rules}trusted_proxies = \"127.0.0.1\""), &[Gateway::FILE]);
    let by_protocol =
        gateway(&format!("{rules}proxy_protocol = [\"127.0.0.1\"]"), &[Gateway::FILE]);
    for (client, status) in
        [("192.0.2.7", 200), ("192.0.2.7", 429), ("192.0.2.8", 200), ("198.51.100.1", 403)]
    {
        assert_eq!(
            by_header.web_with("/?q=thorne", &format!("X-Forwarded-For: {client}\r\n")).status,
            status
        );
        let reply = by_protocol
            .exchange("http", format!("PROXY TCP4 {client} 127.0.0.1 4711 80\r\n{LOOKUP}"));
        let reply = WebReply::parse(&reply);
        if status == 200 {
            assert_eq!(reply.aliases(true), "file4");
        } else {
            reply.problem(status);
        }
    }
}

#[test]
fn the_cache_serves_a_repeated_lookup_and_a_reload_changes_the_title() {
    let origin = Double::of(Snqp, people("site"));
    let gateway =
        gateway("title = \"Old\"", &[("site", &(origin.upstream() + "cache = { ttl = \"1h\" }"))]);
    for _ in 0..2 {
        assert_eq!(gateway.web("/api/People/site4").aliases(true), "site4");
    }
    assert_eq!(origin.searches().len(), 1);
    assert_eq!(gateway.metric("requests_total", &["http"]), 2.0);
    assert!(gateway.reload(&gateway.config().replace("Old", "New")));
    assert_contains(&gateway.web("/").body, "<title>New</title>");
}

#[test]
fn a_drain_lets_a_request_finish_and_then_closes() {
    let origin = Double::of(Snqp, people("site"));
    origin.set(Behavior::Hang);
    let mut gateway =
        gateway("", &[Gateway::FILE, ("slow", &(origin.upstream() + "timeout = \"2s\""))]);
    let mut client = gateway.connect("http");
    client.send(LOOKUP);
    wait_until("the upstream is asked", || !origin.searches().is_empty());
    gateway.signal("TERM");
    assert_eq!(WebReply::parse(&client.rest_text()).aliases(false), "file4");
    drop(client);
    assert!(gateway.process.wait().unwrap().success());
}

#[test]
fn a_response_that_is_cut_short_ends_in_an_error_even_with_http_1_0() {
    for (keys, is_stopped) in [("read_timeout = \"200ms\"", false), ("", true)] {
        let mut gateway = gateway(keys, &[Gateway::FILE]);
        let person = |number| json!({ "alias": format!("m{number}"), "name": "Moss", "notes": "x".repeat(8000) });
        gateway.replace("people.json", Value::from_iter((0..2000).map(person)).to_string());
        assert!(gateway.reload(&format!("server.drain = \"100ms\"\n{}", gateway.config())));
        let mut client = gateway.connect("http");
        client.send("GET /api/People?q=moss&format=csv HTTP/1.0\r\n\r\n");
        assert_contains(&client.until(""), " 200 ");
        if is_stopped {
            gateway.signal("TERM");
            assert!(gateway.process.wait().unwrap().success());
        } else {
            wait_until("the gateway gives up", || {
                gateway.metric("open_connections", &["http"]) == 0.0
            });
        }
        let error = client.0.read_to_end(&mut Vec::new()).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::ConnectionReset);
    }
}
