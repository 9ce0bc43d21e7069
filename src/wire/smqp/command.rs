//! Commands, in every spelling that the draft and its examples use.

use std::borrow::Cow;
use std::fmt;
use std::io::Write;
use std::net::IpAddr;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::values::parse_keywords;
use super::{IdRanges, Message, Reply, parse_time, write_keywords, write_time};
use crate::ir::{Topic, TopicError};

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

const SPELLINGS: [(&str, &[&str]); 11] = [
    ("PASSWORD", &["PASS"]),
    ("MESSAGE", &["MESS", "MESSAGES"]),
    ("TOPIC", &["TOPICS"]),
    (
        "SUB",
        &[
            "SUBSCRIBE",
            "SUBSCRIBER",
            "SUBSCRIBERS",
            "SUBSCRIPTION",
            "SUBSCRIPTIONS",
            "SUBSCRIOTIONS",
        ],
    ),
    ("UNSUB", &["UNSUBSCRIBE"]),
    ("PUB", &["PUBLISH"]),
    ("REMOVE", &["REM"]),
    ("KEYWORD", &["KEY", "KEYWORDS"]),
    ("SUSPEND", &["SUS"]),
    ("RESUME", &["RES"]),
    ("SERVER", &["SERV"]),
];

/// The one spelling of a keyword that the parsers match on.
pub(super) fn keyword(word: &str) -> Cow<'_, str> {
    let upper: Cow<'_, str> = if word.bytes().any(|byte| byte.is_ascii_lowercase()) {
        word.to_ascii_uppercase().into()
    } else {
        word.into()
    };
    SPELLINGS
        .iter()
        .find(|(_, others)| others.contains(&&*upper))
        .map_or(upper, |(own, _)| (*own).into())
}

/// What follows the first `count` words.
pub(super) fn after(line: &str, count: usize) -> &str {
    (0..count).fold(line.trim(), |rest, _| {
        rest.split_once([' ', '\t']).map_or("", |(_, rest)| rest.trim_start())
    })
}

fn pattern(text: &str) -> Result<Topic, Reply> {
    Topic::parse(text).map_err(|error| match error {
        TopicError::TooLong => Reply::new(402, &format!("Topic too long: {error}")),
        TopicError::Malformed => Reply::bad_request(&error.to_string()),
    })
}

