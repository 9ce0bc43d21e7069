//! Validates a server's BER messages before ldap3 sees them, because ldap3 panics on a malformed
//! message and buffers one of any size.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio_util::io::InspectReader;

use crate::net::Stream;
use crate::wire::ldap::ber::{Element, MAX_ELEMENTS, OCTETS, SEQUENCE, count, elements, lengths};

const MAX_DEPTH: usize = 8;

fn is_text(&(tag, content): &Element<'_>) -> bool {
    tag == OCTETS && str::from_utf8(content).is_ok()
}

/// Checks that the content is an LDAPResult: a code, two texts and any referrals.
fn is_result(content: &[u8]) -> Option<bool> {
    let all = elements(content)?;
    let [(0x0a, [_] | [_, _]), matched, text, rest @ ..] = &all[..] else { return None };
    let is_referral = |(tag, urls): &Element<'_>| {
        *tag == 0xa3 && elements(urls).is_some_and(|urls| urls.iter().all(is_text))
    };
    Some(is_text(matched) && is_text(text) && rest.iter().all(is_referral))
}

/// Checks that the element is a control: a name, with an optional criticality and value.
fn is_control(&(tag, content): &Element<'_>) -> bool {
    let children = elements(content).unwrap_or_default();
    tag == SEQUENCE
        && match &children[..] {
            [name] | [name, (1, [_]) | (OCTETS, _)] | [name, (1, [_]), (OCTETS, _)] => {
                is_text(name)
            }
            _ => false,
        }
}

/// Reports whether a message answers a request of ours.
/// The first request is the bind, and all others are searches.
fn is_expected(message: &[u8]) -> Option<bool> {
    let [(SEQUENCE, content)] = elements(message)?[..] else { return None };
    let children = elements(content)?;
    let (id, operation, controls) = match children[..] {
        [(2, id), operation] => (id, operation, Vec::new()),
        [(2, id), operation, (0xa0, controls)] => (id, operation, elements(controls)?),
        _ => return None,
    };
    if !(1..=4).contains(&id.len()) {
        return None;
    }
    let number = id.iter().fold(0, |number, digit| number << 8 | u32::from(*digit));
    let fits = match (number, operation) {
        (1, (0x61, result)) | (2.., (0x65, result)) => is_result(result)?,
        (2.., (0x64 | 0x73, _)) => true,
        _ => false,
    };
    Some(fits && controls.iter().all(is_control) && count(message, MAX_DEPTH)? <= MAX_ELEMENTS)
}

/// Returns the length of the messages at the start that may be passed on, and why the next may not.
/// No message may end past `max_length`.
pub(crate) fn valid_prefix(input: &[u8], max_length: usize) -> (usize, Option<BerError>) {
    let mut valid_len = 0;
    loop {
        let end = match lengths(&input[valid_len..]) {
            Some(Some((header, length))) => valid_len + header + length,
            Some(None) => return (valid_len, None),
            None => return (valid_len, Some(BerError::Malformed)),
        };
        match input.get(valid_len..end) {
            _ if end > max_length => return (valid_len, Some(BerError::TooLarge)),
            None => return (valid_len, None),
            Some(message) if is_expected(message) == Some(true) => valid_len = end,
            // RFC 4511 §4.4.1: the server is closing.
            Some(message) if is_disconnection_notice(message) == Some(true) => {
                return (valid_len, Some(BerError::Closing));
            }
            Some(_) => return (valid_len, Some(BerError::Malformed)),
        }
    }
}

fn is_disconnection_notice(message: &[u8]) -> Option<bool> {
    Some(matches!(elements(elements(message)?.first()?.1)?[..], [(2, [0]), (0x78, _), ..]))
}

/// This is the reason why a connection's messages are no longer passed on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum BerError {
    Malformed,
    /// More than the limit has come for one request.
    TooLarge,
    /// The server sent a notice of disconnection.
    Closing,
}

/// Relays bytes between the server and ldap3. At the first message that is not valid, it sets
/// `ber_error` and closes both sides.
pub(crate) async fn relay(
    server: Stream,
    mut client: UnixStream,
    max_bytes: usize,
    ber_error: &OnceLock<BerError>,
) {
    let (mut from_server, mut to_server) = tokio::io::split(server);
    let (from_client, mut to_client) = client.split();
    // This counts the bytes since the last request, because ldap3 queues entries without limit.
    let passed = AtomicUsize::new(0);
    let mut requests = InspectReader::new(from_client, |_| passed.store(0, Ordering::Relaxed));
    let replies = async {
        let mut input = BytesMut::new();
        loop {
            let (valid_len, error) =
                valid_prefix(&input, max_bytes - passed.load(Ordering::Relaxed));
            passed.fetch_add(valid_len, Ordering::Relaxed);
            to_client.write_all(&input.split_to(valid_len)).await.ok()?;
            if let Some(error) = error {
                return ber_error.set(error).ok();
            }
            input.reserve(4096);
            from_server.read_buf(&mut input).await.ok().filter(|count| *count > 0)?;
        }
    };
    tokio::select! {
        _ = tokio::io::copy(&mut requests, &mut to_server) => {}
        _ = replies => {}
    }
}
