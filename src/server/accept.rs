//! Accepts a listener's connections.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::frontend::{self, Service, Session};

/// Out of file descriptors, accepting fails at once and for as long as that lasts.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

pub(crate) async fn accept(
    socket: TcpListener,
    service: Arc<ArcSwap<Service>>,
    draining: CancellationToken,
    tasks: TaskTracker,
) {
    while let Some(accepted) = draining.run_until_cancelled(socket.accept()).await {
        match accepted.and_then(|(stream, peer)| Ok((stream.local_addr()?, peer, stream))) {
            Ok((local, peer, stream)) => {
                let peer = SocketAddr::new(peer.ip().to_canonical(), peer.port());
                let session = Session {
                    service: Arc::clone(&service),
                    peer,
                    local,
                    draining: draining.child_token(),
                };
                tasks.spawn(frontend::serve(service.load().settings.protocol, stream, session));
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            }
        }
    }
}
