//! The Simple Message Queue Protocol, draft-tegen-smqp-02.

mod command;
mod command_reader;
mod command_writer;
mod conduit;
mod cursor;
mod decoder;
mod event;
mod message;
mod spelling;
mod values;

pub(crate) use command::{Command, Publication, Resource};
pub(crate) use conduit::Conduit;
pub(crate) use decoder::{Decoder, LoginFramer};
pub(crate) use event::{Event, Listed, Notice, Reply, greeting, partial_line};
pub(crate) use message::{Headers, Message, Part};
pub(crate) use values::{
    IdRanges, parse_time, parse_timeout, write_keywords, write_time, write_timeout,
};
