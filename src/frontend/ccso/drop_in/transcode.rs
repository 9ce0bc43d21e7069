//! Converts relayed lines between the client's character set and the server's.
//!
//! If the operator has named neither, the bytes are not converted, as with no gateway. Control
//! characters in a reply are escaped either way.

use crate::frontend::ListenerSnapshot;
use crate::frontend::ccso::CcsoSession;
use crate::wire::ccso::QiCommand;
use crate::wire::{Charset, append_escaped, escape_controls};

/// A transcoder converts the lines of one request and its reply.
#[derive(Clone, Copy)]
pub(super) struct Transcoder {
    client: Charset,
    server: Charset,
    is_passthrough: bool,
}

fn fits_latin1(text: &str) -> bool {
    text.chars().all(|c| u8::try_from(c).is_ok())
}

impl Transcoder {
    pub(super) fn new(
        session: &CcsoSession<'_>,
        snapshot: &ListenerSnapshot,
        server: Charset,
    ) -> Self {
        let client_is_unknown =
            snapshot.config.charset == Charset::Auto && !session.server_options.has_charset();
        let is_passthrough = server == session.charset && server != Charset::Auto
            || (server == Charset::Auto && client_is_unknown);
        Self { client: session.charset, server, is_passthrough }
    }

    /// Converts each argument. A server of unknown character set gets what the client sent.
    pub(super) fn to_server(self, command: &QiCommand) -> QiCommand {
        let mut command = command.clone();
        if self.is_passthrough || self.server == Charset::Auto {
            return command;
        }
        for argument in &mut command.arguments {
            for text in argument.word.iter_mut().chain(&mut argument.value) {
                *text = self.server.encode_owned(self.client.decode(text).into_owned());
            }
        }
        command
    }

    /// Reports whether the server's character set has every character of the command.
    pub(super) fn is_storable(self, command: &QiCommand) -> bool {
        self.server != Charset::Latin1
            || command.texts().all(|text| fits_latin1(&self.client.decode(text)))
    }

    /// Returns the character set for a value that the gateway adds to a reply. Where the server's
    /// bytes pass untouched, a value that Latin-1 cannot hold would have come in UTF-8.
    pub(super) fn charset_of_added(self, value: &str) -> Charset {
        let is_unconverted = self.is_passthrough && self.server == Charset::Auto;
        if is_unconverted && !fits_latin1(value) { Charset::Utf8 } else { self.client }
    }

    /// Appends lines of a reply to `out`. Each is converted alone, since old databases mix sets.
    pub(super) fn to_client(self, lines: &[u8], out: &mut Vec<u8>) {
        if self.is_passthrough {
            return append_escaped(lines, out);
        }
        for line in lines.split_inclusive(|byte| *byte == b'\n') {
            self.client.encode(&escape_controls(&self.server.decode(line)), out);
        }
    }
}
