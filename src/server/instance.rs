//! A running server: applies a configuration to its listeners, and drains them at the end.
//!
//! A configuration is applied whole or not at all: everything that can fail is done before
//! anything that is running is touched.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};
use tokio_util::task::TaskTracker;

use super::listener::{AdminListener, Listener};
use super::snapshot::Snapshot;
use super::socket::{InheritedFds, ListenError, ListenSocket};
use crate::admin::{AdminState, AdminView, ListenerView};
use crate::config::{Config, Position};
use crate::frontend::{ListenerSnapshot, ListenerState};
use crate::ir::Protocol;
use crate::router::Router;
use crate::telemetry::ListenerMetrics;

/// How long connections get to write their last reply once the drain time is over.
const FINAL_FLUSH_TIMEOUT: Duration = Duration::from_millis(200);

/// The listeners and the router of the configuration that is in effect.
pub(crate) struct Server {
    pub(super) config: Config,
    pub(super) router: Arc<Router>,
    /// The listeners that are accepting, in the order of the configuration.
    listeners: Vec<Listener>,
    /// The listeners that have stopped accepting, but may still have connections.
    stopped_listeners: Vec<Arc<ListenerState>>,
    admin_listener: Option<AdminListener>,
    pub(super) admin_state: Arc<AdminState>,
    /// The accept loops and connections of all listeners but the admin one.
    tasks: TaskTracker,
    /// The admin listener's tasks are tracked apart, since it keeps answering during a drain.
    admin_tasks: TaskTracker,
}

impl Server {
    /// Starts serving. A listener takes an inherited socket if one has its address.
    pub(crate) fn start(
        snapshot: Snapshot,
        mut inherited: InheritedFds,
    ) -> Result<Self, ListenError> {
        super::drains::inherit(&snapshot.router);
        let view = AdminView {
            router: Arc::clone(&snapshot.router),
            listeners: Vec::new(),
            certificates: Vec::new(),
            allow_queries: None,
        };
        let mut server = Self {
            config: snapshot.config.clone(),
            router: Arc::clone(&snapshot.router),
            listeners: Vec::new(),
            stopped_listeners: Vec::new(),
            admin_listener: None,
            admin_state: Arc::new(AdminState::new(view)),
            tasks: TaskTracker::new(),
            admin_tasks: TaskTracker::new(),
        };
        server.apply(snapshot, &mut inherited)?;
        Ok(server)
    }

    /// Returns the bound address of each listener, and then of the admin listener if there is one.
    pub(crate) fn addresses(&self) -> Vec<SocketAddr> {
        self.sockets().map(|socket| socket.bound).collect()
    }

    /// Returns the socket of each listener, followed by the admin listener's if there is one.
    pub(super) fn sockets(&self) -> impl Iterator<Item = &Arc<ListenSocket>> {
        let admin_socket = self.admin_listener.iter().map(|admin| &admin.socket);
        self.listeners.iter().map(|listener| &listener.socket).chain(admin_socket)
    }

    /// Returns the sockets that `config` needs, in the order of [`Self::sockets`]. A socket that is
    /// already open is reused, so that a reload refuses no connection.
    fn open_sockets(
        &self,
        config: &Config,
        inherited: &mut InheritedFds,
    ) -> Result<Vec<Arc<ListenSocket>>, ListenError> {
        let mut reusable: Vec<&Arc<ListenSocket>> = self.sockets().collect();
        let mut reuse_or_open = |address: SocketAddr, name: &str, position: &Position| {
            if let Some(index) = reusable.iter().position(|socket| socket.is_for(address, name)) {
                return Ok(Arc::clone(reusable.remove(index)));
            }
            ListenSocket::open(address, name, inherited)
                .map_err(|error| ListenError::new(address, error, position))
        };
        let mut sockets = Vec::new();
        for listener in &config.listeners {
            sockets.push(reuse_or_open(listener.listen, &listener.name, &listener.position)?);
        }
        if let Some(admin) = &config.admin {
            sockets.push(reuse_or_open(admin.listen, "admin", &admin.position)?);
        }
        Ok(sockets)
    }

