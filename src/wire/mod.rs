//! Messages, parsers and writers for both directions of each protocol. No sockets, no clock.

pub(crate) mod ccso;
mod charset;
pub(crate) mod cnrp;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod line;
mod path;
mod row;
pub(crate) mod smqp;
pub(crate) mod snqp;
pub(crate) mod whois;

pub(crate) use charset::Charset;
pub(crate) use line::{Frame, Framer, LineEnds, LineSplitter, lines};
use line::{through_last_line, value_lines};
pub(crate) use path::{GATEWAY_MARK, PATH_NAME, read_path, write_path};
pub(crate) use row::Row;
