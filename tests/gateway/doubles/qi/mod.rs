//! A double of qi, the original CCSO server, with its index, its limits and its ways of failing.
//!
//! qi knows only bytes. Inside this folder, each `char` of a string stands for one byte on the
//! wire, whatever the character set of the database.

mod accounts;
mod database;
mod index;
mod information;
mod lexer;
mod listing;
mod options;
mod pattern;
mod process;
mod schema;
mod search;
mod selection;
mod server;
mod writes;

pub(crate) use accounts::{CHALLENGE, encrypted};
pub(crate) use database::Charset;
pub(crate) use schema::{Fields, fields};
pub(crate) use server::{CpuLimit, QiServer};

use super::Double;
use crate::support::Entry;
use process::{Process, Site};

/// The server's database.
pub(crate) struct Qi {
    pub fields: Fields,
    pub entries: Vec<Entry>,
}

impl Qi {
    /// Answers one line as a new connection would, from a database in Latin-1.
    pub(crate) fn reply(&self, line: &str) -> String {
        let Some(command) = lexer::parse(&format!("{line}\n")) else { return String::new() };
        let site = Site::new(self, Charset::Latin1);
        Process::new().run(&site, &command).text
    }
}

/// Starts a server with the default fields and a database in Latin-1.
pub(crate) fn start(entries: Vec<Entry>) -> Double {
    serve(Qi { fields: fields(), entries })
}

/// Starts a server with a database in Latin-1.
pub(crate) fn serve(qi: Qi) -> Double {
    QiServer::serve(qi, Charset::Latin1).double
}
