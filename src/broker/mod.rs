//! The SMQP broker.
//!
//! Its whole state is a set of entries in a store, mirrored in memory. A command never touches the
//! mirror: it commits changes to the store, which feeds them back in order once they are durable.
//! So nothing is acknowledged or delivered before it is safe, and brokers that share a store agree.

mod accounts;
mod choose;
mod dispatch;
mod entry;
mod housekeeping;
mod inquire;
mod mailbox;
mod manage;
mod publish;
mod session;
mod state;
mod store;
mod subscribe;
mod tree;

use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

pub(crate) use accounts::hash_password;
use arc_swap::ArcSwap;
pub(crate) use publish::{ANSWERS_HEADER, ORIGIN_HEADER, ROUTE_HEADER};
pub(crate) use session::Session;
use state::State;
pub(crate) use store::copy_to_jetstream;
use store::{Change, Fed, Store};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::config;
use crate::sync::lock;
use crate::wire::smqp::{Notice, Reply, write_timeout};

/// A command's reply either way, so that `?` can refuse.
type Served<T = Reply> = Result<T, Reply>;

pub(crate) struct Broker {
    name: String,
    settings: ArcSwap<config::Broker>,
    state: Mutex<State>,
    store: OnceLock<Box<dyn Store>>,
    /// Why the store cannot be used, if it cannot.
    outage: watch::Sender<Option<String>>,
    /// Held by commands that reshape the tree, from their checks until their changes are in.
    reshaping: tokio::sync::Mutex<()>,
    guard: accounts::Guard,
    closed: CancellationToken,
    /// The configured topics have been created.
    furnished: CancellationToken,
}

pub(crate) struct BrokerReport {
    pub outage: Option<String>,
    pub messages: usize,
    pub bytes: usize,
    pub topics: usize,
    pub sessions: usize,
}

impl Broker {
    /// Does not touch the store.
    pub(crate) fn new(name: &str, settings: &config::Broker) -> Arc<Self> {
        Arc::new(Self {
            name: name.to_owned(),
            settings: ArcSwap::from_pointee(settings.clone()),
            state: Mutex::default(),
            store: OnceLock::new(),
            outage: watch::Sender::new(Some("The store is not open yet".to_owned())),
            reshaping: tokio::sync::Mutex::default(),
            guard: accounts::Guard::default(),
            closed: CancellationToken::new(),
            furnished: CancellationToken::new(),
        })
    }

    /// Takes up these settings, and opens the store if that has not been done.
    pub(crate) fn start(self: &Arc<Self>, settings: &config::Broker) {
        let before = self.settings.swap(Arc::new(settings.clone()));
        if before.message_timeout != settings.message_timeout {
            let notice = Notice::other(
                format!("SERVER TIMEOUT {}", write_timeout(settings.message_timeout)),
                None,
            );
            self.state()
                .mailboxes
                .values_mut()
                .filter(|own| own.watches_timeout)
                .for_each(|own| own.tell(notice.clone()));
        }
        self.state().mailboxes.values().for_each(mailbox::Mailbox::wake);
        if self.store.get().is_none() {
            let broker = Arc::downgrade(self);
            let feed = Arc::new(move |fed: Fed| {
                broker.upgrade().iter().for_each(|own| own.take(fed.clone()))
            });
            self.store.get_or_init(|| store::open(&settings.store, feed));
            // Only now, since the store can say that it is ready before it can be reached from here.
            tokio::spawn(
                self.closed
                    .clone()
                    .run_until_cancelled_owned(housekeeping::run(Arc::downgrade(self))),
            );
        }
    }

    /// Lets go of the store, so that another process can have it.
    pub(crate) fn close(&self) {
        self.closed.cancel();
        self.store.get().iter().for_each(|store| store.close());
        self.take(Fed::Outage("The broker has closed".to_owned()));
        self.take(Fed::Reset);
    }

    pub(crate) fn report(&self) -> BrokerReport {
        let (outage, state) = (self.outage.borrow().clone(), self.state());
        BrokerReport {
            outage,
            messages: state.messages.len(),
            bytes: state.bytes,
            topics: state.tree.len(),
            sessions: state.mailboxes.len(),
        }
    }

    /// Waits for the store to be usable, which it is not for a moment at the start and in an upgrade.
    pub(crate) async fn ready(&self, deadline: tokio::time::Instant) -> Result<(), String> {
        let mut outage = self.outage.subscribe();
        let settled = outage.wait_for(|own| own.is_none() || self.closed.is_cancelled());
        _ = tokio::time::timeout_at(deadline, settled).await;
        self.outage.borrow().clone().map_or(Ok(()), Err)?;
        _ = tokio::time::timeout_at(deadline, self.furnished.cancelled()).await;
        // A client that comes from another gateway must find all that it did there.
        match self.store.get() {
            Some(store) => store.commit(Vec::new()).await,
            None => Ok(()),
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    fn take(&self, fed: Fed) {
        match fed {
            Fed::Reset => self.state().reset(),
            Fed::Changes(changes) => {
                let (settings, mut state) = (self.settings.load(), self.state());
                changes
                    .iter()
                    .for_each(|(sequence, change)| state.apply(*sequence, change, &settings));
            }
            Fed::Flash(entry) => self.state().flash(&entry),
            Fed::Ready if self.closed.is_cancelled() => {}
            Fed::Ready => {
                if self.outage.send_replace(None).is_some() {
                    tracing::info!(upstream = self.name, "broker store is open");
                }
            }
            Fed::Outage(error) => {
                if self.outage.send_replace(Some(error.clone())).as_ref() != Some(&error)
                    && !self.closed.is_cancelled()
                {
                    tracing::error!(upstream = self.name, error, "broker store is unavailable");
                }
            }
        }
    }

    /// When this returns, the changes are durable and the mirror has them.
    async fn commit(&self, changes: Vec<Change>) -> Served<()> {
        if changes.is_empty() {
            return Ok(());
        }
        let store = self
            .store
            .get()
            .ok_or_else(|| Reply::new(503, "Service unavailable: the store is not open yet"))?;
        store
            .commit(changes)
            .await
            .map_err(|error| Reply::new(503, &format!("Service unavailable: {error}")))
    }
}

impl Drop for Broker {
    fn drop(&mut self) {
        self.closed.cancel();
    }
}
