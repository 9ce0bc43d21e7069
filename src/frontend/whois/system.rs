//! The WHOIS++ system commands (§2.2.1), which describe the server and need no upstream.

use super::options::{FORMATS, METHODS};
use crate::frontend::{ConnInfo, ListenerSnapshot};
use crate::wire::VIA_NAME;
use crate::wire::whois::ReplyWriter;

const COMMANDS: &str =
    "commands\nconstraints\ndescribe\nhelp\nlist\npolled-by\npolled-for\nshow\nversion";
const HELP: &str = "Search with words, or attribute=word, joined by and, or, not and parentheses.\n\
    Add ;search=lstring to a term to match the start of a word.\n\
    Constraints follow a colon, as in name=smith:format=abridged;hold\n\
    LIST names the templates, and SHOW template their attributes.\n\
    COMMANDS and CONSTRAINTS list the rest. A 5xx line names a directory\n\
    that is missing from an answer.";

/// Writes the records that answer a system command. Only `show` uses the argument.
pub(crate) fn answer(
    out: &mut ReplyWriter,
    conn: &ConnInfo,
    snapshot: &ListenerSnapshot,
    command: &str,
    argument: &str,
) {
    let router = &snapshot.router;
    let client = conn.client_info(snapshot);
    let server_handle = router.server_handle();
    let mut write_record = |template: &str, attributes: &[(&str, &str)]| {
        out.block(&format!("FULL {template} {server_handle}"), attributes.iter().copied())
    };
    match command {
        "commands" => write_record("COMMANDS", &[("Commands", COMMANDS)]),
        "describe" => {
            let text = format!("{}, a gateway to directories. Send HELP for more.", router.name);
            write_record("SERVICES", &[("Text", &text)]);
        }
        "version" => write_record(
            "VERSION",
            &[
                ("Version", "1.0"),
                ("Program-Name", "nomengate"),
                ("Program-Version", env!("CARGO_PKG_VERSION")),
            ],
        ),
        "list" => {
            let names: Vec<&str> =
                router.allowed_relations(client).map(|relation| relation.name.as_str()).collect();
            write_record("LIST", &[("Templates", &names.join("\n"))]);
        }
        "show" => {
            for relation in router.allowed_relations(client) {
                if argument.is_empty() || relation.name.eq_ignore_ascii_case(argument) {
                    let blank_attributes: Vec<_> = relation
                        .attributes()
                        .map(|attribute| (relation.name_of(attribute), ""))
                        .collect();
                    write_record(&relation.name, &blank_attributes);
                }
            }
        }
        "constraints" => {
            let max_hits = snapshot.config.max_records.to_string();
            let timeout = snapshot.config.idle_timeout.as_secs().to_string();
            let constraints: [(&str, &str, &str); _] = [
                ("search", METHODS[0], &METHODS.join(",")),
                ("format", FORMATS[0], &FORMATS.join(",")),
                ("maxhits", &max_hits, &format!("1-{max_hits}")),
                ("case", "ignore", ""),
                ("incharset", "utf-8", "us-ascii,iso-8859-1,utf-8"),
                ("timeout", &timeout, ""),
                ("maxfull", "", ""),
                ("include", "", ""),
                ("ignore", "", ""),
                ("hold", "", ""),
                (VIA_NAME, "", ""),
            ];
            for (name, default, range) in constraints {
                let mut attributes = vec![("Constraint", name), ("Default", default)];
                if !range.is_empty() {
                    attributes.push(("Range", range));
                }
                write_record("CONSTRAINT", &attributes);
            }
        }
        "polled-by" => {
            for poller in router.centroids.pollers.all().iter() {
                if poller.spec.listener != snapshot.config.name {
                    continue;
                }
                let header = |name| poller.request.get(name).unwrap_or("");
                let attributes = [
                    ("Server-handle", header("Server-handle")),
                    ("Cached-Host-Name", header("Host-Name")),
                    ("Cached-Host-Port", header("Host-Port")),
                    ("Template", header("Template")),
                    ("Field", header("Field")),
                ];
                write_record("POLLED-BY", &attributes);
            }
        }
        "polled-for" => {
            for relation in router.allowed_relations(client) {
                for upstream in router.reachable_upstreams(relation, client) {
                    let Some(handle) = upstream.polled_handle() else { continue };
                    let template = &upstream.mapping.relation.name;
                    write_record(
                        "POLLED-FOR",
                        &[("Server-Handle", &handle), ("Template", template), ("Field", "ALL")],
                    );
                }
            }
        }
        _ => write_record("HELP", &[("Text", HELP)]),
    }
}
