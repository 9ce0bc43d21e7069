//! What a store holds. This is format 1: any change to these types or keys needs a new format
//! number and a migration.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::publish::{ORIGIN_HEADER, ROUTE_HEADER};
use super::store::Change;
use crate::wire::smqp::{Headers, Message, Resource};

pub(crate) const FORMAT: u32 = 1;

/// The same in every process and every release.
pub(crate) type Id = u128;

pub(crate) const ROOT: Id = 0;

pub(crate) fn id_of(parts: &[&[u8]]) -> Id {
    let mut hasher = Sha256::new();
    for part in parts {
        hasher.update((part.len() as u64).to_be_bytes());
        hasher.update(part);
    }
    hasher.finalize().iter().take(16).fold(0, |id, byte| id << 8 | Id::from(*byte))
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Entry {
    Topic(TopicEntry),
    Message(MessageEntry),
    Subscription(Subscription),
    /// The account needs the message no more.
    Done {
        message: Id,
        account: String,
    },
    /// What is left of a message that is gone, while a repeat of it would still be a duplicate.
    Seen(Seen),
    Profile(Profile),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TopicEntry {
    pub parent: Id,
    pub name: String,
    pub keywords: Vec<String>,
    pub link: Option<Id>,
    /// It can no longer be named, and goes when its messages are delivered.
    pub removed: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct MessageEntry {
    /// `None` takes the store's sequence number.
    pub smuid: Option<u64>,
    pub topic: Id,
    pub in_trash: bool,
    /// Times are in milliseconds since 1970.
    pub received: i64,
    pub expires: Option<i64>,
    /// What makes another message a repeat of this one.
    pub identity: Option<Id>,
    /// The window when it was published, so that a later setting cannot make it a repeat.
    pub repeat_window: i64,
    /// The account that gets a receipt.
    pub receipt_to: Option<String>,
    pub message: Message,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Subscription {
    pub account: String,
    pub resource: Resource,
    pub topic: Id,
    pub wildcard: bool,
    pub since: Option<i64>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Seen {
    pub smuid: u64,
    pub received: i64,
    pub content: Id,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Profile {
    pub account: String,
    /// The configured hash, and the one that the account has set in its place.
    pub password: Option<(String, String)>,
    pub details: Vec<(String, String)>,
}

impl Entry {
    pub(crate) fn put(&self, key: Id) -> Change {
        Change { key, value: Some(postcard::to_stdvec(self).unwrap_or_default().into()) }
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        postcard::from_bytes(bytes).ok()
    }
}

pub(crate) fn delete(key: Id) -> Change {
    Change { key, value: None }
}

pub(crate) fn done_key(message: Id, account: &str) -> Id {
    id_of(&[b"done", &message.to_be_bytes(), account.as_bytes()])
}

pub(crate) fn profile_key(account: &str) -> Id {
    id_of(&[b"profile", account.as_bytes()])
}

/// An account's topic is not stored, and neither is `/accounts`.
pub(crate) fn account_topic(account: &str) -> Id {
    id_of(&[b"account", account.as_bytes()])
}

/// Of all that the publisher has said, in any order, without the headers that brokers set.
pub(crate) fn content_id(message: &Message) -> Id {
    let mut own = message.headers.clone();
    // A link lowers it, so it differs between two ways to the same broker.
    let depth = own.get(ORIGIN_HEADER).map(|_| "Depth");
    ["Created", "Cmuid", "Smuid", ROUTE_HEADER]
        .into_iter()
        .chain(depth)
        .for_each(|name| own.remove(name));
    let lines = |headers: &Headers| {
        let mut lines: Vec<String> = headers
            .0
            .iter()
            .map(|(name, value)| format!("{}:{value}", name.to_ascii_lowercase()))
            .collect();
        lines.sort_unstable();
        lines.join("\n")
    };
    let texts: Vec<String> =
        message.parts.iter().map(|part| &part.headers).chain([&own]).map(lines).collect();
    let data = message.parts.iter().map(|part| &part.data[..]);
    id_of(&texts.iter().map(String::as_bytes).chain(data).collect::<Vec<_>>())
}

impl Subscription {
    pub(crate) fn key(&self) -> Id {
        let kind = [self.resource as u8, self.wildcard.into()];
        id_of(&[b"subscription", self.account.as_bytes(), &kind, &self.topic.to_be_bytes()])
    }
}
