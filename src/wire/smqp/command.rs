//! The commands that a client sends (§4.1), and the properties that decide how each is relayed.

use std::net::IpAddr;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::keywords::canonical_keyword;
use super::{IdRanges, Message};
use crate::ir::Topic;

/// What a COUNT, SUB or UNSUB command applies to.
///
/// The broker stores this type with postcard, so the order of the variants must not change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Resource {
    Message,
    Topic,
    Subscriber,
}

/// The arguments and the message of PUB MESSAGE or PUB REPLY (§4.1.8).
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Publication {
    pub is_reply: bool,
    pub topic: Topic,
    /// The identifier that the client gave the message.
    pub cmuid: String,
    pub message: Message,
}

/// A command from a client.
///
/// It does not implement `Debug`, so that a password cannot reach a log that way.
#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Command {
    Login {
        account: String,
        method: String,
    },
    Password {
        account: String,
        password: String,
    },
    /// A line of a login method other than CLEAR, which is relayed without being interpreted.
    Opaque(String),
    Count(Resource, Topic),
    ListTopics(Topic),
    ListMessages(Topic),
    ListSubscriptions,
    Create {
        topic: Topic,
        keywords: Vec<String>,
        link: Option<Topic>,
    },
    Remove(Topic),
    /// This is an extension: the draft says that messages can be removed, but gives no grammar.
    RemoveMessages(Topic, IdRanges),
    /// Renames the first topic to the second.
    Rename(Topic, Topic),
    SetKeywords(Topic, Vec<String>),
    SetPassword {
        method: String,
    },
    SetProfile {
        field: String,
        value: String,
    },
    /// Asks the server to connect to this port, and to send notifications there.
    NotifyPort(u16, Option<IpAddr>),
    /// Suspends notifications if the flag is true, and resumes them if it is false.
    Suspend(bool, Topic),
    /// Searches for topics by keyword.
    Find(Topic, Vec<String>),
    Publish(Publication),
    /// With a time, the subscriber gets no message from before it (§4.1.9.1).
    Subscribe(Resource, Topic, Option<Timestamp>),
    /// Subscribes to the server's default timeout if the flag is true, and unsubscribes otherwise.
    WatchTimeout(bool),
    /// Without a resource, it ends subscriptions of every kind.
    Unsubscribe(Option<Resource>, Topic),
    Get(Topic, IdRanges),
    GetKeywords(Topic),
    Noop,
    Quit,
    /// The `310 ACK` that acknowledges a guaranteed message.
    Ack,
}

impl Resource {
    pub(crate) fn parse(word: &str) -> Option<Self> {
        [Self::Message, Self::Topic, Self::Subscriber]
            .into_iter()
            .find(|resource| resource.name() == canonical_keyword(word))
    }

    /// Returns the canonical keyword.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Message => "MESSAGE",
            Self::Topic => "TOPIC",
            Self::Subscriber => "SUB",
        }
    }
}

impl Command {
    /// Returns whether the server replies. It does to all but a publication with `Guarantee: no`.
    pub(crate) fn has_reply(&self) -> bool {
        !matches!(self, Self::Publish(publication) if !publication.message.is_guaranteed())
    }

    /// Returns whether this is a step of a login method other than CLEAR.
    pub(crate) fn is_opaque(&self) -> bool {
        match self {
            Self::Login { method, .. } | Self::SetPassword { method } => {
                !method.split('/').next().is_some_and(|name| name.eq_ignore_ascii_case("clear"))
            }
            Self::Opaque(_) => true,
            _ => false,
        }
    }

    /// Returns whether the command is safe to send again after its reply was lost.
    pub(crate) fn is_idempotent(&self) -> bool {
        use Command::*;
        matches!(
            self,
            Count(..)
                | ListTopics(_)
                | ListMessages(_)
                | ListSubscriptions
                | Find(..)
                | Get(..)
                | GetKeywords(_)
                | Noop
                | Subscribe(..)
                | Unsubscribe(..)
                | WatchTimeout(_)
                | Suspend(..)
        )
    }

    /// Returns the topic that the command is routed by, if it has one.
    pub(crate) fn topic_mut(&mut self) -> Option<&mut Topic> {
        use Command::*;
        match self {
            Count(_, topic)
            | ListTopics(topic)
            | ListMessages(topic)
            | Create { topic, .. }
            | Remove(topic)
            | RemoveMessages(topic, _)
            | Rename(topic, _)
            | SetKeywords(topic, _)
            | Suspend(_, topic)
            | Find(topic, _)
            | Subscribe(_, topic, _)
            | Unsubscribe(_, topic)
            | Get(topic, _)
            | GetKeywords(topic)
            | Publish(Publication { topic, .. }) => Some(topic),
            _ => None,
        }
    }
}
