//! The accept loops of the protocol listeners and of the admin listener.
//!
//! A loop that is stopped first serves the connections that are waiting in its socket's queue.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::net::TcpStream;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::socket::ListenSocket;
use crate::admin::{self, AdminState};
use crate::frontend::{self, ListenerSnapshot, ListenerState};
use crate::telemetry::log::LogLimiter;

/// The wait after a failed accept. A process that is out of file descriptors fails every accept
/// at once, and would otherwise spin.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(100);
/// The most connections that a socket's queue is taken to hold.
const MAX_QUEUED: usize = 4096;

/// A handle on the accept loop of one protocol listener.
pub(super) struct Listener {
    pub socket: Arc<ListenSocket>,
    pub state: Arc<ListenerState>,
}

impl Listener {
    /// Starts accepting. The loop and its connections are spawned on `tasks`.
    pub(super) fn start(
        socket: Arc<ListenSocket>,
        snapshot: ListenerSnapshot,
        tasks: &TaskTracker,
    ) -> Self {
        let config = &snapshot.config;
        tracing::info!(
            listener = %config.name,
            protocol = %config.protocol,
            address = %socket.bound,
            "listening"
        );
        let state = Arc::new(ListenerState::new(snapshot));
        let serve = {
            let state = Arc::clone(&state);
            let tasks = tasks.clone();
            move |stream, peer| {
                tasks.spawn(frontend::serve(Arc::clone(&state), stream, peer));
            }
        };
        tasks.spawn(accept_loop(Arc::clone(&socket), state.accept_stopped.clone(), serve));
        Self { socket, state }
    }

    /// Replaces the configuration. Open connections take it up at their next request.
    pub(super) fn reconfigure(&self, snapshot: ListenerSnapshot) {
        self.state.snapshot.swap(Arc::new(snapshot)).replaced.cancel();
    }

    /// Stops accepting, and returns the state that the open connections share. The socket closes
    /// once its queue is served, unless another process has it too.
    pub(super) fn stop_accepting(self) -> Arc<ListenerState> {
        self.state.accept_stopped.cancel();
        self.state
    }

    /// Shuts down a listener that a reload has removed. Its connections get `drain_timeout` to
    /// finish their requests.
    pub(super) fn close(self, drain_timeout: Duration) {
        tracing::info!(address = %self.socket.bound, "closing a listener");
        let state = self.stop_accepting();
        state.draining.cancel();
        let abort = state.aborted.clone();
        tokio::spawn(sleep(drain_timeout).map(move |()| abort.cancel()));
    }
}

/// A handle on the accept loop of the admin listener.
pub(super) struct AdminListener {
    pub socket: Arc<ListenSocket>,
    stop: CancellationToken,
}

impl AdminListener {
    /// Starts accepting. The loop and its connections are spawned on `tasks`.
    pub(super) fn start(
        socket: Arc<ListenSocket>,
        state: &Arc<AdminState>,
        tasks: &TaskTracker,
    ) -> Self {
        let address = socket.bound;
        tracing::info!(listener = %"admin", protocol = %"http", %address, "listening");
        let on_loopback = address.ip().is_loopback();
        let stop = CancellationToken::new();
        let serve = {
            let state = Arc::clone(state);
            let stop = stop.clone();
            let tasks = tasks.clone();
            move |stream, peer| {
                let state = Arc::clone(&state);
                tasks.spawn(admin::serve(state, stream, peer, on_loopback, stop.clone()));
            }
        };
        tasks.spawn(accept_loop(Arc::clone(&socket), stop.clone(), serve));
        Self { socket, stop }
    }

    /// Stops accepting, and closes the open connections.
    pub(super) fn stop(&self) {
        self.stop.cancel();
    }
}

/// Passes each new connection to `serve` until `stop` is cancelled.
async fn accept_loop(
    socket: Arc<ListenSocket>,
    stop: CancellationToken,
    serve: impl Fn(TcpStream, SocketAddr),
) {
    let log_limiter = LogLimiter::default();
    // Connections that were queued before an inherited socket got its options do not have them.
    let mut queued_without_options = if socket.is_inherited { MAX_QUEUED } else { 0 };
    while let Some(accepted) = stop.run_until_cancelled(socket.listener.accept()).await {
        match accepted {
            Ok((stream, peer)) => {
                if queued_without_options > 0 {
                    queued_without_options -= 1;
                    _ = crate::net::set_tcp_options((&stream).into());
                }
                serve(stream, peer);
            }
            Err(error) => {
                if log_limiter.allows() {
                    tracing::warn!(address = %socket.bound, %error, "cannot accept a connection");
                }
                sleep(ACCEPT_BACKOFF).await;
            }
        }
    }
    // Closing the socket would reset the connections that the kernel has already accepted.
    for _ in 0..MAX_QUEUED {
        let Some((stream, peer)) = try_accept(&socket) else { break };
        serve(stream, peer);
    }
}

/// Takes a connection from the kernel's queue, if one is there, without waiting.
fn try_accept(socket: &ListenSocket) -> Option<(TcpStream, SocketAddr)> {
    let (stream, peer) = socket2::SockRef::from(&socket.listener).accept().ok()?;
    stream.set_nonblocking(true).ok()?;
    Some((TcpStream::from_std(stream.into()).ok()?, peer.as_socket()?))
}
