//! Starts, reconfigures and closes a broker, and applies the events from its store.

use std::sync::Arc;

use tokio::time::{Instant, timeout_at};

use super::broker::Broker;
use super::housekeeping;
use crate::broker::store::{self, StoreError, StoreEvent};
use crate::config;
use crate::wire::smqp::{Notification, format_timeout};

impl Broker {
    /// Switches to this configuration. The first call also opens the store and starts housekeeping.
    pub(crate) fn start(self: &Arc<Self>, config: &config::Broker) {
        let previous = self.config.swap(Arc::new(config.clone()));
        if previous.message_timeout != config.message_timeout {
            let timeout = format_timeout(config.message_timeout);
            let notification = Notification::other(format!("SERVER TIMEOUT {timeout}"), None);
            for mailbox in self.state().mailboxes.iter_mut() {
                if mailbox.watches_timeout {
                    mailbox.notify(notification.clone());
                }
            }
        }
        for account in &config.accounts {
            if previous.account(&account.name).is_ok_and(|old| old.subscribe != account.subscribe) {
                self.state().backfill_account(&account.name);
            }
        }
        // Each session must check that its account still exists.
        for mailbox in self.state().mailboxes.iter_mut() {
            mailbox.wake();
        }
        if self.store.get().is_some() {
            return;
        }
        let weak_broker = Arc::downgrade(self);
        let sink = Arc::new(move |event: StoreEvent| {
            if let Some(broker) = weak_broker.upgrade() {
                broker.apply(event);
            }
        });
        self.store.get_or_init(|| store::open(&config.store, sink));
        // This must come last, since the store can report that it is ready before `self.store` is
        // set.
        let task = housekeeping::run(Arc::downgrade(self));
        tokio::spawn(self.closed.clone().run_until_cancelled_owned(task));
    }

    /// Ends every session and releases the store, so that another process can open it.
    pub(crate) fn close(&self) {
        self.closed.cancel();
        if let Some(store) = self.store.get() {
            store.close();
        }
        self.apply(StoreEvent::Unavailable(StoreError::BrokerClosed));
        self.apply(StoreEvent::Reset);
    }

    /// Waits until the store can be used, which it cannot for a moment at the start and in an
    /// upgrade.
    pub(crate) async fn ready(&self, deadline: Instant) -> Result<(), StoreError> {
        let mut store_error = self.store_error.subscribe();
        let usable_or_closed =
            store_error.wait_for(|error| error.is_none() || self.closed.is_cancelled());
        _ = timeout_at(deadline, usable_or_closed).await;
        self.check_store()?;
        _ = timeout_at(deadline, self.topics_ready.cancelled()).await;
        // A client that comes from another gateway must find all that it did there.
        self.store()?.catch_up().await
    }

    fn apply(&self, event: StoreEvent) {
        match event {
            StoreEvent::Reset => self.state().reset(),
            StoreEvent::Changes(changes) => {
                let config = self.config.load();
                let mut state = self.state();
                for (sequence, change) in &changes {
                    state.apply(*sequence, change, &config);
                }
            }
            StoreEvent::Transient(record) => {
                self.state().apply_transient(&record, &self.config.load())
            }
            StoreEvent::Skipped => self.state().is_complete = false,
            StoreEvent::Complete => {
                let mut state = self.state();
                state.is_complete = true;
                state.is_loaded = true;
                drop(state);
                self.completed.notify_waiters();
            }
            StoreEvent::Ready if self.closed.is_cancelled() => {}
            StoreEvent::Ready => {
                if self.store_error.send_replace(None).is_some() {
                    tracing::info!(upstream = self.name, "broker store is open");
                }
            }
            StoreEvent::Unavailable(error) => {
                let text = error.to_string();
                let previous = self.store_error.send_replace(Some(error));
                // A store reports each failed retry, and the log should not repeat the same line.
                let is_repeat = previous.is_some_and(|previous| previous.to_string() == text);
                if !is_repeat && !self.closed.is_cancelled() {
                    tracing::error!(
                        upstream = self.name,
                        error = text,
                        "broker store is unavailable"
                    );
                }
            }
        }
    }
}