    /// Switches to a new configuration. After an error, the previous one runs on unchanged.
    pub(super) fn apply(
        &mut self,
        snapshot: Snapshot,
        inherited: &mut InheritedFds,
    ) -> Result<(), ListenError> {
        let mut sockets = self.open_sockets(&snapshot.config, inherited)?.into_iter();

        // Nothing can fail from here on.
        let certificates = snapshot.certificates();
        for warning in snapshot.warnings() {
            tracing::warn!(notice = warning.to_string(), "configuration notice");
        }
        let config = snapshot.config;
        let router = snapshot.router;
        crate::upstream::set_max_spool(config.server.max_spool);
        router.start(&self.router);

        let mut previous = std::mem::take(&mut self.listeners);
        for ((listener_config, tls), socket) in
            config.listeners.iter().zip(snapshot.tls).zip(&mut sockets)
        {
            let metrics = ListenerMetrics::new(&listener_config.name, listener_config.protocol);
            let listener_snapshot = ListenerSnapshot {
                config: listener_config.clone(),
                log: config.log,
                router: Arc::clone(&router),
                response_cache: Default::default(),
                replaced: Default::default(),
                tls,
                metrics,
            };
            let unchanged = previous.iter().position(|listener| {
                Arc::ptr_eq(&listener.socket, &socket)
                    && listener.state.protocol == listener_config.protocol
            });
            if let Some(index) = unchanged {
                let listener = previous.remove(index);
                listener.reconfigure(listener_snapshot);
                self.listeners.push(listener);
            } else {
                self.listeners.push(Listener::start(socket, listener_snapshot, &self.tasks));
            }
        }
        router.start_centroid_tasks(&self.router, self.data_changed_port(&config));
        for removed in previous {
            removed.close(config.server.drain);
        }

        self.set_admin_listener(sockets.next());
        self.admin_state.publish(AdminView {
            router: Arc::clone(&router),
            listeners: self.listener_views(),
            certificates,
            allow_queries: config.admin.as_ref().and_then(|admin| admin.queries),
        });
        self.config = config;
        self.router = router;
        Ok(())
    }

    /// Returns the port to which polled servers should send DATA-CHANGED: that of the first
    /// WHOIS++ listener without TLS. The listeners must already be those of `config`.
    fn data_changed_port(&self, config: &Config) -> Option<u16> {
        let index = config
            .listeners
            .iter()
            .position(|listener| listener.protocol == Protocol::Whois && listener.tls.is_none())?;
        Some(self.listeners.get(index)?.socket.bound.port())
    }

    fn listener_views(&self) -> Vec<ListenerView> {
        self.listeners
            .iter()
            .map(|listener| ListenerView {
                address: listener.socket.bound,
                state: Arc::clone(&listener.state),
            })
            .collect()
    }

    /// Moves the admin listener to `socket`, or stops it if that is `None`.
    pub(super) fn set_admin_listener(&mut self, socket: Option<Arc<ListenSocket>>) {
        if let Some(current) = &self.admin_listener {
            if socket.as_ref().is_some_and(|socket| Arc::ptr_eq(socket, &current.socket)) {
                return;
            }
            current.stop();
        }
        self.admin_listener =
            socket.map(|socket| AdminListener::start(socket, &self.admin_state, &self.admin_tasks));
    }

    /// Stops accepting, and waits until the open connections have closed by themselves.
    pub(super) async fn stop_accepting_and_wait(&mut self) {
        for listener in self.listeners.drain(..) {
            self.stopped_listeners.push(listener.stop_accepting());
        }
        self.tasks.close();
        self.tasks.wait().await;
    }

    /// Shuts down. Requests in flight get the drain time to finish, and every client is told that
    /// its connection is closing.
    pub(super) async fn drain(mut self) {
        self.admin_state.set_draining();
        // After an upgrade, this process has already stopped accepting and needs no delay.
        if !self.tasks.is_closed() {
            sleep(self.config.server.drain_delay).await;
        }
        for listener in &self.listeners {
            listener.state.draining.cancel();
        }
        for state in &self.stopped_listeners {
            state.draining.cancel();
        }
        if timeout(self.config.server.drain, self.stop_accepting_and_wait()).await.is_err() {
            tracing::warn!(connections = self.tasks.len(), "drain time is over");
            for state in &self.stopped_listeners {
                state.aborted.cancel();
            }
            _ = timeout(FINAL_FLUSH_TIMEOUT, self.tasks.wait()).await;
        }
        self.set_admin_listener(None);
        self.admin_tasks.close();
        _ = timeout(FINAL_FLUSH_TIMEOUT, self.admin_tasks.wait()).await;
    }
}
