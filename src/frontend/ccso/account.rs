//! Logins and writes (RFC 2378 §3.6 to §3.10).
//!
//! The gateway checks no password itself. It relays each step of a login to the upstream that has
//! the account, and sends later writes over the same connection.

use std::sync::Arc;

use bytes::Bytes;

use super::CcsoSession;
use super::fields::{self, UnknownFieldError};
use crate::frontend::ListenerSnapshot;
use crate::ir::{
    LoginStep, Protocol, Relation, Selector, Write, WriteField, WriteKind, WriteReply,
};
use crate::router::Login;
use crate::wire::Charset;
use crate::wire::ccso::{Argument, Command};

/// The bits of the login methods (RFC 2378 §3.2) that trust the caller's address. They are refused,
/// because the upstream would see the gateway's address.
const ADDRESS_BASED_METHODS: u32 = 1 | 64;

/// The commands that this module handles.
pub(crate) const COMMANDS: [&str; 9] =
    ["login", "xlogin", "answer", "clear", "email", "logout", "add", "change", "delete"];

/// How far a client has come in logging in.
#[derive(Default)]
pub(crate) enum AuthState {
    #[default]
    Anonymous,
    /// The upstream has sent a challenge, and waits for `answer` or `clear`.
    Challenged(Login),
    LoggedIn(Login),
}

fn address_login_refused() -> WriteReply {
    WriteReply::new(529, "Logging in by address is not available through a gateway.")
}

impl CcsoSession<'_> {
    /// Runs before each command. It ends a login that is no longer valid under this snapshot, or
    /// whose challenge the command leaves unanswered.
    pub(super) fn revalidate_login(&mut self, snapshot: &ListenerSnapshot, keyword: &str) {
        let is_valid =
            |login: &Login| login.is_valid_in(&snapshot.router) && !snapshot.config.read_only;
        match &self.auth {
            AuthState::Anonymous => {}
            AuthState::Challenged(_) if !["answer", "clear", "email"].contains(&keyword) => {
                self.auth = AuthState::Anonymous;
                let expected = match snapshot.config.present_as {
                    Some(_) => "answer, clear, or email",
                    None => "answer or clear",
                };
                self.reply().status(-523, &format!("Expecting {expected}; login discarded."));
            }
            AuthState::Challenged(login) | AuthState::LoggedIn(login) if !is_valid(login) => {
                self.auth = AuthState::Anonymous;
                self.reply().status(-506, "Your login has ended; log in again.");
            }
            _ => {}
        }
    }

    /// Handles one of [`COMMANDS`]. `raw_arguments` is the line after its keyword, as it arrived.
    pub(super) async fn handle_account(
        &mut self,
        snapshot: &ListenerSnapshot,
        relation: &Arc<Relation>,
        command: &Command<'_>,
        raw_arguments: Bytes,
    ) -> WriteReply {
        let keyword = command.keyword.as_ref();
        if keyword == "logout" {
            self.auth = AuthState::Anonymous;
            return WriteReply::new(200, "Ok.");
        }
        if snapshot.config.read_only {
            return WriteReply::new(517, "Operation failed because the database is read-only.");
        }
        if let Err(error) = self.conn.check_rate(snapshot) {
            return WriteReply::new(400, &format!("{error}."));
        }
        let values: Vec<&str> = command.arguments.iter().map(|argument| &*argument.value).collect();
        match (keyword, values.as_slice()) {
            ("login", [account]) => self.begin_login(snapshot, relation, account, None).await,
            ("xlogin", [method, account]) if let Ok(method) = method.parse() => {
                self.begin_login(snapshot, relation, account, Some(method)).await
            }
            ("login" | "xlogin", _) => WriteReply::new(
                599,
                "Syntax error: give an alias, after a method's number for xlogin.",
            ),
            ("email", _) => {
                self.auth = AuthState::Anonymous;
                address_login_refused()
            }
            _ if raw_arguments.iter().any(|byte| byte.is_ascii_control() && *byte != b'\t') => {
                WriteReply::new(599, "Syntax error: a control character.")
            }
            ("answer", _) => self.continue_login(LoginStep::ChallengeResponse(raw_arguments)).await,
            ("clear", _) => self.continue_login(LoginStep::Password(raw_arguments)).await,
            _ => self.handle_write(relation, command).await,
        }
    }

    async fn begin_login(
        &mut self,
        snapshot: &ListenerSnapshot,
        relation: &Arc<Relation>,
        account: &str,
        method: Option<u32>,
    ) -> WriteReply {
        self.auth = AuthState::Anonymous;
        if method.is_some_and(|method| method & ADDRESS_BASED_METHODS != 0) {
            return address_login_refused();
        }
        if account.contains(char::is_control) {
            return WriteReply::new(599, "Syntax error: a control character.");
        }
        let router = &snapshot.router;
        let client = self.conn.client_info(snapshot);
        let login = match router.open_login(relation, account, Protocol::Ccso, client).await {
            Ok(login) => login,
            Err(reply) => return reply,
        };
        let step = LoginStep::Begin { account: account.to_owned(), method };
        let reply = login.session.login(&step).await;
        match reply.code() {
            // A server that accepts a login without a challenge must have trusted the address.
            200..=299 => return address_login_refused(),
            300..=399 => self.auth = AuthState::Challenged(login),
            _ => {}
        }
        reply
    }

    /// Relays the client's response to a challenge.
    async fn continue_login(&mut self, step: LoginStep) -> WriteReply {
        let login = match std::mem::take(&mut self.auth) {
            AuthState::Challenged(login) => login,
            auth => {
                self.auth = auth;
                return WriteReply::new(500, "No login is in progress.");
            }
        };
        let reply = login.session.login(&step).await;
        match reply.code() {
            200..=299 => self.auth = AuthState::LoggedIn(login),
            300..=399 => self.auth = AuthState::Challenged(login),
            _ => {}
        }
        reply
    }

    /// Sends `add`, `change` or `delete` to the upstream where the client is logged in.
    async fn handle_write(&mut self, relation: &Relation, command: &Command<'_>) -> WriteReply {
        let AuthState::LoggedIn(login) = &self.auth else {
            return WriteReply::new(506, "You must be logged in to use this command.");
        };
        let write = match self.translate_write(relation, command) {
            Ok(write) => write,
            Err(error) => return WriteReply::new(error.code(), &error.to_string()),
        };
        let reply = login.session.write(&write).await;
        tracing::info!(
            client = %self.conn.peer,
            command = %command.keyword,
            code = reply.code(),
            "write"
        );
        reply
    }

    fn translate_write(
        &self,
        relation: &Relation,
        command: &Command<'_>,
    ) -> Result<Write, WriteSyntaxError> {
        let (kind, terms, assignments) = split_write(command);
        if (assignments.is_empty() && kind != WriteKind::Delete)
            || assignments.iter().any(|assignment| assignment.field.is_none())
        {
            return Err(WriteSyntaxError::MissingAssignment);
        }
        let mut selection = Vec::new();
        for term in terms {
            selection.push(Selector {
                attribute: fields::attribute_of(relation, term)?,
                value: term.value.to_string(),
                quoted: term.quoted,
            });
        }
        let mut values = Vec::new();
        for assignment in assignments {
            let field = match assignment.field.as_deref() {
                Some(name) if name.eq_ignore_ascii_case("password") => WriteField::Password,
                _ => WriteField::Attribute(fields::attribute_of(relation, assignment)?),
            };
            values.push((field, assignment.value.to_string()));
        }
        Ok(Write {
            kind,
            selection,
            values,
            limit: self.options.limit,
            add_only: self.options.add_only,
            latin1: self.charset == Charset::Latin1,
        })
    }
}

