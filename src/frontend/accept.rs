//! Takes an accepted connection through the PROXY header, the access list, the connection limits
//! and TLS, and then hands it to its protocol's frontend.
//!
//! A rejected client is handed over too, so that it is told why in its own protocol. That needs one
//! of a limited number of reject slots. Without one, the connection is closed silently.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

use super::{
    CloseReason, ConnInfo, ListenerSnapshot, ListenerState, ccso, cnrp, http, ldap, smqp, snqp,
    whois,
};
use crate::ir::Protocol;
use crate::net::{Stream, read_proxy_header};
use crate::telemetry::RejectReason;

/// Serves one client connection until it closes, holding its permits for that long.
pub(crate) async fn serve(listener: Arc<ListenerState>, mut socket: TcpStream, peer: SocketAddr) {
    let snapshot = listener.snapshot.load_full();
    let limits = &listener.limits;
    let access = &snapshot.config.access;
    snapshot.metrics.connections.increment(1);
    let Ok(local) = socket.local_addr() else { return };
    let mut conn = ConnInfo {
        listener: Arc::clone(&listener),
        peer: canonical(peer),
        local,
        opened_at: Instant::now(),
        queries: Arc::default(),
    };

    let mut permit = limits.acquire(access).ok_or(CloseReason::TooManyConnections);
    let listener_is_full = permit.is_err();
    // Every connection that waits for a PROXY header must hold either a permit or a reject slot.
    let mut reject_slot = if listener_is_full { limits.acquire_reject_slot() } else { None };
    if access.is_proxy(conn.peer.ip()) && (permit.is_ok() || reject_slot.is_some()) {
        let header = Box::pin(read_proxy_header(&mut socket));
        let Some(client) = handshake(&conn, &snapshot, RejectReason::ProxyHeader, header).await
        else {
            return;
        };
        if let Some(client) = client {
            conn.peer = canonical(client);
        }
    }

    let per_ip_permit = limits.acquire_per_ip(conn.peer.ip(), access);
    // An HTTP proxy carries many clients, and the access list is applied to each of its requests.
    if !access.is_http_proxy(conn.peer.ip()) {
        if !access.allows(conn.peer.ip()) {
            permit = Err(CloseReason::Denied);
        } else if per_ip_permit.is_none() {
            permit = Err(CloseReason::TooManyConnections);
        }
    }
    if let Err(reason) = permit {
        conn.record_close(reason);
        if !listener_is_full {
            reject_slot = limits.acquire_reject_slot();
        }
        if reject_slot.is_none() {
            return;
        }
    }

    let stream = match &snapshot.tls {
        Some(tls) if !snapshot.config.ldap.starttls => {
            handshake(&conn, &snapshot, RejectReason::Tls, Box::pin(tls.accept(socket))).await
        }
        _ => Some(Stream::Plain(socket)),
    };
    let Some(stream) = stream else { return };
    // A connection that stays open for days must not keep an old configuration in memory.
    drop(snapshot);
    let rejection = permit.as_ref().err().copied();
    let _registration = listener.sessions.register(&conn);
    match listener.protocol {
        Protocol::Snqp => Box::pin(snqp::serve(stream, conn, rejection)).await,
        Protocol::Ccso => Box::pin(ccso::serve(stream, conn, rejection)).await,
        Protocol::Smqp => Box::pin(smqp::serve(stream, conn, rejection)).await,
        Protocol::Whois => Box::pin(whois::serve(stream, conn, rejection)).await,
        Protocol::Ldap => Box::pin(ldap::serve(stream, conn, rejection)).await,
        Protocol::Http => Box::pin(http::serve(stream, conn, rejection)).await,
        Protocol::Cnrp => Box::pin(cnrp::serve(stream, conn, rejection)).await,
    }
}

/// Unwraps an IPv4-mapped address, so that an IPv4 client of an IPv6 socket matches IPv4 networks.
fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}

/// Runs the PROXY or TLS handshake, within the read timeout counted from the accept.
///
/// Returns `None` if it fails or the listener drains. A failure is recorded under `reason`, but the
/// client is not told, because its protocol has not started yet.
async fn handshake<T>(
    conn: &ConnInfo,
    snapshot: &ListenerSnapshot,
    reason: RejectReason,
    step: impl Future<Output = io::Result<T>>,
) -> Option<T> {
    let result = tokio::select! {
        biased;
        result = timeout_at(conn.opened_at + snapshot.config.read_timeout, step) => result,
        () = conn.drain_signal() => return None,
    };
    let error = match result {
        Ok(Ok(value)) => return Some(value),
        Ok(Err(error)) => error,
        Err(_) => io::ErrorKind::TimedOut.into(),
    };
    // A load balancer's health check connects and hangs up. That is not worth a warning.
    if matches!(error.kind(), io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset) {
        return None;
    }
    let context = match reason {
        RejectReason::Tls => "TLS handshake failed; this listener takes only TLS",
        _ => "no valid PROXY protocol header from a listed proxy",
    };
    conn.record_rejection(reason, &format!("{context}: {error}"));
    None
}
