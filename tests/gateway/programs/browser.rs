//! Chromium, driven through WebDriver.

use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use serde_json::{Value, json};

use super::{Program, free_address};
use crate::support::{http, wait_until};

/// A headless Chromium session and the chromedriver process that controls it.
pub(super) struct Browser {
    address: SocketAddr,
    session: String,
    _driver: Program,
}

impl Browser {
    pub(super) fn start() -> Self {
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

    pub(super) fn post(&self, path: &str, body: Value) -> Value {
        let (status, reply) =
            http(self.address, &format!("POST /session{}{path}", self.session), &body.to_string());
        assert_eq!(status, 200, "{reply}");
        serde_json::from_str::<Value>(&reply).unwrap()["value"].take()
    }

    pub(super) fn act(&self, selector: &str, action: &str, body: Value) {
        let found = self.post("/element", json!({ "using": "css selector", "value": selector }));
        let id = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
        self.post(&format!("/element/{id}/{action}"), body);
    }

    pub(super) fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    pub(super) fn text_with(&self, part: &str) -> String {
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
