//! Random entries made of awkward words, and the record that the gateway should make of each.

use fastrand::Rng;

use crate::support::Entry;
use crate::support::glob::words;

pub(crate) const RELATION: &str = r#"
[relation.People]
attributes = ["Alias", "Name", "Surname", "Email", "Department", "Title", "Notes", "Label", "Site", "Fax"]
key = "Alias"
"#;

/// Returns a mapping of every kind for the upstream with this configuration. No upstream has a
/// field for Fax.
pub(crate) fn mapping(upstream: &str) -> String {
    let (name, email) = match upstream.split('"').nth(1) {
        Some("cnrp") => ("commonname", "email"),
        Some("ldap") => ("cn", "l"),
        _ => ("name", "email"),
    };
    format!(
        r#"map.Surname = {{ field = "{name}", words = "1" }}
           map.Label = {{ fields = ["{name}", "{email}"], separator = ", " }}
           map.Site = {{ value = "North Campus" }}"#
    )
}

/// Words that resemble each other, or that are keywords or syntax in some protocol.
const WORDS: [&str; 30] = [
    "lark", "Lark", "larkin", "clark", "lurk", "wren", "van", "der", "moss", "return", "all",
    "select", "and", "j", "Y", "why?", "what", "[sic]", "a[b", "c++", "st*r", "\"bo\"", "o'dea",
    "a\\b", "x=y", "peña", "PEÑA", "Émile", "<r&d>", "200",
];
/// What may stand between words. A blank is repeated to make it the most likely.
const GAPS: [&str; 10] = [" ", " ", " ", " ", " ", ", ", "\n", ":", "\t", "\n.\n"];

/// Returns one to three random words.
pub(crate) fn phrase(rng: &mut Rng) -> String {
    let mut text = rng.choice(WORDS).unwrap().to_owned();
    for _ in 0..rng.usize(0..3) {
        text += rng.choice(GAPS).unwrap();
        text += rng.choice(WORDS).unwrap();
    }
    text
}

/// Returns 90 random entries. Each field is present in the given percentage of them.
pub(crate) fn entries(rng: &mut Rng) -> Vec<Entry> {
    let mut entry = |number| {
        let mut entry = Entry::from([("alias".to_owned(), format!("u{number}"))]);
        for (field, percent) in [
            ("name", 97),
            ("nickname", 20),
            ("email", 70),
            ("department", 80),
            ("title", 50),
            ("notes", 50),
        ] {
            if rng.u8(0..100) < percent {
                entry.insert(field.to_owned(), phrase(rng));
            }
        }
        entry
    };
    (0..90).map(&mut entry).collect()
}

/// Applies [`mapping`] to an entry, independently of the gateway.
pub(crate) fn record(entry: &Entry) -> Entry {
    let mut record = entry.clone();
    record.remove("nickname");
    if let Some(name) = entry.get("name") {
        record.insert("surname".to_owned(), words(name)[0].to_owned());
    }
    let parts: Vec<&str> = ["name", "email"]
        .iter()
        .filter_map(|field| entry.get(*field))
        .map(String::as_str)
        .collect();
    if !parts.is_empty() {
        record.insert("label".to_owned(), parts.join(", "));
    }
    record.insert("site".to_owned(), "North Campus".to_owned());
    record
}
