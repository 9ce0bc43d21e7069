//! The status page in Chromium, driven through WebDriver.

use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use serde_json::{Value, json};

use super::{Program, free_address};
use crate::doubles::ClosedPort;
use crate::support::Protocol::Ccso;
use crate::support::{Gateway, assert_contains, entry, http, wait_until};

/// A headless Chromium session and the chromedriver process that controls it.
struct Browser {
    address: SocketAddr,
    session: String,
    _driver: Program,
}

impl Browser {
    fn start() -> Self {
        let address = free_address();
        let driver = Program::serving(
            Command::new("chromedriver").arg(format!("--port={}", address.port())),
            address,
        );
        let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
                     --disable-component-update --disable-sync --disable-dev-shm-usage";
        let as_root = std::fs::metadata("/proc/self").unwrap().uid() == 0;
        let mut flags: Vec<&str> = flags.split(' ').collect();
        if as_root {
            flags.push("--no-sandbox");
        }
        let wanted = json!({ "goog:chromeOptions": { "args": flags }, "goog:loggingPrefs": { "browser": "SEVERE" } });
        let mut browser = Self { address, session: String::new(), _driver: driver };
        let started = browser.post("", json!({ "capabilities": { "alwaysMatch": wanted } }));
        browser.session = format!("/{}", started["sessionId"].as_str().unwrap());
        browser
    }

    fn post(&self, path: &str, body: Value) -> Value {
        let (status, reply) =
            http(self.address, &format!("POST /session{}{path}", self.session), &body.to_string());
        assert_eq!(status, 200, "{reply}");
        serde_json::from_str::<Value>(&reply).unwrap()["value"].take()
    }

    fn act(&self, selector: &str, action: &str, body: Value) {
        let found = self.post("/element", json!({ "using": "css selector", "value": selector }));
        let id = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
        self.post(&format!("/element/{id}/{action}"), body);
    }

    fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    fn text_with(&self, part: &str) -> String {
        let text = || self.evaluate("document.body.innerText").as_str().unwrap().to_owned();
        wait_until(part, || text().contains(part));
        text()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        http(self.address, &format!("DELETE /session{}", self.session), "");
    }
}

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
