//! The words of a line, in every spelling that the draft and its examples use.

use std::borrow::Cow;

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

/// The one spelling of a keyword that the parsers match on.
pub(super) fn keyword(word: &str) -> Cow<'_, str> {
    let upper: Cow<'_, str> = if word.bytes().any(|byte| byte.is_ascii_lowercase()) {
        word.to_ascii_uppercase().into()
    } else {
        word.into()
    };
    SPELLINGS
        .iter()
        .find(|(_, others)| others.contains(&&*upper))
        .map_or(upper, |(own, _)| (*own).into())
}

/// What follows the first `count` words.
pub(super) fn after(line: &str, count: usize) -> &str {
    (0..count).fold(line.trim_ascii(), |rest, _| {
        rest.split_once([' ', '\t']).map_or("", |(_, rest)| rest.trim_ascii_start())
    })
}
