//! Prints the control socket's JSON replies as tables.

use std::io::{self, Write};

use serde_json::Value;

use crate::cli::table::write_table;

/// A column has a heading, and the key of its values in the gateway's reply.
pub(super) type Column = (&'static str, &'static str);

const SERVER_COLUMNS: [Column; 10] = [
    ("SERVER", "address"),
    ("STATE", "state"),
    ("WEIGHT", "weight"),
    ("CONNECTIONS", "connections"),
    ("ACTIVE", "active"),
    ("WAITING", "waiting"),
    ("LOGINS", "logins"),
    ("REQUESTS", "requests"),
    ("FAILURES", "failures"),
    ("LAST ERROR", "last_error"),
];
pub(super) const SESSIONS: [Column; 5] = [
    ("LISTENER", "listener"),
    ("PROTOCOL", "protocol"),
    ("CLIENT", "client"),
    ("SECONDS", "age_seconds"),
    ("QUERIES", "queries"),
];
pub(super) const TOPICS: [Column; 8] = [
    ("TOPIC", "topic"),
    ("MESSAGES", "messages"),
    ("BYTES", "bytes"),
    ("BACKLOG", "backlog"),
    ("OLDEST (S)", "backlog_age_seconds"),
    ("SUBSCRIBERS", "subscribers"),
    ("TRASH", "trash"),
    ("REMOVED", "removed"),
];
pub(super) const SUBSCRIBERS: [Column; 6] = [
    ("NAME", "name"),
    ("KIND", "kind"),
    ("SESSIONS", "sessions"),
    ("SUBSCRIPTIONS", "subscriptions"),
    ("OWED", "backlog"),
    ("OLDEST (S)", "backlog_age_seconds"),
];

/// Returns the elements of an array, or none for any other value.
pub(super) fn elements(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// Returns a value as a person would read it.
pub(super) fn text(value: &Value) -> String {
    match value {
        Value::Null => "-".to_owned(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

pub(super) fn write_status(out: &mut impl Write, status: &Value) -> io::Result<()> {
    let [name, version, pid, started] =
        ["name", "version", "pid", "started"].map(|key| text(&status[key]));
    writeln!(out, "{name} {version}, process {pid}, started {started}")?;
    if let Some(error) = status["reload"]["error"].as_str() {
        writeln!(out, "The last reload was refused:\n{error}")?;
    }
    writeln!(out)?;
    let mut headings = vec!["UPSTREAM".to_owned()];
    headings.extend(SERVER_COLUMNS.map(|(heading, _)| heading.to_owned()));
    let mut rows = vec![headings];
    for upstream in elements(&status["upstreams"]) {
        let mut entries = elements(&upstream["servers"]).to_vec();
        for error in elements(&upstream["dns_errors"]) {
            entries.push(serde_json::json!({ "state": "unresolved", "last_error": error }));
        }
        if entries.is_empty() {
            entries.push(
                serde_json::json!({ "state": upstream["state"], "last_error": upstream["error"] }),
            );
        }
        for entry in &entries {
            let mut row = vec![text(&upstream["name"])];
            row.extend(SERVER_COLUMNS.map(|(_, key)| text(&entry[key])));
            rows.push(row);
        }
    }
    write_table(out, &rows)
}

pub(super) fn write_list(out: &mut impl Write, list: &Value, columns: &[Column]) -> io::Result<()> {
    let mut rows = vec![columns.iter().map(|(heading, _)| (*heading).to_owned()).collect()];
    for entry in elements(list) {
        rows.push(columns.iter().map(|(_, key)| text(&entry[key])).collect::<Vec<_>>());
    }
    write_table(out, &rows)
}
