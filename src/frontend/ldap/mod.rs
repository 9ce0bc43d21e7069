//! The LDAP frontend, which is read-only.
//!
//! Each search or compare runs as a task of its own, so that none waits for another or for a slow
//! client. The session reads the requests, and writes the responses in turns, a part at a time.

mod address_book;
mod bind;
mod entry;
mod filter;
mod record_filter;
mod response;
mod search;
mod session;
mod tree;

use std::pin::pin;

use rasn_ldap::ResultCode;
use session::{Session, SessionEnd};
use tokio::time::timeout;

use super::lines::LineConn;
use super::{CloseReason, ConnInfo};
use crate::net::Stream;
use crate::telemetry::RejectReason;
use crate::wire::LineEndings;
use crate::wire::ldap::{Status, write_notice};

/// Serves an LDAP connection until it closes. If `rejection` is set, it only sends that error.
pub(crate) async fn serve(mut stream: Stream, conn: ConnInfo, rejection: Option<CloseReason>) {
    loop {
        let is_tls = matches!(stream, Stream::Tls(_));
        let mut lines = LineConn::new(stream, LineEndings::Lf);
        let mut starts_tls = false;
        let session = async {
            let Err(end) = Session::new(&mut lines, &conn, is_tls).run().await;
            match end {
                SessionEnd::Closed(reason) => reason,
                SessionEnd::StartTls => {
                    starts_tls = true;
                    CloseReason::Quit
                }
            }
        };
        let reason = match rejection {
            Some(reason) => {
                drop(session);
                reason
            }
            None => conn.run_until_aborted(pin!(session)).await,
        };
        if !starts_tls {
            if let Some(code) = notice_code(reason) {
                write_notice(&mut lines.output, &Status::new(code, reason.to_string()));
            }
            return lines.close(&conn).await;
        }
        match start_tls(lines, &conn).await {
            Some(secured) => stream = secured,
            None => return,
        }
    }
}

/// Returns the code with which a close is announced, or `None` if the client knows of it already.
fn notice_code(reason: CloseReason) -> Option<ResultCode> {
    match reason {
        CloseReason::Quit | CloseReason::Closed => None,
        CloseReason::IdleTimeout | CloseReason::Draining => Some(ResultCode::Unavailable),
        CloseReason::ReadTimeout | CloseReason::TooLong(_) => Some(ResultCode::ProtocolError),
        CloseReason::Denied => Some(ResultCode::InsufficientAccessRights),
        CloseReason::TooManyConnections => Some(ResultCode::Busy),
    }
}

/// Sends the response to StartTLS, and then makes the handshake.
async fn start_tls(mut lines: LineConn, conn: &ConnInfo) -> Option<Stream> {
    lines.flush(conn).await.ok()?;
    let Stream::Plain(socket) = lines.into_stream() else { return None };
    let snapshot = conn.snapshot();
    let handshake = timeout(snapshot.config.read_timeout, snapshot.tls.as_ref()?.accept(socket));
    let result = tokio::select! {
        result = handshake => result.unwrap_or_else(|elapsed| Err(elapsed.into())),
        () = conn.listener.aborted.cancelled() => return None,
    };
    if let Err(error) = &result {
        conn.record_rejection(
            RejectReason::Tls,
            &format!("TLS handshake failed after StartTLS: {error}"),
        );
    }
    result.ok()
}

/// Reads any bytes as requests, and translates their DNs and filters.
#[cfg(any(test, fuzzing))]
pub(crate) fn check(bytes: &[u8]) {
    use rasn_ldap::ProtocolOp;

    use crate::ir::{Insignificant, Relation};
    use crate::wire::ldap::{Dn, read_request};

    let base_text = "dc=example,dc=edu".to_owned();
    let base = Dn::parse(&base_text).unwrap_or_default();
    let config = crate::config::LdapListener { base_text, base, ..Default::default() };
    let mut input = bytes::BytesMut::from(bytes);
    while let Ok(Some(message)) = read_request(&mut input) {
        let ProtocolOp::SearchRequest(request) = message.protocol_op else { continue };
        _ = tree::Target::of(&config, &request.base_object);
        let entry = tree::FixedEntry::base(&config);
        _ = filter::Translator::new(&config, &entry).translate(&request.filter);
        entry.write(&mut Vec::new(), message.message_id, &entry::Selection::new(&config, &request));
        let name = Relation::new("People".to_owned(), vec!["Name".to_owned()]).common_name;
        let pieces: Vec<&str> = request.base_object.split('=').collect();
        Insignificant::RepeatedSpacesInLines.term(name, &pieces).matches(&request.base_object);
    }
}
