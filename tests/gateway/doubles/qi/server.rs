//! The double on its port, and the controls with which a test plays the server's operator.

use std::io;
use std::ops::Deref;
use std::sync::{Arc, Mutex};

use super::database::{Charset, Database};
use super::lexer::{self, Command};
use super::process::{OUT_OF_TIME, Process, Site};
use super::{Qi, fields};
use crate::doubles::{Double, ServerConn, latin1};
use crate::support::{Entry, Protocol};

const SHUT_OFF: &str = "555:Database shut off (for maintenance).\n";
const NOW_READ_ONLY: &str = "100:The database is now read-only (for backup).\n";

/// qi writes a reply in blocks of this size.
const BLOCK_BYTES: usize = 4096;

/// What a process sends before the lines `520:` and `200:Bye!`, when it reaches its CPU limit. The
/// signal can come at any moment, even while the output buffer is being written.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum CpuLimit {
    /// The last reply is sent once.
    AfterReply,
    /// The last reply is sent, and then sent again in a separate write.
    RepeatsReply,
    /// The last reply is sent, and then its last block again. For a short reply that is all of it.
    RepeatsTail,
    /// The last reply breaks off in the middle of a line, which `520:` then continues.
    CutsReply,
}

impl CpuLimit {
    pub(crate) const ALL: [Self; 4] =
        [Self::AfterReply, Self::RepeatsReply, Self::RepeatsTail, Self::CutsReply];

    /// Returns the bytes of the last two writes of a process, given its last reply.
    fn last_writes(self, reply: &[u8]) -> (Vec<u8>, Vec<u8>) {
        let last_block = (reply.len() - 1) / BLOCK_BYTES * BLOCK_BYTES;
        let ending = OUT_OF_TIME.as_bytes();
        match self {
            Self::AfterReply => (reply.into(), ending.into()),
            Self::RepeatsReply => (reply.into(), [reply, ending].concat()),
            Self::RepeatsTail => (reply.into(), [&reply[last_block..], ending].concat()),
            Self::CutsReply => {
                // The cut is in the last line before the status, where it can spoil a value.
                let mut lines = reply.split_inclusive(|byte| *byte == b'\n').rev();
                let status = lines.next().unwrap();
                let lost = if lines.next().is_some() { status.len() + 3 } else { 3 };
                (reply[..reply.len() - lost].into(), ending.into())
            }
        }
    }
}

struct Shared {
    site: Site,
    is_shut_off: bool,
    /// The number of commands after which a process ends, and how.
    cpu_limit: Option<(usize, CpuLimit)>,
}

/// A running qi double. It dereferences to its [`Double`].
pub(crate) struct QiServer {
    pub double: Double,
    shared: Arc<Mutex<Shared>>,
    charset: Charset,
}

impl Deref for QiServer {
    type Target = Double;

    fn deref(&self) -> &Double {
        &self.double
    }
}

impl QiServer {
    /// Starts a server with the default fields.
    pub(crate) fn start(entries: Vec<Entry>, charset: Charset) -> Self {
        Self::serve(Qi { fields: fields(), entries }, charset)
    }

    pub(crate) fn serve(qi: Qi, charset: Charset) -> Self {
        let shared = Shared { site: Site::new(&qi, charset), is_shut_off: false, cpu_limit: None };
        let shared = Arc::new(Mutex::new(shared));
        let for_connections = Arc::clone(&shared);
        let double = Double::start(Protocol::Ccso, move |conn| {
            serve_connection(conn, &for_connections, charset)
        });
        Self { double, shared, charset }
    }

    /// Moves a new database into place. A connection that has already searched goes on answering
    /// plain keys from the old one, and finds nothing for keys with wildcards.
    pub(crate) fn rebuild(&self, entries: Vec<Entry>) {
        let site = &mut self.shared.lock().unwrap().site;
        site.database = Arc::new(Mutex::new(Database::new(&site.schema, &entries, self.charset)));
    }

    /// Replaces the field list and the database, for connections that open afterwards.
    pub(crate) fn reinstall(&self, qi: &Qi) {
        self.shared.lock().unwrap().site = Site::new(qi, self.charset);
    }

    /// Ends each connection with the command that brings its count to `commands` or beyond.
    pub(crate) fn limit_cpu(&self, commands: usize, form: CpuLimit) {
        self.shared.lock().unwrap().cpu_limit = Some((commands, form));
    }

    pub(crate) fn lift_cpu_limit(&self) {
        self.shared.lock().unwrap().cpu_limit = None;
    }

    /// While the server is shut off, it answers a new connection or any command with 555 and closes.
    pub(crate) fn set_shut_off(&self, is_shut_off: bool) {
        self.shared.lock().unwrap().is_shut_off = is_shut_off;
    }

    /// Turning the server read-only also closes its open connections.
    pub(crate) fn set_read_only(&self, is_read_only: bool) {
        self.shared.lock().unwrap().site.is_read_only = is_read_only;
        if is_read_only {
            self.double.close_connections();
        }
    }

    /// Turns the server read-only and leaves its connections open. Each of them is told so in a
    /// `100:` line before its next reply.
    pub(crate) fn announce_read_only(&self) {
        self.shared.lock().unwrap().site.is_read_only = true;
    }

    /// Sets the lines that `status` sends first. An empty text removes them.
    pub(crate) fn set_message_of_the_day(&self, text: &str) {
        self.shared.lock().unwrap().site.message_of_the_day = self.charset.encode(text);
    }
}

fn serve_connection(
    conn: &mut ServerConn,
    shared: &Mutex<Shared>,
    charset: Charset,
) -> io::Result<()> {
    if shared.lock().unwrap().is_shut_off {
        return conn.send(SHUT_OFF);
    }
    let mut process = Process::new();
    let mut commands = 0;
    let mut was_read_only = shared.lock().unwrap().site.is_read_only;
    loop {
        let (request, command) = read_command(conn)?;
        commands += 1;
        let (reply, cpu_limit) = {
            let shared = shared.lock().unwrap();
            if shared.is_shut_off {
                return conn.send(SHUT_OFF);
            }
            let mut reply = process.run(&shared.site, &command);
            if shared.site.is_read_only && !was_read_only {
                reply.text.insert_str(0, NOW_READ_ONLY);
            }
            was_read_only = shared.site.is_read_only;
            (reply, shared.cpu_limit)
        };
        let is_search = ["query", "ph", "change", "add", "delete"].contains(&&*command.keyword);
        let mut send_reply = |bytes: &[u8]| {
            if is_search { conn.answer(&charset.decode(&request), bytes) } else { conn.send(bytes) }
        };
        let bytes = latin1(&reply.text);
        match cpu_limit {
            _ if reply.is_last => return send_reply(&bytes),
            Some((limit, form)) if commands >= limit => {
                let (first, second) = form.last_writes(&bytes);
                send_reply(&first)?;
                return conn.send(second);
            }
            _ => send_reply(&bytes)?,
        }
    }
}

/// Reads lines until they make a command, and returns their text too. Empty lines get no reply.
fn read_command(conn: &mut ServerConn) -> io::Result<(String, Command)> {
    let mut text = String::new();
    loop {
        text += &conn.line()?;
        text.push('\n');
        match lexer::parse(&text) {
            Some(command) if command.keyword.is_empty() => text.clear(),
            Some(command) => return Ok((text.trim_end_matches('\n').into(), command)),
            None => {}
        }
    }
}