fn topic(text: &str) -> Result<Topic, Reply> {
    Some(pattern(text)?)
        .filter(|topic| !topic.wildcard)
        .ok_or_else(|| Reply::bad_request("this command takes no wildcard"))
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
    /// A publication comes back with an empty message. An error is the reply that the line earns.
    pub(crate) fn parse(line: &str) -> Result<Self, Reply> {
        let words: SmallVec<[&str; 6]> = line.split_ascii_whitespace().collect();
        let keywords: SmallVec<[_; 3]> = words
            .iter()
            .take(3)
            .take_while(|word| !word.starts_with('/'))
            .map(|word| keyword(word))
            .collect();
        let key = |at: usize| keywords.get(at).map_or("", |own| &**own);
        let resource = || {
            Resource::parse(key(1))
                .ok_or_else(|| Reply::bad_request("give MESSAGE, TOPIC or SUBSCRIBERS"))
        };
        let ids = |count| {
            IdRanges::parse(after(line, count))
                .ok_or_else(|| Reply::bad_request("give ids such as 7,10-12, or *"))
        };
        Ok(match (key(0), key(1), key(2), words.as_slice()) {
            _ if line.contains(|c: char| c.is_control() && c != '\t') => {
                return Err(Reply::bad_request("a control character"));
            }
            ("310", ..) => Self::Ack,
            ("NOOP", .., [_]) => Self::Noop,
            ("QUIT", .., [_]) => Self::Quit,
            ("LOGIN", .., [_, account, method]) => {
                Self::Login { account: (*account).into(), method: (*method).into() }
            }
            ("PASSWORD", .., [_, account, _, ..]) => {
                Self::Password { account: (*account).into(), password: after(line, 2).into() }
            }
            ("COUNT", .., [_, _, name]) => Self::Count(resource()?, pattern(name)?),
            ("LIST", "TOPIC", _, [_, _, name]) => Self::ListTopics(pattern(name)?),
            ("LIST", "MESSAGE", _, [_, _, name]) => Self::ListMessages(topic(name)?),
            ("LIST", "SUB", _, [_, _]) => Self::ListSubscriptions,
            ("CREATE", "TOPIC", _, [_, _, _, ..]) => {
                let listed = super::Listed::parse(after(line, 2)).map_err(|_| {
                    topic(words[2])
                        .err()
                        .unwrap_or_else(|| Reply::bad_request("write TOPIC (KEYWORDS) > TOPIC"))
                })?;
                Self::Create {
                    topic: topic(&listed.topic.to_string())?,
                    keywords: listed.keywords,
                    link: listed.link,
                }
            }
            ("REMOVE", "TOPIC", _, [_, _, name]) => Self::Remove(topic(name)?),
            ("REMOVE", "MESSAGE", _, [_, _, name, _, ..]) => {
                Self::RemoveMessages(topic(name)?, ids(3)?)
            }
            ("SET", "TOPIC", "NAME", [_, _, _, old, new]) => Self::Rename(topic(old)?, topic(new)?),
            ("SET", "TOPIC", "KEYWORD", [_, _, _, name, ..]) => {
                Self::SetKeywords(topic(name)?, parse_keywords(after(line, 4)))
            }
            ("SET", "LOGIN", "PASSWORD", [_, _, _, method @ ..]) if !method.is_empty() => {
                Self::SetPassword { method: method.concat() }
            }
            (
                "SET",
                "LOGIN",
                field @ ("NAME" | "EMAIL" | "ADDRESS" | "PHONE"),
                [_, _, _, _, ..],
            ) => Self::SetProfile { field: field.into(), value: after(line, 3).into() },
            ("SET", "NOTIFY", "PORT", [_, _, _, port, address @ ..]) if address.len() < 2 => {
                Self::NotifyPort(
                    port.parse()
                        .ok()
                        .filter(|port| *port != 0)
                        .ok_or_else(|| Reply::bad_request("that is no port"))?,
                    address
                        .first()
                        .map(|own| {
                            own.parse().map_err(|_| Reply::bad_request("that is no IP address"))
                        })
                        .transpose()?,
                )
            }
            ("SET", "NOTIFY", verb @ ("SUSPEND" | "RESUME"), [_, _, _] | [_, _, _, _]) => {
                Self::Suspend(verb == "SUSPEND", pattern(words.get(3).unwrap_or(&"*"))?)
            }
            ("FIND", "TOPIC", _, [_, _, name, ..]) => {
                Self::Find(pattern(name)?, parse_keywords(after(line, 3)))
            }
            ("PUB", kind @ ("MESSAGE" | "REPLY"), _, [_, _, name, cmuid]) if cmuid.len() <= 128 => {
                Self::Publish(Publication {
                    is_reply: kind == "REPLY",
                    topic: topic(name)?,
                    cmuid: (*cmuid).into(),
                    message: Message::default(),
                })
            }
            (verb @ ("SUB" | "UNSUB"), "SERVER", "TIMEOUT", [_, _, _]) => {
                Self::WatchTimeout(verb == "SUB")
            }
            ("SUB", "SERVER", "BYE", [_, _, _]) => Self::Noop,
            ("SUB", .., [_, _, name]) => Self::Subscribe(resource()?, pattern(name)?, None),
            ("SUB", "MESSAGE", _, [_, _, name, since]) => {
                let since = parse_time(since)
                    .ok_or_else(|| Reply::bad_request("write a time as D20260815T083412Z"))?;
                Self::Subscribe(Resource::Message, pattern(name)?, Some(since))
            }
            ("UNSUB", "*", _, [_, _] | [_, _, _]) => {
                Self::Unsubscribe(None, pattern(words.get(2).unwrap_or(&"*"))?)
            }
            ("UNSUB", .., [_, _, name]) => Self::Unsubscribe(Some(resource()?), pattern(name)?),
            ("GET", "MESSAGE", _, [_, _, name, _, ..]) => Self::Get(topic(name)?, ids(3)?),
            ("GET", "TOPIC", "KEYWORD", [_, _, _, name]) => Self::GetKeywords(topic(name)?),
            _ => return Err(Reply::bad_request("unknown command, or wrong arguments")),
        })
    }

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

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        _ = match self {
            Self::Password { account, password } => write!(out, "PASS {account} {password}\r\n"),
            Self::Opaque(line) => write!(out, "{line}\r\n"),
            Self::SetProfile { value, .. } => write!(out, "{self} {value}\r\n\r\n"),
            Self::Find(_, keywords) if !keywords.is_empty() => {
                write!(out, "{self} {}\r\n\r\n", write_keywords(keywords))
            }
            Self::Login { .. } | Self::SetPassword { .. } | Self::Publish(_) => {
                write!(out, "{self}\r\n")
            }
            _ => write!(out, "{self}\r\n\r\n"),
        };
        if let Self::Publish(publication) = self {
            publication.message.write(out);
            out.extend_from_slice(b"\r\n");
        }
    }
}

