//! `nomengate hash-password`

use std::io::{self, IsTerminal, Read, Write};
use std::process::ExitCode;

use super::Outcome;
use crate::config::Secret;

pub(crate) fn hash_password() -> Outcome {
    let mut typed = String::new();
    if io::stdin().is_terminal() {
        typed = rpassword::prompt_password("Password: ")?;
        if rpassword::prompt_password("Again: ")? != typed {
            return Err("the passwords differ".into());
        }
    } else {
        io::stdin().take(4096).read_to_string(&mut typed)?;
    }
    let password = Secret::new(&typed);
    let password = password.expose();
    if password.is_empty() || password.trim() != password || password.contains(char::is_control) {
        return Err("SMQP cannot carry a password that is empty, has a control character, \
            or starts or ends with a blank"
            .into());
    }
    writeln!(io::stdout(), "{}", crate::broker::hash_password(password)?)?;
    Ok(ExitCode::SUCCESS)
}
