//! Reads requests and writes responses.
//!
//! rasn does both, except for entries. It would sort their values, and clients take the first value
//! for the main one.

use bytes::BytesMut;
use rasn::prelude::*;
use rasn_ldap::{
    AddResponse, BindResponse, CompareResponse, Control, DelResponse, ExtendedResponse,
    LdapMessage, LdapResult, ModifyDnResponse, ModifyResponse, ProtocolOp, ResultCode,
    SearchResultDone,
};

use super::ber::{self, SEQUENCE, SET, write_integer, write_nested, write_octets};
use crate::wire::escape_controls;

pub(crate) const MAX_REQUEST_BYTES: usize = 256 << 10;
/// This allows 32 levels of and, or and not in a filter.
const MAX_DEPTH: usize = 38;
const MAX_REQUEST_ELEMENTS: usize = 8192;

pub(crate) const PAGED_RESULTS_OID: &str = "1.2.840.113556.1.4.319";
pub(crate) const START_TLS_OID: &str = "1.3.6.1.4.1.1466.20037";
pub(crate) const WHO_AM_I_OID: &str = "1.3.6.1.4.1.4203.1.11.3";
const NOTICE_OF_DISCONNECTION_OID: &str = "1.3.6.1.4.1.1466.20036";
const SEARCH_REQUEST: u8 = 0x63;
const SEARCH_RESULT_ENTRY: u8 = 0x64;

/// Why a request cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ReadError {
    Malformed,
    TooLong,
    /// The search with this message id is well framed, so later requests can still be read.
    UndecodableSearch(u32),
}

/// Takes the next request from the input, or returns `None` if it has not all arrived.
pub(crate) fn read_request(input: &mut BytesMut) -> Result<Option<LdapMessage>, ReadError> {
    if input.first().is_some_and(|tag| *tag != SEQUENCE) {
        return Err(ReadError::Malformed);
    }
    let Some((header_len, content_len)) = ber::lengths(input).ok_or(ReadError::Malformed)? else {
        return Ok(None);
    };
    if content_len > MAX_REQUEST_BYTES {
        return Err(ReadError::TooLong);
    }
    if input.len() < header_len + content_len {
        return Ok(None);
    }
    let bytes = input.split_to(header_len + content_len);
    if ber::count(&bytes, MAX_DEPTH).is_none_or(|count| count > MAX_REQUEST_ELEMENTS) {
        return Err(ReadError::Malformed);
    }
    match rasn::ber::decode::<LdapMessage>(&bytes) {
        // §4.1.1.1 keeps the id 0 for notices.
        Ok(message) if message.message_id != 0 => Ok(Some(message)),
        Ok(_) => Err(ReadError::Malformed),
        Err(_) => Err(search_id(&bytes[header_len..])
            .map_or(ReadError::Malformed, ReadError::UndecodableSearch)),
    }
}

/// Returns the id of a message that holds a search, from the message's content.
fn search_id(content: &[u8]) -> Option<u32> {
    let [(ber::INTEGER, id @ [..0x80, ..]), (SEARCH_REQUEST, _), ..] = ber::elements(content)?[..]
    else {
        return None;
    };
    let id =
        id.iter().try_fold(0_u32, |id, byte| id.checked_mul(256)?.checked_add((*byte).into()))?;
    (id != 0).then_some(id)
}

/// The value of the paged results control (RFC 2696 §2).
#[derive(AsnType, Decode, Encode, Debug, Default)]
pub(crate) struct PagedResults {
    /// The size of a page in a request, and of the whole result in a response.
    pub size: u32,
    pub cookie: OctetString,
}

impl PagedResults {
    pub(crate) fn read(control: &Control) -> Option<Self> {
        rasn::ber::decode(control.control_value.as_ref()?).ok()
    }

    fn to_control(&self) -> Control {
        let value = rasn::ber::encode(self).ok().map(OctetString::from);
        Control::new(PAGED_RESULTS_OID.as_bytes().into(), false, value)
    }
}

/// The outcome of an operation.
#[derive(Clone, Debug)]
pub(crate) struct Status {
    pub code: ResultCode,
    /// With `noSuchObject`, this is the nearest entry that exists.
    pub matched_dn: String,
    pub message: String,
}

impl Status {
    pub(crate) const SUCCESS: Self =
        Self { code: ResultCode::Success, matched_dn: String::new(), message: String::new() };

    pub(crate) fn new(code: ResultCode, message: impl Into<String>) -> Self {
        Self { code, matched_dn: String::new(), message: message.into() }
    }
}

/// The kinds of request that get a response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operation {
    Bind,
    Search,
    Compare,
    Extended,
    Modify,
    Add,
    Delete,
    ModifyDn,
}

