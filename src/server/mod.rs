//! Wires a configuration to sockets, and shuts down in order.

mod accept;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::config::{Config, Problem, Problems};
use crate::directory::Directory;
use crate::frontend::Service;
use crate::net;

pub(crate) struct Server {
    /// Where each listener ended up, in the order of the configuration.
    pub addresses: Vec<SocketAddr>,
    drain: Duration,
    draining: CancellationToken,
    tasks: TaskTracker,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error(transparent)]
    Config(#[from] Problems),
    #[error("{problem}")]
    Listen { address: SocketAddr, error: io::Error, problem: Box<Problem> },
}

impl Server {
    pub(crate) fn start(config: &Config) -> Result<Self, StartError> {
        let directory = Arc::new(Directory::new(config)?);
        directory.notices.iter().for_each(|notice| tracing::warn!("{notice}"));
        let mut bound = Vec::new();
        for settings in &config.listeners {
            let socket =
                net::listen(settings.listen).and_then(|socket| Ok((socket.local_addr()?, socket)));
            bound.push(socket.map_err(|error| {
                let message = format!("cannot listen on {}: {error}", settings.listen);
                let problem = Problem::new(&config.path, Some(settings.line), message)
                    .hint(listen_hint(&error));
                StartError::Listen { address: settings.listen, error, problem: Box::new(problem) }
            })?);
        }
        let (draining, tasks) = (CancellationToken::new(), TaskTracker::new());
        let addresses = bound.iter().map(|(address, _)| *address).collect();
        for (settings, (address, socket)) in config.listeners.iter().zip(bound) {
            tracing::info!(listener = %settings.name, protocol = %settings.protocol, %address, "listening");
            let service = Service { settings: settings.clone(), directory: Arc::clone(&directory) };
            let service = Arc::new(ArcSwap::from_pointee(service));
            tasks.spawn(accept::accept(socket, service, draining.clone(), tasks.clone()));
        }
        Ok(Self { addresses, drain: config.server.drain, draining, tasks })
    }

    /// Stops accepting, and lets requests under way finish within the drain time.
    pub(crate) async fn drain(self) {
        self.draining.cancel();
        self.tasks.close();
        if tokio::time::timeout(self.drain, self.tasks.wait()).await.is_err() {
            tracing::warn!(connections = self.tasks.len(), "drain time is over");
        }
    }
}

fn listen_hint(error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::AddrInUse => "another program has that port; stop it, or change `listen`",
        io::ErrorKind::PermissionDenied => "ports below 1024 need CAP_NET_BIND_SERVICE",
        _ => "`listen` must be an address of this machine",
    }
}
