//! From a command to its bytes, and to its line in a log.

use std::fmt;
use std::io::Write;

use super::{Command, Resource, write_keywords, write_time};
use crate::ir::Topic;

impl Command {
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
