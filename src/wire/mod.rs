//! The messages, parsers and writers of each protocol, for both the client and the server side.
//!
//! Nothing here touches a socket or a clock, so tests and fuzzers can drive all of it with bytes.

pub(crate) mod answer;
pub(crate) mod ccso;
mod charset;
pub(crate) mod cnrp;
mod controls;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
pub(crate) mod ldap;
mod line;
mod row;
pub(crate) mod smqp;
pub(crate) mod snqp;
pub(crate) mod vcard;
mod via;
pub(crate) mod whois;

pub(crate) use charset::Charset;
pub(crate) use controls::{append_escaped, escape_controls};
pub(crate) use line::{Frame, Framer, LineEndings, LineSplitter, lines};
use line::{len_through_last_line, value_lines};
pub(crate) use row::Row;
pub(crate) use via::{GATEWAY_MARKER, VIA_NAME, format_via, parse_via};
