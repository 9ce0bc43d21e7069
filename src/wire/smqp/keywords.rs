//! Normalizes protocol keywords, which the draft and its examples spell in several ways.

use std::borrow::Cow;

/// Each canonical keyword is listed with its other spellings. `SUBSCRIOTIONS` is the draft's typo.
const SPELLINGS: [(&str, &[&str]); 11] = [
    ("PASSWORD", &["PASS"]),
    ("MESSAGE", &["MESS", "MESSAGES"]),
    ("TOPIC", &["TOPICS"]),
    (
        "SUB",
        &[
            "SUBSCRIBE",
            "SUBSCRIBER",
            "SUBSCRIBERS",
            "SUBSCRIPTION",
            "SUBSCRIPTIONS",
            "SUBSCRIOTIONS",
        ],
    ),
    ("UNSUB", &["UNSUBSCRIBE"]),
    ("PUB", &["PUBLISH"]),
    ("REMOVE", &["REM"]),
    ("KEYWORD", &["KEY", "KEYWORDS"]),
    ("SUSPEND", &["SUS"]),
    ("RESUME", &["RES"]),
    ("SERVER", &["SERV"]),
];

/// Returns the one upper-case spelling that the parsers match on.
pub(super) fn canonical_keyword(word: &str) -> Cow<'_, str> {
    let upper: Cow<'_, str> = if word.bytes().any(|byte| byte.is_ascii_lowercase()) {
        word.to_ascii_uppercase().into()
    } else {
        word.into()
    };
    match SPELLINGS.iter().find(|(_, aliases)| aliases.contains(&&*upper)) {
        Some((canonical, _)) => Cow::Borrowed(canonical),
        None => upper,
    }
}

/// Returns the rest of the line after its first `count` words.
pub(super) fn skip_words(line: &str, count: usize) -> &str {
    let mut rest = line.trim_ascii();
    for _ in 0..count {
        rest = rest.split_once([' ', '\t']).map_or("", |(_, tail)| tail.trim_ascii_start());
    }
    rest
}
