//! Logins, and what each client may see and change. Every client counts as a trusted local host.

use super::database::{is_person, value};
use super::lexer::{Argument, Command};
use super::process::{Process, Site};
use super::schema::Field;
use crate::support::Entry;
use crate::support::glob::words;

/// The login challenge. It has quotes, a backslash, a trailing blank and a non-ASCII byte, all of
/// which must survive the gateway.
pub(crate) const CHALLENGE: &str = "4]&\"X5\\V:<é= ";

/// Returns what the double accepts as the challenge encrypted with this password. It is also the
/// form in which `change ... make` takes a new password.
pub(crate) fn encrypted(password: &str) -> String {
    format!("\"{password}\\ =")
}

/// Reverses [`encrypted`]. As with a real cipher, any other text comes out as nonsense.
pub(super) fn decrypted(text: &str) -> String {
    match text.strip_prefix('"').and_then(|rest| rest.strip_suffix("\\ =")) {
        Some(password) => password.to_owned(),
        None => text.chars().rev().chain(['#']).collect(),
    }
}

/// Who is logged in. A hero is an entry with a `hero` field, or the one whose alias is `hero`.
#[derive(Default)]
pub(super) struct Account {
    pub alias: Option<String>,
    pub is_hero: bool,
}

impl Account {
    fn of(entry: &Entry) -> Self {
        let alias = value(entry, "alias");
        let is_hero = alias == "hero" || !value(entry, "hero").is_empty();
        Self { alias: Some(alias.into()), is_hero }
    }

    fn is(&self, alias: &str) -> bool {
        self.alias.as_ref().is_some_and(|current| current.eq_ignore_ascii_case(alias))
    }

    pub(super) fn owns(&self, entry: &Entry) -> bool {
        self.is(value(entry, "alias"))
    }

    /// Returns whether this is a hero, the entry's owner, or one of the owner's proxies.
    pub(super) fn manages(&self, entry: &Entry) -> bool {
        self.is_hero
            || self.owns(entry)
            || words(value(entry, "proxy")).iter().any(|proxy| self.is(proxy))
    }

    pub(super) fn can_see(&self, entry: &Entry, field: &Field) -> bool {
        let is_suppressed = !value(entry, "suppress").is_empty() && !field.has("ForcePub");
        self.manages(entry) || (!is_suppressed && (field.has("Public") || field.has("LocalPub")))
    }

    /// Returns whether the manager of an entry may change this field of it.
    pub(super) fn can_change(&self, entry: &Entry, field: &Field) -> bool {
        let is_open = field.has("Change") || (field.has("NoPeople") && !is_person(entry));
        field.name != "hero" && (self.is_hero || is_open)
    }
}

impl Process {
    pub(super) fn login(&mut self, command: &Command) -> String {
        match &command.arguments[..] {
            [] => "599:login:no name given.".into(),
            // This stands for a server that logs a client in by its address alone.
            [Argument::Value(alias)] if alias == "trusted" => "200:trusted:Hi how are you?".into(),
            [Argument::Value(alias)] => {
                self.account = Account::default();
                self.claimed_alias = Some(alias.clone());
                format!("301:{CHALLENGE}")
            }
            [Argument::Value(_), ..] => "599:login:extra arguments.".into(),
            _ => "599:login:argument invalid.".into(),
        }
    }

    /// Answers `answer`, `clear` or `email`, each of which completes a login.
    pub(super) fn prove(&mut self, site: &Site, command: &Command) -> String {
        let keyword = command.keyword.as_str();
        let Some(alias) = self.claimed_alias.take() else {
            return format!("599:{keyword}:there is no outstanding login.");
        };
        let proof = match command.arguments.first() {
            Some(Argument::Value(proof)) => proof,
            Some(_) => return format!("599:{keyword}:invalid argument type."),
            None if command.rest.is_empty() => return format!("599:{keyword}:no argument given."),
            None => &command.rest,
        };
        let is_proven = |password: &String| match keyword {
            "email" => true,
            "clear" => proof == password,
            _ => *proof == encrypted(password),
        };
        let entry = self.files(site).database.lock().unwrap().with_alias(&alias).cloned();
        match entry {
            Some(entry) if entry.get("password").is_some_and(is_proven) => {
                self.account = Account::of(&entry);
                format!("200:{alias}:Hi how are you?")
            }
            _ => "500:Login failed.".into(),
        }
    }

    pub(super) fn logout(&mut self, command: &Command) -> &'static str {
        if !command.arguments.is_empty() {
            return "599:argument given on logout command.";
        }
        match std::mem::take(&mut self.account).alias {
            Some(_) => "200:Ok.",
            None => "500:Not logged in.",
        }
    }
}

/// Answers `xlogin`, which qi has only for Kerberos and the like.
pub(super) fn extended_login(command: &Command) -> String {
    match command.rest.split_whitespace().collect::<Vec<_>>()[..] {
        [] => "599:xlogin: No authentication method selected.".into(),
        [_] => "599:xlogin: No login alias specified.".into(),
        [method, _] => {
            let method: u32 = method.parse().unwrap_or(0);
            format!("529:xlogin:Authentication method {method} unavailable.")
        }
        _ => "599:xlogin: Too many arguments.".into(),
    }
}
