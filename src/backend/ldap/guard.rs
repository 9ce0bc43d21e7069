//! Stands between a server and ldap3, which panics on a malformed message and buffers one of any size.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio_util::io::InspectReader;

use crate::net::Stream;

const SEQUENCE: u8 = 0x30;
const OCTETS: u8 = 0x04;
const DEEPEST: usize = 8;
/// In one message. ldap3 takes some 100 bytes of memory for each, though it may be two long.
const MOST_ELEMENTS: usize = 250_000;

/// A BER element's tag and content.
pub(crate) type Element<'a> = (u8, &'a [u8]);

/// The length of the header and of the content, once the header is there. The outer `None` is malformed.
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

pub(crate) fn elements(mut bytes: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut all = Vec::new();
    while let Some(tag) = bytes.first() {
        let (header, length) = lengths(bytes)??;
        let (content, rest) = bytes[header..].split_at_checked(length)?;
        all.push((*tag, content));
        bytes = Some(rest).filter(|_| all.len() <= MOST_ELEMENTS)?;
    }
    Some(all)
}

/// How many elements there are at all depths, if they are well-formed.
fn count(bytes: &[u8], depth: usize) -> Option<usize> {
    let inner = |(tag, content): Element<'_>| {
        if tag & 0x20 == 0 { Some(0) } else { count(content, depth + 1) }
    };
    elements(bytes).filter(|_| depth < DEEPEST)?.into_iter().map(|own| Some(1 + inner(own)?)).sum()
}

fn is_text(&(tag, content): &Element<'_>) -> bool {
    tag == OCTETS && str::from_utf8(content).is_ok()
}

fn is_result(content: &[u8]) -> Option<bool> {
    let all = elements(content)?;
    let [(0x0a, [_] | [_, _]), matched, text, rest @ ..] = &all[..] else { return None };
    let is_referral = |(tag, urls): &Element<'_>| {
        *tag == 0xa3 && elements(urls).is_some_and(|urls| urls.iter().all(is_text))
    };
    Some(is_text(matched) && is_text(text) && rest.iter().all(is_referral))
}

fn is_control(&(tag, content): &Element<'_>) -> bool {
    let parts = elements(content).unwrap_or_default();
    tag == SEQUENCE
        && match &parts[..] {
            [name] | [name, (1, [_]) | (OCTETS, _)] | [name, (1, [_]), (OCTETS, _)] => {
                is_text(name)
            }
            _ => false,
        }
}

/// The first request is the bind, and all others are searches.
fn is_expected(message: &[u8]) -> Option<bool> {
    let [(SEQUENCE, content)] = elements(message)?[..] else { return None };
    let parts = elements(content)?;
    let (id, operation, controls) = match parts[..] {
        [(2, id), operation] => (id, operation, Vec::new()),
        [(2, id), operation, (0xa0, controls)] => (id, operation, elements(controls)?),
        _ => return None,
    };
    let number = Some(id)
        .filter(|id| (1..=4).contains(&id.len()))?
        .iter()
        .fold(0, |number, digit| number << 8 | u32::from(*digit));
    let fits = match (number, operation) {
        (1, (0x61, result)) | (2.., (0x65, result)) => is_result(result)?,
        (2.., (0x64 | 0x73, _)) => true,
        _ => false,
    };
    Some(fits && controls.iter().all(is_control) && count(message, 0)? <= MOST_ELEMENTS)
}

/// The length of the messages at the start that may be passed on, and why the next may not.
/// None may end past `room`.
pub(crate) fn admit(input: &[u8], room: usize) -> (usize, Option<Refusal>) {
    let mut whole = 0;
    loop {
        let end = match lengths(&input[whole..]) {
            Some(Some((header, length))) => whole + header + length,
            Some(None) => return (whole, None),
            None => return (whole, Some(Refusal::Malformed)),
        };
        match input.get(whole..end) {
            _ if end > room => return (whole, Some(Refusal::TooLarge)),
            None => return (whole, None),
            Some(message) if is_expected(message) == Some(true) => whole = end,
            // RFC 4511 §4.4.1: the server is closing.
            Some(message) if is_notice(message) == Some(true) => {
                return (whole, Some(Refusal::Closing));
            }
            Some(_) => return (whole, Some(Refusal::Malformed)),
        }
    }
}

fn is_notice(message: &[u8]) -> Option<bool> {
    Some(matches!(elements(elements(message)?.first()?.1)?[..], [(2, [0]), (0x78, _), ..]))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    Malformed,
    /// More than the limit has come for one request.
    TooLarge,
    Closing,
}

/// Ends at the first message that is not as it should be, and says why before it closes both sides.
pub(crate) async fn relay(
    server: Stream,
    mut client: UnixStream,
    most_bytes: usize,
    refusal: &OnceLock<Refusal>,
) {
    let ((mut from_server, mut to_server), (from_client, mut to_client)) =
        (tokio::io::split(server), client.split());
    // Since the last request. ldap3 queues entries without limit, whether or not they are read.
    let passed = AtomicUsize::new(0);
    let mut requests = InspectReader::new(from_client, |_| passed.store(0, Ordering::Relaxed));
    let replies = async {
        let mut input = BytesMut::new();
        loop {
            let (whole, refused) = admit(&input, most_bytes - passed.load(Ordering::Relaxed));
            passed.fetch_add(whole, Ordering::Relaxed);
            to_client.write_all(&input.split_to(whole)).await.ok()?;
            if let Some(refused) = refused {
                return refusal.set(refused).ok();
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
