//! Sends a command to the upstreams that it concerns, and merges their replies into one.
//!
//! A merged reply succeeds if any upstream succeeded. It starts with a `Partial:` line for each
//! upstream that failed.

use std::collections::HashSet;

use futures_util::future::join_all;

use super::{SmqpRelay, error_reply};
use crate::broker_client::BrokerError;
use crate::ir::Topic;
use crate::wire::smqp::{Command, Publication, Reply, Resource, TopicListing, partial_line};

/// A COUNT across brokers sends one command for each topic, so the number of topics is limited.
const MAX_COUNTED_TOPICS: usize = 2000;

/// Commands to send, each with the index of its upstream session.
type SubRequests = Vec<(usize, Command)>;

/// The replies of several upstreams, before they are merged.
#[derive(Default)]
struct Replies {
    /// The successful replies, each with the index of its upstream session.
    successes: Vec<(usize, Reply)>,
    /// The `Partial:` lines that name the upstreams whose results are missing.
    partial_lines: Vec<String>,
    /// The reply to send if no upstream succeeded.
    failure: Option<Reply>,
}

/// Returns a copy of the command that applies to another topic.
fn with_topic(command: &Command, topic: Topic) -> Command {
    let mut command = command.clone();
    if let Some(command_topic) = command.topic_mut() {
        *command_topic = topic;
    }
    command
}

fn no_route() -> Reply {
    Reply::new(404, "Not found: no route takes this topic")
}

impl Replies {
    /// Builds the merged reply, with `items` as its data lines.
    fn into_reply(self, items: Vec<String>) -> Reply {
        if self.successes.is_empty() {
            return self.failure.unwrap_or_else(no_route);
        }
        let status =
            if self.partial_lines.is_empty() { vec!["OK".to_owned()] } else { self.partial_lines };
        Reply {
            code: 200,
            lines: [status, items].concat(),
            messages: self.successes.into_iter().flat_map(|(_, reply)| reply.messages).collect(),
        }
    }

    /// Returns every data line, with the index of the session that it came from.
    fn items(&self) -> impl Iterator<Item = (usize, &str)> {
        self.successes.iter().flat_map(|(index, reply)| reply.items().map(|line| (*index, line)))
    }

    /// Merges listings, and drops lines that repeat another except for case.
    fn into_union(self) -> Reply {
        let mut seen = HashSet::new();
        let items = self
            .items()
            .filter(|(_, line)| seen.insert(line.to_lowercase()))
            .map(|(_, line)| line.to_owned())
            .collect();
        self.into_reply(items)
    }

    /// Merges the replies to COUNT by adding them up.
    fn into_sum(self) -> Reply {
        let sum = self.items().try_fold(0u64, |sum, (_, line)| sum.checked_add(line.parse().ok()?));
        match sum {
            Some(sum) => self.into_reply(vec![sum.to_string()]),
            None => Reply::new(502, "Bad gateway: a broker's count is not a number"),
        }
    }
}

impl SmqpRelay {
    /// Serves a command that names a topic, on the upstream or upstreams that own the topic.
    pub(super) async fn route(&mut self, command: Command, topic: &Topic) -> Reply {
        if !self.sessions.iter().all(|session| session.has_room_for(&command)) {
            return Reply::new(414, "Resource too large: too many subscriptions");
        }
        let is_in_account_topic = self.is_in_account_topic(topic);
        match &command {
            Command::Subscribe(Resource::Message, ..) if *topic == Topic::ALL => {
                Reply::new(510, "Maximum quantity exceeded")
            }
            Command::RemoveMessages(_, ids)
                if is_in_account_topic && self.sessions.len() > 1 && ids.to_string() != "*" =>
            {
                Reply::new(405, "Not allowed: each broker has its own ids in this topic; remove *")
            }
            _ if is_in_account_topic => Box::pin(self.serve_account_topic(command, topic)).await,
            Command::Rename(_, target) | Command::Create { link: Some(target), .. }
                if self.routes.owner(target) != self.routes.owner(topic) =>
            {
                Reply::new(405, "Not allowed: those topics are on different brokers")
            }
            Command::Rename(..) | Command::Remove(_) if self.routes.partitions(topic).len() > 1 => {
                Reply::new(405, "Not allowed: part of that topic is on another broker")
            }
            // These also concern the account's topic, which every broker has.
            Command::Unsubscribe(..) | Command::Suspend(..) if *topic == Topic::ALL => {
                self.call_all(command).await
            }
            _ => {
                let includes_subtopics = match &command {
                    Command::ListTopics(_) | Command::Count(Resource::Topic, _) => true,
                    Command::Find(_, keywords) => topic.wildcard || !keywords.is_empty(),
                    _ => topic.wildcard,
                };
                if includes_subtopics {
                    let partitions = self.routes.partitions(topic);
                    let has_one_owner = partitions.len() == 1 && partitions[0].0 == topic.subtree();
                    if !has_one_owner {
                        return Box::pin(self.fan_out(command, topic, partitions)).await;
                    }
                }
                match self.routes.owner(topic) {
                    Some(index) => self.call_one(index, &command).await,
                    None => no_route(),
                }
            }
        }
    }

