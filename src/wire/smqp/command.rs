//! Commands, and what a relay needs to know of each.

use std::net::IpAddr;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::spelling::keyword;
use super::{IdRanges, Message};
use crate::ir::Topic;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Resource {
    Message,
    Topic,
    Subscriber,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Publication {
    pub is_reply: bool,
    pub topic: Topic,
    pub cmuid: String,
    pub message: Message,
}

/// Has no `Debug`, so that no password can reach a log by it.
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
    /// A line in the exchange of a login method that only the two ends understand.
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
    /// Not in the draft's grammar, which says only that messages can be removed.
    RemoveMessages(Topic, IdRanges),
    Rename(Topic, Topic),
    SetKeywords(Topic, Vec<String>),
    SetPassword {
        method: String,
    },
    SetProfile {
        field: String,
        value: String,
    },
    NotifyPort(u16, Option<IpAddr>),
    /// True suspends, and false resumes.
    Suspend(bool, Topic),
    Find(Topic, Vec<String>),
    Publish(Publication),
    Subscribe(Resource, Topic, Option<Timestamp>),
    /// True subscribes to the server's default timeout, and false unsubscribes.
    WatchTimeout(bool),
    /// No resource means all of them.
    Unsubscribe(Option<Resource>, Topic),
    Get(Topic, IdRanges),
    GetKeywords(Topic),
    Noop,
    Quit,
    Ack,
}

impl Resource {
    pub(crate) fn parse(word: &str) -> Option<Self> {
        [Self::Message, Self::Topic, Self::Subscriber]
            .into_iter()
            .find(|own| own.name() == keyword(word))
    }

    pub(crate) fn name(self) -> &'static str {
        ["MESSAGE", "TOPIC", "SUB"][self as usize]
    }
}

impl Command {
    pub(crate) fn has_reply(&self) -> bool {
        !matches!(self, Self::Publish(publication) if !publication.message.is_guaranteed())
    }

    /// Whether it is a step of a login method other than CLEAR.
    pub(crate) fn is_opaque(&self) -> bool {
        match self {
            Self::Login { method, .. } | Self::SetPassword { method } => {
                !method.split('/').next().is_some_and(|own| own.eq_ignore_ascii_case("clear"))
            }
            other => matches!(other, Self::Opaque(_)),
        }
    }

    /// Whether sending it again, after its reply was lost, can do no harm.
    pub(crate) fn is_repeatable(&self) -> bool {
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

    /// The topic by which it is routed.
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
