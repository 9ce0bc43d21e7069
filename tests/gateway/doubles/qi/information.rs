//! The commands that describe the server: `status`, `siteinfo`, `fields` and `help`.

use super::lexer::{Argument, Command};
use super::process::{Reply, Site};
use super::schema::Schema;
use super::selection::known_field;

pub(super) const SITE_INFO: [&str; 7] = [
    "-200:1:maildomain:example.edu",
    "-200:2:mailfield:alias",
    "-200:3:administrator:ph-admin@example.edu",
    "-200:4:passwords:Help Desk",
    "-200:5:mailbox:email",
    "-200:6:authenticate:64:128:256",
    "200:Ok.",
];

/// The client, the topic and the text of each page of help.
const HELP: [(&str, &str, &str); 3] = [
    ("native", "policy", "The directory is for personal use.\nDo not build mailing lists from it."),
    ("native", "updates", "Entries are reloaded every Sunday."),
    ("ph", "edit", "Log in, and then name the field to edit."),
];

pub(super) fn status(site: &Site, reply: &mut Reply) {
    if !site.message_of_the_day.is_empty() {
        reply.line("100:Qi server $Revision: 3.1 $");
        reply.lines(site.message_of_the_day.lines().map(|line| format!("100:{line}")));
    }
    if site.is_read_only {
        reply.line("201:Database ready, read only (for backup).");
    } else {
        reply.line("200:Database ready.");
    }
}

pub(super) fn fields(schema: &Schema, command: &Command, reply: &mut Reply) {
    let mut listed = Vec::new();
    for (position, argument) in (1..).zip(&command.arguments) {
        let field = match argument {
            Argument::Value(name) => known_field(schema, name),
            _ => Err(format!("-599:argument {position}:is not a field name.")),
        };
        match field {
            Ok(field) => listed.push(field),
            Err(mistake) => reply.line(mistake),
        }
    }
    if listed.len() < command.arguments.len() {
        reply.line("599:Invalid field request.");
        return;
    }
    if listed.is_empty() {
        listed.extend(&schema.fields);
    }
    reply.lines(listed.iter().flat_map(|field| field.describe()));
    reply.line("200:Ok.");
}

/// Answers `help`, whose first argument names a client and whose others name topics.
pub(super) fn help(command: &Command, reply: &mut Reply) {
    let words: Vec<String> = command.arguments.iter().map(Argument::first).collect();
    let mut is_found = true;
    match &words[..] {
        [] => reply.lines(["-200:1: The following clients have help:", "-200:1: native    ph"]),
        [client] => {
            reply.line(format!("-200:1: These ``{client}'' help topics are available:"));
            let pages = HELP.iter().filter(|page| page.0 == client);
            reply.lines(pages.map(|(_, topic, _)| format!("-200:1: {topic}")));
        }
        [client, topics @ ..] => {
            is_found = false;
            for (position, topic) in (1..).zip(topics) {
                reply.line(format!("-200:{position}:{topic}: "));
                let page = HELP
                    .iter()
                    .find(|page| (page.0 == client || page.0 == "native") && page.1 == topic);
                if let Some((_, _, text)) = page {
                    reply.lines(text.lines().map(|line| format!("-200:{position}: {line}")));
                    is_found = true;
                }
            }
        }
    }
    reply.line(if is_found { "200:Ok." } else { "500:No help available." });
}
