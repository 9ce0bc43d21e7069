//! A WHOIS++ server with only what RFC 1835 requires, unless it is asked for substrings. It speaks
//! Latin-1, folds only ASCII, splits words only at blanks, and closes after each reply.

use super::{Double, latin1};
use crate::support::{Entry, Protocol};

const FIELDS: [&str; 6] = ["name", "email", "department", "title", "notes", "www"];

/// Returns whether the entry matches one search term. Panics if a special character is not escaped.
fn matches(entry: &Entry, term: &str, has_substrings: bool) -> bool {
    let (term, method) = term.rsplit_once(";search=").unwrap_or((term, "exact"));
    let (field, escaped) = term.split_once('=').unwrap();
    let mut text = String::new();
    let mut chars = escaped.chars();
    while let Some(c) = chars.next() {
        assert!(!" =,:;*.()[]^$!?".contains(c), "{c} is not escaped in {term}");
        text.push(if c == '\\' { chars.next().unwrap() } else { c }.to_ascii_lowercase());
    }
    let value = if field == "template" {
        Some("people".to_owned())
    } else {
        entry.get(if field == "handle" { "alias" } else { field }).cloned()
    };
    value.unwrap_or_default().to_ascii_lowercase().split_whitespace().any(|word| match method {
        "exact" => word == text,
        "lstring" => word.starts_with(&text),
        _ => word.contains(&text) && has_substrings,
    })
}

/// Formats an entry in the FULL format, with lines folded at 20 characters.
fn record(entry: &Entry) -> String {
    let lines = FIELDS
        .iter()
        .filter_map(|name| Some(format!(" {name}: {}", entry.get(*name)?.replace('\n', "\n-"))));
    let wrap = |line: &str| {
        line.chars()
            .collect::<Vec<_>>()
            .chunks(20)
            .map(String::from_iter)
            .collect::<Vec<_>>()
            .join("\r\n+")
            + "\r\n"
    };
    format!(
        "# FULL PEOPLE OLD1 {}\r\n{}# END\r\n",
        entry["alias"],
        lines.flat_map(|field| field.split('\n').map(wrap).collect::<Vec<_>>()).collect::<String>()
    )
}

pub(crate) fn start(entries: Vec<Entry>, has_substrings: bool) -> Double {
    start_with_limit(entries, has_substrings, usize::MAX)
}

pub(crate) fn start_with_limit(
    entries: Vec<Entry>,
    has_substrings: bool,
    max_hits: usize,
) -> Double {
    Double::start(Protocol::Snqp, move |conn| {
        conn.send("% 220-Welcome to\r\n% 220 an old server\r\n")?;
        let line = conn.line()?;
        let success_reply = |body: String| {
            latin1(&format!(
                "% 200 Command okay\r\n\r\n{body}% 226 Transaction complete\r\n% 203 Bye\r\n"
            ))
        };
        match line.as_str() {
            "version" => {
                conn.send(success_reply("# FULL VERSION OLD1\r\n Version: 1.0\r\n# END\r\n".into()))
            }
            "show People" => {
                let fields = FIELDS.map(|field| format!("  {field}:\r\n")).concat();
                conn.send(success_reply(format!("# FULL PEOPLE OLD1\r\n{fields}# END\r\n")))
            }
            "constraints" => {
                let substring = if has_substrings { ",substring" } else { "" };
                let constraint =
                    format!(" Constraint: search\r\n Range: exact,lstring{substring}\r\n");
                conn.send(success_reply(format!("# FULL CONSTRAINT OLD1\r\n{constraint}# END\r\n")))
            }
            _ if line.starts_with("# POLL") => {
                while conn.line()? != "# END" {}
                conn.answer(&line, b"% 500 Syntax error\r\n")
            }
            _ => {
                let terms = line.strip_suffix(":format=full").unwrap();
                let found = entries.iter().filter(|entry| {
                    terms.split(" and ").all(|term| matches(entry, term, has_substrings))
                });
                let mut blocks: Vec<String> = found.map(record).collect();
                if blocks.len() > max_hits {
                    blocks.truncate(max_hits);
                    blocks.insert(0, "% 110 Too many hits\r\n".to_owned());
                }
                conn.answer(&line, &success_reply(blocks.concat()))
            }
        }
    })
}
