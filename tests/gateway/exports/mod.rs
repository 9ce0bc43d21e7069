//! Exports as database, directory and office tools write them.

mod delimited;
mod json;
mod ldif;
mod qi_dump;
mod samples;
mod vcard;
mod xlsx;

use crate::support::Protocol::Snqp;
use crate::support::{Folder, Gateway, assert_contains, binary};

const BOTH: &str = "ib|Ilse Brandt; to|Tunde Okafor";

fn folder(file: &str, content: impl AsRef<[u8]>, keys: &str) -> Folder {
    let relation = "[[listener]]\nprotocol = \"snqp\"\nlisten = \"127.0.0.1:0\"\n[relation.People]\nattributes = [\"Alias\", \"Name\", \"Email\", \"Department\", \"Phone\"]\n";
    let upstream = format!("protocol = \"file\"\npath = \"{file}\"\n{keys}");
    let config = format!("{relation}{}", Gateway::routed(&[("data", &upstream)]));
    Folder::new().with("gateway.toml", config).with(file, content)
}

/// Returns each record's values between bars, without the empty ones at its end.
#[track_caller]
fn records(folder: &Folder) -> String {
    let mut command = binary();
    command.args(["run", "--config"]).arg(folder.path("gateway.toml"));
    let answer = Gateway::spawn(&mut command, Folder::new()).ask(Snqp, "select * from People");
    let columns = ["alias", "name", "email", "department", "phone"].map(|name| answer.values(name));
    let mut rows = Vec::new();
    for index in 0..columns[0].len() {
        let values = columns.each_ref().map(|column| column[index]);
        rows.push(values.join("|").trim_end_matches('|').to_owned());
    }
    rows.join("; ")
}

#[track_caller]
fn assert_refused(folder: &Folder, message: &str) {
    let output = folder.run(&["check"]);
    assert_eq!(output.status, 1, "{message}");
    assert_contains(&output.stderr, message);
    assert!(!output.stderr.contains("sesame") && output.stderr.len() < 2000, "{}", output.stderr);
}
