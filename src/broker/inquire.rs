//! The commands that only read.

use std::collections::BTreeSet;

use super::Served;
use super::accounts::Sight;
use super::entry::{Id, ROOT};
use super::state::Held;
use super::tree::folded;
use crate::ir::Topic;
use crate::wire::smqp::{IdRanges, Listed, Message, Reply, Resource, write_keywords};

const MOST_REPLY_BYTES: usize = 16 << 20;

impl Sight<'_> {
    fn listed(&self, id: Id, with_keywords: bool) -> Listed {
        let entry = self.state.tree.get(id);
        let keywords =
            entry.filter(|_| with_keywords).map(|own| own.keywords.clone()).unwrap_or_default();
        Listed {
            topic: self.path(id),
            keywords,
            link: entry.and_then(|own| own.link).map(|link| self.path(link)),
        }
    }

    pub(super) fn held(&self, queue: (Id, bool)) -> impl Iterator<Item = &Held> {
        let now = jiff::Timestamp::now().as_millisecond();
        let all = self.state.queues.get(&queue).into_iter().flat_map(|own| own.messages.values());
        all.map(|held| &**held).filter(move |held| held.expires.is_none_or(|at| now < at))
    }

    pub(super) fn count(&self, resource: Resource, topic: &Topic) -> Served {
        let (state, subscribe) = (self.state, &self.account.subscribe);
        let actual_topics = || {
            let top = self.find(topic)?;
            let all = if topic.wildcard { self.visible_below(top, true) } else { vec![top] };
            Served::Ok(all.into_iter().map(|id| state.tree.actual(id)).collect::<BTreeSet<Id>>())
        };
        Ok(Reply::listing([match resource {
            Resource::Topic => self.visible_below(self.find(topic)?, topic.wildcard).len(),
            Resource::Message if !topic.wildcard => {
                let queue = self
                    .find_queue(subscribe, topic)
                    .or_else(|_| self.find_queue(&self.account.publish, topic))?;
                self.held(queue).count()
            }
            Resource::Message => {
                actual_topics()?.into_iter().map(|id| self.held((id, false)).count()).sum()
            }
            Resource::Subscriber => {
                actual_topics()?.into_iter().map(|id| state.subscribers(id)).sum()
            }
        }]))
    }

    pub(super) fn list_topics(&self, topic: &Topic) -> Served {
        Ok(Reply::listing(
            self.visible_below(self.find(topic)?, topic.wildcard)
                .into_iter()
                .map(|id| self.listed(id, false)),
        ))
    }

    pub(super) fn list_messages(&self, topic: &Topic) -> Served {
        let queue = self.find_queue(&self.account.subscribe, topic)?;
        Ok(Reply::listing(IdRanges::of(self.held(queue).map(|held| held.smuid)).lines()))
    }

    /// With keywords, the search takes in what is below the topic even without a wildcard (§4.1.7).
    pub(super) fn search(&self, topic: &Topic, wanted: &[String]) -> Served {
        let top = self.find(topic)?;
        let below = if topic.wildcard || !wanted.is_empty() {
            self.visible_below(top, true)
        } else {
            Vec::new()
        };
        let all = (!topic.wildcard && top != ROOT)
            .then_some(top)
            .into_iter()
            .chain(below)
            .map(|id| self.listed(id, true));
        let has = |listed: &Listed, word: &String| {
            listed.keywords.iter().any(|own| folded(own).contains(&folded(word)))
        };
        Ok(Reply::listing(all.filter(|listed| wanted.iter().all(|word| has(listed, word)))))
    }

    pub(super) fn keywords(&self, topic: &Topic) -> Served {
        let keywords = self.listed(self.find(topic)?, true).keywords;
        Ok(Reply::listing((!keywords.is_empty()).then(|| write_keywords(&keywords))))
    }

    pub(super) fn get(&self, topic: &Topic, ids: &IdRanges) -> Served {
        let queue = self.find_queue(&self.account.subscribe, topic)?;
        let wanted = || self.held(queue).filter(|held| ids.contains(held.smuid));
        if wanted().skip(1).map(|held| held.size).sum::<usize>() > MOST_REPLY_BYTES {
            return Err(Reply::new(414, "Resource too large: ask for a smaller range"));
        }
        let with_topic = |held: &Held| {
            let mut message = Message::clone(&held.message);
            message.headers.0.insert(0, ("Topic".to_owned(), topic.to_string()));
            message
        };
        let messages: Vec<Message> = wanted().map(with_topic).collect();
        if messages.is_empty() {
            Err(Reply::new(404, "Not found: no such message"))
        } else {
            Ok(Reply { messages, ..Reply::ok() })
        }
    }
}
