//! The commands `change`, `add` and `delete`. Each writes its detail lines and returns its last.

use super::accounts::decrypted;
use super::database::value;
use super::lexer::{Argument, Command};
use super::process::{Exit, Process, Reply, Site};
use super::schema::Field;
use super::selection::{Selection, rating};
use crate::support::Entry;

const NOT_LOGGED_IN: &str = "506:You must be logged in to use this command.";
const READ_ONLY: &str = "517:Database is currently read-only.";

impl Process {
    pub(super) fn change(
        &mut self,
        site: &Site,
        command: &Command,
        reply: &mut Reply,
    ) -> Result<String, Exit> {
        if site.is_read_only {
            return Ok("517:changes not allowed to read-only database.".into());
        }
        if self.account.alias.is_none() {
            return Ok(NOT_LOGGED_IN.into());
        }
        let Some(selection) = Selection::check(command, &site.schema, &self.account, reply) else {
            return Ok("599:Did not understand change command.".into());
        };
        let entries = self.search(site, &selection)?;
        let found = entries.len();
        if found == 0 {
            return Ok("501:No matches to specification.".into());
        }
        if found > self.options.limit() {
            let limit = self.options.value("limit");
            return Ok(format!("518:Too many entries ({found}) selected; limit is {limit}."));
        }
        let is_force = |word: &Argument| matches!(word, Argument::Return(word) if word == "force");
        let is_forced = command.arguments.iter().any(is_force);
        let mut changed = 0;
        for (number, entry) in entries {
            if let Some(entry) = self.edit(site, entry, &selection, is_forced, reply) {
                self.files(site).write(&site.schema, |database| {
                    database.entries.insert(number, entry);
                });
                changed += 1;
            }
        }
        Ok(match changed {
            0 => format!("500:{} found, none changed.", count_of_entries(found)),
            _ if changed == found => format!("200:{} changed.", count_of_entries(changed)),
            _ => format!("500:Only {} changed ({found} found).", count_of_entries(changed)),
        })
    }

    /// Returns the entry with its new values, if any was accepted. One refused field does not stop
    /// the others.
    fn edit(
        &mut self,
        site: &Site,
        mut entry: Entry,
        selection: &Selection,
        is_forced: bool,
        reply: &mut Reply,
    ) -> Option<Entry> {
        if !self.account.manages(&entry) {
            reply.line(format!("-510:{}:You may not change this entry.", value(&entry, "alias")));
            return None;
        }
        let is_owner = self.account.owns(&entry);
        let mut is_changed = false;
        for (field, text) in &selection.targets {
            if !self.account.can_change(&entry, field) {
                reply.line(format!("-505:{}:you may not change this field.", field.name));
            } else if self.options.is_on("addonly") && !value(&entry, &field.name).is_empty() {
                reply.line("-521:Field has a value.");
            } else if let Some(mistake) = alias_mistake(field, text) {
                reply.line(mistake);
            } else if self.is_taken_alias(site, field, text) {
                reply.line(format!("-509:Alias {text} conflicts with other users."));
            } else {
                if field.has("Encrypt") && !is_forced {
                    store(&mut entry, field, &decrypted(text));
                } else {
                    store(&mut entry, field, text);
                }
                is_changed = true;
            }
        }
        if is_owner {
            self.account.alias = Some(value(&entry, "alias").into());
        }
        if is_changed && self.options.is_on("verbose") {
            reply.line(format!("100:{}:changed.", value(&entry, "alias")));
        }
        is_changed.then_some(entry)
    }

    pub(super) fn add(
        &mut self,
        site: &Site,
        command: &Command,
        reply: &mut Reply,
    ) -> Result<String, Exit> {
        if self.account.alias.is_none() {
            return Ok(NOT_LOGGED_IN.into());
        }
        if !self.account.is_hero {
            return Ok("511:You may not add NameServer entries.".into());
        }
        if site.is_read_only {
            return Ok(READ_ONLY.into());
        }
        let mut entry = Entry::new();
        let mut mistakes = Vec::new();
        for (position, argument) in (1..).zip(&command.arguments) {
            let Some((name, text)) = argument.assignment() else {
                mistakes.push(format!("-599:{position}:argument is not field=value pair."));
                continue;
            };
            // qi crashes while it reports an unknown field here.
            let field = site.schema.find(name).ok_or(Exit::Crash)?;
            if text == "none" {
                mistakes.push("-599:``None'' not allowed on add.".into());
            } else if field.name == "hero" {
                mistakes.push("-505:Hero field may not be set from a network session.".into());
            } else if let Some(mistake) = alias_mistake(field, text) {
                mistakes.push(mistake.into());
            } else if self.is_taken_alias(site, field, text) {
                mistakes.push(format!("-509:Alias {text} in use or is too common a name."));
            }
            store(&mut entry, field, text);
        }
        if !mistakes.is_empty() {
            reply.lines(mistakes);
            return Ok("599:Add command not understood.".into());
        }
        self.files(site).write(&site.schema, |database| database.add(entry));
        Ok("200:Ok.".into())
    }

    /// Deletes all that match. The option `limit` does not apply.
    pub(super) fn delete(
        &mut self,
        site: &Site,
        command: &Command,
        reply: &mut Reply,
    ) -> Result<String, Exit> {
        if self.account.alias.is_none() {
            return Ok("506:Must be logged in to delete.".into());
        }
        if !self.account.is_hero {
            return Ok("500:You may not delete entries.".into());
        }
        let Some(selection) = Selection::check(command, &site.schema, &self.account, reply) else {
            return Ok("599:Delete command not understood.".into());
        };
        if site.is_read_only {
            return Ok(READ_ONLY.into());
        }
        let found = self.search(site, &selection)?;
        if found.is_empty() {
            return Ok("501:No entries matched specifications.".into());
        }
        self.files(site).write(&site.schema, |database| {
            for (number, _) in &found {
                database.entries.remove(number);
            }
        });
        Ok(format!("200:{} entries deleted.", found.len()))
    }

    fn is_taken_alias(&mut self, site: &Site, field: &Field, text: &str) -> bool {
        field.name == "alias"
            && self.files(site).database.lock().unwrap().with_alias(text).is_some()
    }
}

/// Returns the complaint about a new value, if it is meant as an alias and cannot be one.
fn alias_mistake(field: &Field, text: &str) -> Option<&'static str> {
    if field.name != "alias" {
        None
    } else if !(3..=field.max_length).contains(&text.chars().count()) {
        Some("-512:Alias is too long or too short.")
    } else if !text.starts_with(|c: char| c.is_ascii_alphabetic()) {
        Some("-512:Aliases must begin with an alpha character, a-z")
    } else if !text.chars().all(|c| c.is_ascii_alphanumeric() || c == '-') {
        Some("-512:Only alphanumerics and ``-'' are allowed in aliases.")
    } else if rating(text) < 0 {
        Some("-512:Alias is too common a name.")
    } else {
        None
    }
}

/// Sets a field, silently cutting the value to the field's length. The value `none` removes it.
fn store(entry: &mut Entry, field: &Field, text: &str) {
    if text == "none" {
        entry.remove(&field.name);
    } else {
        entry.insert(field.name.clone(), text.chars().take(field.max_length).collect());
    }
}

fn count_of_entries(count: usize) -> String {
    if count == 1 { "1 entry".into() } else { format!("{count} entries") }
}
