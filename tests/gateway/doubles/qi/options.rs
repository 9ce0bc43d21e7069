//! The `set` command. As on a qi that is run quietly, `echo` is accepted and has no effect.

use std::collections::BTreeMap;

use super::lexer::{Argument, Command};
use super::process::Reply;

const NAMES: [&str; 5] = ["echo", "limit", "verbose", "addonly", "nolog"];

pub(super) struct Options {
    values: BTreeMap<String, String>,
}

impl Options {
    pub(super) fn new() -> Self {
        Self { values: BTreeMap::from([("limit".into(), "2".into())]) }
    }

    pub(super) fn value(&self, name: &str) -> &str {
        self.values.get(name).map_or("off", String::as_str)
    }

    pub(super) fn is_on(&self, name: &str) -> bool {
        self.value(name) != "off"
    }

    /// Returns the number of entries that one `change` may select.
    pub(super) fn limit(&self) -> usize {
        if self.is_on("limit") { self.value("limit").parse().unwrap_or(0) } else { usize::MAX }
    }

    pub(super) fn set(&mut self, command: &Command, reply: &mut Reply) {
        if command.arguments.is_empty() {
            reply.lines(NAMES.map(|name| format!("-200:{name}:{}", self.value(name))));
            reply.line("200:Done.");
            return;
        }
        let mut outcome = "513:No option recognized.";
        for argument in &command.arguments {
            let name = argument.first();
            if !NAMES.contains(&name.as_str()) {
                reply.line(format!("-513:{name}:unknown option"));
                continue;
            }
            let value = match argument {
                Argument::Pair { value: Some(value), .. } if !value.is_empty() => value,
                Argument::Pair { .. } => "off",
                _ => "on",
            };
            self.values.insert(name.clone(), value.into());
            if self.is_on("verbose") {
                reply.line(format!("100:{name}={value}"));
            }
            outcome = "200:Done.";
        }
        reply.line(outcome);
    }
}
