//! The broker's shared state, and the operations that every command is built from.
//!
//! A command reads under the state lock, releases it, and then commits. The state lock is never
//! held across an await.

use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwap;
use jiff::Timestamp;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

use super::capacity::Capacity;
use crate::broker::reply::{CommandResult, unauthorized};
use crate::broker::state::{AccountView, Envelope, State, StoredMessage};
use crate::broker::store::record::{Change, Id, StoreRecord, put_topics};
use crate::broker::store::{Store, StoreError};
use crate::config;
use crate::ir::Topic;
use crate::password::LoginLimiter;
use crate::sync::lock;
use crate::wire::smqp::Reply;

const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_UPDATE_ATTEMPTS: usize = 5;

/// One built-in broker. It outlives reloads, and all its sessions share it.
pub(crate) struct Broker {
    /// The name of its upstream, for the log.
    pub(in crate::broker) name: String,
    pub(in crate::broker) config: ArcSwap<config::Broker>,
    state: Mutex<State>,
    /// This is set by the first call of [`Broker::start`].
    pub(in crate::broker) store: OnceLock<Box<dyn Store>>,
    /// Why the store cannot be used, if it cannot.
    pub(in crate::broker) store_error: watch::Sender<Option<StoreError>>,
    /// A command that changes the tree or a profile holds this from its checks until its changes
    /// are in the mirror.
    pub(super) update_lock: tokio::sync::Mutex<()>,
    pub(in crate::broker) login_limiter: LoginLimiter,
    /// This is notified when the mirror becomes complete.
    pub(super) completed: Notify,
    pub(super) capacity: Capacity,
    pub(super) closed: CancellationToken,
    /// This is cancelled after the first attempt to create the configured topics.
    pub(super) topics_ready: CancellationToken,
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
            completed: Notify::new(),
            capacity: Capacity::default(),
            closed: CancellationToken::new(),
            topics_ready: CancellationToken::new(),
        })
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
        let mut state = self.state();
        state.messages.expire(Timestamp::now().as_millisecond());
        let account = config.account(account).map_err(|_| unauthorized())?;
        read(&AccountView { state: &state, config: &config, account })
    }

    pub(super) fn store(&self) -> Result<&dyn Store, StoreError> {
        self.store.get().map(Box::as_ref).ok_or(StoreError::NotOpenYet)
    }

    /// Fails if the store cannot be used.
    pub(crate) fn check_store(&self) -> Result<(), StoreError> {
        self.store_error.borrow().clone().map_or(Ok(()), Err)
    }

    /// Writes changes to the store. When this succeeds, they are durable and the mirror has them.
    pub(in crate::broker) async fn commit(&self, changes: Vec<Change>) -> Result<(), StoreError> {
        if changes.is_empty() {
            return Ok(());
        }
        self.store()?.commit(changes).await
    }

    /// Calls `read` with the state locked, at a moment when the mirror is complete.
    pub(super) async fn with_complete_state<T>(
        &self,
        read: impl FnOnce(&State) -> T,
    ) -> Result<T, StoreError> {
        let deadline = Instant::now() + CATCH_UP_TIMEOUT;
        loop {
            let completed = self.completed.notified();
            {
                let mut state = self.state();
                if state.is_complete {
                    state.messages.expire(Timestamp::now().as_millisecond());
                    return Ok(read(&state));
                }
            }
            timeout_at(deadline, completed).await.map_err(|_| StoreError::CatchingUp)?;
        }
    }

    /// Changes records according to what they hold now, such as a topic or a profile. If another
    /// gateway changes one of them first, `prepare` is called again, so that neither change is lost.
    pub(in crate::broker) async fn update<T>(
        &self,
        prepare: impl Fn(&State, &config::Broker) -> CommandResult<(Vec<Change>, T)>,
    ) -> CommandResult<T> {
        let _guard = self.update_lock.lock().await;
        for _ in 0..MAX_UPDATE_ATTEMPTS {
            self.store()?.catch_up().await?;
            let prepare_now = |state: &State| (state.sequence, prepare(state, &self.config.load()));
            let (sequence, prepared) = self.with_complete_state(prepare_now).await?;
            let (changes, output) = prepared?;
            let changes = changes.into_iter().map(|change| change.unless_changed_after(sequence));
            match self.commit(changes.collect()).await {
                Ok(()) => return Ok(output),
                Err(StoreError::Conflict) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Err(StoreError::Conflict.into())
    }

    /// Creates a topic if it does not exist, without checking any account's rights.
    pub(in crate::broker) async fn ensure_topic(&self, topic: &Topic) -> CommandResult<()> {
        if self.state().tree.missing_topics(topic, &self.config.load())?.is_empty() {
            return Ok(());
        }
        self.update(|state, config| Ok((put_topics(state.tree.missing_topics(topic, config)?), ())))
            .await
    }

    /// Returns a message with its body, or `None` if it has been deleted.
    pub(in crate::broker) async fn read_message(
        &self,
        envelope: Envelope,
    ) -> Result<Option<Arc<StoredMessage>>, StoreError> {
        if let Some(stored) = self.state().bodies.0.get(&envelope.key) {
            return Ok(Some(Arc::clone(stored)));
        }
        let Some(bytes) = self.store()?.read(envelope.key).await? else { return Ok(None) };
        let Some(StoreRecord::Message(record)) = StoreRecord::decode(&bytes) else {
            return Err(StoreError::Unreadable);
        };
        let domain = &self.config.load().domain;
        Ok(Some(Arc::new(StoredMessage::new(envelope.key, envelope.smuid, record, domain))))
    }

    /// Deletes messages with their acknowledgements.
    pub(in crate::broker) async fn delete_messages(
        &self,
        keys: impl Iterator<Item = Id>,
    ) -> Result<(), StoreError> {
        let changes = {
            let config = self.config.load();
            let state = self.state();
            keys.flat_map(|key| state.removal_changes(key, &config)).collect()
        };
        self.commit(changes).await
    }

    /// Writes a consistent copy of the store to a file, and returns its number of records.
    pub(crate) async fn backup(&self, path: &Path) -> Result<usize, StoreError> {
        self.store()?.backup(path).await
    }
}

impl From<StoreError> for Reply {
    fn from(error: StoreError) -> Self {
        Self::new(503, &format!("Service unavailable: {error}"))
    }
}

impl Drop for Broker {
    fn drop(&mut self) {
        self.closed.cancel();
    }
}
