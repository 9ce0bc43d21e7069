//! Accepts a listener's connections.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::net::TcpStream;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::socket::Socket;
use crate::admin::{self, Console};
use crate::frontend::{self, Entrance, Service};
use crate::telemetry::log::Throttle;

/// Out of file descriptors, accepting fails at once and for as long as that lasts.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);
const MOST_QUEUED: usize = 4096;

pub(crate) struct Port {
    pub socket: Arc<Socket>,
    pub entrance: Arc<Entrance>,
}

impl Port {
    pub(crate) fn open(socket: Arc<Socket>, service: Service, tasks: &TaskTracker) -> Self {
        let settings = &service.settings;
        tracing::info!(
            listener = %settings.name,
            protocol = %settings.protocol,
            address = %socket.bound,
            "listening"
        );
        let port = Self { socket, entrance: Arc::new(Entrance::new(service)) };
        let (entrance, tracker) = (Arc::clone(&port.entrance), tasks.clone());
        let serve = move |stream, peer| {
            _ = tracker.spawn(frontend::serve(Arc::clone(&entrance), stream, peer))
        };
        tasks.spawn(accept(Arc::clone(&port.socket), port.entrance.retired.clone(), serve));
        port
    }

    /// Open connections take up the new service at their next request.
    pub(crate) fn serving(self, service: Service) -> Self {
        self.entrance.service.store(Arc::new(service));
        self
    }

    /// Stops accepting. The socket closes once its queue is served, unless another process has it.
    pub(crate) fn retire(self) -> Arc<Entrance> {
        self.entrance.retired.cancel();
        self.entrance
    }

    /// For a listener that a reload has removed.
    pub(crate) fn close(self, drain: Duration) {
        tracing::info!(address = %self.socket.bound, "closing a listener");
        let entrance = self.retire();
        entrance.draining.cancel();
        let closing = entrance.closing.clone();
        tokio::spawn(sleep(drain).map(move |()| closing.cancel()));
    }
}

/// Cancelling the token closes the listener and its connections.
pub(crate) fn open_admin(
    socket: Arc<Socket>,
    console: &Arc<Console>,
    tasks: &TaskTracker,
) -> CancellationToken {
    tracing::info!(listener = %"admin", protocol = %"http", address = %socket.bound, "listening");
    let (stop, console, on_loopback) =
        (CancellationToken::new(), Arc::clone(console), socket.bound.ip().is_loopback());
    let (stopped, tracker) = (stop.clone(), tasks.clone());
    let serve = move |stream, peer| {
        _ = tracker.spawn(admin::serve(
            Arc::clone(&console),
            stream,
            peer,
            on_loopback,
            stopped.clone(),
        ))
    };
    tasks.spawn(accept(socket, stop.clone(), serve));
    stop
}

async fn accept(
    socket: Arc<Socket>,
    stop: CancellationToken,
    serve: impl Fn(TcpStream, SocketAddr),
) {
    let throttle = Throttle::default();
    while let Some(accepted) = stop.run_until_cancelled(socket.listener.accept()).await {
        match accepted {
            Ok((stream, peer)) => serve(stream, peer),
            Err(error) => {
                if throttle.allows() {
                    tracing::warn!(address = %socket.bound, %error, "cannot accept a connection");
                }
                sleep(PAUSE_AFTER_ERROR).await;
            }
        }
    }
    // Closing the socket would reset the connections that the kernel has already accepted.
    let queued = std::iter::from_fn(|| {
        let (stream, peer) = socket2::SockRef::from(&socket.listener).accept().ok()?;
        stream.set_nonblocking(true).ok()?;
        Some((TcpStream::from_std(stream.into()).ok()?, peer.as_socket()?))
    });
    queued.take(MOST_QUEUED).for_each(|(stream, peer)| serve(stream, peer));
}