/// The command's line without passwords, personal details and words searched for: fit for a log.
impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let starred = |topic: &Topic| {
            if *topic == Topic::EVERYTHING { "*".to_owned() } else { topic.to_string() }
        };
        match self {
            Self::Login { account, method } => write!(f, "LOGIN {account} {method}"),
            Self::Password { account, .. } => write!(f, "PASS {account}"),
            Self::Opaque(_) => f.write_str("(login data)"),
            Self::Count(Resource::Subscriber, topic) => write!(f, "COUNT SUBSCRIBERS {topic}"),
            Self::Count(resource, topic) => write!(f, "COUNT {} {topic}", resource.name()),
            Self::ListTopics(topic) => write!(f, "LIST TOPIC {topic}"),
            Self::ListMessages(topic) => write!(f, "LIST MESSAGE {topic}"),
            Self::ListSubscriptions => f.write_str("LIST SUB"),
            Self::Create { topic, keywords, link } => {
                write!(
                    f,
                    "CREATE TOPIC {}",
                    super::Listed {
                        topic: topic.clone(),
                        keywords: keywords.clone(),
                        link: link.clone()
                    }
                )
            }
            Self::Remove(topic) => write!(f, "REMOVE TOPIC {topic}"),
            Self::RemoveMessages(topic, ids) => write!(f, "REMOVE MESSAGE {topic} {ids}"),
            Self::Rename(old, new) => write!(f, "SET TOPIC NAME {old} {new}"),
            Self::SetKeywords(topic, keywords) => {
                write!(f, "SET TOPIC KEYWORD {topic} ({})", write_keywords(keywords))
            }
            Self::SetPassword { method } => write!(f, "SET LOGIN PASSWORD {method}"),
            Self::SetProfile { field, .. } => write!(f, "SET LOGIN {field}"),
            Self::NotifyPort(port, None) => write!(f, "SET NOTIFY PORT {port}"),
            Self::NotifyPort(port, Some(address)) => write!(f, "SET NOTIFY PORT {port} {address}"),
            Self::Suspend(true, topic) => write!(f, "SET NOTIFY SUSPEND {}", starred(topic)),
            Self::Suspend(false, topic) => write!(f, "SET NOTIFY RESUME {}", starred(topic)),
            Self::Find(topic, _) => write!(f, "FIND TOPIC {topic}"),
            Self::Publish(own) => write!(
                f,
                "PUB {} {} {}",
                if own.is_reply { "REPLY" } else { "MESSAGE" },
                own.topic,
                own.cmuid
            ),
            Self::Subscribe(resource, topic, None) => write!(f, "SUB {} {topic}", resource.name()),
            Self::Subscribe(resource, topic, Some(since)) => {
                write!(f, "SUB {} {topic} {}", resource.name(), write_time(*since))
            }
            Self::WatchTimeout(on) => {
                write!(f, "{}SUB SERVER TIMEOUT", if *on { "" } else { "UN" })
            }
            Self::Unsubscribe(None, topic) if *topic == Topic::EVERYTHING => f.write_str("UNSUB *"),
            Self::Unsubscribe(resource, topic) => {
                write!(f, "UNSUB {} {}", resource.map_or("*", Resource::name), starred(topic))
            }
            Self::Get(topic, ids) => write!(f, "GET MESSAGE {topic} {ids}"),
            Self::GetKeywords(topic) => write!(f, "GET TOPIC KEYWORDS {topic}"),
            Self::Noop => f.write_str("NOOP"),
            Self::Quit => f.write_str("QUIT"),
            Self::Ack => f.write_str("310 ACK"),
        }
    }
}
