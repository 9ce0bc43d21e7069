//! Answers `set` as the presented upstream would.
//!
//! An option would stay set on a pooled connection, so the gateway keeps it instead, and sets it on
//! the client's own connection once the client has logged in.

use super::ClientRequest;
use crate::frontend::ccso::CcsoSession;
use crate::wire::ccso::{QiArgument, QiCommand, coded_lines};

/// The gateway converts character sets itself, so the server is never told this option.
const CHARSET: &str = "charset";
/// No option has a longer value, and a session keeps each.
const MAX_VALUE_CHARS: usize = 64;

/// These are the server's options that the client has set.
#[derive(Clone, Default)]
pub(crate) struct ServerOptions {
    values: Vec<(String, String)>,
    /// The client's own connection has been told all of them.
    pub(super) is_sent: bool,
}

impl ServerOptions {
    fn get(&self, name: &str) -> Option<&str> {
        let (_, value) = self.values.iter().find(|(option, _)| option == name)?;
        Some(value)
    }

    fn set(&mut self, name: &str, value: &str) {
        self.values.retain(|(option, _)| option != name);
        self.values.push((name.to_owned(), value.to_owned()));
        self.is_sent = false;
    }

    pub(super) fn has_charset(&self) -> bool {
        self.get(CHARSET).is_some()
    }

    /// Returns the `set` line that the client's own connection still needs, if any.
    pub(super) fn unsent_line(&self) -> Option<Vec<u8>> {
        let mut command = QiCommand { keyword: b"set".to_vec(), arguments: Vec::new() };
        for (name, value) in self.values.iter().filter(|(name, _)| name != CHARSET) {
            command.arguments.push(QiArgument {
                word: Some(name.as_bytes().to_vec()),
                operator: Some(b'='),
                value: Some(value.as_bytes().to_vec()),
                quoted: false,
            });
        }
        if self.is_sent || command.arguments.is_empty() { None } else { Some(command.to_line()) }
    }
}

impl CcsoSession<'_> {
    pub(super) async fn set_server_options(&mut self, request: &ClientRequest<'_>) {
        // With no argument, `set` changes nothing and lists each option with its default.
        let reply = match request.describe(b"set\r\n").await {
            Ok(reply) => reply,
            Err(fault) => return self.write_unavailable(&fault),
        };
        let mut defaults = Vec::new();
        for (code, text) in coded_lines(&reply) {
            if code == -200
                && let Some((name, value)) = String::from_utf8_lossy(text).split_once(':')
            {
                defaults.push((name.to_owned(), value.to_owned()));
            }
        }
        if request.command.arguments.is_empty() {
            for (name, default) in &defaults {
                let line = format!("{name}:{}", self.server_options.get(name).unwrap_or(default));
                self.reply().status(-200, &line);
            }
            return self.reply().status(200, "Done.");
        }
        let mut has_known_option = false;
        for argument in &request.command.arguments {
            let name = self.charset.decode(argument.word.as_deref().unwrap_or(b"="));
            if !defaults.iter().any(|(option, _)| *option == name) {
                self.reply().status(-513, &format!("{name}:unknown option"));
                continue;
            }
            has_known_option = true;
            let value: String = match (argument.operator, argument.value.as_deref()) {
                (None, _) => "on".to_owned(),
                (Some(_), None | Some(b"")) => "off".to_owned(),
                (Some(_), Some(value)) => {
                    self.charset.decode(value).chars().take(MAX_VALUE_CHARS).collect()
                }
            };
            self.server_options.set(&name, &value);
            // The gateway acts on `nolog` and the like itself, and for logins at other upstreams.
            self.options.set_if_valid(&name, &value.to_ascii_lowercase());
            if self.server_options.get("verbose").is_some_and(|verbose| verbose != "off") {
                self.reply().status(100, &format!("{name}={value}"));
            }
        }
        if has_known_option {
            self.reply().status(200, "Done.");
        } else {
            self.reply().status(513, "No option recognized.");
        }
    }
}
