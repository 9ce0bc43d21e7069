//! The system commands (§2.2.1).

use super::search::{FORMATS, METHODS};
use crate::frontend::{Service, Session};
use crate::wire::PATH_NAME;
use crate::wire::whois::Writer;

const COMMANDS: &str =
    "commands\nconstraints\ndescribe\nhelp\nlist\npolled-by\npolled-for\nshow\nversion";
const HELP: &str = "Search with words, or attribute=word, joined by and, or, not and parentheses.\n\
    Add ;search=lstring to a term to match the start of a word.\n\
    Constraints follow a colon, as in name=smith:format=abridged;hold\n\
    LIST names the templates, and SHOW template their attributes.\n\
    COMMANDS and CONSTRAINTS list the rest. A 5xx line names a directory\n\
    that is missing from an answer.";

pub(crate) fn answer(
    out: &mut Writer,
    session: &Session,
    service: &Service,
    command: &str,
    argument: &str,
) {
    let (directory, client) = (&service.directory, session.client(service));
    let server = directory.handle();
    let mut full = |template: &str, attributes: &[(&str, &str)]| {
        out.block(&format!("FULL {template} {server}"), attributes.iter().copied())
    };
    match command {
        "commands" => full("COMMANDS", &[("Commands", COMMANDS)]),
        "describe" => full(
            "SERVICES",
            &[(
                "Text",
                &format!("{}, a gateway to directories. Send HELP for more.", directory.name),
            )],
        ),
        "version" => full(
            "VERSION",
            &[
                ("Version", "1.0"),
                ("Program-Name", "nomengate"),
                ("Program-Version", env!("CARGO_PKG_VERSION")),
            ],
        ),
        "list" => {
            let names: Vec<&str> =
                directory.open_relations(client).map(|own| own.name.as_str()).collect();
            full("LIST", &[("Templates", &names.join("\n"))]);
        }
        "show" => {
            for relation in directory
                .open_relations(client)
                .filter(|own| argument.is_empty() || own.name.eq_ignore_ascii_case(argument))
            {
                full(
                    &relation.name,
                    &relation
                        .attributes()
                        .map(|own| (relation.name_of(own), ""))
                        .collect::<Vec<_>>(),
                );
            }
        }
        "constraints" => {
            let (most, timeout) = (
                service.settings.max_records.to_string(),
                service.settings.idle_timeout.as_secs().to_string(),
            );
            let all = [
                ("search", METHODS[0], METHODS.join(",")),
                ("format", FORMATS[0], FORMATS.join(",")),
                ("maxhits", &most, format!("1-{most}")),
                ("case", "ignore", String::new()),
                ("incharset", "utf-8", "us-ascii,iso-8859-1,utf-8".to_owned()),
                ("timeout", &timeout, String::new()),
            ];
            let without_default = ["maxfull", "include", "ignore", "hold", PATH_NAME]
                .map(|name| (name, "", String::new()));
            for (name, default, range) in all.iter().chain(&without_default) {
                full(
                    "CONSTRAINT",
                    &[("Constraint", *name), ("Default", default), ("Range", range)]
                        [..if range.is_empty() { 2 } else { 3 }],
                );
            }
        }
        "polled-by" => {
            for poller in directory
                .mesh
                .pollers
                .all()
                .iter()
                .filter(|own| own.export.listener == service.settings.name)
            {
                let names = [
                    ("Server-handle", "Server-handle"),
                    ("Cached-Host-Name", "Host-Name"),
                    ("Cached-Host-Port", "Host-Port"),
                    ("Template", "Template"),
                    ("Field", "Field"),
                ];
                full(
                    "POLLED-BY",
                    &names.map(|(shown, own)| (shown, poller.request.get(own).unwrap_or(""))),
                );
            }
        }
        "polled-for" => {
            for target in
                directory.open_relations(client).flat_map(|own| directory.reachable(own, client))
            {
                if let Some(handle) = target.polled_handle() {
                    full(
                        "POLLED-FOR",
                        &[
                            ("Server-Handle", &handle),
                            ("Template", &target.binding.relation.name),
                            ("Field", "ALL"),
                        ],
                    );
                }
            }
        }
        _ => full("HELP", &[("Text", HELP)]),
    }
}
