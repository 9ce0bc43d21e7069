//! Finds each stored message by its key, its id, its dedup key and its expiry.
//!
//! The index takes about 140 bytes for each message, whatever the message's size. To that end there
//! is one entry for a message, and every table holds only that entry's position.

use std::collections::{BTreeSet, HashMap};
use std::hash::{BuildHasher, Hash, RandomState};
use std::num::NonZeroU32;

use hashbrown::HashTable;
use slab::Slab;

use super::message::Envelope;
use super::queue::{ClassQueue, Queue, QueueKey};
use crate::broker::store::record::{DedupMarker, Id};

/// An acknowledgement counts for this much in the broker's quota, since it is a record in the store.
const ACK_BYTES: usize = 64;
/// A copy in the trash has the smuid of its original, so this bit is added to tell them apart.
const TRASH_BIT: u64 = 1 << 63;
const NEVER: i64 = i64::MAX;

/// An envelope in its smallest form.
struct Entry {
    key: Id,
    /// This is 0 if the message has none.
    dedup_key: Id,
    content_hash: Id,
    /// The smuid, with [`TRASH_BIT`] for a message in the trash.
    id: u64,
    received: i64,
    expires: i64,
    class_queue: u32,
    /// It cannot be zero, so that the slab needs no room for a tag.
    size: NonZeroU32,
}

/// The time at which an entry expires. It is packed, which saves a quarter of its size.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C, packed(4))]
struct Expiry {
    time: i64,
    position: u32,
}

/// A hash table of positions in the slab, by one field of their entries.
struct Lookup<K> {
    table: HashTable<u32>,
    hasher: RandomState,
    field: fn(&Entry) -> K,
}

impl<K: Hash + Eq> Lookup<K> {
    fn new(field: fn(&Entry) -> K) -> Self {
        Self { table: HashTable::new(), hasher: RandomState::new(), field }
    }

    fn find(&self, entries: &Slab<Entry>, value: &K) -> Option<u32> {
        let has_value = |position: &u32| (self.field)(&entries[*position as usize]) == *value;
        self.table.find(self.hasher.hash_one(value), has_value).copied()
    }

    /// Adds an entry, in place of any other that has the same value.
    fn insert(&mut self, entries: &Slab<Entry>, position: u32) {
        let value_at = |position: &u32| (self.field)(&entries[*position as usize]);
        let hash_at = |position: &u32| self.hasher.hash_one(value_at(position));
        let is_same = |other: &u32| value_at(other) == value_at(&position);
        self.table.entry(hash_at(&position), is_same, hash_at).insert(position);
    }

    fn remove(&mut self, entry: &Entry, position: u32) {
        let hash = self.hasher.hash_one((self.field)(entry));
        if let Ok(found) = self.table.find_entry(hash, |other| *other == position) {
            found.remove();
        }
    }
}

/// The envelopes of all stored messages, and who has acknowledged each.
pub(crate) struct MessageIndex {
    entries: Slab<Entry>,
    by_key: Lookup<Id>,
    by_id: Lookup<u64>,
    /// This has the latest message for each dedup key.
    by_dedup_key: Lookup<Id>,
    unexpired: BTreeSet<Expiry>,
    expired: BTreeSet<Expiry>,
    class_queues: Slab<ClassQueue>,
    queues: HashMap<QueueKey, Queue>,
    /// The size of the messages and their acknowledgements, as the quota counts it.
    bytes: usize,
}

impl Default for MessageIndex {
    fn default() -> Self {
        Self {
            entries: Slab::new(),
            by_key: Lookup::new(|entry| entry.key),
            by_id: Lookup::new(|entry| entry.id),
            by_dedup_key: Lookup::new(|entry| entry.dedup_key),
            unexpired: BTreeSet::new(),
            expired: BTreeSet::new(),
            class_queues: Slab::new(),
            queues: HashMap::new(),
            bytes: 0,
        }
    }
}

impl Entry {
    fn smuid(&self) -> u64 {
        self.id & !TRASH_BIT
    }

    fn dedup_marker(&self) -> DedupMarker {
        DedupMarker {
            smuid: self.smuid(),
            received: self.received,
            content_hash: self.content_hash,
        }
    }
}

