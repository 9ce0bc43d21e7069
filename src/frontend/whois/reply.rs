//! Puts a successful reply between its 200 and 226 lines, and sends a long one as it is written.

use crate::frontend::lines::LineConn;
use crate::frontend::{CloseReason, ConnInfo};
use crate::wire::whois::ReplyWriter;

/// A reply is sent in parts of about this size.
const PART_BYTES: usize = 32 << 10;

/// A successful reply. Nothing is sent until it is long or finished, so one that is dropped before
/// then leaves room for an error.
pub(super) struct OkReply<'a> {
    lines: &'a mut LineConn,
    conn: &'a ConnInfo,
    pub out: ReplyWriter,
    has_started: bool,
}

impl<'a> OkReply<'a> {
    pub(super) fn new(lines: &'a mut LineConn, conn: &'a ConnInfo) -> Self {
        Self { lines, conn, out: ReplyWriter::default(), has_started: false }
    }

    /// Moves what has been written to the connection's output.
    fn pass_on(&mut self, announces_utf8: bool) {
        let output = &mut self.lines.output;
        if !self.has_started {
            self.has_started = true;
            output.extend_from_slice(b"% 200 Command okay\r\n");
            if announces_utf8 {
                output.extend_from_slice(b"% 600 UTF-8\r\n");
            }
        }
        output.extend_from_slice(self.out.0.as_bytes());
        self.out.0.clear();
    }

    /// Sends what has been written, if it is a whole part. The rest is not known yet, so the reply
    /// announces UTF-8 even if it turns out to be plain ASCII.
    pub(super) async fn flush_if_large(&mut self) -> Result<(), CloseReason> {
        if self.out.0.len() >= PART_BYTES {
            self.pass_on(true);
            self.lines.flush_if_large(self.conn).await?;
        }
        Ok(())
    }

    /// Adds bytes that name their own character set.
    pub(super) async fn add_encoded(&mut self, bytes: &[u8]) -> Result<(), CloseReason> {
        self.pass_on(false);
        for part in bytes.chunks(PART_BYTES) {
            self.lines.output.extend_from_slice(part);
            self.lines.flush_if_large(self.conn).await?;
        }
        Ok(())
    }

    pub(super) fn finish(mut self) {
        self.pass_on(!self.out.0.is_ascii());
        self.lines.output.extend_from_slice(b"% 226 Transaction complete\r\n");
    }
}
