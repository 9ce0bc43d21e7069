//! The broker's shared state, and the operations that every command is built from.
//!
//! A command reads under the state lock, releases it, and then commits. The lock is never held
//! across an await.

use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

use arc_swap::ArcSwap;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::password::LoginLimiter;
use crate::broker::reply::{CommandResult, unauthorized};
use crate::broker::state::{AccountView, State};
use crate::broker::store::record::{Change, put_topics};
use crate::broker::store::{Store, StoreError};
use crate::config;
use crate::ir::Topic;
use crate::sync::lock;
use crate::wire::smqp::Reply;

/// One built-in broker. It outlives reloads, and all its sessions share it.
pub(crate) struct Broker {
    /// The name of its upstream, for the log.
    pub(super) name: String,
    pub(in crate::broker) config: ArcSwap<config::Broker>,
    state: Mutex<State>,
    /// This is set by the first call of [`Broker::start`].
    pub(in crate::broker) store: OnceLock<Box<dyn Store>>,
    /// Why the store cannot be used, if it cannot.
    pub(in crate::broker) store_error: watch::Sender<Option<StoreError>>,
    /// A command that changes the tree or a profile holds this from its checks until its changes
    /// are in the mirror.
    pub(in crate::broker) update_lock: tokio::sync::Mutex<()>,
    pub(in crate::broker) login_limiter: LoginLimiter,
    pub(super) closed: CancellationToken,
    /// This is cancelled after the first attempt to create the configured topics.
    pub(super) topics_ready: CancellationToken,
}

/// A broker's health and size, for the admin status and the gauges.
pub(crate) struct BrokerReport {
    /// Why the store cannot be used, if it cannot.
    pub store_error: Option<String>,
    pub messages: usize,
    pub bytes: usize,
    pub topics: usize,
    pub sessions: usize,
}

impl Broker {
    /// Creates a broker without touching its store, which [`Broker::start`] opens.
    pub(crate) fn new(name: &str, config: &config::Broker) -> Arc<Self> {
        Arc::new(Self {
            name: name.to_owned(),
            config: ArcSwap::from_pointee(config.clone()),
            state: Mutex::default(),
            store: OnceLock::new(),
            store_error: watch::Sender::new(Some(StoreError::NotOpenYet)),
            update_lock: tokio::sync::Mutex::default(),
            login_limiter: LoginLimiter::default(),
            closed: CancellationToken::new(),
            topics_ready: CancellationToken::new(),
        })
    }

    pub(crate) fn report(&self) -> BrokerReport {
        let store_error = self.store_error.borrow().as_ref().map(StoreError::to_string);
        let state = self.state();
        BrokerReport {
            store_error,
            messages: state.messages.len(),
            bytes: state.bytes,
            topics: state.tree.len(),
            sessions: state.mailboxes.len(),
        }
    }

    /// Locks the state.
    pub(in crate::broker) fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Calls `read` with the state locked, as an account sees it. An account that a reload has
    /// removed is unauthorized.
    pub(in crate::broker) fn with_view<T>(
        &self,
        account: &str,
        read: impl FnOnce(&AccountView<'_>) -> CommandResult<T>,
    ) -> CommandResult<T> {
        let config = self.config.load();
        let state = self.state();
        let account = config.account(account).map_err(|_| unauthorized())?;
        read(&AccountView { state: &state, config: &config, account })
    }

    /// Writes changes to the store. When this succeeds, they are durable and the mirror has them.
    pub(in crate::broker) async fn commit(&self, changes: Vec<Change>) -> CommandResult<()> {
        if changes.is_empty() {
            return Ok(());
        }
        let Some(store) = self.store.get() else {
            return Err(Reply::new(503, "Service unavailable: the store is not open yet"));
        };
        store
            .commit(changes)
            .await
            .map_err(|error| Reply::new(503, &format!("Service unavailable: {error}")))
    }

    /// Creates a topic if it does not exist, without checking any account's rights.
    pub(in crate::broker) async fn ensure_topic(&self, topic: &Topic) -> CommandResult<()> {
        let _guard = self.update_lock.lock().await;
        let missing = self.state().tree.missing_topics(topic, &self.config.load())?;
        self.commit(put_topics(missing)).await
    }
}

impl Drop for Broker {
    fn drop(&mut self) {
        self.closed.cancel();
    }
}
