//! Finds the entries of a selection: first by its keys in the index, and then by testing each term.

use std::sync::{Arc, Mutex};

use super::accounts::Account;
use super::database::{Database, value};
use super::index::{Index, Numbers};
use super::pattern::{self, WILDCARDS};
use super::process::{Exit, Site};
use super::schema::{Field, Schema};
use super::selection::{Selection, Term};
use crate::doubles::latin1;
use crate::support::Entry;
use crate::support::glob::words;

/// A longer key overflows a buffer in qi.
const MAX_KEY_BYTES: usize = 255;

/// Each star multiplies the time that qi takes. With more than this, the double runs out of it.
const MAX_STARS: usize = 6;

/// The database as one process sees it. A process opens the files for its first search, and keeps
/// them and part of the index from then on.
pub(super) struct OpenFiles {
    pub database: Arc<Mutex<Database>>,
    /// What wildcard keys are looked up in. Only this process's own writes bring it up to date.
    kept_index: Arc<Index>,
}

impl OpenFiles {
    pub(super) fn open(site: &Site) -> Self {
        let kept_index = Arc::clone(&site.database.lock().unwrap().index);
        Self { database: Arc::clone(&site.database), kept_index }
    }

    /// Changes the entries, and indexes them again.
    pub(super) fn write(&mut self, schema: &Schema, change: impl FnOnce(&mut Database)) {
        let mut database = self.database.lock().unwrap();
        change(&mut database);
        database.reindex(schema);
        self.kept_index = Arc::clone(&database.index);
    }

    /// Returns the matching entries with their numbers.
    pub(super) fn search(
        &self,
        site: &Site,
        account: &Account,
        selection: &Selection,
    ) -> Result<Vec<(usize, Entry)>, Exit> {
        if selection.keys.iter().any(|key| key.chars().count() > MAX_KEY_BYTES) {
            return Err(Exit::Crash);
        }
        if selection.terms.iter().any(|term| term.pattern.matches('*').count() > MAX_STARS) {
            return Err(Exit::OutOfTime);
        }
        let database = self.database.lock().unwrap();
        let lists = selection.keys.iter().map(|key| self.look_up(site, &database, key));
        let candidates = lists.reduce(|all, list| &all & &list).unwrap_or_default();
        let mut found = Vec::new();
        for number in candidates {
            let Some(entry) = database.entries.get(&number) else { continue };
            if selection.terms.iter().all(|term| term_matches(term, entry, &site.schema, account)) {
                found.push((number, entry.clone()));
            }
        }
        if selection.has_empty_term && !found.is_empty() {
            return Err(Exit::Crash);
        }
        Ok(found)
    }

    fn look_up(&self, site: &Site, database: &Database, key: &str) -> Numbers {
        if let Some(unquoted) = key.strip_prefix('"') {
            // A key loses its quotes here, though the words in the index keep theirs.
            database.index.plain(unquoted.strip_suffix('"').unwrap_or(unquoted))
        } else if !key.contains(WILDCARDS) {
            database.index.plain(key)
        } else if Arc::ptr_eq(&self.database, &site.database) {
            self.kept_index.wildcard(key)
        } else {
            // After a rebuild, qi follows pointers from the new list of words into the old files.
            Numbers::new()
        }
    }
}

/// Tests a term on an entry. A term on `name` also tries `nickname`, if it could search the name.
fn term_matches(term: &Term, entry: &Entry, schema: &Schema, account: &Account) -> bool {
    let is_suppressed =
        !value(entry, "suppress").is_empty() && !account.is_hero && !account.owns(entry);
    let searchable =
        |field: &Field| entry.get(&field.name).filter(|_| !is_suppressed || field.has("ForcePub"));
    let Some(text) = searchable(term.field) else { return false };
    let nickname = schema.find("nickname").filter(|_| term.field.name == "name");
    let pattern = latin1(term.pattern);
    value_matches(&pattern, text)
        || nickname.and_then(searchable).is_some_and(|text| value_matches(&pattern, text))
}

/// Tries the pattern on the whole value, and then on each of its words.
fn value_matches(pattern: &[u8], text: &str) -> bool {
    std::iter::once(text).chain(words(text)).any(|part| pattern::matches(pattern, &latin1(part)))
}
