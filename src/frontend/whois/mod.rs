//! The WHOIS++ frontend, which also answers the Common Indexing Protocol (CIP).
//!
//! A request is either a one-line command or a CIP message of several lines. The connection closes
//! after each request, unless that is a command with the `hold` constraint.

mod bind;
mod centroid;
mod error;
mod handle;
mod names;
mod options;
mod poll;
mod reply;
mod search;
mod system;

use std::pin::pin;

use encoding_rs::Encoding;
use error::RequestError;
use reply::OkReply;
use tokio::time::Instant;

use super::lines::LineConn;
use super::{CloseReason, ConnInfo, ListenerSnapshot};
use crate::net::Stream;
use crate::telemetry::RejectReason;
use crate::wire::whois::cip::{Headers, parse_marker};
use crate::wire::whois::{ReplyWriter, Request};
use crate::wire::{Charset, LineEndings};

const MAX_MESSAGE_LINES: usize = 128;

/// Serves a WHOIS++ connection until it closes. If `rejection` is set, it only sends that error.
pub(crate) async fn serve(stream: Stream, conn: ConnInfo, rejection: Option<CloseReason>) {
    let mut lines = LineConn::new(stream, LineEndings::Lf);
    let reason = match rejection {
        Some(reason) => reason,
        None => {
            write_greeting(&mut lines, &conn.snapshot());
            conn.run_until_aborted(pin!(serve_requests(&mut lines, &conn))).await
        }
    };
    match reason {
        CloseReason::Closed => {}
        CloseReason::Quit => write_status(&mut lines, 203, "Bye"),
        CloseReason::TooLong(_) => write_status(&mut lines, 500, &reason.to_string()),
        _ => write_status(&mut lines, 203, &reason.to_string()),
    }
    lines.close(&conn).await;
}

fn write_greeting(lines: &mut LineConn, snapshot: &ListenerSnapshot) {
    write_status(lines, 220, &format!("{} WHOIS++ service ready", snapshot.router.name));
}

fn write_status(lines: &mut LineConn, code: u16, text: &str) {
    let mut writer = ReplyWriter::default();
    writer.system_message(code, text);
    lines.output.extend_from_slice(writer.0.as_bytes());
}

/// Returns the encoding that an `incharset` constraint names, if it is a superset of ASCII.
fn input_encoding(label: &str) -> Option<&'static Encoding> {
    Encoding::for_label(label.as_bytes()).filter(|encoding| encoding.is_ascii_compatible())
}

/// Decodes a request line in the character set that its `incharset` constraint names. The
/// constraint reads the same in every supported set, so a first decoding by guesswork is enough to
/// find it.
fn decode(line: &[u8]) -> String {
    let text = Charset::Auto.decode(line);
    if let Ok((_, constraints)) = Request::parse(&text)
        && let Some((_, label)) = constraints.iter().find(|(name, _)| name == "incharset")
        && let Some(encoding) = input_encoding(label)
    {
        return encoding.decode_without_bom_handling(line).0.into_owned();
    }
    text.into_owned()
}

async fn serve_requests(lines: &mut LineConn, conn: &ConnInfo) -> CloseReason {
    loop {
        if let Err(reason) = serve_request(lines, conn).await {
            return reason;
        }
    }
}

async fn serve_request(lines: &mut LineConn, conn: &ConnInfo) -> Result<(), CloseReason> {
    let line = decode(&lines.read_request_line(conn).await?);
    if line.trim().is_empty() {
        return Ok(());
    }
    let message = match parse_marker(line.trim()) {
        Some(name) => Some((name, read_message(lines, conn).await?)),
        None => None,
    };
    let snapshot = conn.check_acl()?;
    let mut keep_alive = false;
    let result = if let Err(error) = conn.check_rate(&snapshot) {
        Err(RequestError::RateLimited(error))
    } else if let Some((name, headers)) = message {
        match name.as_str() {
            "POLL" => poll::handle_poll(OkReply::new(lines, conn), conn, &snapshot, headers).await,
            "DATA-CHANGED" => poll::handle_data_changed(conn, &snapshot, &headers)
                .map(|()| write_status(lines, 227, "Update request acknowledged")),
            _ => Err(RequestError::UnknownMessage),
        }
    } else {
        handle_command(OkReply::new(lines, conn), conn, &snapshot, &line, &mut keep_alive).await
    };
    match result {
        Ok(()) => {}
        Err(RequestError::Closed(reason)) => return Err(reason),
        Err(error) => {
            record_refusal(conn, &error);
            write_status(lines, error.code(), &error.to_string());
        }
    }
    if keep_alive { Ok(()) } else { Err(CloseReason::Quit) }
}

fn record_refusal(conn: &ConnInfo, error: &RequestError) {
    match error {
        // The rate limiter has counted this one.
        RequestError::RateLimited(_) => {}
        RequestError::AuthenticationNeeded
        | RequestError::AuthenticationFailed
        | RequestError::NotPolled => {
            conn.record_rejection(RejectReason::Denied, &error.to_string())
        }
        _ => conn.record_invalid_request(),
    }
}

/// Answers a system command or a search, and sets `keep_alive` if it has `hold`.
async fn handle_command(
    mut reply: OkReply<'_>,
    conn: &ConnInfo,
    snapshot: &ListenerSnapshot,
    line: &str,
    keep_alive: &mut bool,
) -> Result<(), RequestError> {
    let (request, constraints) = Request::parse(line).map_err(RequestError::Syntax)?;
    *keep_alive = constraints.iter().any(|(name, _)| name == "hold");
    match request {
        Request::System(name, argument) => {
            system::answer(&mut reply.out, conn, snapshot, name, &argument)
        }
        Request::Search(expression) => {
            let relations = snapshot
                .router
                .allowed_relations(conn.client_info(snapshot))
                .map(|relation| (relation, relation.attributes().collect()))
                .collect();
            search::answer(&mut reply, conn, snapshot, relations, Some(&expression), &constraints)
                .await?;
        }
    }
    reply.finish();
    Ok(())
}

/// Reads the headers of a CIP message, up to its `# END` line.
async fn read_message(lines: &mut LineConn, conn: &ConnInfo) -> Result<Headers, CloseReason> {
    let mut headers = Headers::default();
    let deadline = Instant::now() + conn.read_timeout();
    for _ in 0..MAX_MESSAGE_LINES {
        let line = lines.read_continuation_line(conn, deadline).await?;
        let line = Charset::Auto.decode(&line);
        if parse_marker(line.trim()).is_some_and(|name| name.starts_with("END")) {
            return Ok(headers);
        }
        headers.add_line(line.trim());
    }
    write_status(
        lines,
        500,
        &format!("Syntax error: a message can have {MAX_MESSAGE_LINES} lines"),
    );
    Err(CloseReason::Quit)
}
