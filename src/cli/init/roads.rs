//! Checks that a ROADS server shows and searches the fields that its outline names.

use std::io::Write;

use toml::Value;

use crate::backend::whois::RoadsSurvey;
use crate::cli::CliResult;
use crate::cli::terminal;

/// The server shows its records with no fields, as it does with the stock settings for USER.
#[derive(Debug, thiserror::Error)]
#[error(
    "{location}: the server shows no field of the template {template}, so nobody could be found\n  \
     hint: list the fields under that template in its config/search-restrict"
)]
struct NoFieldsError {
    location: String,
    template: String,
}

/// Warns of the fields that may be hidden, and returns the keys that the upstream needs.
pub(super) fn review(survey: &RoadsSurvey, location: &str, template: &str) -> CliResult<String> {
    let RoadsSurvey { sample_size, shown, unseen, unindexed } = survey;
    if *sample_size == 0 {
        writeln!(
            terminal::stderr(),
            "warning: {location}: the template {template} has no records"
        )?;
        return Ok(String::new());
    }
    if shown.is_empty() {
        let (location, template) = (location.to_owned(), template.to_owned());
        return Err(NoFieldsError { location, template }.into());
    }
    if !unseen.is_empty() {
        writeln!(
            terminal::stderr(),
            "warning: {location}: none of {sample_size} records shows {}\n  \
             hint: if some have these fields, list them in the server's config/search-restrict",
            unseen.join(", ")
        )?;
    }
    if unindexed.is_empty() {
        return Ok(String::new());
    }
    Ok(format!("unindexed_fields = {}\n", Value::from(unindexed.clone())))
}
