//! Validates a server's BER messages before ldap3 sees them, because ldap3 panics on a malformed
//! message and buffers one of any size.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio_util::io::InspectReader;

use crate::net::Stream;

const SEQUENCE: u8 = 0x30;
const OCTETS: u8 = 0x04;
const MAX_DEPTH: usize = 8;
/// One message may have this many elements. ldap3 takes about 100 bytes of memory for each, though
/// an element may be only two bytes long.
const MAX_ELEMENTS: usize = 250_000;

/// This is a BER element's tag and content.
pub(crate) type Element<'a> = (u8, &'a [u8]);

/// Returns the lengths of an element's header and content. The inner `None` means that more bytes
/// are needed, and the outer one that the header is malformed.
pub(crate) fn lengths(bytes: &[u8]) -> Option<Option<(usize, usize)>> {
    match *bytes {
        [tag, ..] if tag & 0x1f == 0x1f => None,
        [_, short @ ..=0x7f, ..] => Some(Some((2, short.into()))),
        [_, long @ 0x81..=0x84, ref rest @ ..] => {
            Some(rest.get(..usize::from(long & 7)).map(|digits| {
                (
                    2 + digits.len(),
                    digits.iter().fold(0, |length, digit| length << 8 | usize::from(*digit)),
                )
            }))
        }
        [_, _, ..] => None,
        _ => Some(None),
    }
}

/// Splits bytes into whole elements, or gives `None` if they are malformed.
pub(crate) fn elements(mut bytes: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut all = Vec::new();
    while let Some(tag) = bytes.first() {
        let (header, length) = lengths(bytes)??;
        let (content, rest) = bytes[header..].split_at_checked(length)?;
        all.push((*tag, content));
        if all.len() > MAX_ELEMENTS {
            return None;
        }
        bytes = rest;
    }
    Some(all)
}

/// Counts the elements at all depths, or gives `None` if they are malformed or nested too deeply.
fn count(bytes: &[u8], depth: usize) -> Option<usize> {
    if depth >= MAX_DEPTH {
        return None;
    }
    let mut total = 0;
    for (tag, content) in elements(bytes)? {
        let is_constructed = tag & 0x20 != 0;
        total += 1;
        if is_constructed {
            total += count(content, depth + 1)?;
        }
    }
    Some(total)
}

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
    Some(fits && controls.iter().all(is_control) && count(message, 0)? <= MAX_ELEMENTS)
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
