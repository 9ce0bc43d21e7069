//! Clients that an HTTP proxy names in a header.

use crate::support::Protocol::Cnrp;
use crate::support::{Gateway, LISTENERS, PEOPLE, assert_contains, client, wait_until};

fn status_of(gateway: &Gateway, headers: &str) -> String {
    let request =
        client::name_request(Cnrp, "thorne").replacen("\r\n", &format!("\r\n{headers}"), 1);
    gateway.exchange(Cnrp, request)[9..12].to_owned()
}

#[test]
fn access_lists_rates_and_the_log_see_the_client_that_a_trusted_proxy_names() {
    let rules =
        "trusted_proxies = \"127.0.0.1\"\nallow = \"192.0.2.0/24\"\nrate_per_address = \"1/h\"\n";
    let routes = Gateway::routed(&[Gateway::FILE]);
    let config = format!("[log]\naccess = true\n{LISTENERS}{rules}{PEOPLE}{routes}");
    let gateway = Gateway::run(Gateway::folder(&config));
    for (headers, status) in [
        ("X-Forwarded-For: 192.0.2.7\r\n", "200"),
        ("Forwarded: for=192.0.2.7\r\n", "429"),
        ("Forwarded: for=\"192.0.2.8:4711\";proto=https\r\n", "200"),
        ("X-Forwarded-For: 192.0.2.9, 198.51.100.1\r\n", "403"),
        ("Forwarded: for=192.0.2.9\r\nX-Forwarded-For: 198.51.100.1\r\n", "400"),
        ("", "403"),
    ] {
        assert_eq!(status_of(&gateway, headers), status, "{headers}");
    }
    wait_until("the client is logged", || gateway.log().contains("client=192.0.2.8:4711"));

    assert!(gateway.reload(&config.replace("= \"127.0.0.1\"", "= \"127.0.0.2\"")));
    assert_eq!(status_of(&gateway, "X-Forwarded-For: 192.0.2.10\r\n"), "403");
    assert!(!gateway.reload(&config.replace("\"cnrp\"", "\"ccso\"")));
    assert_contains(&gateway.log(), "unknown key `trusted_proxies`");
}
