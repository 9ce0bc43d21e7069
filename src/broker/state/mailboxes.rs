//! The mailboxes of all sessions on this broker, by id and by account.

use std::collections::{BTreeSet, HashMap};

use super::mailbox::{Mailbox, is_link};

/// The set of open mailboxes. An id is never used twice.
#[derive(Default)]
pub(crate) struct Mailboxes {
    by_id: HashMap<u64, Mailbox>,
    by_account: HashMap<String, BTreeSet<u64>>,
    last_id: u64,
}

impl Mailboxes {
    /// Adds an empty mailbox, and returns its id.
    pub(super) fn open(&mut self, account: &str) -> u64 {
        self.last_id += 1;
        self.by_id.insert(self.last_id, Mailbox::new(account));
        self.by_account.entry(account.to_owned()).or_default().insert(self.last_id);
        self.last_id
    }

    pub(crate) fn close(&mut self, id: u64) {
        let Some(mailbox) = self.by_id.remove(&id) else { return };
        if let Some(ids) = self.by_account.get_mut(&mailbox.account) {
            ids.remove(&id);
        }
    }

    /// Removes every mailbox, and wakes its session to find that out.
    pub(super) fn close_all(&mut self) {
        self.by_account.clear();
        for (_, mailbox) in self.by_id.drain() {
            mailbox.wake();
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.by_id.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    pub(crate) fn count_of(&self, account: &str) -> usize {
        self.by_account.get(account).map_or(0, BTreeSet::len)
    }

    /// Returns the names of the links that have had a mailbox.
    pub(super) fn links(&self) -> Vec<String> {
        self.by_account.keys().filter(|account| is_link(account)).cloned().collect()
    }

    pub(crate) fn get_mut(&mut self, id: u64) -> Option<&mut Mailbox> {
        self.by_id.get_mut(&id)
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Mailbox> {
        self.by_id.values_mut()
    }

    pub(super) fn for_each_of(&mut self, account: &str, mut update: impl FnMut(&mut Mailbox)) {
        for id in self.by_account.get(account).into_iter().flatten() {
            if let Some(mailbox) = self.by_id.get_mut(id) {
                update(mailbox);
            }
        }
    }
}
