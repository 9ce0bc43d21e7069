//! Parses a command line.
//!
//! Keywords are matched in their canonical spelling. Every error is the reply to send to the
//! client.

use std::net::IpAddr;

use smallvec::SmallVec;

use super::keywords::{canonical_keyword, skip_words};
use super::values::parse_keywords;
use super::{Command, IdRanges, Message, Publication, Reply, Resource, TopicListing, parse_time};
use crate::ir::{Topic, TopicError};

/// Parses a topic that may end in a wildcard.
fn topic_pattern(text: &str) -> Result<Topic, Reply> {
    Topic::parse(text).map_err(|error| match error {
        TopicError::TooLong => Reply::new(402, &format!("Topic too long: {error}")),
        TopicError::Malformed => Reply::bad_request(&error.to_string()),
    })
}

/// Parses a topic that must not have a wildcard.
fn exact_topic(text: &str) -> Result<Topic, Reply> {
    let topic = topic_pattern(text)?;
    if topic.wildcard {
        return Err(Reply::bad_request("this command takes no wildcard"));
    }
    Ok(topic)
}

fn parse_port(text: &str) -> Result<u16, Reply> {
    match text.parse() {
        Ok(0) | Err(_) => Err(Reply::bad_request("that is no port")),
        Ok(port) => Ok(port),
    }
}

fn parse_address(text: &str) -> Result<IpAddr, Reply> {
    text.parse().map_err(|_| Reply::bad_request("that is no IP address"))
}

impl Command {
    /// Parses one line. A publication is returned with an empty message for the decoder to fill in.
    pub(crate) fn parse(line: &str) -> Result<Self, Reply> {
        if line.contains(|c: char| c.is_control() && c != '\t') {
            return Err(Reply::bad_request("a control character"));
        }
        let words: SmallVec<[&str; 6]> = line.split_ascii_whitespace().collect();
        let keywords: SmallVec<[_; 3]> = words
            .iter()
            .take(3)
            .take_while(|word| !word.starts_with('/'))
            .map(|word| canonical_keyword(word))
            .collect();
        let keyword = |index: usize| keywords.get(index).map_or("", |keyword| &**keyword);
        let resource = || {
            Resource::parse(keyword(1))
                .ok_or_else(|| Reply::bad_request("give MESSAGE, TOPIC or SUBSCRIBERS"))
        };
        let ids_after = |count| {
            IdRanges::parse(skip_words(line, count))
                .ok_or_else(|| Reply::bad_request("give ids such as 7,10-12, or *"))
        };
        Ok(match (keyword(0), keyword(1), keyword(2), words.as_slice()) {
            ("310", ..) => Self::Ack,
            ("NOOP", .., [_]) => Self::Noop,
            ("QUIT", .., [_]) => Self::Quit,
            ("LOGIN", .., [_, account, method]) => {
                Self::Login { account: (*account).into(), method: (*method).into() }
            }
            ("PASSWORD", .., [_, account, _, ..]) => {
                Self::Password { account: (*account).into(), password: skip_words(line, 2).into() }
            }
            ("COUNT", .., [_, _, name]) => Self::Count(resource()?, topic_pattern(name)?),
            ("LIST", "TOPIC", _, [_, _, name]) => Self::ListTopics(topic_pattern(name)?),
            ("LIST", "MESSAGE", _, [_, _, name]) => Self::ListMessages(exact_topic(name)?),
            ("LIST", "SUB", _, [_, _]) => Self::ListSubscriptions,
            ("CREATE", "TOPIC", _, [_, _, _, ..]) => {
                let Ok(listing) = TopicListing::parse(skip_words(line, 2)) else {
                    // An error in the topic itself gives the more specific reply.
                    exact_topic(words[2])?;
                    return Err(Reply::bad_request("write TOPIC (KEYWORDS) > TOPIC"));
                };
                Self::Create {
                    topic: exact_topic(&listing.topic.to_string())?,
                    keywords: listing.keywords,
                    link: listing.link,
                }
            }
            ("REMOVE", "TOPIC", _, [_, _, name]) => Self::Remove(exact_topic(name)?),
            ("REMOVE", "MESSAGE", _, [_, _, name, _, ..]) => {
                Self::RemoveMessages(exact_topic(name)?, ids_after(3)?)
            }
            ("SET", "TOPIC", "NAME", [_, _, _, old, new]) => {
                Self::Rename(exact_topic(old)?, exact_topic(new)?)
            }
            ("SET", "TOPIC", "KEYWORD", [_, _, _, name, ..]) => {
                Self::SetKeywords(exact_topic(name)?, parse_keywords(skip_words(line, 4)))
            }
            ("SET", "LOGIN", "PASSWORD", [_, _, _, method @ ..]) if !method.is_empty() => {
                Self::SetPassword { method: method.concat() }
            }
            (
                "SET",
                "LOGIN",
                field @ ("NAME" | "EMAIL" | "ADDRESS" | "PHONE"),
                [_, _, _, _, ..],
            ) => Self::SetProfile { field: field.into(), value: skip_words(line, 3).into() },
            ("SET", "NOTIFY", "PORT", [_, _, _, port, address @ ..]) if address.len() < 2 => {
                let port = parse_port(port)?;
                let address = address.first().map(|text| parse_address(text)).transpose()?;
                Self::NotifyPort(port, address)
            }
            ("SET", "NOTIFY", verb @ ("SUSPEND" | "RESUME"), [_, _, _] | [_, _, _, _]) => {
                Self::Suspend(verb == "SUSPEND", topic_pattern(words.get(3).unwrap_or(&"*"))?)
            }
            ("FIND", "TOPIC", _, [_, _, name, ..]) => {
                Self::Find(topic_pattern(name)?, parse_keywords(skip_words(line, 3)))
            }
            ("PUB", kind @ ("MESSAGE" | "REPLY"), _, [_, _, name, cmuid]) if cmuid.len() <= 128 => {
                Self::Publish(Publication {
                    is_reply: kind == "REPLY",
                    topic: exact_topic(name)?,
                    cmuid: (*cmuid).into(),
                    message: Message::default(),
                })
            }
            (verb @ ("SUB" | "UNSUB"), "SERVER", "TIMEOUT", [_, _, _]) => {
                Self::WatchTimeout(verb == "SUB")
            }
            ("SUB", "SERVER", "BYE", [_, _, _]) => Self::Noop,
            ("SUB", .., [_, _, name]) => Self::Subscribe(resource()?, topic_pattern(name)?, None),
            ("SUB", "MESSAGE", _, [_, _, name, since]) => {
                let since = parse_time(since)
                    .ok_or_else(|| Reply::bad_request("write a time as D20260815T083412Z"))?;
                Self::Subscribe(Resource::Message, topic_pattern(name)?, Some(since))
            }
            ("UNSUB", "*", _, [_, _] | [_, _, _]) => {
                Self::Unsubscribe(None, topic_pattern(words.get(2).unwrap_or(&"*"))?)
            }
            ("UNSUB", .., [_, _, name]) => {
                Self::Unsubscribe(Some(resource()?), topic_pattern(name)?)
            }
            ("GET", "MESSAGE", _, [_, _, name, _, ..]) => {
                Self::Get(exact_topic(name)?, ids_after(3)?)
            }
            ("GET", "TOPIC", "KEYWORD", [_, _, _, name]) => Self::GetKeywords(exact_topic(name)?),
            _ => return Err(Reply::bad_request("unknown command, or wrong arguments")),
        })
    }
}
