//! Wires a configuration to sockets, replaces it while running, and shuts down in order.
//!
//! A configuration is applied whole or not at all: everything that can fail is done before
//! anything that is running is touched.

mod loaded;
mod port;
mod socket;
mod supervise;
mod upgrade;
mod watch;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use loaded::Loaded;
use port::Port;
use socket::Socket;
pub(crate) use socket::{Inherited, ListenError};
pub(crate) use supervise::{Signals, supervise};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
pub(crate) use upgrade::Program;
pub(crate) use watch::Watched;

use crate::admin::{Console, ListenerView, View};
use crate::config::Config;
use crate::frontend::{Entrance, Service};
use crate::router::Directory;
use crate::telemetry::ListenerMetrics;

/// After the drain time, how long goodbyes may take to write.
const GOODBYE_TIME: Duration = Duration::from_millis(200);

pub(crate) struct Server {
    config: Config,
    directory: Arc<Directory>,
    /// One for each listener, in the order of the configuration.
    ports: Vec<Port>,
    /// Listeners that accept no more, but may have connections.
    retired: Vec<Arc<Entrance>>,
    admin: Option<(Arc<Socket>, CancellationToken)>,
    console: Arc<Console>,
    tasks: TaskTracker,
    admin_tasks: TaskTracker,
}

impl Server {
    pub(crate) fn start(loaded: Loaded, mut inherited: Inherited) -> Result<Self, ListenError> {
        let view = View {
            directory: Arc::clone(&loaded.directory),
            listeners: Vec::new(),
            certificates: Vec::new(),
            queries: None,
        };
        let mut server = Self {
            config: loaded.config.clone(),
            directory: Arc::clone(&loaded.directory),
            ports: Vec::new(),
            retired: Vec::new(),
            admin: None,
            console: Arc::new(Console::new(view)),
            tasks: TaskTracker::new(),
            admin_tasks: TaskTracker::new(),
        };
        server.apply(loaded, &mut inherited)?;
        Ok(server)
    }

    /// Where each listener ended up, and last the admin listener if there is one.
    pub(crate) fn addresses(&self) -> Vec<SocketAddr> {
        self.sockets().map(|socket| socket.bound).collect()
    }

    fn sockets(&self) -> impl Iterator<Item = &Arc<Socket>> {
        self.ports
            .iter()
            .map(|port| &port.socket)
            .chain(self.admin.iter().map(|(socket, _)| socket))
    }

    /// The sockets for a configuration, in the order of [`Self::sockets`]. Those that are open stay so.
    fn sockets_for(
        &self,
        config: &Config,
        inherited: &mut Inherited,
    ) -> Result<Vec<Arc<Socket>>, ListenError> {
        let listeners =
            config.listeners.iter().map(|own| (own.listen, own.name.as_str(), own.line));
        let admin = config.admin.iter().map(|own| (own.listen, "admin", own.line));
        let mut open: Vec<&Arc<Socket>> = self.sockets().collect();
        let each = listeners.chain(admin).map(|(address, name, line)| {
            match open.iter().position(|s| s.is_for(address, name)) {
                Some(at) => Ok(Arc::clone(open.remove(at))),
                None => Socket::open(address, name, inherited)
                    .map_err(|e| ListenError::new(address, e, &config.path, line)),
            }
        });
        each.collect()
    }

    fn apply(&mut self, loaded: Loaded, inherited: &mut Inherited) -> Result<(), ListenError> {
        let mut sockets = self.sockets_for(&loaded.config, inherited)?.into_iter();
        let certificates = loaded.certificates();
        let Loaded { config, directory, tls } = loaded;
        directory
            .notices
            .iter()
            .for_each(|notice| tracing::warn!(notice = notice.to_string(), "configuration notice"));
        directory.start(&self.directory);
        let mut earlier = std::mem::take(&mut self.ports);
        for ((settings, tls), socket) in config.listeners.iter().zip(tls).zip(&mut sockets) {
            let metrics = ListenerMetrics::new(&settings.name, settings.protocol);
            let service = Service {
                settings: settings.clone(),
                log: config.log,
                directory: Arc::clone(&directory),
                replays: Default::default(),
                tls,
                metrics,
            };
            let same = |port: &Port| {
                Arc::ptr_eq(&port.socket, &socket) && port.entrance.protocol == settings.protocol
            };
            self.ports.push(match earlier.iter().position(same) {
                Some(at) => earlier.remove(at).serving(service),
                None => Port::open(socket, service, &self.tasks),
            });
        }
        let mut listening = config.listeners.iter().zip(&self.ports);
        let for_changes = listening
            .find(|(own, _)| own.protocol == crate::ir::Protocol::Whois && own.tls.is_none());
        directory
            .start_mesh(&self.directory, for_changes.map(|(_, port)| port.socket.bound.port()));
        earlier.into_iter().for_each(|port| port.close(config.server.drain));
        self.place_admin(sockets.next());
        let listeners = self.ports.iter().map(|port| ListenerView {
            address: port.socket.bound,
            entrance: Arc::clone(&port.entrance),
        });
        let queries = config.admin.as_ref().and_then(|admin| admin.queries);
        self.console.show(View {
            directory: Arc::clone(&directory),
            listeners: listeners.collect(),
            certificates,
            queries,
        });
        (self.config, self.directory) = (config, directory);
        Ok(())
    }

    fn place_admin(&mut self, socket: Option<Arc<Socket>>) {
        if self.admin.as_ref().map(|(own, _)| Arc::as_ptr(own)) != socket.as_ref().map(Arc::as_ptr)
        {
            self.admin.iter().for_each(|(_, stop)| stop.cancel());
            self.admin = socket.map(|socket| {
                (Arc::clone(&socket), port::open_admin(socket, &self.console, &self.admin_tasks))
            });
        }
    }

    /// Stops accepting, and leaves the open connections alone. Ready when the last has closed.
    async fn retire(&mut self) {
        self.retired.extend(self.ports.drain(..).map(Port::retire));
        self.tasks.close();
        self.tasks.wait().await;
    }

    /// Lets requests under way finish within the drain time, and says goodbye to every client.
    async fn drain(mut self) {
        self.console.set_draining();
        if !self.tasks.is_closed() {
            sleep(self.config.server.drain_delay).await;
        }
        let entrances = self.ports.iter().map(|port| &port.entrance).chain(&self.retired);
        entrances.for_each(|entrance| entrance.draining.cancel());
        if timeout(self.config.server.drain, self.retire()).await.is_err() {
            tracing::warn!(connections = self.tasks.len(), "drain time is over");
            self.retired.iter().for_each(|entrance| entrance.closing.cancel());
            _ = timeout(GOODBYE_TIME, self.tasks.wait()).await;
        }
        self.place_admin(None);
        self.admin_tasks.close();
        _ = timeout(GOODBYE_TIME, self.admin_tasks.wait()).await;
    }
}
