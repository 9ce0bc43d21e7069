//! Sends a command to the upstreams that it concerns, and makes one reply of theirs.

use std::collections::HashSet;

use futures_util::future::join_all;

use super::{Relay, refusal};
use crate::broker_client::Setback;
use crate::ir::Topic;
use crate::wire::smqp::{Command, Listed, Reply, Resource, partial_line};

/// Topics that are spread over brokers are counted one by one.
const MOST_COUNTED: usize = 2000;

/// A leg's position, and what it is to be sent.
type Errands = Vec<(usize, Command)>;

/// The replies of several legs.
#[derive(Default)]
struct Gathered {
    /// Each with its leg.
    replies: Vec<(usize, Reply)>,
    missing: Vec<String>,
    /// What to say if none has answered.
    failure: Option<Reply>,
}

fn about(command: &Command, topic: Topic) -> Command {
    let mut command = command.clone();
    command.topic_mut().into_iter().for_each(|own| own.clone_from(&topic));
    command
}

fn unrouted() -> Reply {
    Reply::new(404, "Not found: no route takes this topic")
}

impl Gathered {
    fn reply(self, items: Vec<String>) -> Reply {
        if self.replies.is_empty() {
            return self.failure.unwrap_or_else(unrouted);
        }
        let status = if self.missing.is_empty() { vec!["OK".to_owned()] } else { self.missing };
        Reply {
            code: 200,
            lines: [status, items].concat(),
            messages: self.replies.into_iter().flat_map(|(_, own)| own.messages).collect(),
        }
    }

    fn items(&self) -> impl Iterator<Item = (usize, &str)> {
        self.replies.iter().flat_map(|(leg, reply)| reply.items().map(|item| (*leg, item)))
    }

    fn joined(self) -> Reply {
        let mut seen = HashSet::new();
        let items = self
            .items()
            .filter(|(_, item)| seen.insert(item.to_lowercase()))
            .map(|(_, item)| item.to_owned())
            .collect();
        self.reply(items)
    }

    fn summed(self) -> Reply {
        let sum = self.items().try_fold(0u64, |sum, (_, item)| sum.checked_add(item.parse().ok()?));
        match sum {
            Some(sum) => self.reply(vec![sum.to_string()]),
            None => Reply::new(502, "Bad gateway: a broker's count is not a number"),
        }
    }
}

impl Relay {
    pub(super) async fn route(&mut self, command: Command, topic: &Topic) -> Reply {
        let is_own = self.is_accounts_own(topic);
        let reaches_below = match &command {
            Command::ListTopics(_) | Command::Count(Resource::Topic, _) => true,
            Command::Find(_, keywords) => topic.wildcard || !keywords.is_empty(),
            _ => topic.wildcard,
        };
        match &command {
            _ if !self.legs.iter().all(|leg| leg.has_room_for(&command)) => {
                Reply::new(414, "Resource too large: too many subscriptions")
            }
            Command::Subscribe(Resource::Message, ..) if *topic == Topic::EVERYTHING => {
                Reply::new(510, "Maximum quantity exceeded")
            }
            Command::RemoveMessages(_, ids)
                if is_own && self.legs.len() > 1 && ids.to_string() != "*" =>
            {
                Reply::new(405, "Not allowed: each broker has its own ids in this topic; remove *")
            }
            _ if is_own => Box::pin(self.serve_own_topic(command, topic)).await,
            Command::Rename(_, other) | Command::Create { link: Some(other), .. }
                if self.routes.leg_of(other) != self.routes.leg_of(topic) =>
            {
                Reply::new(405, "Not allowed: those topics are on different brokers")
            }
            Command::Rename(..) | Command::Remove(_) if self.routes.parts(topic).len() > 1 => {
                Reply::new(405, "Not allowed: part of that topic is on another broker")
            }
            // These also concern the account's topic, which every broker has.
            Command::Unsubscribe(..) | Command::Suspend(..) if *topic == Topic::EVERYTHING => {
                self.ask_all(command).await
            }
            _ => match (reaches_below.then(|| self.routes.parts(topic)), self.routes.leg_of(topic))
            {
                (Some(parts), _) if !matches!(&parts[..], [(only, _)] if *only == topic.and_below()) => {
                    Box::pin(self.spread(command, topic, parts)).await
                }
                (_, Some(leg)) => self.ask(leg, &command).await,
                (_, None) => unrouted(),
            },
        }
    }

    async fn ask(&mut self, leg: usize, command: &Command) -> Reply {
        let reply = self.legs[leg].call(command).await.unwrap_or_else(refusal);
        if reply.is_ok() {
            self.legs[leg].remember(command);
        }
        reply
    }

    pub(super) async fn ask_all(&mut self, command: Command) -> Reply {
        match self.legs.len() {
            1 => self.ask(0, &command).await,
            count => Box::pin(self.gather((0..count).map(|leg| (leg, command.clone())).collect()))
                .await
                .joined(),
        }
    }

    async fn serve_own_topic(&mut self, command: Command, topic: &Topic) -> Reply {
        let depth = self.account_topic.as_ref().map_or(0, |own| own.names.len());
        let there = |own: Option<&Topic>| {
            own.map_or(topic.clone(), |own| Topic {
                names: [&own.names, &topic.names[depth..]].concat(),
                ..*topic
            })
        };
        let mut errands: Errands = self
            .legs
            .iter()
            .map(|leg| about(&command, there(leg.account_topic.as_ref())))
            .enumerate()
            .collect();
        let Command::Publish(publication) = &command else {
            let gathered = self.gather(errands).await;
            return if matches!(command, Command::Count(..)) {
                gathered.summed()
            } else {
                gathered.joined()
            };
        };
        let original = publication.message.headers.get("cmuid").filter(|_| publication.is_reply);
        let sender = self.senders.iter().find(|(cmuid, _)| Some(cmuid.as_str()) == original);
        let leg =
            self.legs.iter().position(|leg| sender.is_some_and(|(_, name)| leg.name() == name));
        match leg
            .or_else(|| self.legs.iter().rposition(|leg| leg.connection().is_some()))
            .or(errands.len().checked_sub(1))
        {
            Some(leg) => self.ask(leg, &errands.swap_remove(leg).1).await,
            None => unrouted(),
        }
    }

