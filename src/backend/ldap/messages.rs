//! The messages that an LDAP server is sent, and its responses (RFC 4511 §4).
//!
//! ldap3 is used only for the syntax of filters. Its own reader panics on a malformed message, and
//! buffers one of any size.

use bytes::BytesMut;
use ldap3::asn1::{ASNTag, write::encode_into};

use super::search::{LdapItem, LdapSearch};
use crate::wire::ldap::PAGED_RESULTS_OID;
use crate::wire::ldap::ber::{
    Element, INTEGER, MAX_ELEMENTS, OCTETS, SEQUENCE, count, elements, write_integer, write_nested,
    write_octets,
};

const MAX_DEPTH: usize = 8;
const BOOLEAN: u8 = 0x01;
const ENUMERATED: u8 = 0x0a;
const BIND_REQUEST: u8 = 0x60;
const BIND_RESPONSE: u8 = 0x61;
const SEARCH_REQUEST: u8 = 0x63;
const SEARCH_ENTRY: u8 = 0x64;
const SEARCH_DONE: u8 = 0x65;
const SEARCH_REFERENCE: u8 = 0x73;
const EXTENDED_RESPONSE: u8 = 0x78;
const SIMPLE_PASSWORD: u8 = 0x80;
const CONTROLS: u8 = 0xa0;
const REFERRALS: u8 = 0xa3;
/// Without this, nothing is found under a base that is an alias.
const DEREF_FINDING_BASE: u8 = 2;

pub(super) fn bind_request(id: u32, dn: &str, password: &str) -> Vec<u8> {
    let mut out = Vec::new();
    write_nested(&mut out, SEQUENCE, |out| {
        write_integer(out, id);
        write_nested(out, BIND_REQUEST, |out| {
            write_integer(out, 3);
            write_octets(out, dn.as_bytes());
            write_nested(out, SIMPLE_PASSWORD, |out| out.extend(password.bytes()));
        });
    });
    out
}

/// Asks for one page of a search (RFC 2696), or for all of it if the page size is zero. Returns `None`
/// if the filter is not valid.
pub(super) fn search_request(
    id: u32,
    search: &LdapSearch,
    page_size: u32,
    cookie: &[u8],
) -> Option<Vec<u8>> {
    let mut filter = BytesMut::new();
    encode_into(&mut filter, ldap3::parse_filter(&search.filter).ok()?.into_structure()).ok()?;
    let scope = match search.scope.as_str() {
        "base" => 0,
        "one" => 1,
        _ => 2,
    };
    let mut out = Vec::with_capacity(filter.len() + 256);
    write_nested(&mut out, SEQUENCE, |out| {
        write_integer(out, id);
        write_nested(out, SEARCH_REQUEST, |out| {
            write_octets(out, search.base.as_bytes());
            out.extend([ENUMERATED, 1, scope, ENUMERATED, 1, DEREF_FINDING_BASE]);
            write_integer(out, search.size_limit.unsigned_abs());
            // There is no time limit, and values are wanted as well as names.
            out.extend([INTEGER, 1, 0, BOOLEAN, 1, 0]);
            out.extend_from_slice(&filter);
            write_nested(out, SEQUENCE, |out| {
                for attribute in &search.attributes {
                    write_octets(out, attribute.as_bytes());
                }
            });
        });
        if page_size > 0 {
            write_nested(out, CONTROLS, |out| write_paging_control(out, page_size, cookie));
        }
    });
    Some(out)
}

fn write_paging_control(out: &mut Vec<u8>, page_size: u32, cookie: &[u8]) {
    write_nested(out, SEQUENCE, |out| {
        write_octets(out, PAGED_RESULTS_OID.as_bytes());
        write_nested(out, OCTETS, |out| {
            write_nested(out, SEQUENCE, |out| {
                write_integer(out, page_size);
                write_octets(out, cookie);
            });
        });
    });
}

