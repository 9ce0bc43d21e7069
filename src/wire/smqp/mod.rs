//! The Simple Message Queue Protocol, draft-tegen-smqp-02.
//!
//! This module has the types, parsers and writers for both directions. It does no I/O and reads no
//! clock. Section numbers in comments refer to the draft.

mod command;
mod command_reader;
mod command_writer;
mod cursor;
mod decoder;
mod event;
mod keywords;
mod message;
mod transport;
mod values;

pub(crate) use command::{Command, Publication, Resource};
pub(crate) use decoder::{Decoder, LoginFramer};
pub(crate) use event::{Event, Notification, Reply, TopicListing, greeting, partial_line};
pub(crate) use message::{Headers, Message, Part};
pub(crate) use transport::Transport;
pub(crate) use values::{
    IdRanges, format_keywords, format_time, format_timeout, parse_time, parse_timeout,
};