/// Why the arguments of a write are rejected before it is sent.
#[derive(Debug, thiserror::Error)]
enum WriteSyntaxError {
    /// There is no value to write, or one of them names no field.
    #[error("Syntax error: give field=value for each field to write.")]
    MissingAssignment,
    /// A term or an assignment names a field that the relation does not have.
    #[error(transparent)]
    UnknownField(#[from] UnknownFieldError),
}

impl WriteSyntaxError {
    fn code(&self) -> i32 {
        match self {
            Self::MissingAssignment => 599,
            Self::UnknownField(_) => 507,
        }
    }
}

/// Returns the kind of a write, the terms that select its entries, and its assignments.
fn split_write<'a>(
    command: &'a Command<'_>,
) -> (WriteKind, &'a [Argument<'a>], &'a [Argument<'a>]) {
    let arguments = command.arguments.as_slice();
    let divider = arguments
        .iter()
        .position(|argument| argument.is_keyword("make") || argument.is_keyword("force"));
    match (command.keyword.as_ref(), divider) {
        ("add", _) => (WriteKind::Add, &[], arguments),
        ("delete", _) => (WriteKind::Delete, arguments, &[]),
        (_, Some(index)) => {
            let is_forced = arguments[index].is_keyword("force");
            let kind = if is_forced { WriteKind::Force } else { WriteKind::Change };
            (kind, &arguments[..index], &arguments[index + 1..])
        }
        (_, None) => (WriteKind::Change, arguments, &[]),
    }
}
