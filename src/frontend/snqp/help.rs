//! The `help` command (RFC 2259 §3.4).

use crate::wire::VIA_NAME;
use crate::wire::snqp::ReplyWriter;

/// The name of each command, and the lines of its help.
const COMMANDS: &[(&str, &[&str])] = &[
    (
        "advice",
        &[
            "advice [<relation> <attribute>]",
            "Makes queries return the repositories they would ask, or an attribute's values.",
        ],
    ),
    ("imagui", &["Adds progress reports, and the line and column of errors."]),
    ("attributes", &["attributes <relation>", "Lists the attributes of a relation."]),
    (
        "compare",
        &[
            "compare [default|ccso]",
            "Sets what = means: default matches whole values, ccso matches words in any order.",
        ],
    ),
    ("help", &["help [<command>]", "Lists the commands, or explains one."]),
    ("next", &["Abandons the running query and starts the next in its block."]),
    ("noadvice", &["Makes queries return records."]),
    ("noimagui", &["Formats replies for people."]),
    (VIA_NAME, &["Used between gateways, to find routing loops."]),
    (
        "query",
        &[
            "query [DD-MMM-YYYY HH:MM [zone]]",
            "With a time, nothing cached by then is used.",
            "Takes SQL queries, each ended by a semicolon, up to a line with only a period:",
            "select Name, Email from People where Name = \"q*\";",
            "A 653, 660 or 761 line names a repository that is missing from the answer.",
        ],
    ),
    ("quit", &["Closes the connection."]),
    ("relations", &["Lists the relations."]),
    ("stop", &["Abandons the running query and the rest of its block."]),
];

pub(crate) fn is_command(keyword: &str) -> bool {
    COMMANDS.iter().any(|(name, _)| *name == keyword)
}

/// Explains one command, or lists them all.
pub(crate) fn help(reply: &mut ReplyWriter<'_>, command: Option<&str>) {
    let Some(command) = command else {
        let names: Vec<&str> = COMMANDS.iter().map(|(name, _)| *name).collect();
        return reply.list(210, ["The following commands are available:", &names.join(", ")]);
    };
    match COMMANDS.iter().find(|(name, _)| name.eq_ignore_ascii_case(command)) {
        Some((_, text)) => reply.list(210, *text),
        None => reply.status(500, &format!("Sorry, no help is available for \"{command}\"")),
    }
}
