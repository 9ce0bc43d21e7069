//! The records that a store holds, and their keys.
//!
//! This is format 1: any change to the encoding or to the keys needs a new format number and a
//! migration. Records are encoded with postcard, which writes no names, so the order of the
//! variants and of the fields is part of the format.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::broker::headers::{ORIGIN_HEADER, ROUTE_HEADER};
use crate::wire::smqp::{Headers, Message, Resource};

pub(crate) const FORMAT: u32 = 1;

/// The key of a record, or a hash of some content. It is the same in every process and release.
pub(crate) type Id = u128;

/// The id of the root topic, which has no record.
pub(crate) const ROOT: Id = 0;

/// Derives an id from the first 128 bits of a SHA-256 hash. Each part is hashed with its length, so
/// that the boundaries between the parts count.
pub(crate) fn hash_id(parts: &[&[u8]]) -> Id {
    let mut hasher = Sha256::new();
    for part in parts {
        hasher.update((part.len() as u64).to_be_bytes());
        hasher.update(part);
    }
    hasher.finalize().iter().take(16).fold(0, |id, byte| id << 8 | Id::from(*byte))
}

/// A write or a deletion of one key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Change {
    pub key: Id,
    /// The encoded record, or `None` to delete the key.
    pub value: Option<Bytes>,
    /// The change is refused if another broker has written the key after this sequence number. This
    /// is not stored.
    pub based_on: Option<u64>,
}

impl Change {
    pub(crate) fn new(key: Id, value: Option<Bytes>) -> Self {
        Self { key, value, based_on: None }
    }

    pub(crate) fn delete(key: Id) -> Self {
        Self::new(key, None)
    }

    pub(crate) fn unless_changed_after(self, sequence: u64) -> Self {
        Self { based_on: Some(sequence), ..self }
    }
}

// An encoded record starts with the index of its variant.

pub(crate) fn is_message(encoded: &[u8]) -> bool {
    encoded.first() == Some(&1)
}

pub(crate) fn is_ack(encoded: &[u8]) -> bool {
    encoded.first() == Some(&3)
}

/// The value that a store holds under one key.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum StoreRecord {
    Topic(TopicRecord),
    Message(MessageRecord),
    Subscription(Subscription),
    /// The account no longer needs the message: it acknowledged it, or delivery was given up.
    Ack {
        message: Id,
        account: String,
    },
    /// This is stored when a message is deleted while a repeat of it would still be a duplicate.
    DedupMarker(DedupMarker),
    Profile(Profile),
}

/// One node of the topic tree.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TopicRecord {
    pub parent: Id,
    pub name: String,
    pub keywords: Vec<String>,
    /// The actual topic that this one leads to, if this is a virtual topic.
    pub link: Option<Id>,
    /// A removed topic can no longer be named, and is deleted once its messages are delivered.
    pub removed: bool,
}

/// A published message, with what the broker needs to deliver it. Times are in milliseconds since
/// 1970.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct MessageRecord {
    /// The broker's id for the message. If it is `None`, the store's sequence number is the id.
    pub smuid: Option<u64>,
    pub topic: Id,
    pub in_trash: bool,
    pub received: i64,
    pub expires: Option<i64>,
    /// Another message with the same key, within the window, is a duplicate of this one.
    pub dedup_key: Option<Id>,
    /// The `duplicate_window` when it was published, so that a later configuration cannot make it
    /// a duplicate.
    pub dedup_window_ms: i64,
    /// The account that gets a receipt when the message is delivered.
    pub receipt_to: Option<String>,
    pub message: Message,
}

/// An account's subscription to one resource of a topic.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Subscription {
    pub account: String,
    pub resource: Resource,
    pub topic: Id,
    /// Whether it is a subscription to the topics below `topic`.
    pub wildcard: bool,
    /// Messages received before this time, in milliseconds since 1970, are not delivered.
    pub since: Option<i64>,
}

/// What is needed of a message to recognise a duplicate of it, and to repeat the first reply.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct DedupMarker {
    pub smuid: u64,
    pub received: i64,
    /// The message's [`content_hash`].
    pub content_hash: Id,
}

/// What an account has set for itself over SMQP.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Profile {
    pub account: String,
    /// The configured hash, and the one that the account has set in its place.
    pub password: Option<(String, String)>,
    /// The name and the value of each profile field.
    pub details: Vec<(String, String)>,
}

impl StoreRecord {
    /// Returns the change that writes this record under `key`.
    pub(crate) fn put(&self, key: Id) -> Change {
        Change::new(key, Some(self.encode()))
    }

    pub(crate) fn encode(&self) -> Bytes {
        postcard::to_stdvec(self).unwrap_or_default().into()
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        postcard::from_bytes(bytes).ok()
    }
}

impl Subscription {
    /// Returns the key of its record. `since` is left out, so subscribing again replaces it.
    pub(crate) fn key(&self) -> Id {
        let kind = [self.resource as u8, self.wildcard.into()];
        hash_id(&[b"subscription", self.account.as_bytes(), &kind, &self.topic.to_be_bytes()])
    }
}

/// Returns the changes that write these topics, in the same order.
pub(crate) fn put_topics(topics: Vec<(Id, TopicRecord)>) -> Vec<Change> {
    topics.into_iter().map(|(id, record)| StoreRecord::Topic(record).put(id)).collect()
}

pub(crate) fn ack_key(message: Id, account: &str) -> Id {
    hash_id(&[b"done", &message.to_be_bytes(), account.as_bytes()])
}

pub(crate) fn profile_key(account: &str) -> Id {
    hash_id(&[b"profile", account.as_bytes()])
}

/// Returns the id of `/accounts/<account>`. That topic has no record, and neither has `/accounts`.
pub(crate) fn account_topic_id(account: &str) -> Id {
    hash_id(&[b"account", account.as_bytes()])
}

/// Hashes all that the publisher sent. The order of the headers does not count, and the headers
/// that brokers set are left out.
pub(crate) fn content_hash(message: &Message) -> Id {
    let mut headers = message.headers.clone();
    for name in ["Created", "Cmuid", "Smuid", ROUTE_HEADER] {
        headers.remove(name);
    }
    if headers.get(ORIGIN_HEADER).is_some() {
        // A link lowers the depth, so it differs between two routes to the same broker.
        headers.remove("Depth");
    }
    let part_headers = message.parts.iter().map(|part| &part.headers);
    let texts: Vec<String> = part_headers.chain([&headers]).map(canonical_text).collect();
    let bodies = message.parts.iter().map(|part| &part.data[..]);
    hash_id(&texts.iter().map(String::as_bytes).chain(bodies).collect::<Vec<_>>())
}

/// Writes headers as sorted lines, with their names in lower case.
fn canonical_text(headers: &Headers) -> String {
    let mut lines: Vec<String> = headers
        .0
        .iter()
        .map(|(name, value)| format!("{}:{value}", name.to_ascii_lowercase()))
        .collect();
    lines.sort_unstable();
    lines.join("\n")
}
