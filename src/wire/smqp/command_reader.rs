//! From a line to a command.

use smallvec::SmallVec;

use super::spelling::{after, keyword};
use super::values::parse_keywords;
use super::{Command, IdRanges, Message, Publication, Reply, Resource, parse_time};
use crate::ir::{Topic, TopicError};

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
}
