//! Passwords, which come from a file or the environment and never from the configuration itself.

use std::fmt;
use std::path::PathBuf;

use super::reader::Table;

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Secret {
    value: String,
    pub file: Option<PathBuf>,
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

impl Secret {
    pub(crate) fn new(text: &str) -> Self {
        Self {
            value: text.trim_start_matches('\u{feff}').lines().next().unwrap_or("").to_owned(),
            file: None,
        }
    }

    pub(crate) fn expose(&self) -> &str {
        &self.value
    }

    /// From `password_file` or `password_env`. After a problem, it is empty.
    pub(super) fn read(table: &mut Table<'_>) -> Option<Self> {
        let (item, file, text) = match (table.get("password_file"), table.get("password_env")) {
            (Some(item), _) => (
                item,
                item.path(),
                std::fs::read_to_string(item.path()?).map_err(|error| error.to_string()),
            ),
            (_, Some(item)) => {
                (item, None, std::env::var(item.text()?).map_err(|error| error.to_string()))
            }
            _ => return None,
        };
        let secret = Self { file, ..Self::new(text.as_deref().unwrap_or("")) };
        if secret.value.is_empty() {
            let why = text.err().unwrap_or_else(|| "it is empty".to_owned());
            item.report(
                format!("cannot read the password: {why}"),
                "it is the first line of the file or the variable",
            );
        }
        Some(secret)
    }
}
