//! The minimal server of RFC 2259 table 5. It takes only ASCII, and folds only ASCII.

use std::fmt::Write;

use super::{Double, latin1};
use crate::support::glob::{Case, star_pattern};
use crate::support::{Entry, Protocol};

const ATTRIBUTES: [&str; 7] = ["Alias", "Name", "Email", "Department", "Title", "Notes", "Www"];

/// How the server compares values, and how it answers the `compare` command.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Style {
    /// The server compares whole values, and has no CCSO comparison.
    Whole,
    /// The server has only CCSO comparisons, and `compare` takes no argument.
    Words,
    /// As `Whole`, and wildcards are rejected.
    NoWildcards,
    /// As `Whole`, but `compare` ignores its argument and does not name the type.
    Vague,
}

pub(crate) fn start(entries: Vec<Entry>, style: Style) -> Double {
    Double::start(Protocol::Snqp, move |conn| {
        conn.send("220-Welcome\r\n220 labs.example.edu Minimal Query Service ready\r\n")?;
        loop {
            let command = conn.line()?.to_lowercase();
            let reply = match (command.as_str(), style) {
                ("help", _) => {
                    "210-The following commands are available:\r\n210 query, quit\r\n".to_owned()
                }
                ("relations", _) => "211-There is 1 relation defined:\r\n211 People\r\n".to_owned(),
                ("attributes people", _) => format!(
                    "212-There are 8 attributes in relation \"People\":\r\n212-{}\r\n212-Source\r\n\
                     212 Current through 01-Jan-2026 10:00 EST\r\n",
                    ATTRIBUTES.join("\r\n212-")
                ),
                (_, Style::Vague) if command.starts_with("compare") => {
                    "213 Performing exact comparisons\r\n".into()
                }
                ("compare", Style::Words) => "213 Performing ccso equality comparisons\r\n".into(),
                ("compare ccso" | "compare default", Style::Words) => {
                    "502 Too many arguments for this command\r\n".into()
                }
                ("compare" | "compare default", _) => {
                    "213 Performing default comparisons\r\n".into()
                }
                ("compare ccso", _) => "555 Unknown comparison type\r\n".into(),
                _ if command.starts_with("attributes") => "553 Unknown relation\r\n".into(),
                _ if command.starts_with("query ") => "556 T-bounds not supported\r\n".into(),
                ("query", _) => {
                    conn.send("350 Send the query text, end with .\r\n")?;
                    let lines =
                        std::iter::from_fn(|| conn.line().ok()).take_while(|line| line != ".");
                    let sql = lines.collect::<Vec<_>>().join(" ");
                    let reply = select(&entries, style, &sql)
                        .unwrap_or_else(|error| format!("{error}\r\n"));
                    conn.answer(&sql, &latin1(&(reply + "250 All queries processed\r\n")))?;
                    continue;
                }
                _ => "501 Unknown command\r\n".into(),
            };
            conn.send(reply)?;
        }
    })
}

/// Runs a query, which must be a conjunction of equalities. An error is the reply line to send.
fn select(entries: &[Entry], style: Style, sql: &str) -> Result<String, &'static str> {
    let syntax = "700 syntax error";
    if !sql.is_ascii() {
        return Err(syntax);
    }
    let mut rest = sql.strip_prefix("select * from People").ok_or(syntax)?;
    let mut equalities = Vec::new();
    while rest != ";" {
        let conjunction = if equalities.is_empty() { " where " } else { " and " };
        let (attribute, text) = rest
            .strip_prefix(conjunction)
            .and_then(|clause| clause.split_once(" = \""))
            .ok_or(syntax)?;
        let mut chars = text.chars();
        let mut value = String::new();
        loop {
            match chars.next().ok_or(syntax)? {
                '"' => break,
                '\\' => value.push(match chars.next().ok_or(syntax)? {
                    'n' => '\n',
                    't' => '\t',
                    c @ ('"' | '\\') => c,
                    _ => return Err(syntax),
                }),
                c => value.push(c),
            }
        }
        if !ATTRIBUTES.contains(&attribute) || (style == Style::NoWildcards && value.contains('*'))
        {
            return Err("750 Unknown attribute, or a wildcard");
        }
        equalities.push((attribute.to_lowercase(), star_pattern(&value)));
        rest = chars.as_str();
    }
    let compare = if style == Style::Words { Case::by_words } else { Case::whole };
    let found = entries.iter().filter(|entry| {
        equalities.iter().all(|(name, value)| {
            entry.get(name).is_some_and(|stored| compare(Case::Ascii, value, stored))
        })
    });
    let mut tuples = String::new();
    for entry in found {
        for (name, value) in
            ATTRIBUTES.iter().filter_map(|name| Some((name, entry.get(&name.to_lowercase())?)))
        {
            write!(tuples, "{name}: {}\r\n", value.replace('\n', "\r\n     : ")).unwrap();
        }
        tuples += "Source: nomen://labs.example.edu:17036\r\n\r\n";
    }
    Ok(if tuples.is_empty() {
        tuples
    } else {
        format!("351 Partial response follows, ended with .\r\n\r\n{tuples}.\r\n")
    })
}
