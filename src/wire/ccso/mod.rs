//! The CCSO nameserver protocol (Ph): the 1992 specification and RFC 2378.

mod command;
mod fields;
mod reply;
mod value;
mod writer;

pub(crate) use command::{Argument, Command, Selection};
pub(crate) use fields::{FieldDescriptor, parse_fields};
pub(crate) use reply::{Listing, ReplyFramer, Status, coded_lines, whole_entries};
pub(crate) use value::{Fidelity, quoted, search_term, write_pattern};
pub(crate) use writer::ReplyWriter;

/// Starts a fault line. Lynx shows a line only from its second colon on, and without this that
/// would be the one in the location.
pub(crate) const FAULT_LABEL: &str = "Incomplete: ";
