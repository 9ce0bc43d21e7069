//! Passwords, which come from a file or the environment and never from the configuration itself.

use std::env::{self, VarError};
use std::path::PathBuf;
use std::{fmt, fs, io};

use super::reader::{Item, Table};

/// A password. Its `Debug` output hides the value, so that it cannot reach a log by accident.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Secret {
    value: String,
    /// The file that it came from, which is watched for changes.
    pub file: Option<PathBuf>,
}

/// An account and its password, with which the gateway logs in to another server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Credentials {
    pub account: String,
    pub password: Secret,
}

/// Why a configured password could not be read.
#[derive(Debug, thiserror::Error)]
enum PasswordError {
    /// The file that `password_file` names cannot be read as text.
    #[error(transparent)]
    File(#[from] io::Error),
    /// The variable that `password_env` names is not set, or is not UTF-8.
    #[error(transparent)]
    Variable(#[from] VarError),
    /// The first line is empty.
    #[error("it is empty")]
    Empty,
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

impl Secret {
    /// Takes the first line of `text`, without any byte order mark.
    pub(crate) fn new(text: &str) -> Self {
        let first_line = text.trim_start_matches('\u{feff}').lines().next().unwrap_or("");
        Self { value: first_line.to_owned(), file: None }
    }

    /// Returns the password in the clear.
    pub(crate) fn expose(&self) -> &str {
        &self.value
    }

    /// Reads the password that `password_file` or `password_env` names, if the table has either.
    ///
    /// A password that cannot be read is reported and comes back empty, so that the caller does
    /// not also report it as missing.
    pub(super) fn read(table: &mut Table<'_>) -> Option<Self> {
        let file_item = table.get("password_file");
        let variable_item = table.get("password_env");
        if let Some(item) = file_item {
            if let Some(variable_item) = variable_item {
                variable_item.warn_ignored("the password comes from `password_file`");
            }
            let path = item.path()?;
            let text = fs::read_to_string(&path).map_err(PasswordError::from);
            return Some(Self { file: Some(path), ..Self::new_or_report(text, &item) });
        }
        let item = variable_item?;
        let text = env::var(item.text()?).map_err(PasswordError::from);
        Some(Self::new_or_report(text, &item))
    }

    fn new_or_report(text: Result<String, PasswordError>, item: &Item<'_>) -> Self {
        let error = match text.map(|text| Self::new(&text)) {
            Ok(secret) if !secret.value.is_empty() => return secret,
            Ok(_) => PasswordError::Empty,
            Err(error) => error,
        };
        item.report(
            format!("cannot read the password: {error}"),
            "it is the first line of the file or the variable",
        );
        Self::new("")
    }
}

/// Reads the account that `key` names, and its password. It is an error to give only one of them.
pub(super) fn read_credentials(table: &mut Table<'_>, key: &'static str) -> Option<Credentials> {
    let account = table.text(key);
    let password = Secret::read(table);
    if account.is_some() != password.is_some() {
        table.report(
            format!("`{key}` and a password go together"),
            format!("give `{key}`, and `password_file` or `password_env`"),
        );
    }
    Some(Credentials { account: account?, password: password? })
}
