//! Logins and writes on a listener that stands in for an upstream.
//!
//! A client that is logged in there has its writes passed on with no field translated or refused.
//! An anonymous client's never reach the server, which might trust the gateway's address.

use bytes::Bytes;

use super::ClientRequest;
use crate::frontend::ccso::CcsoSession;
use crate::frontend::ccso::account::AuthState;
use crate::ir::WriteReply;
use crate::wire::ccso::{Command, coded_lines, last_code};

impl CcsoSession<'_> {
    pub(super) async fn relay_account(&mut self, request: &ClientRequest<'_>) {
        if self.client.is_line_unterminated() {
            return self.reply().status(599, "The line has no ending; nothing was done.");
        }
        let keyword = request.keyword.as_str();
        if let Some((code, text)) = self.local_error(request) {
            if matches!(self.auth, AuthState::Challenged(_)) {
                self.auth = AuthState::Anonymous;
            }
            return self.reply().status(code, &text);
        }
        if matches!(keyword, "add" | "change" | "delete")
            && self.login_at(request.presented).is_some()
        {
            if self.check_rate(request.snapshot)
                && let Err(reply) = self.relay_write(request).await
            {
                self.reply().upstream_reply(&reply);
            }
            return;
        }
        if matches!(keyword, "login" | "xlogin") {
            self.server_options.is_sent = false;
        }
        // Logins, and writes at another upstream, are the same on every CCSO listener.
        let command = request.command.decode(self.charset);
        let secret = match keyword {
            "answer" | "clear" => request.raw.slice_ref(Command::after_keyword(&request.raw)),
            _ => Bytes::new(),
        };
        let reply = self.handle_account(request.snapshot, request.relation, &command, secret).await;
        self.reply().upstream_reply(&reply);
    }

    /// Returns qi's reply to a command that is refused in the client's present state.
    fn local_error(&self, request: &ClientRequest<'_>) -> Option<(i32, String)> {
        let keyword = request.keyword.as_str();
        let arguments = request.command.arguments.as_slice();
        let is_challenged = matches!(self.auth, AuthState::Challenged(_));
        let is_logged_in = matches!(self.auth, AuthState::LoggedIn(_));
        let syntax_error = |reason: &str| (599, format!("{keyword}:{reason}"));
        Some(match (keyword, arguments) {
            ("login", []) => syntax_error("no name given."),
            ("login", [alias, ..]) if alias.as_word().is_none() => {
                syntax_error("argument invalid.")
            }
            ("login", [_, _, ..]) => syntax_error("extra arguments."),
            ("klogin", _) => (529, "klogin:Authentication method unavailable.".to_owned()),
            ("answer" | "clear" | "email", _) if !is_challenged => {
                syntax_error("there is no outstanding login.")
            }
            // The address that the server would judge by is the gateway's.
            ("email", _) => (525, "You can't login that way.".to_owned()),
            ("logout", [_, ..]) => (599, "argument given on logout command.".to_owned()),
            ("logout", []) if !is_logged_in => (500, "Not logged in.".to_owned()),
            ("delete", _) if !is_logged_in && !request.snapshot.config.read_only => {
                (506, "Must be logged in to delete.".to_owned())
            }
            _ => return None,
        })
    }

    /// Sets the client's options on its own connection, if it has one and they have changed.
    pub(super) async fn send_server_options(
        &mut self,
        request: &ClientRequest<'_>,
    ) -> Result<(), WriteReply> {
        let (Some(login), Some(line)) =
            (self.login_at(request.presented), self.server_options.unsent_line())
        else {
            return Ok(());
        };
        let reply = login.session.relay_option(line).await?;
        // A safeguard such as `addonly` that the server refuses must stop the write.
        if let Some((code, text)) = coded_lines(&reply).find(|(code, _)| code.abs() >= 300) {
            return Err(WriteReply::new(code.abs(), &String::from_utf8_lossy(text)));
        }
        self.server_options.is_sent = true;
        Ok(())
    }

    async fn relay_write(&mut self, request: &ClientRequest<'_>) -> Result<(), WriteReply> {
        if !request.transcoder.is_storable(&request.command) {
            return Err(WriteReply::new(
                512,
                "A value has a character that the server cannot store.",
            ));
        }
        self.send_server_options(request).await?;
        let Some(login) = self.login_at(request.presented) else { return Ok(()) };
        let result = login
            .session
            .relay_write(request.transcoder.to_server(&request.command).to_line())
            .await;
        let code = match &result {
            Ok(reply) => last_code(reply).map_or(0, i64::from),
            Err(reply) => reply.code().into(),
        };
        tracing::info!(client = %self.conn.peer, command = %request.keyword, code, "write");
        request.transcoder.to_client(&result?, self.client.output());
        Ok(())
    }
}
