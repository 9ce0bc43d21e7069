//! Logins and writes (RFC 2378 §3.6 to §3.10).

use std::sync::Arc;

use bytes::Bytes;

use super::{Conversation, fields};
use crate::frontend::Service;
use crate::ir::{LoginStep, Protocol, Relation, Selector, Verdict, Write, WriteKind, Written};
use crate::router::Login;
use crate::wire::Charset;
use crate::wire::ccso::{Argument, Command};

/// The methods of RFC 2378 §3.2 that go by the caller's address, which would be the gateway's.
const BY_ADDRESS: u32 = 1 | 64;

pub(crate) const COMMANDS: [&str; 9] =
    ["login", "xlogin", "answer", "clear", "email", "logout", "add", "change", "delete"];

#[derive(Default)]
pub(crate) enum Standing {
    #[default]
    Anonymous,
    Challenged(Login),
    LoggedIn(Login),
}

fn unavailable_method() -> Verdict {
    Verdict::new(529, "Logging in by address is not available through a gateway.")
}

impl Conversation<'_> {
    /// Ends a login that cannot go on, before a command is carried out.
    pub(super) fn review_standing(&mut self, service: &Service, keyword: &str) {
        let is_good =
            |login: &Login| login.is_good_in(&service.directory) && !service.settings.read_only;
        match &self.standing {
            Standing::Anonymous => {}
            Standing::Challenged(_) if !["answer", "clear", "email"].contains(&keyword) => {
                self.standing = Standing::Anonymous;
                self.reply().status(-523, "Expecting answer or clear; login discarded.");
            }
            Standing::Challenged(login) | Standing::LoggedIn(login) if !is_good(login) => {
                self.standing = Standing::Anonymous;
                self.reply().status(-506, "Your login has ended; log in again.");
            }
            _ => {}
        }
    }

    /// `rest` is the line after its keyword, as it came.
    pub(super) async fn account_command(
        &mut self,
        service: &Service,
        relation: &Arc<Relation>,
        command: &Command<'_>,
        rest: Bytes,
    ) -> Verdict {
        let keyword = command.keyword.as_ref();
        if keyword == "logout" {
            self.standing = Standing::Anonymous;
            return Verdict::new(200, "Ok.");
        }
        if service.settings.read_only {
            return Verdict::new(517, "Operation failed because the database is read-only.");
        }
        if let Err(over_rate) = self.session.charge(service) {
            return Verdict::new(400, &format!("{over_rate}."));
        }
        let values: Vec<&str> = command.arguments.iter().map(|argument| &*argument.value).collect();
        match (keyword, values.as_slice()) {
            ("login", [account]) => self.begin_login(service, relation, account, None).await,
            ("xlogin", [method, account]) if let Ok(method) = method.parse() => {
                self.begin_login(service, relation, account, Some(method)).await
            }
            ("login" | "xlogin", _) => Verdict::new(
                599,
                "Syntax error: give an alias, after a method's number for xlogin.",
            ),
            ("email", _) => {
                self.standing = Standing::Anonymous;
                unavailable_method()
            }
            _ if rest.iter().any(|byte| byte.is_ascii_control() && *byte != b'\t') => {
                Verdict::new(599, "Syntax error: a control character.")
            }
            ("answer", _) => self.continue_login(LoginStep::Answer(rest)).await,
            ("clear", _) => self.continue_login(LoginStep::Password(rest)).await,
            _ => self.write(relation, command).await.unwrap_or_else(|refusal| refusal),
        }
    }

    async fn begin_login(
        &mut self,
        service: &Service,
        relation: &Arc<Relation>,
        account: &str,
        method: Option<u32>,
    ) -> Verdict {
        self.standing = Standing::Anonymous;
        if method.is_some_and(|method| method & BY_ADDRESS != 0) {
            return unavailable_method();
        }
        if account.contains(char::is_control) {
            return Verdict::new(599, "Syntax error: a control character.");
        }
        let login = match service
            .directory
            .open_login(relation, account, Protocol::Ccso, self.session.client(service))
            .await
        {
            Ok(login) => login,
            Err(refusal) => return refusal,
        };
        let verdict =
            login.account.login(&LoginStep::Begin { account: account.to_owned(), method }).await;
        match verdict.code() {
            // Without a challenge, the server can only have gone by the address.
            200..=299 => return unavailable_method(),
            300..=399 => self.standing = Standing::Challenged(login),
            _ => {}
        }
        verdict
    }

    async fn continue_login(&mut self, step: LoginStep) -> Verdict {
        let login = match std::mem::take(&mut self.standing) {
            Standing::Challenged(login) => login,
            other => {
                self.standing = other;
                return Verdict::new(500, "No login is in progress.");
            }
        };
        let verdict = login.account.login(&step).await;
        match verdict.code() {
            200..=299 => self.standing = Standing::LoggedIn(login),
            300..=399 => self.standing = Standing::Challenged(login),
            _ => {}
        }
        verdict
    }

    async fn write(
        &mut self,
        relation: &Relation,
        command: &Command<'_>,
    ) -> Result<Verdict, Verdict> {
        let Standing::LoggedIn(login) = &self.standing else {
            return Err(Verdict::new(506, "You must be logged in to use this command."));
        };
        let arguments = command.arguments.as_slice();
        let divider =
            arguments.iter().position(|own| own.is_keyword("make") || own.is_keyword("force"));
        let (kind, selection, values) = match (command.keyword.as_ref(), divider) {
            ("add", _) => (WriteKind::Add, &[][..], arguments),
            ("delete", _) => (WriteKind::Delete, arguments, &[][..]),
            (_, Some(at)) if arguments[at].is_keyword("force") => {
                (WriteKind::Force, &arguments[..at], &arguments[at + 1..])
            }
            (_, Some(at)) => (WriteKind::Change, &arguments[..at], &arguments[at + 1..]),
            (_, None) => (WriteKind::Change, arguments, &[][..]),
        };
        if (values.is_empty() && kind != WriteKind::Delete)
            || values.iter().any(|own| own.field.is_none())
        {
            return Err(Verdict::new(
                599,
                "Syntax error: give field=value for each field to write.",
            ));
        }
        let attribute = |argument: &Argument| match &argument.field {
            None => Ok(relation.common_name),
            Some(field) => fields::find(relation, field)
                .map(|(_, own)| own)
                .ok_or_else(|| Verdict::new(507, &fields::unknown(field))),
        };
        let selector = |own: &Argument| {
            Ok(Selector {
                attribute: attribute(own)?,
                value: own.value.to_string(),
                quoted: own.quoted,
            })
        };
        let assignment = |own: &Argument| match own.field.as_deref() {
            Some(field) if field.eq_ignore_ascii_case("password") => {
                Ok((Written::Password, own.value.to_string()))
            }
            _ => Ok((Written::Attribute(attribute(own)?), own.value.to_string())),
        };
        let write = Write {
            kind,
            selection: selection.iter().map(selector).collect::<Result<_, Verdict>>()?,
            values: values.iter().map(assignment).collect::<Result<_, Verdict>>()?,
            limit: self.options.limit,
            add_only: self.options.add_only,
            latin1: self.charset == Charset::Latin1,
        };
        let verdict = login.account.write(&write).await;
        tracing::info!(
            client = %self.session.peer,
            command = %command.keyword,
            code = verdict.code(),
            "write"
        );
        Ok(verdict)
    }
}
