//! Entries made of awkward words, and what each should look like as a record.

use fastrand::Rng;

use crate::support::Entry;
use crate::support::glob::words;

pub(crate) const RELATION: &str = r#"
[relation.People]
attributes = ["Alias", "Name", "Surname", "Email", "Department", "Title", "Notes", "Label", "Site", "Fax"]
key = "Alias"
"#;

/// Every kind of mapping. No upstream has a field for Fax.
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

const WORDS: [&str; 30] = [
    "lark", "Lark", "larkin", "clark", "lurk", "wren", "van", "der", "moss", "return", "all",
    "select", "and", "j", "Y", "why?", "what", "[sic]", "a[b", "c++", "st*r", "\"bo\"", "o'dea",
    "a\\b", "x=y", "peña", "PEÑA", "Émile", "<r&d>", "200",
];
const GAPS: [&str; 10] = [" ", " ", " ", " ", " ", ", ", "\n", ":", "\t", "\n.\n"];

pub(crate) fn phrase(rng: &mut Rng) -> String {
    let mut text = rng.choice(WORDS).unwrap().to_owned();
    for _ in 0..rng.usize(0..3) {
        text.extend([rng.choice(GAPS).unwrap(), rng.choice(WORDS).unwrap()]);
    }
    text
}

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
            entry.extend((rng.u8(0..100) < percent).then(|| (field.to_owned(), phrase(rng))));
        }
        entry
    };
    (0..90).map(&mut entry).collect()
}

pub(crate) fn record(entry: &Entry) -> Entry {
    let mut record = entry.clone();
    record.remove("nickname");
    record.extend(entry.get("name").map(|name| ("surname".to_owned(), words(name)[0].to_owned())));
    let parts: Vec<&str> =
        ["name", "email"].iter().filter_map(|f| entry.get(*f)).map(String::as_str).collect();
    record.extend((!parts.is_empty()).then(|| ("label".to_owned(), parts.join(", "))));
    record.insert("site".to_owned(), "North Campus".to_owned());
    record
}
