//! Formats commands for the wire and for logs.
//!
//! `Display` leaves out whatever is sensitive, and [`Command::write`] adds it back for the wire.

use std::fmt;
use std::io::Write;

use super::{Command, Resource, TopicListing, format_keywords, format_time};
use crate::ir::Topic;

impl Command {
    /// Appends the command in its wire form, including the message of a publication.
    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        _ = match self {
            Self::Password { account, password } => write!(out, "PASS {account} {password}\r\n"),
            Self::Opaque(line) => write!(out, "{line}\r\n"),
            Self::SetProfile { value, .. } => write!(out, "{self} {value}\r\n\r\n"),
            Self::Find(_, keywords) if !keywords.is_empty() => {
                write!(out, "{self} {}\r\n\r\n", format_keywords(keywords))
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

/// Writes the command line without passwords, personal details or search words, so it can be
/// logged.
impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let topic_or_star = |topic: &Topic| {
            if *topic == Topic::ALL { "*".to_owned() } else { topic.to_string() }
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
                let listing = TopicListing {
                    topic: topic.clone(),
                    keywords: keywords.clone(),
                    link: link.clone(),
                };
                write!(f, "CREATE TOPIC {listing}")
            }
            Self::Remove(topic) => write!(f, "REMOVE TOPIC {topic}"),
            Self::RemoveMessages(topic, ids) => write!(f, "REMOVE MESSAGE {topic} {ids}"),
            Self::Rename(old, new) => write!(f, "SET TOPIC NAME {old} {new}"),
            Self::SetKeywords(topic, keywords) => {
                write!(f, "SET TOPIC KEYWORD {topic} ({})", format_keywords(keywords))
            }
            Self::SetPassword { method } => write!(f, "SET LOGIN PASSWORD {method}"),
            Self::SetProfile { field, .. } => write!(f, "SET LOGIN {field}"),
            Self::NotifyPort(port, None) => write!(f, "SET NOTIFY PORT {port}"),
            Self::NotifyPort(port, Some(address)) => write!(f, "SET NOTIFY PORT {port} {address}"),
            Self::Suspend(true, topic) => write!(f, "SET NOTIFY SUSPEND {}", topic_or_star(topic)),
            Self::Suspend(false, topic) => write!(f, "SET NOTIFY RESUME {}", topic_or_star(topic)),
            Self::Find(topic, _) => write!(f, "FIND TOPIC {topic}"),
            Self::Publish(publication) => {
                let kind = if publication.is_reply { "REPLY" } else { "MESSAGE" };
                write!(f, "PUB {kind} {} {}", publication.topic, publication.cmuid)
            }
            Self::Subscribe(resource, topic, None) => write!(f, "SUB {} {topic}", resource.name()),
            Self::Subscribe(resource, topic, Some(since)) => {
                write!(f, "SUB {} {topic} {}", resource.name(), format_time(*since))
            }
            Self::WatchTimeout(true) => f.write_str("SUB SERVER TIMEOUT"),
            Self::WatchTimeout(false) => f.write_str("UNSUB SERVER TIMEOUT"),
            Self::Unsubscribe(None, topic) if *topic == Topic::ALL => f.write_str("UNSUB *"),
            Self::Unsubscribe(resource, topic) => {
                write!(f, "UNSUB {} {}", resource.map_or("*", Resource::name), topic_or_star(topic))
            }
            Self::Get(topic, ids) => write!(f, "GET MESSAGE {topic} {ids}"),
            Self::GetKeywords(topic) => write!(f, "GET TOPIC KEYWORDS {topic}"),
            Self::Noop => f.write_str("NOOP"),
            Self::Quit => f.write_str("QUIT"),
            Self::Ack => f.write_str("310 ACK"),
        }
    }
}
