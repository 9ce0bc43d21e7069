//! Serves a listener that presents itself as one of its upstreams (`present_as`).
//!
//! Commands are read as qi reads them and go to that upstream, whose replies go to the client. The
//! gateway itself answers only what would change the state of a pooled connection, in qi's words.
//! It keeps withheld fields from anonymous clients, and adds the records of other upstreams.

mod account;
mod answer;
mod describe;
mod options;
mod query;
mod transcode;

use std::sync::Arc;

use bytes::Bytes;
pub(super) use options::ServerOptions;
use tokio::time::Instant;
use transcode::Transcoder;

use super::CcsoSession;
use super::account::AuthState;
use crate::frontend::{CloseReason, ListenerSnapshot};
use crate::ir::{Fault, Relation};
use crate::router::{Login, Presented};
use crate::wire::ccso::{QiCommand, is_sendable};

/// qi's own buffers hold a request of this many bytes.
const MAX_REQUEST_BYTES: usize = 8192;
/// Some work on a reply grows with the square of this.
const MAX_ARGUMENTS: usize = 256;

/// This is one request, with everything that its handler needs besides the session.
struct ClientRequest<'a> {
    snapshot: &'a ListenerSnapshot,
    relation: &'a Arc<Relation>,
    presented: Presented<'a>,
    transcoder: Transcoder,
    /// This is the request as it arrived, without its last line ending.
    raw: Bytes,
    keyword: String,
    command: QiCommand,
}

impl CcsoSession<'_> {
    /// Serves the request that starts with `line`.
    pub(super) async fn serve_as_upstream(
        &mut self,
        snapshot: &ListenerSnapshot,
        relation: &Arc<Relation>,
        presented: Presented<'_>,
        line: Bytes,
    ) -> Result<(), CloseReason> {
        let keyword = self.charset.decode(QiCommand::keyword_of(&line)).into_owned();
        let handler = match keyword.as_str() {
            "" => return Ok(()),
            "quit" | "exit" | "stop" => return Err(CloseReason::Quit),
            "query" | "ph" => Handler::Query,
            "status" | "siteinfo" | "fields" | "help" => Handler::Describe,
            "set" => Handler::Set,
            "id" => Handler::Id,
            "klogin" => Handler::Account,
            keyword if super::account::COMMANDS.contains(&keyword) => Handler::Account,
            _ => {
                self.reject_keyword(&keyword);
                return Ok(());
            }
        };
        // A secret is not made of arguments, and may contain unbalanced quotes.
        let (raw, command) = match keyword.as_str() {
            "answer" | "clear" => {
                (line, QiCommand { keyword: keyword.clone().into(), arguments: Vec::new() })
            }
            _ => self.read_whole_request(line).await?,
        };
        // qi ignores a CR, so one that follows the keyword joins the next word to it.
        if command.keyword != keyword.as_bytes() {
            self.reject_keyword(&self.charset.decode(&command.keyword));
            return Ok(());
        }
        if raw.len() > MAX_REQUEST_BYTES || command.arguments.len() > MAX_ARGUMENTS {
            self.reply().status(599, "Syntax error: the request is too long.");
            return Ok(());
        }
        self.revalidate_login(snapshot, &keyword);
        let transcoder = Transcoder::new(self, snapshot, presented.relay.charset());
        if !transcoder.to_server(&command).texts().all(|text| is_sendable(text)) {
            self.reply().status(512, "A value has a character that the server cannot read.");
            return Ok(());
        }
        let request =
            ClientRequest { snapshot, relation, presented, transcoder, raw, keyword, command };
        // Earlier pipelined replies must not wait for the upstream.
        self.client.flush(self.conn).await?;
        match handler {
            Handler::Query => return self.relay_query(request).await,
            Handler::Describe => self.relay_description(&request).await,
            Handler::Set => self.set_server_options(&request).await,
            Handler::Account => Box::pin(self.relay_account(&request)).await,
            Handler::Id => self.identify(&request.command.decode(self.charset).arguments),
        }
        Ok(())
    }

    /// Reads further lines for as long as a quote is open or a line ends in a lone backslash.
    async fn read_whole_request(
        &mut self,
        mut raw: Bytes,
    ) -> Result<(Bytes, QiCommand), CloseReason> {
        let mut deadline = None;
        loop {
            if let Ok(command) = QiCommand::parse(&raw) {
                return Ok((raw, command));
            }
            if raw.len() > MAX_REQUEST_BYTES {
                return Err(CloseReason::TooLong(MAX_REQUEST_BYTES));
            }
            let deadline =
                *deadline.get_or_insert_with(|| Instant::now() + self.conn.read_timeout());
            let next = self.client.read_continuation_line(self.conn, deadline).await?;
            raw = [&raw[..], b"\n", &next].concat().into();
        }
    }

    /// Returns the client's login, if it is at the presented upstream.
    fn login_at(&self, presented: Presented<'_>) -> Option<&Login> {
        match &self.auth {
            AuthState::LoggedIn(login) if presented.is_upstream_of(login) => Some(login),
            _ => None,
        }
    }

    /// Tells the client to try later. Some clients cannot read a `-475` line, or a second colon,
    /// which they take for the end of an entry's number.
    fn write_unavailable(&mut self, fault: &Fault) {
        self.reply().line(475, &format!("{}; try later.", fault.message.replace(':', ".")));
    }
}

/// This names the group of commands that a request belongs to.
enum Handler {
    Query,
    Describe,
    Set,
    Id,
    Account,
}
