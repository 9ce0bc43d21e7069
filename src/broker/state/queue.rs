//! Sets of message ids: those in each topic, and those that each account has yet to acknowledge.
//!
//! They are compressed bitmaps, so a message costs at most about two bytes in each.

use std::collections::{BTreeMap, HashMap};

use roaring::RoaringTreemap;

use super::message::Class;
use crate::broker::store::record::Id;

/// Names a queue by its topic, and by whether it is that topic's trash.
pub(crate) type QueueKey = (Id, bool);

/// The messages in one topic, or in its trash.
#[derive(Default)]
pub(crate) struct Queue {
    /// The ids of those that have not expired.
    pub unexpired: RoaringTreemap,
    /// The number and the size of all of them, including those that await deletion.
    pub len: usize,
    pub bytes: usize,
    /// The position of each class's queue in the index.
    pub(super) class_queues: BTreeMap<Class, u32>,
}

/// The stored messages of one class.
pub(super) struct ClassQueue {
    pub class: Class,
    pub ids: RoaringTreemap,
    /// An account that has acknowledged none of the messages has no entry here.
    unacknowledged: HashMap<String, RoaringTreemap>,
}

impl Class {
    pub(crate) fn queue_key(&self) -> QueueKey {
        (self.topic, self.in_trash)
    }
}

impl ClassQueue {
    pub(super) fn new(class: Class) -> Self {
        Self { class, ids: RoaringTreemap::new(), unacknowledged: HashMap::new() }
    }

    pub(super) fn insert(&mut self, smuid: u64) {
        self.ids.insert(smuid);
        for ids in self.unacknowledged.values_mut() {
            ids.insert(smuid);
        }
    }

    /// Removes a message, and returns how many accounts had acknowledged it.
    pub(super) fn remove(&mut self, smuid: u64) -> usize {
        self.ids.remove(smuid);
        let mut acknowledgements = 0;
        for ids in self.unacknowledged.values_mut() {
            if !ids.remove(smuid) {
                acknowledgements += 1;
            }
        }
        acknowledgements
    }

    /// Records an acknowledgement. Returns false if it was recorded already.
    pub(super) fn acknowledge(&mut self, smuid: u64, account: String) -> bool {
        self.unacknowledged.entry(account).or_insert_with(|| self.ids.clone()).remove(smuid)
    }

    pub(super) fn unacknowledged_by(&self, account: &str) -> &RoaringTreemap {
        self.unacknowledged.get(account).unwrap_or(&self.ids)
    }

    /// Returns the accounts that have acknowledged a message of this class.
    pub(super) fn acknowledgers(&self, smuid: u64) -> impl Iterator<Item = &str> {
        let accounts = self.unacknowledged.iter().filter(move |(_, ids)| !ids.contains(smuid));
        accounts.map(|(account, _)| account.as_str())
    }
}