    /// Sends a command to one upstream, and records it for replay if it succeeds.
    async fn call_one(&mut self, index: usize, command: &Command) -> Reply {
        let reply = self.sessions[index].call(command).await.unwrap_or_else(error_reply);
        if reply.is_ok() {
            self.sessions[index].record(command);
        }
        reply
    }

    /// Sends a command to every upstream, and merges the replies.
    pub(super) async fn call_all(&mut self, command: Command) -> Reply {
        if self.sessions.len() == 1 {
            return self.call_one(0, &command).await;
        }
        let requests = (0..self.sessions.len()).map(|index| (index, command.clone())).collect();
        Box::pin(self.gather(requests)).await.into_union()
    }

    /// Serves a command on the account's topic, which each upstream may know by a different name.
    /// A publication goes to one upstream, and any other command goes to all of them.
    async fn serve_account_topic(&mut self, command: Command, topic: &Topic) -> Reply {
        let depth =
            self.account_topic.as_ref().map_or(0, |account_topic| account_topic.names.len());
        let mut requests = SubRequests::new();
        for (index, session) in self.sessions.iter().enumerate() {
            let upstream_topic = match &session.account_topic {
                Some(account_topic) => Topic {
                    names: [&account_topic.names, &topic.names[depth..]].concat(),
                    ..*topic
                },
                None => topic.clone(),
            };
            requests.push((index, with_topic(&command, upstream_topic)));
        }
        match &command {
            Command::Publish(publication) => match self.pick_account_upstream(publication) {
                Some(index) => self.call_one(index, &requests[index].1).await,
                None => no_route(),
            },
            Command::Count(..) => self.gather(requests).await.into_sum(),
            _ => self.gather(requests).await.into_union(),
        }
    }

    /// Picks the session for a publication to the account's topic.
    ///
    /// A reply goes to the upstream that delivered the original message. Anything else goes to the
    /// last upstream that is up, or to the last one if all are down.
    fn pick_account_upstream(&self, publication: &Publication) -> Option<usize> {
        if publication.is_reply
            && let Some(cmuid) = publication.message.headers.get("cmuid")
            && let Some(source) = self.message_sources.iter().find(|source| source.cmuid == cmuid)
            && let Some(index) =
                self.sessions.iter().position(|session| session.name() == source.upstream_name)
        {
            return Some(index);
        }
        let last_up = self.sessions.iter().rposition(|session| session.is_up());
        last_up.or(self.sessions.len().checked_sub(1))
    }

    /// Serves a command on a subtree that no single upstream owns entirely.
    async fn fan_out(
        &mut self,
        command: Command,
        topic: &Topic,
        partitions: Vec<(Topic, usize)>,
    ) -> Reply {
        let mut owners: Vec<usize> = partitions.iter().map(|(_, index)| *index).collect();
        owners.sort_unstable();
        owners.dedup();
        let to_each_owner =
            |command: &Command| owners.iter().map(|index| (*index, command.clone())).collect();
        match command {
            Command::Subscribe(..) => {
                let requests = partitions
                    .into_iter()
                    .map(|(partition, index)| (index, with_topic(&command, partition)))
                    .collect();
                let replies = self.gather(requests).await;
                self.merge_topic_listings(replies)
            }
            Command::ListTopics(_) | Command::Find(..) => {
                let replies = self.gather(to_each_owner(&command)).await;
                self.merge_topic_listings(replies)
            }
            Command::Count(resource, _) => {
                let listings =
                    self.gather(to_each_owner(&Command::ListTopics(topic.clone()))).await;
                self.count(resource, listings).await
            }
            _ => self.gather(to_each_owner(&command)).await.into_union(),
        }
    }

    fn merge_topic_listings(&self, replies: Replies) -> Reply {
        let topics = self.visible_topics(&replies);
        replies.into_reply(topics.iter().map(|(_, listing)| listing.to_string()).collect())
    }

