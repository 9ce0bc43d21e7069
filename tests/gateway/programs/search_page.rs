//! The search page in Chromium, at the widths of a desktop and a phone, checked with axe-core.

use serde_json::json;

use super::browser::Browser;
use super::project_file;
use crate::doubles::{ClosedPort, Double};
use crate::support::Protocol::Ccso;
use crate::support::web::HTTP_LISTENER;
use crate::support::{Gateway, assert_contains, entry, people};

const AXE: &str = "target/axe/node_modules/axe-core/axe.min.js";
/// These are WebDriver's codes for two keys.
const TAB: &str = "\u{e004}";
const ENTER: &str = "\u{e007}";

fn press(browser: &Browser, keys: &str) {
    let strokes = keys
        .chars()
        .flat_map(|key| ["keyDown", "keyUp"].map(|kind| json!({ "type": kind, "value": key })));
    let keyboard = json!({ "type": "key", "id": "keyboard", "actions": Vec::from_iter(strokes) });
    browser.post("/actions", json!({ "actions": [keyboard] }));
}

/// Waits for a page with this text, and asserts that it is accessible and fits its window.
fn check_page(browser: &Browser, axe: &str, part: &str) -> String {
    let text = browser.text_with(part);
    let script = format!("{axe}; return axe.run().then((result) => result.violations)");
    assert_eq!(
        browser.post("/execute/sync", json!({ "script": script, "args": [] })),
        json!([]),
        "{part}"
    );
    let overflow = "document.documentElement.scrollWidth - document.documentElement.clientWidth";
    assert_eq!(browser.evaluate(overflow), 0, "{part}");
    text
}

#[test]
fn a_person_is_found_by_keyboard_with_no_violation_at_either_width_in_either_scheme() {
    let axe =
        std::fs::read_to_string(project_file(AXE)).expect("README.md says how to install axe-core");
    let mut entries = people("site");
    entries.push(entry(&[("alias", "long"), ("name", &format!("Varga {}", "w".repeat(80)))]));
    let server = Double::of(Ccso, entries);
    let port = ClosedPort::new();
    let annex = port.upstream(Ccso) + "description = \"The annex\"";
    let gateway =
        Gateway::with_listener(HTTP_LISTENER, &[("site", &server.upstream()), ("annex", &annex)]);
    let browser = Browser::start();
    let emulate = |command: &str, params| {
        browser.post(
            "/goog/cdp/execute",
            json!({ "cmd": format!("Emulation.{command}"), "params": params }),
        );
    };
    let mut backgrounds = Vec::new();
    for (width, scheme) in [(1280, "light"), (1280, "dark"), (360, "light"), (360, "dark")] {
        emulate(
            "setDeviceMetricsOverride",
            json!({ "width": width, "height": 800, "deviceScaleFactor": 1, "mobile": width < 400 }),
        );
        emulate(
            "setEmulatedMedia",
            json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] }),
        );
        browser.post("/url", json!({ "url": format!("http://{}/", gateway.address("http")) }));
        check_page(&browser, &axe, "Type a surname");
        backgrounds.push(browser.evaluate("getComputedStyle(document.body).backgroundColor"));
        press(&browser, &format!("varga{ENTER}"));
        assert_contains(&check_page(&browser, &axe, "4 results"), "The annex is not answering");
        // The title, the box and the button come before the first result.
        press(&browser, &(TAB.repeat(4) + ENTER));
        assert_contains(&check_page(&browser, &axe, "Add to contacts"), "varga@example.edu");
    }
    assert_ne!(backgrounds[0], backgrounds[1]);
    assert_eq!(browser.post("/se/log", json!({ "type": "browser" })), json!([]));
}
