//! The status page in Chromium.

use serde_json::json;

use super::browser::Browser;
use crate::doubles::ClosedPort;
use crate::support::Protocol::Ccso;
use crate::support::{Gateway, assert_contains, entry, wait_until};

#[test]
fn the_status_page_shows_health_tries_a_query_and_keeps_text_as_text() {
    let port = ClosedPort::new();
    let gateway = Gateway::over(&[Gateway::FILE, ("annex", &port.upstream(Ccso))]);
    let markup = "<img src=x onerror=alert(1)>";
    gateway.replace(
        "people.json",
        json!([entry(&[("alias", "m1"), ("name", "Moss"), ("notes", markup)])]).to_string(),
    );
    wait_until("the data is in", || gateway.find(Ccso, "moss").aliases() == "m1");
    let browser = Browser::start();
    let page = format!("http://{}/", gateway.address("admin"));
    browser.post("/url", json!({ "url": page }));
    let text = browser.text_with("1 of 2 upstreams fully up");
    for part in [
        "file, annex",
        "Connection refused",
        &port.address.to_string(),
        &gateway.address(Ccso).to_string(),
    ] {
        assert_contains(&text, part);
    }
    browser.act("#sql", "clear", json!({}));
    browser.act("#sql", "value", json!({ "text": "select Notes from People where Name = 'moss'" }));
    browser.act("button", "click", json!({}));
    let text = browser.text_with("Partial 1 record.");
    assert_contains(&text, "653 Connection refused");
    assert_contains(&text, markup);
    assert!(!gateway.reload("[server]\nnmae = 1\n"));
    browser.text_with("unknown key `nmae`");
    let fetched =
        browser.evaluate("performance.getEntriesByType('resource').map((entry) => entry.name)");
    assert!(
        fetched.as_array().unwrap().iter().all(|url| url.as_str().unwrap().starts_with(&page)),
        "{fetched}"
    );
    assert_eq!(browser.post("/se/log", json!({ "type": "browser" })), json!([]));
}

#[test]
fn the_status_page_works_for_a_gateway_with_no_relation() {
    let config = "[admin]\nlisten = \"127.0.0.1:0\"\n\
        [[listener]]\nprotocol = \"smqp\"\nlisten = \"127.0.0.1:0\"\n\
        [upstream.news]\nprotocol = \"smqp\"\nservers = [\"127.0.0.1:1\"]\nhealth = false\n\
        [[route]]\ntopic = \"/newsroom\"\nto = [\"news\"]\n";
    let gateway = Gateway::run(Gateway::folder(config));
    let browser = Browser::start();
    browser.post("/url", json!({ "url": format!("http://{}/", gateway.address("admin")) }));
    browser.text_with("/newsroom");
    assert_eq!(browser.evaluate("document.getElementById('alert').hidden"), json!(true));
}