    /// Returns each listed topic once, in tree order, preferring the entry from its owner. A topic
    /// that is routed to another upstream than the one that listed it is left out.
    fn visible_topics(&self, replies: &Replies) -> Vec<(usize, TopicListing)> {
        let mut topics: Vec<_> = replies
            .items()
            .filter_map(|(index, line)| Some((index, TopicListing::parse(line).ok()?)))
            .filter(|(index, listing)| self.routes.is_authoritative(*index, &listing.topic))
            .collect();
        topics.sort_by_cached_key(|(index, listing)| {
            // NUL sorts before every character of a name, so a topic's children directly follow it.
            let path = listing.topic.to_string().to_lowercase().replace('/', "\0");
            let is_from_owner = self.routes.owner(&listing.topic) == Some(*index);
            (path, !is_from_owner)
        });
        topics.dedup_by(|(_, later), (_, first)| first.topic.covers(&later.topic));
        topics
    }

    /// Serves COUNT topic by topic, because a broker's total could include topics that are routed
    /// elsewhere.
    async fn count(&mut self, resource: Resource, listings: Replies) -> Reply {
        let topics = self.visible_topics(&listings);
        if resource == Resource::Topic {
            return listings.into_reply(vec![topics.len().to_string()]);
        }
        let mut seen = HashSet::new();
        let mut requests = SubRequests::new();
        for (index, listing) in topics {
            if self.routes.owner(&listing.topic) != Some(index) {
                continue;
            }
            // A topic and its aliases are counted once.
            let resolved = listing.link.as_ref().unwrap_or(&listing.topic);
            if seen.insert((index, resolved.to_string().to_lowercase())) {
                requests.push((index, Command::Count(resource, listing.topic)));
            }
        }
        if requests.len() > MAX_COUNTED_TOPICS {
            return Reply::new(
                414,
                &format!(
                    "Resource too large: at most {MAX_COUNTED_TOPICS} topics can be counted across brokers"
                ),
            );
        }
        let mut counts = self.gather(requests).await;
        counts.partial_lines.splice(0..0, listings.partial_lines);
        // A successful listing makes the count succeed, even if there was no topic to count.
        if let Some((index, _)) = listings.successes.first() {
            counts.successes.push((*index, Reply::ok()));
        }
        counts.failure = listings.failure;
        counts.into_sum()
    }

    /// Sends the requests and collects the replies. Upstreams are called concurrently. Each gets
    /// its requests in order, and gets no more once its connection is lost.
    async fn gather(&mut self, requests: SubRequests) -> Replies {
        let requests = &requests;
        let calls = self.sessions.iter_mut().enumerate().map(|(index, session)| async move {
            let mut results = Vec::new();
            for (_, command) in requests.iter().filter(|(target, _)| *target == index) {
                results.push((index, command, session.call(command).await));
                if !session.is_up() {
                    break;
                }
            }
            results
        });
        let mut replies = Replies::default();
        let mut replay_later = Vec::new();
        for (index, command, result) in join_all(calls).await.into_iter().flatten() {
            let error = match result {
                Ok(reply) if reply.is_ok() => {
                    self.sessions[index].record(command);
                    replies
                        .partial_lines
                        .extend(reply.partial_lines().map(|line| format!("Partial: {line}")));
                    replies.successes.push((index, reply));
                    continue;
                }
                // Even a 404 makes a subscription partial, because the client would miss topics
                // that are created there later.
                Ok(reply) if matches!(command, Command::Subscribe(..)) => {
                    BrokerError::Rejected(reply)
                }
                // The broker does not have the topic, or not for this account, so nothing is
                // missing.
                Ok(reply)
                    if reply.code == 404
                        || (reply.code == 401 && matches!(command, Command::Count(..))) =>
                {
                    replies.failure.get_or_insert(reply);
                    continue;
                }
                Ok(reply) => BrokerError::Rejected(reply),
                Err(error) => error,
            };
            if matches!(error, BrokerError::Fault(_)) {
                replay_later.push(index);
            }
            let fault = self.sessions[index].upstream.to_fault(error.clone());
            replies.partial_lines.push(partial_line(&fault));
            replies.failure = Some(error_reply(error));
        }
        // The client is told that the command succeeded, so it must also take effect on the
        // upstreams that are down, once they are back.
        if !replies.successes.is_empty() {
            for (index, command) in requests {
                if replay_later.contains(index) {
                    self.sessions[*index].record(command);
                }
            }
        }
        replies.partial_lines.dedup();
        replies
    }
}
