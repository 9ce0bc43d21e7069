//! Stands between a server and ldap3, which panics on a malformed message and buffers one of any size.

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

use crate::net::Stream;

const SEQUENCE: u8 = 0x30;
const OCTETS: u8 = 0x04;
const DEEPEST: usize = 8;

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
        bytes = rest;
    }
    Some(all)
}

fn is_sound(bytes: &[u8], depth: usize) -> bool {
    depth < DEEPEST
        && elements(bytes).is_some_and(|all| {
            all.iter().all(|(tag, content)| tag & 0x20 == 0 || is_sound(content, depth + 1))
        })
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
        && matches!(&parts[..], [name] | [name, (1, [_]) | (OCTETS, _)] | [name, (1, [_]), (OCTETS, _)] if is_text(name))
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
    Some(fits && controls.iter().all(is_control) && is_sound(message, 0))
}

/// Ends, closing both sides, at the first message that is not as it should be.
pub(crate) async fn relay(server: Stream, mut client: UnixStream, most_bytes: usize) {
    let ((mut from_server, mut to_server), (mut from_client, mut to_client)) =
        (tokio::io::split(server), client.split());
    let replies = async {
        let mut input = BytesMut::new();
        loop {
            let mut whole = 0;
            while let Some((header, length)) = lengths(&input[whole..])? {
                let Some(message) = input
                    .get(whole..whole + header + Some(length).filter(|own| *own <= most_bytes)?)
                else {
                    break;
                };
                is_expected(message).filter(|fits| *fits)?;
                whole += message.len();
            }
            to_client.write_all(&input.split_to(whole)).await.ok()?;
            input.reserve(4096);
            from_server.read_buf(&mut input).await.ok().filter(|count| *count > 0)?;
        }
    };
    tokio::select! {
        _ = tokio::io::copy(&mut from_client, &mut to_server) => {}
        None::<()> = replies => {}
    }
}
