//! Converts relayed lines between the client's character set and the server's.
//!
//! If the operator has named neither, the bytes pass untouched, as they would with no gateway.

use crate::frontend::ListenerSnapshot;
use crate::frontend::ccso::CcsoSession;
use crate::wire::Charset;

/// A transcoder converts the lines of one request and its reply.
#[derive(Clone, Copy)]
pub(super) struct Transcoder {
    client: Charset,
    server: Charset,
    is_passthrough: bool,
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

    /// A server of unknown character set gets what the client sent.
    pub(super) fn to_server(self, line: Vec<u8>) -> Vec<u8> {
        if self.is_passthrough || self.server == Charset::Auto {
            return line;
        }
        self.server.encode_owned(self.client.decode(&line).into_owned())
    }

    /// Reports whether the server's character set has every character of the line.
    pub(super) fn is_storable(self, line: &[u8]) -> bool {
        self.server != Charset::Latin1
            || self.client.decode(line).chars().all(|c| u8::try_from(c).is_ok())
    }

    /// Appends lines of a reply to `out`. Each is converted alone, since old databases mix sets.
    pub(super) fn to_client(self, lines: &[u8], out: &mut Vec<u8>) {
        if self.is_passthrough {
            return out.extend_from_slice(lines);
        }
        for line in lines.split_inclusive(|byte| *byte == b'\n') {
            self.client.encode(&self.server.decode(line), out);
        }
    }
}