impl Operation {
    /// Returns `None` for an unbind, an abandon, and anything that only a server may send.
    pub(crate) fn of(request: &ProtocolOp) -> Option<Self> {
        match request {
            ProtocolOp::BindRequest(_) => Some(Self::Bind),
            ProtocolOp::SearchRequest(_) => Some(Self::Search),
            ProtocolOp::CompareRequest(_) => Some(Self::Compare),
            ProtocolOp::ExtendedReq(_) => Some(Self::Extended),
            ProtocolOp::ModifyRequest(_) => Some(Self::Modify),
            ProtocolOp::AddRequest(_) => Some(Self::Add),
            ProtocolOp::DelRequest(_) => Some(Self::Delete),
            ProtocolOp::ModDnRequest(_) => Some(Self::ModifyDn),
            _ => None,
        }
    }
}

fn write_message(out: &mut Vec<u8>, message: &LdapMessage) {
    // Encoding fails only for a value outside a constraint, and these types have none.
    out.extend(rasn::ber::encode(message).unwrap_or_default());
}

/// Writes the response that ends an operation.
pub(crate) fn write_result(
    out: &mut Vec<u8>,
    id: u32,
    operation: Operation,
    status: &Status,
    paged_results: Option<&PagedResults>,
) {
    let matched_dn = status.matched_dn.as_str().into();
    let text = (&*escape_controls(&status.message)).into();
    let result = LdapResult::new(status.code, matched_dn, text);
    let response = match operation {
        Operation::Extended => return write_extended(out, id, status, None, None),
        Operation::Bind => {
            let LdapResult { result_code, matched_dn, diagnostic_message, .. } = result;
            let response =
                BindResponse::new(result_code, matched_dn, diagnostic_message, None, None);
            ProtocolOp::BindResponse(response)
        }
        Operation::Search => ProtocolOp::SearchResDone(SearchResultDone(result)),
        Operation::Compare => ProtocolOp::CompareResponse(CompareResponse(result)),
        Operation::Modify => ProtocolOp::ModifyResponse(ModifyResponse(result)),
        Operation::Add => ProtocolOp::AddResponse(AddResponse(result)),
        Operation::Delete => ProtocolOp::DelResponse(DelResponse(result)),
        Operation::ModifyDn => ProtocolOp::ModDnResponse(ModifyDnResponse(result)),
    };
    let mut message = LdapMessage::new(id, response);
    message.controls = paged_results.map(|value| vec![value.to_control()]);
    write_message(out, &message);
}

/// Writes the response to an extended operation.
pub(crate) fn write_extended(
    out: &mut Vec<u8>,
    id: u32,
    status: &Status,
    oid: Option<&str>,
    value: Option<&str>,
) {
    let response = ExtendedResponse {
        result_code: status.code,
        matched_dn: "".into(),
        diagnostic_message: (&*escape_controls(&status.message)).into(),
        referral: None,
        response_name: oid.map(|oid| oid.as_bytes().into()),
        response_value: value.map(|value| value.as_bytes().into()),
    };
    write_message(out, &LdapMessage::new(id, ProtocolOp::ExtendedResp(response)));
}

/// Tells the client why the server is closing the connection (§4.4.1).
pub(crate) fn write_notice(out: &mut Vec<u8>, status: &Status) {
    write_extended(out, 0, status, Some(NOTICE_OF_DISCONNECTION_OID), None);
}

/// Adds attributes to an entry that is being written.
pub(crate) struct EntryWriter<'a>(&'a mut Vec<u8>);

impl EntryWriter<'_> {
    pub(crate) fn attribute(&mut self, name: &str, values: impl IntoIterator<Item: AsRef<str>>) {
        write_nested(self.0, SEQUENCE, |out| {
            write_octets(out, name.as_bytes());
            write_nested(out, SET, |out| {
                for value in values {
                    write_octets(out, escape_controls(value.as_ref()).as_bytes());
                }
            });
        });
    }
}

/// Writes one entry of a search's result.
pub(crate) fn write_entry(
    out: &mut Vec<u8>,
    id: u32,
    dn: &str,
    write_attributes: impl FnOnce(&mut EntryWriter<'_>),
) {
    write_nested(out, SEQUENCE, |out| {
        write_integer(out, id);
        write_nested(out, SEARCH_RESULT_ENTRY, |out| {
            write_octets(out, dn.as_bytes());
            write_nested(out, SEQUENCE, |out| write_attributes(&mut EntryWriter(out)));
        });
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_reads_back_at_every_size_of_id_and_length() {
        for id in [1, 127, 128, 255, 256, 32_768, 0x7fff_ffff] {
            for length in [0, 100, 127, 128, 255, 256, 70_000] {
                let value = "z".repeat(length);
                let mut out = Vec::new();
                write_entry(&mut out, id, "cn=a", |entry| entry.attribute("cn", [&value, "a"]));
                let message: LdapMessage = rasn::ber::decode(&out).unwrap();
                let ProtocolOp::SearchResEntry(entry) = message.protocol_op else { panic!() };
                let values: Vec<&[u8]> = entry.attributes[0].vals.iter().map(|v| &v[..]).collect();
                assert_eq!((message.message_id, values), (id, vec![value.as_bytes(), b"a"]));
            }
        }
    }
}
