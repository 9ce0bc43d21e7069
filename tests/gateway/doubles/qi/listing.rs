//! The `query` command, and the layout of the entries in its reply.

use super::accounts::Account;
use super::database::{is_person, value};
use super::lexer::Command;
use super::process::{Exit, Process, Reply, Site};
use super::schema::{Field, Schema};
use super::selection::Selection;
use crate::support::Entry;

/// A query that finds this many people lists none, unless a hero asked.
const TOO_MANY_PEOPLE: usize = 25;

/// Field names are padded to at least this width.
const MIN_WIDTH: usize = 9;

impl Process {
    pub(super) fn query(
        &mut self,
        site: &Site,
        command: &Command,
        reply: &mut Reply,
    ) -> Result<(), Exit> {
        let Some(selection) = Selection::check(command, &site.schema, &self.account, reply) else {
            reply.line(format!("500:Did not understand {}.", command.keyword));
            return Ok(());
        };
        let found = self.search(site, &selection)?;
        let people = found.iter().filter(|(_, entry)| is_person(entry)).count();
        if found.is_empty() {
            reply.line("501:No matches to your query.");
        } else if people >= TOO_MANY_PEOPLE && !self.account.is_hero {
            reply.line("502:Too many entries to print.");
        } else {
            match found.len() {
                1 => reply.line("102:There was 1 match to your request."),
                count => reply.line(format!("102:There were {count} matches to your request.")),
            }
            let layout = Layout::new(&site.schema, &selection);
            for (position, (_, entry)) in (1..).zip(&found) {
                layout.print(position, entry, &self.account, reply);
            }
            reply.line("200:Ok.");
        }
        Ok(())
    }
}

struct Layout<'a> {
    fields: Vec<&'a Field>,
    /// The client named the fields, so it is told of those that are hidden or absent.
    is_named: bool,
    width: usize,
}

impl<'a> Layout<'a> {
    fn new(schema: &'a Schema, selection: &Selection<'a>) -> Self {
        let named: Vec<&Field> = selection.targets.iter().map(|(field, _)| *field).collect();
        let (fields, is_named) = match named.first() {
            None => (schema.fields.iter().filter(|field| field.has("Default")).collect(), false),
            // In any other place, `all` is an ordinary field that nobody may see.
            Some(first) if first.name == "all" => (schema.fields.iter().collect(), false),
            Some(_) => (named, true),
        };
        let width = fields.iter().map(|field| field.name.len() + 1).fold(MIN_WIDTH, usize::max);
        Self { fields, is_named, width }
    }

    fn print(&self, position: usize, entry: &Entry, account: &Account, reply: &mut Reply) {
        let width = self.width;
        for field in &self.fields {
            let (code, text) = match value(entry, &field.name) {
                _ if !account.can_see(entry, field) => (503, "You may not view this field."),
                "" => (508, "Not present in entry."),
                _ if !field.has("Encrypt") => (200, value(entry, &field.name)),
                _ if account.alias.is_none() => (506, "Must be logged in to view."),
                _ => (522, "Encrypted; cannot be viewed."),
            };
            if !self.is_named && matches!(code, 503 | 508) {
                continue;
            }
            let mut label = field.name.as_str();
            for line in text.split('\n') {
                reply.line(format!("-{code}:{position}:{label:>width$}: {line}"));
                label = "";
            }
        }
    }
}