fn entry_id(smuid: u64, in_trash: bool) -> u64 {
    if in_trash { smuid | TRASH_BIT } else { smuid }
}

impl MessageIndex {
    /// Returns the number of messages that have not expired.
    pub(crate) fn len(&self) -> usize {
        self.entries.len() - self.expired.len()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn contains(&self, key: Id) -> bool {
        self.by_key.find(&self.entries, &key).is_some()
    }

    pub(crate) fn get(&self, smuid: u64, in_trash: bool) -> Option<Envelope> {
        let position = self.by_id.find(&self.entries, &entry_id(smuid, in_trash))?;
        Some(self.envelope_at(position))
    }

    fn entry(&self, key: Id) -> Option<&Entry> {
        Some(&self.entries[self.by_key.find(&self.entries, &key)? as usize])
    }

    fn envelope_at(&self, position: u32) -> Envelope {
        let entry = &self.entries[position as usize];
        Envelope {
            key: entry.key,
            smuid: entry.smuid(),
            class: self.class_queues[entry.class_queue as usize].class,
            received: entry.received,
            expires: if entry.expires == NEVER { None } else { Some(entry.expires) },
            size: entry.size.get() as usize,
        }
    }

    pub(crate) fn queue(&self, key: QueueKey) -> Option<&Queue> {
        self.queues.get(&key)
    }

    pub(super) fn queue_keys(&self) -> impl Iterator<Item = QueueKey> {
        self.queues.keys().copied()
    }

    pub(super) fn class_queues(&self, key: QueueKey) -> impl Iterator<Item = &ClassQueue> {
        let positions =
            self.queues.get(&key).into_iter().flat_map(|queue| queue.class_queues.values());
        positions.map(|position| &self.class_queues[*position as usize])
    }

    /// Returns the marker of the latest stored message that has this dedup key.
    pub(super) fn latest_marker(&self, dedup_key: Id) -> Option<DedupMarker> {
        let position = self.by_dedup_key.find(&self.entries, &dedup_key)?;
        Some(self.entries[position as usize].dedup_marker())
    }

    /// Returns a message's dedup key and its marker, if it has such a key.
    pub(super) fn dedup_marker(&self, key: Id) -> Option<(Id, DedupMarker)> {
        let entry = self.entry(key).filter(|entry| entry.dedup_key != 0)?;
        Some((entry.dedup_key, entry.dedup_marker()))
    }

    pub(super) fn acknowledgers(&self, key: Id) -> impl Iterator<Item = &str> {
        let entry = self.entry(key).into_iter();
        entry.flat_map(|entry| {
            self.class_queues[entry.class_queue as usize].acknowledgers(entry.smuid())
        })
    }

    /// Returns whether the message is stored, and the account has not acknowledged it.
    pub(super) fn is_unacknowledged(&self, key: Id, account: &str) -> bool {
        self.entry(key).is_some_and(|entry| {
            self.class_queues[entry.class_queue as usize]
                .unacknowledged_by(account)
                .contains(entry.smuid())
        })
    }

    /// Adds a message. `dedup` is its dedup key and its content hash.
    pub(super) fn insert(&mut self, envelope: &Envelope, dedup: Option<(Id, Id)>) {
        let Envelope { key, smuid, class, received, expires, size } = *envelope;
        let size = NonZeroU32::new(size.try_into().unwrap_or(u32::MAX)).unwrap_or(NonZeroU32::MIN);
        let queue = self.queues.entry(class.queue_key()).or_default();
        queue.unexpired.insert(smuid);
        queue.len += 1;
        queue.bytes += size.get() as usize;
        self.bytes += size.get() as usize;
        let new_class_queue = || self.class_queues.insert(ClassQueue::new(class)) as u32;
        let class_queue = *queue.class_queues.entry(class).or_insert_with(new_class_queue);
        self.class_queues[class_queue as usize].insert(smuid);

        let (dedup_key, content_hash) = dedup.unwrap_or_default();
        let id = entry_id(smuid, class.in_trash);
        let expires = expires.unwrap_or(NEVER);
        let entry =
            Entry { key, dedup_key, content_hash, id, received, expires, class_queue, size };
        let position = self.entries.insert(entry) as u32;
        self.by_key.insert(&self.entries, position);
        self.by_id.insert(&self.entries, position);
        if dedup.is_some() {
            self.by_dedup_key.insert(&self.entries, position);
        }
        if expires != NEVER {
            self.unexpired.insert(Expiry { time: expires, position });
        }
    }

    /// Removes a message with its acknowledgements. Returns false if there is none with this key.
    pub(super) fn remove(&mut self, key: Id) -> bool {
        let Some(position) = self.by_key.find(&self.entries, &key) else { return false };
        let entry = self.entries.remove(position as usize);
        self.by_key.remove(&entry, position);
        self.by_id.remove(&entry, position);
        self.by_dedup_key.remove(&entry, position);
        let expiry = Expiry { time: entry.expires, position };
        self.unexpired.remove(&expiry);
        self.expired.remove(&expiry);

        let class_queue = &mut self.class_queues[entry.class_queue as usize];
        let class = class_queue.class;
        let size = entry.size.get() as usize;
        self.bytes =
            self.bytes.saturating_sub(size + ACK_BYTES * class_queue.remove(entry.smuid()));
        let is_class_queue_empty = class_queue.ids.is_empty();
        if is_class_queue_empty {
            self.class_queues.remove(entry.class_queue as usize);
        }
        if let Some(queue) = self.queues.get_mut(&class.queue_key()) {
            queue.unexpired.remove(entry.smuid());
            queue.len -= 1;
            queue.bytes -= size;
            if is_class_queue_empty {
                queue.class_queues.remove(&class);
            }
            if queue.len == 0 {
                self.queues.remove(&class.queue_key());
            }
        }
        true
    }

    /// Records an acknowledgement of a message that is stored.
    pub(super) fn acknowledge(&mut self, key: Id, account: String) {
        let Some(entry) = self.entry(key) else { return };
        let (class_queue, smuid) = (entry.class_queue as usize, entry.smuid());
        if self.class_queues[class_queue].acknowledge(smuid, account) {
            self.bytes += ACK_BYTES;
        }
    }

    /// Marks the messages that have expired by `now`. They stay until they are deleted.
    pub(crate) fn expire(&mut self, now: i64) {
        while let Some(&expiry) = self.unexpired.first()
            && expiry.time <= now
        {
            self.unexpired.pop_first();
            self.expired.insert(expiry);
            let envelope = self.envelope_at(expiry.position);
            if let Some(queue) = self.queues.get_mut(&envelope.class.queue_key()) {
                queue.unexpired.remove(envelope.smuid);
            }
        }
    }

    /// Returns the messages that are marked as expired, the earliest first.
    pub(super) fn expired(&self) -> impl Iterator<Item = Envelope> {
        self.expired.iter().map(|expiry| self.envelope_at(expiry.position))
    }
}

#[cfg(test)]
mod tests {
    use super::super::message::Class;
    use super::*;

