//! Takes a connection from being accepted to its protocol: PROXY header, limits, TLS.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

use super::{Ended, Entrance, Service, Session, ccso, cnrp, smqp, snqp, whois};
use crate::ir::Protocol;
use crate::net::{Stream, read_proxy_header};
use crate::telemetry::Refusal;

pub(crate) async fn serve(entrance: Arc<Entrance>, mut socket: TcpStream, peer: SocketAddr) {
    let service = entrance.service.load_full();
    let (limits, access) = (&entrance.limits, &service.settings.access);
    service.metrics.connections.increment(1);
    let Ok(local) = socket.local_addr() else { return };
    let mut session = Session {
        entrance: Arc::clone(&entrance),
        peer: canonical(peer),
        local,
        opened: Instant::now(),
    };
    let mut place = limits.connect(access).ok_or(Ended::Crowded);
    let mut refusing = place.is_err().then(|| limits.refuse());
    if access.is_proxy(session.peer.ip()) && !matches!(refusing, Some(None)) {
        let header = Box::pin(read_proxy_header(&mut socket));
        let Some(client) = set_up(&session, &service, Refusal::ProxyHeader, header).await else {
            return;
        };
        session.peer = client.map_or(session.peer, canonical);
    }
    let address_place = limits.connect_from(session.peer.ip(), access);
    if !access.admits(session.peer.ip()) {
        place = Err(Ended::Denied);
    } else if address_place.is_none() {
        place = Err(Ended::Crowded);
    }
    if let Err(ended) = place {
        session.note_end(ended);
        if refusing.get_or_insert_with(|| limits.refuse()).is_none() {
            return;
        }
    }
    let stream = match &service.tls {
        None => Some(Stream::Plain(socket)),
        Some(tls) => set_up(&session, &service, Refusal::Tls, Box::pin(tls.accept(socket))).await,
    };
    let Some(stream) = stream else { return };
    // A connection that stays open for days must not keep an old configuration in memory.
    drop(service);
    let refusal = place.as_ref().err().copied();
    match entrance.protocol {
        Protocol::Snqp => Box::pin(snqp::serve(stream, session, refusal)).await,
        Protocol::Ccso => Box::pin(ccso::serve(stream, session, refusal)).await,
        Protocol::Smqp => Box::pin(smqp::serve(stream, session, refusal)).await,
        Protocol::Whois => Box::pin(whois::serve(stream, session, refusal)).await,
        Protocol::Ldap => {}
        Protocol::Cnrp => Box::pin(cnrp::serve(stream, session, refusal)).await,
    }
}

/// An IPv4 client of an IPv6 socket must match IPv4 networks.
fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}

/// Runs a step that comes before the protocol, so that there are no words to refuse it in.
async fn set_up<T>(
    session: &Session,
    service: &Service,
    reason: Refusal,
    step: impl Future<Output = io::Result<T>>,
) -> Option<T> {
    let outcome = tokio::select! {
        biased;
        outcome = timeout_at(session.opened + service.settings.read_timeout, step) => outcome,
        () = session.drained() => return None,
    };
    let error = match outcome.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into())) {
        Ok(value) => return Some(value),
        // A balancer that only checks the port.
        Err(error)
            if matches!(
                error.kind(),
                io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset
            ) =>
        {
            return None;
        }
        Err(error) => error,
    };
    let what = match reason {
        Refusal::Tls => "TLS handshake failed; this listener takes only TLS",
        _ => "no valid PROXY protocol header from a listed proxy",
    };
    session.note_refusal(reason, &format!("{what}: {error}"));
    None
}
