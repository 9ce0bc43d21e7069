//! The `help` command (RFC 2378 §3.11).

use crate::wire::ccso::{Argument, ReplyWriter};

/// The name of each topic, and the lines of its text.
const TOPICS: &[(&str, &[&str])] = &[
    (
        "query",
        &[
            "query [field=]value ... [return field ...]",
            "Finds the entries that match every value. A bare value searches the name.",
            "Values match word by word; several words in quotes match the whole field.",
            "Wildcards: * any characters, + at least one, ? exactly one, [ab] one of a set.",
        ],
    ),
    ("ph", &["Another name for query."]),
    ("fields", &["fields [field ...]", "Describes the fields that can be searched and returned."]),
    ("set", &["set [option[=value] ...]", "Sets options for this connection, or lists them."]),
    (
        "login",
        &[
            "login alias",
            "Gets a challenge from the directory that has the alias. Follow it with answer or clear.",
        ],
    ),
    ("answer", &["answer code", "Finishes a login with the encrypted challenge."]),
    ("clear", &["clear password", "Finishes a login with the password itself."]),
    ("logout", &["Ends the login."]),
    (
        "change",
        &[
            "change [field=]value ... make field=value ...",
            "Changes entries in the directory where you are logged in.",
        ],
    ),
    ("add", &["add field=value ...", "Adds an entry to the directory where you are logged in."]),
    (
        "delete",
        &["delete [field=]value ...", "Deletes entries in the directory where you are logged in."],
    ),
    ("status", &["Says whether the server is ready."]),
    ("siteinfo", &["Describes the site."]),
    ("id", &["id information", "Tells the server who is calling."]),
    ("help", &["help [native [topic ...]]", "Lists the topics, or explains some."]),
    ("quit", &["Closes the connection, as do exit and stop."]),
    ("475", &["A repository could not be reached, so entries may be missing."]),
    (
        "502",
        &["A repository returned an error, such as too many matches, so entries may be missing."],
    ),
    ("515", &["A repository needs a more specific query, so entries may be missing."]),
];

/// Answers `help [client [topic ...]]`. Every client gets the same topics.
pub(crate) fn help(reply: &mut ReplyWriter<'_>, arguments: &[Argument]) {
    let find = |name: &str| TOPICS.iter().find(|(topic, _)| topic.eq_ignore_ascii_case(name));
    let words: Vec<&str> = arguments.iter().map(|argument| &*argument.value).collect();
    // The first word names a client, unless it is alone and can only be a topic.
    let topics = match words.as_slice() {
        [] => {
            reply.status(-200, "1:The following clients have help:");
            reply.status(-200, "1:native");
            return reply.ok();
        }
        [word] if *word != "ph" && find(word).is_some() => &words[..],
        [_, topics @ ..] => topics,
    };
    if words.iter().any(|word| word.contains('/')) {
        return reply.status(524, "Names of help topics may not contain \"/\".");
    }
    if let Some(unknown) = topics.iter().find(|topic| find(topic).is_none()) {
        return reply.status(501, &format!("{unknown}:No help on this topic."));
    }
    if topics.is_empty() {
        let names: Vec<&str> = TOPICS.iter().map(|(topic, _)| *topic).collect();
        reply.status(-200, "1:These \"native\" help topics are available:");
        for row in names.chunks(8) {
            reply.status(-200, &format!("1:{}", row.join(" ")));
        }
    }
    for (index, (topic, text)) in topics.iter().filter_map(|topic| find(topic)).enumerate() {
        reply.status(-200, &format!("{}:{topic}:", index + 1));
        for line in *text {
            reply.status(-200, &format!("{}: {line}", index + 1));
        }
    }
    reply.ok();
}
