//! Logins and writes on the qi double. The alias `hero` may do anything.

use super::qi::{Argument, Qi, arguments};
use crate::support::Entry;

/// The login challenge. It has quotes, a backslash, a trailing blank and a non-ASCII byte, all of
/// which must survive the gateway.
pub(crate) const CHALLENGE: &str = "4]&\"X5\\V:<é= ";

/// Returns what the double accepts as the challenge encrypted with this password.
pub(crate) fn encrypted(password: &str) -> String {
    format!("\"{password}\\ =")
}

/// What the server remembers about one connection.
#[derive(Default)]
pub(crate) struct QiSession {
    challenged: Option<String>,
    alias: Option<String>,
    limit: Option<usize>,
    add_only: bool,
}

impl QiSession {
    pub(crate) fn reply(&mut self, qi: &mut Qi, line: &str) -> String {
        let (keyword, rest) = line.split_once(' ').unwrap_or((line, ""));
        let arguments = arguments(rest).unwrap_or_default();
        let reply = match keyword {
            "login" if rest == "trusted" => "200:trusted:Hi how are you?".to_owned(),
            "login" | "xlogin" => {
                self.challenged = arguments.last().map(|argument| argument.value.clone());
                format!("301:{CHALLENGE}")
            }
            "answer" | "clear" | "email" => {
                let entry = self
                    .challenged
                    .take()
                    .and_then(|alias| qi.entries.iter().find(|entry| entry["alias"] == alias));
                let is_proven = |password: &String| match keyword {
                    "email" => true,
                    "clear" => rest == password,
                    _ => rest == encrypted(password),
                };
                self.alias = entry
                    .filter(|entry| entry.get("password").is_some_and(is_proven))
                    .map(|entry| entry["alias"].clone());
                match &self.alias {
                    Some(alias) => format!("200:{alias}:Hi how are you?"),
                    None => "500:Login failed.".into(),
                }
            }
            "set" => {
                self.add_only = rest == "addonly=on" || (self.add_only && rest != "addonly=off");
                if let Some(limit) = rest.strip_prefix("limit=") {
                    self.limit = Some(limit.parse().unwrap());
                }
                "200:Done.".into()
            }
            "query" => return qi.query(&arguments, self.alias.as_deref()),
            "change" | "add" | "delete" => self.write(qi, keyword, &arguments),
            _ => return qi.reply(line),
        };
        reply + "\n"
    }

    /// Applies a change, add or delete command, and returns the reply.
    fn write(&self, qi: &mut Qi, keyword: &str, arguments: &[Argument]) -> String {
        let Some(alias) = self.alias.as_deref() else {
            return "506:You must be logged in to use this command.".into();
        };
        let make = arguments.iter().position(|argument| {
            argument.field.is_none() && ["make", "force"].contains(&argument.value.as_str())
        });
        let (terms, values) =
            arguments.split_at(if keyword == "add" { 0 } else { make.unwrap_or(arguments.len()) });
        let values: Entry = values
            .iter()
            .filter_map(|argument| Some((argument.field.clone()?, argument.value.clone())))
            .collect();
        if keyword != "change" && alias != "hero" {
            return "511:You may not add or delete entries.".into();
        }
        if keyword == "add" {
            qi.entries.push(values);
            return "200:Ok.".into();
        }
        let listing = qi.query(terms, None);
        let selected: Vec<&str> = listing
            .lines()
            .filter_map(|line| line.split_once(" alias: "))
            .map(|(_, alias)| alias)
            .collect();
        let count = selected.len();
        let limit = self.limit.unwrap_or(2);
        let unchanged = |line: String| format!("{line}\n500:{count} entry found, none changed.");
        if count == 0 {
            return listing.trim_end().into();
        }
        if count > limit {
            return format!("518:Too many entries ({count}) selected; limit is {limit}.");
        }
        if keyword == "delete" {
            qi.entries.retain(|entry| !selected.contains(&entry["alias"].as_str()));
            return format!("200:{count} entries deleted.");
        }
        if let Some(other) = selected.iter().find(|selected| **selected != alias && alias != "hero")
        {
            return unchanged(format!("-510:{other}:You may not change this entry."));
        }
        if let Some(field) = values.keys().find(|field| !qi.has(field, "Change") && alias != "hero")
        {
            return unchanged(format!("-505:{field}:you may not change this field."));
        }
        for entry in
            qi.entries.iter_mut().filter(|entry| selected.contains(&entry["alias"].as_str()))
        {
            if let Some(field) =
                values.keys().find(|field| self.add_only && entry.contains_key(*field))
            {
                return unchanged(format!("-521:{field}:has a value, and addonly is on."));
            }
            entry.extend(values.clone());
            entry.retain(|_, value| !value.is_empty());
        }
        format!("200:{count} {} changed.", if count == 1 { "entry" } else { "entries" })
    }
}
