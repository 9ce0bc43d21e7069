//! The commands that only read topics and messages. Only GET needs more than the mirror.

use std::collections::BTreeSet;

use futures_util::{StreamExt, stream};

use crate::broker::core::Broker;
use crate::broker::reply::CommandResult;
use crate::broker::state::{AccountView, Envelope, folded_name};
use crate::broker::store::record::{Id, ROOT};
use crate::ir::Topic;
use crate::wire::smqp::{IdRanges, Message, Reply, Resource, TopicListing, format_keywords};

/// The limit on the messages that one GET returns. The first does not count, so any can be fetched.
const MAX_REPLY_BYTES: usize = 16 << 20;
const CONCURRENT_READS: usize = 16;

impl AccountView<'_> {
    fn topic_listing(&self, id: Id, with_keywords: bool) -> TopicListing {
        let record = self.state.tree.get(id);
        let keywords = match record {
            Some(record) if with_keywords => record.keywords.clone(),
            _ => Vec::new(),
        };
        let link = record.and_then(|record| record.link).map(|link| self.path(link));
        let link = link.filter(|actual| self.can_see(actual));
        TopicListing { topic: self.path(id), keywords, link }
    }

    /// Returns the distinct actual topics behind the visible topics that a path or wildcard names.
    fn actual_topics(&self, topic: &Topic) -> CommandResult<BTreeSet<Id>> {
        let top = self.find(topic)?;
        let ids = if topic.wildcard { self.visible_below(top, true) } else { vec![top] };
        Ok(ids.into_iter().map(|id| self.state.tree.resolve(id)).collect())
    }

    pub(super) fn count(&self, resource: Resource, topic: &Topic) -> CommandResult {
        let count = match resource {
            Resource::Topic => self.visible_below(self.find(topic)?, topic.wildcard).len() as u64,
            Resource::Message if !topic.wildcard => {
                let queue_key = self
                    .find_queue(&self.account.subscribe, topic)
                    .or_else(|_| self.find_queue(&self.account.publish, topic))?;
                self.message_count(queue_key)
            }
            Resource::Message => {
                let ids = self.actual_topics(topic)?;
                ids.into_iter().map(|id| self.message_count((id, false))).sum()
            }
            Resource::Subscriber => {
                let ids = self.actual_topics(topic)?;
                ids.into_iter().map(|id| self.state.subscribers(id, self.config).len() as u64).sum()
            }
        };
        Ok(Reply::listing([count]))
    }

    pub(super) fn list_topics(&self, topic: &Topic) -> CommandResult {
        let ids = self.visible_below(self.find(topic)?, topic.wildcard);
        Ok(Reply::listing(ids.into_iter().map(|id| self.topic_listing(id, false))))
    }

    pub(super) fn list_messages(&self, topic: &Topic) -> CommandResult {
        let queue_key = self.find_queue(&self.account.subscribe, topic)?;
        let smuids =
            self.state.messages.queue(queue_key).into_iter().flat_map(|queue| &queue.unexpired);
        Ok(Reply::listing(IdRanges::from_sorted(smuids).lines()))
    }

    /// Lists the topics that have each of `terms` within some keyword. If there are terms, the
    /// search covers what is below the topic even without a wildcard (§4.1.7).
    pub(super) fn search_topics(&self, topic: &Topic, terms: &[String]) -> CommandResult {
        let top = self.find(topic)?;
        let mut ids = Vec::new();
        if !topic.wildcard && top != ROOT {
            ids.push(top);
        }
        if topic.wildcard || !terms.is_empty() {
            ids.extend(self.visible_below(top, true));
        }
        let has_term = |listing: &TopicListing, term: &String| {
            listing.keywords.iter().any(|keyword| folded_name(keyword).contains(&folded_name(term)))
        };
        let listings = ids
            .into_iter()
            .map(|id| self.topic_listing(id, true))
            .filter(|listing| terms.iter().all(|term| has_term(listing, term)));
        Ok(Reply::listing(listings))
    }

    pub(super) fn get_keywords(&self, topic: &Topic) -> CommandResult {
        let keywords = self.topic_listing(self.find(topic)?, true).keywords;
        let line = if keywords.is_empty() { None } else { Some(format_keywords(&keywords)) };
        Ok(Reply::listing(line))
    }

    /// Returns the envelopes of the messages that a GET asks for.
    fn find_messages(&self, topic: &Topic, ids: &IdRanges) -> CommandResult<Vec<Envelope>> {
        let queue_key = self.find_queue(&self.account.subscribe, topic)?;
        let mut envelopes = Vec::new();
        let mut bytes = 0;
        for envelope in self.messages(queue_key, ids) {
            if !envelopes.is_empty() {
                bytes += envelope.size;
            }
            if bytes > MAX_REPLY_BYTES {
                return Err(Reply::new(414, "Resource too large: ask for a smaller range"));
            }
            envelopes.push(envelope);
        }
        Ok(envelopes)
    }
}

impl Broker {
    pub(super) async fn get_messages(
        &self,
        account: &str,
        topic: &Topic,
        ids: &IdRanges,
    ) -> CommandResult {
        let envelopes = self.with_view(account, |view| view.find_messages(topic, ids))?;
        let mut reads = stream::iter(envelopes)
            .map(|envelope| self.read_message(envelope))
            .buffered(CONCURRENT_READS);
        let mut messages = Vec::new();
        while let Some(result) = reads.next().await {
            // A message may have been deleted since its envelope was found.
            let Some(stored) = result? else { continue };
            let mut message = Message::clone(&stored.message);
            message.headers.0.insert(0, ("Topic".to_owned(), topic.to_string()));
            messages.push(message);
        }
        if messages.is_empty() {
            return Err(Reply::new(404, "Not found: no such message"));
        }
        Ok(Reply { messages, ..Reply::ok() })
    }
}