    async fn spread(
        &mut self,
        command: Command,
        topic: &Topic,
        parts: Vec<(Topic, usize)>,
    ) -> Reply {
        let mut legs: Vec<usize> = parts.iter().map(|(_, leg)| *leg).collect();
        legs.sort_unstable();
        legs.dedup();
        let to_all = |command: &Command| legs.iter().map(|leg| (*leg, command.clone())).collect();
        match command {
            Command::Subscribe(..) => {
                let gathered = self
                    .gather(
                        parts.into_iter().map(|(part, leg)| (leg, about(&command, part))).collect(),
                    )
                    .await;
                let items = self.topics_in(&gathered);
                gathered.reply(items.iter().map(|(_, listed)| listed.to_string()).collect())
            }
            Command::ListTopics(_) | Command::Find(..) => {
                let gathered = self.gather(to_all(&command)).await;
                let items = self.topics_in(&gathered);
                gathered.reply(items.iter().map(|(_, listed)| listed.to_string()).collect())
            }
            Command::Count(resource, _) => {
                let listing = self.gather(to_all(&Command::ListTopics(topic.clone()))).await;
                self.count(resource, listing).await
            }
            _ => self.gather(to_all(&command)).await.joined(),
        }
    }

    /// Each topic once, as the broker that holds it has it. One that a route hides is left out.
    fn topics_in(&self, gathered: &Gathered) -> Vec<(usize, Listed)> {
        let all = gathered.items().filter_map(|(leg, item)| Some((leg, Listed::parse(item).ok()?)));
        let mut all: Vec<_> =
            all.filter(|(leg, listed)| self.routes.speaks_for(*leg, &listed.topic)).collect();
        all.sort_by_cached_key(|(leg, own)| {
            (
                own.topic.to_string().to_lowercase().replace('/', "\0"),
                self.routes.leg_of(&own.topic) != Some(*leg),
            )
        });
        all.dedup_by(|later, first| first.1.topic.covers(&later.1.topic));
        all
    }

    /// A broker's own total could take in topics that are routed elsewhere.
    async fn count(&mut self, resource: Resource, listing: Gathered) -> Reply {
        let topics = self.topics_in(&listing);
        if resource == Resource::Topic {
            return listing.reply(vec![topics.len().to_string()]);
        }
        let held = topics
            .into_iter()
            .filter(|(leg, listed)| self.routes.leg_of(&listed.topic) == Some(*leg));
        let mut seen = HashSet::new();
        let actual = held.filter(|(leg, own)| {
            seen.insert((*leg, own.link.as_ref().unwrap_or(&own.topic).to_string().to_lowercase()))
        });
        let errands: Errands =
            actual.map(|(leg, listed)| (leg, Command::Count(resource, listed.topic))).collect();
        if errands.len() > MOST_COUNTED {
            return Reply::new(
                414,
                &format!(
                    "Resource too large: at most {MOST_COUNTED} topics can be counted across brokers"
                ),
            );
        }
        let mut counts = self.gather(errands).await;
        counts.missing.splice(0..0, listing.missing);
        counts.replies.extend(listing.replies.first().map(|(leg, _)| (*leg, Reply::ok())));
        Gathered { failure: listing.failure, ..counts }.summed()
    }

    async fn gather(&mut self, errands: Errands) -> Gathered {
        let errands = &errands;
        let each = self.legs.iter_mut().enumerate().map(|(at, leg)| async move {
            let mut outcomes = Vec::new();
            for (_, command) in errands.iter().filter(|(own, _)| *own == at) {
                outcomes.push((at, command, leg.call(command).await));
                if leg.connection().is_none() {
                    break;
                }
            }
            outcomes
        });
        let (mut gathered, mut owed) = (Gathered::default(), Vec::new());
        for (at, command, outcome) in join_all(each).await.into_iter().flatten() {
            let setback = match outcome {
                Ok(reply) if reply.is_ok() => {
                    self.legs[at].remember(command);
                    gathered.missing.extend(reply.missing().map(|line| format!("Partial: {line}")));
                    gathered.replies.push((at, reply));
                    continue;
                }
                // Topics made there later would go unheard.
                Ok(reply) if matches!(command, Command::Subscribe(..)) => Setback::Refusal(reply),
                // The broker does not have the topic, or not for this account, so nothing is missing.
                Ok(reply)
                    if reply.code == 404
                        || (reply.code == 401 && matches!(command, Command::Count(..))) =>
                {
                    gathered.failure.get_or_insert(reply);
                    continue;
                }
                Ok(reply) => Setback::Refusal(reply),
                Err(setback) => setback,
            };
            owed.extend(matches!(setback, Setback::Fault(_)).then_some(at));
            gathered.missing.push(partial_line(&self.legs[at].hub.to_fault(setback.clone())));
            gathered.failure = Some(refusal(setback));
        }
        for (at, command) in
            errands.iter().filter(|(at, _)| owed.contains(at) && !gathered.replies.is_empty())
        {
            self.legs[*at].remember(command);
        }
        gathered.missing.dedup();
        gathered
    }
}