    #[test]
    fn entries_are_as_small_as_the_manual_assumes() {
        assert_eq!((size_of::<Option<Entry>>(), size_of::<Expiry>()), (80, 12));
    }

    #[test]
    fn a_message_and_its_copy_in_the_trash_are_kept_apart_and_leave_nothing_behind() {
        let mut index = MessageIndex::default();
        for (key, in_trash) in [(1, false), (2, true)] {
            let class = Class { topic: 9, in_trash, priority: 1, is_forwardable: false };
            let expires = Some(key as i64);
            index.insert(&Envelope { key, smuid: 7, class, received: 0, expires, size: 300 }, None);
        }
        for _ in 0..2 {
            index.acknowledge(1, "bob".to_owned());
        }
        index.expire(1);
        assert_eq!([false, true].map(|in_trash| index.get(7, in_trash).unwrap().key), [1, 2]);
        assert_eq!((index.len(), index.bytes()), (1, 600 + ACK_BYTES));
        assert!(index.acknowledgers(1).eq(["bob"]) && index.is_unacknowledged(1, "ann"));
        assert!(index.remove(1) && index.remove(2) && !index.remove(2));
        assert_eq!(
            (index.len(), index.bytes(), index.class_queues.len(), index.queues.len()),
            (0, 0, 0, 0)
        );
    }
}