/// How an operation ended.
pub(super) struct Outcome {
    pub code: u32,
    pub text: String,
    pub referrals: Vec<String>,
    /// The cookie for the next page. It is empty after the last page.
    pub cookie: Vec<u8>,
}

pub(super) enum Response {
    Bound(Outcome),
    /// An entry or a reference.
    Item(LdapItem),
    Done(Outcome),
    /// The server is closing the connection (§4.4.1).
    Disconnection,
}

fn number(digits: &[u8]) -> Option<u32> {
    let value = digits.iter().fold(0, |value, digit| value << 8 | u32::from(*digit));
    (1..=4).contains(&digits.len()).then_some(value)
}

fn text((tag, content): Element<'_>) -> Option<String> {
    if tag == OCTETS { str::from_utf8(content).ok().map(str::to_owned) } else { None }
}

fn texts(content: &[u8]) -> Option<Vec<String>> {
    elements(content)?.into_iter().map(text).collect()
}

/// Reads one whole message. Returns `None` if it is malformed, or is not for the request with this id.
pub(super) fn read_response(message: &[u8], id: u32) -> Option<Response> {
    if count(message, MAX_DEPTH)? > MAX_ELEMENTS {
        return None;
    }
    let [(SEQUENCE, content)] = elements(message)?[..] else { return None };
    let (message_id, (tag, operation), controls) = match elements(content)?[..] {
        // Active Directory puts the name of this notice after the operation.
        [(INTEGER, [0]), (EXTENDED_RESPONSE, _), ..] => return Some(Response::Disconnection),
        [(INTEGER, message_id), operation] => (message_id, operation, &[][..]),
        [(INTEGER, message_id), operation, (CONTROLS, controls)] => {
            (message_id, operation, controls)
        }
        _ => return None,
    };
    Some(match (number(message_id)?, tag) {
        (other_id, _) if other_id != id => return None,
        (_, BIND_RESPONSE) => Response::Bound(read_outcome(operation, controls)?),
        (_, SEARCH_DONE) => Response::Done(read_outcome(operation, controls)?),
        (_, SEARCH_ENTRY) => Response::Item(read_entry(operation)?),
        (_, SEARCH_REFERENCE) => Response::Item(LdapItem::Referral(texts(operation)?)),
        _ => return None,
    })
}

/// Values that are not text are left out.
fn read_entry(content: &[u8]) -> Option<LdapItem> {
    let [dn, (SEQUENCE, list)] = elements(content)?[..] else { return None };
    let mut attributes = Vec::new();
    for (_, attribute) in elements(list)? {
        let [name, (_, values)] = elements(attribute)?[..] else { return None };
        attributes.push((text(name)?, elements(values)?.into_iter().filter_map(text).collect()));
    }
    Some(LdapItem::Entry(text(dn)?, attributes))
}

fn read_outcome(result: &[u8], controls: &[u8]) -> Option<Outcome> {
    let (code, message, referrals) = match elements(result)?[..] {
        [(ENUMERATED, code), _, message] => (code, message, Vec::new()),
        [(ENUMERATED, code), _, message, (REFERRALS, urls)] => (code, message, texts(urls)?),
        _ => return None,
    };
    let mut cookie = Vec::new();
    for (_, control) in elements(controls)? {
        let parts = elements(control)?;
        if *parts.first()? == (OCTETS, PAGED_RESULTS_OID.as_bytes()) {
            // The control's value is a sequence of an estimated size and the cookie.
            let (_, sequence) = *elements(parts.last()?.1)?.first()?;
            cookie = elements(sequence)?.get(1)?.1.to_vec();
        }
    }
    Some(Outcome { code: number(code)?, text: text(message)?, referrals, cookie })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn active_directorys_notice_of_disconnection_is_understood() {
        let notice = b"\x30\x0f\x02\x01\x00\x78\x07\x0a\x01\x34\x04\x00\x04\x00\x8a\x011";
        assert!(matches!(read_response(notice, 2), Some(Response::Disconnection)));
    }
}
