//! What the operator is shown of a broker: its health, its topics and its subscribers.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering;

use jiff::Timestamp;
use roaring::RoaringTreemap;
use serde::Serialize;

use super::broker::Broker;
use super::capacity::Full;
use crate::broker::state::{State, link_account};
use crate::broker::store::StoreError;
use crate::sync::lock;
use crate::wire::smqp::Resource;

/// A broker's health and size, for the admin status and the gauges.
pub(crate) struct BrokerReport {
    /// Why the store cannot be used, if it cannot.
    pub store_error: Option<String>,
    /// Why the broker refuses messages, if it does.
    pub full: Option<&'static str>,
    pub messages: usize,
    pub bytes: usize,
    pub max_bytes: usize,
    pub topics: usize,
    pub sessions: usize,
    pub dropped: u64,
    pub refused: u64,
}

/// Some messages that are owed.
#[derive(Default, Serialize)]
pub(crate) struct Backlog {
    #[serde(rename = "backlog")]
    pub messages: u64,
    /// The age of the oldest of them, or 0 if there are none.
    #[serde(rename = "backlog_age_seconds")]
    pub age_seconds: u64,
}

/// One row of `nomengate ctl topics`.
#[derive(Serialize)]
pub(crate) struct TopicReport {
    topic: String,
    removed: bool,
    messages: u64,
    bytes: usize,
    trash: u64,
    subscribers: usize,
    #[serde(flatten)]
    backlog: Backlog,
}

/// One row of `nomengate ctl subscribers`.
#[derive(Serialize)]
pub(crate) struct SubscriberReport {
    name: String,
    /// This is `account`, `link`, or `removed` for an account that is no longer configured.
    kind: &'static str,
    sessions: usize,
    subscriptions: usize,
    #[serde(flatten)]
    backlog: Backlog,
}

impl Backlog {
    fn add(&mut self, ids: &RoaringTreemap, state: &State) {
        self.messages += ids.len();
        if let Some(oldest) = ids.min().and_then(|smuid| state.messages.get(smuid, false)) {
            let age_ms = Timestamp::now().as_millisecond() - oldest.received;
            self.age_seconds = self.age_seconds.max(u64::try_from(age_ms / 1000).unwrap_or(0));
        }
    }
}

impl Broker {
    pub(crate) fn report(&self) -> BrokerReport {
        let store_error = self.store_error.borrow().as_ref().map(StoreError::to_string);
        let full = lock(&self.capacity.full).map(Full::describe);
        let state = self.state();
        BrokerReport {
            store_error,
            full,
            messages: state.messages.len(),
            bytes: state.messages.bytes(),
            max_bytes: self.config.load().quotas.bytes,
            topics: state.tree.len(),
            sessions: state.mailboxes.len(),
            dropped: self.capacity.dropped.load(Ordering::Relaxed),
            refused: self.capacity.refused.load(Ordering::Relaxed),
        }
    }

    /// Returns all the messages that are owed to anyone.
    pub(crate) fn backlog(&self) -> Backlog {
        let config = self.config.load();
        let state = self.state();
        let mut backlog = Backlog::default();
        for topic in state.topics_with_messages() {
            backlog.add(&state.backlog(topic, &config), &state);
        }
        backlog
    }

    /// Lists the actual topics by path, with those of the accounts that have messages.
    pub(crate) fn topic_reports(&self) -> Vec<TopicReport> {
        let config = self.config.load();
        let state = self.state();
        let actual_topics = state.tree.ids().filter(|id| state.tree.resolve(*id) == *id);
        let ids: BTreeSet<_> = actual_topics.chain(state.topics_with_messages()).collect();
        let mut reports = Vec::new();
        for id in ids {
            let queue = state.messages.queue((id, false));
            let mut backlog = Backlog::default();
            backlog.add(&state.backlog(id, &config), &state);
            reports.push(TopicReport {
                topic: state.path_for_operator(id, &config).to_string(),
                removed: state.tree.is_removed(id),
                messages: queue.map_or(0, |queue| queue.unexpired.len()),
                bytes: queue.map_or(0, |queue| queue.bytes),
                trash: state.messages.queue((id, true)).map_or(0, |queue| queue.unexpired.len()),
                subscribers: state.subscribers(id, &config).len(),
                backlog,
            });
        }
        reports.sort_by(|a, b| a.topic.cmp(&b.topic));
        reports
    }

    /// Lists the accounts that subscribe to messages, and then the links.
    pub(crate) fn subscriber_reports(&self) -> Vec<SubscriberReport> {
        let config = self.config.load();
        let state = self.state();
        let report = |name: &str, account: &str, kind| {
            let subscriptions = state.subscriptions.of_account(account);
            let mut backlog = Backlog::default();
            for topic in state.topics_with_messages() {
                if kind == "link" || state.may_receive(account, topic, &config) {
                    backlog.add(&state.owed(account, topic), &state);
                }
            }
            SubscriberReport {
                name: name.to_owned(),
                kind,
                sessions: state.mailboxes.count_of(account),
                subscriptions: subscriptions
                    .filter(|one| one.resource == Resource::Message)
                    .count(),
                backlog,
            }
        };
        let mut reports = Vec::new();
        for account in state.subscriptions.accounts().collect::<BTreeSet<_>>() {
            let kind = if config.account(account).is_ok() { "account" } else { "removed" };
            reports.push(report(account, account, kind));
        }
        reports.retain(|report| report.subscriptions > 0);
        for link in &config.links {
            reports.push(report(&link.name, &link_account(&link.name), "link"));
        }
        reports
    }
}
