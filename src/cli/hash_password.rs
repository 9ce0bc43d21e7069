//! `nomengate hash-password`: prints the hash of a password, for an account of a broker or of an LDAP listener.

use std::io::{self, IsTerminal, Read, Write};
use std::process::ExitCode;

use super::CliResult;
use crate::config::Secret;

/// Why a password is not hashed.
#[derive(Debug, thiserror::Error)]
enum PasswordError {
    /// It was typed differently the second time.
    #[error("the passwords differ")]
    Mismatch,
    /// No client could log in with it.
    #[error(
        "SMQP cannot carry a password that is empty, has a control character, \
        or starts or ends with a blank"
    )]
    Unsendable,
}

/// Prompts for the password twice on a terminal, and otherwise reads it from standard input.
pub(crate) fn hash_password() -> CliResult {
    let mut typed = String::new();
    if io::stdin().is_terminal() {
        typed = rpassword::prompt_password("Password: ")?;
        if rpassword::prompt_password("Again: ")? != typed {
            return Err(PasswordError::Mismatch.into());
        }
    } else {
        io::stdin().take(4096).read_to_string(&mut typed)?;
    }
    let password = Secret::new(&typed);
    let password = password.expose();
    if password.is_empty() || password.trim() != password || password.contains(char::is_control) {
        return Err(PasswordError::Unsendable.into());
    }
    writeln!(io::stdout(), "{}", crate::password::hash_password(password)?)?;
    Ok(ExitCode::SUCCESS)
}
