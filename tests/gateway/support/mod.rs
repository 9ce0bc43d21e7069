//! What all tests share: the gateway process, clients, and sample data.

mod admin;
pub(crate) mod client;
mod gateway;
pub(crate) mod glob;
pub(crate) mod ldap;
pub(crate) mod load;
pub(crate) mod smqp;
pub(crate) mod tls;
pub(crate) mod web;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

pub(crate) use admin::{CONTROL, http, metric_sum};
pub(crate) use client::{Answer, Protocol, RawClient};
pub(crate) use gateway::{
    Folder, Gateway, LISTENERS, Output, Successor, binary, nomengate, run_on_free_ports,
};

/// How long a test waits for anything. Only a failing test reaches it.
pub(crate) const TEST_TIMEOUT: Duration = Duration::from_secs(20);

/// One directory entry, as a map from lower-case field names to values.
pub(crate) type Entry = BTreeMap<String, String>;

pub(crate) fn entry(fields: &[(&str, &str)]) -> Entry {
    fields.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect()
}

/// The configuration of the relation that most tests query.
pub(crate) const PEOPLE: &str = r#"
[relation.People]
attributes = ["Alias", "Name", "Email", "Department", "Notes", "Www"]
key = "Alias"
uri = "Www"
"#;

/// A value that contains the framing of each protocol, and so needs escaping in all of them.
pub(crate) const AWKWARD: &str = "said \"hi\": a\\b\n.\n200:Ok.\n\n250 </results> & é";

/// Returns three people called Varga and one called Thorne, with aliases that start with `site`.
pub(crate) fn people(site: &str) -> Vec<Entry> {
    let person = |number: usize, fields: &[(&str, &str)]| {
        let mut person = entry(fields);
        person.insert("alias".into(), format!("{site}{number}"));
        person
    };
    vec![
        person(
            1,
            &[
                ("name", "Varga Ilona K"),
                ("email", "iv@example.edu"),
                ("department", "soil science"),
                ("www", "http://example.edu/iv"),
            ],
        ),
        person(2, &[("name", "Varga Béla"), ("department", "music"), ("notes", AWKWARD)]),
        person(
            3,
            &[("name", "Ilona Varga"), ("email", "varga@example.edu"), ("department", "science")],
        ),
        person(
            4,
            &[
                ("name", "Thorne Wen"),
                ("nickname", "Wendy"),
                ("id", "7741"),
                ("password", "sesame"),
                ("home_phone", "555-0199"),
                ("department", "music"),
            ],
        ),
    ]
}

/// Polls the condition until it holds, and fails the test after [`TEST_TIMEOUT`].
#[track_caller]
pub(crate) fn wait_until(what: &str, condition: impl FnMut() -> bool) {
    wait_within(TEST_TIMEOUT, what, condition);
}

/// Like [`wait_until`], with enough time for a cluster to elect a leader.
#[cfg(feature = "real-programs")]
#[track_caller]
pub(crate) fn wait_long_until(what: &str, condition: impl FnMut() -> bool) {
    wait_within(4 * TEST_TIMEOUT, what, condition);
}

#[track_caller]
fn wait_within(timeout: Duration, what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + timeout;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub(crate) fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}
