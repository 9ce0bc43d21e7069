//! The options of a search, which its constraints set.
//!
//! A constraint that cannot be applied does not fail the search. It is ignored, with a warning.

use std::collections::BTreeSet;

use super::input_encoding;
use super::names::folded;
use crate::ir::Via;
use crate::wire::whois::{Constraint, ReplyWriter};
use crate::wire::{VIA_NAME, parse_via};

/// The values of the `format` constraint. The first is the default.
pub(super) const FORMATS: [&str; 5] = ["full", "abridged", "handle", "summary", "server-to-ask"];
/// The values of the `search` constraint. The first is the default.
pub(super) const METHODS: [&str; 3] = ["exact", "lstring", "substring"];

/// How a search matches, and what it returns.
#[derive(Clone)]
pub(super) struct SearchOptions {
    pub method: &'static str,
    pub format: &'static str,
    pub max_hits: usize,
    /// With this many records or more, a summary is sent in their place.
    pub max_full: usize,
    include: Vec<String>,
    ignore: Vec<String>,
    pub via: Via,
}

/// Where a constraint is written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scope {
    /// It follows the whole search.
    Global,
    /// It follows one term, where only `search` and `case` are allowed.
    Term,
}

/// Why a constraint is ignored. Warnings are sent in the order of these variants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
enum ConstraintError {
    /// The constraint's name is unknown.
    #[error("Requested constraint not supported")]
    Unsupported,
    /// The constraint cannot be applied with that value, or in that place.
    #[error("Requested constraint not fulfilled")]
    Unfulfilled,
}

/// The names of the constraints that a search has ignored, each with the reason.
#[derive(Default)]
pub(super) struct Warnings(BTreeSet<(ConstraintError, String)>);

impl Warnings {
    pub(super) fn write(&self, out: &mut ReplyWriter) {
        for (error, name) in &self.0 {
            let code = match error {
                ConstraintError::Unsupported => 111,
                ConstraintError::Unfulfilled => 112,
            };
            out.system_message(code, &format!("{error}: {name}"));
        }
    }
}

impl SearchOptions {
    /// Returns the defaults. The `maxhits` constraint can lower `max_hits`, but not raise it.
    pub(super) fn new(max_hits: usize) -> Self {
        Self {
            method: METHODS[0],
            format: FORMATS[0],
            max_hits,
            max_full: usize::MAX,
            include: Vec::new(),
            ignore: Vec::new(),
            via: Via::new(),
        }
    }

    /// Applies the constraints in order, and adds a warning for each that is ignored.
    pub(super) fn apply(
        &mut self,
        constraints: &[Constraint],
        scope: Scope,
        warnings: &mut Warnings,
    ) {
        for (name, value) in constraints {
            if let Err(error) = self.set(name, value, scope) {
                warnings.0.insert((error, name.clone()));
            }
        }
        if self.include.iter().any(|name| self.ignore.contains(name)) {
            warnings.0.insert((ConstraintError::Unfulfilled, "ignore".to_owned()));
        }
    }

    fn set(&mut self, name: &str, value: &str, scope: Scope) -> Result<(), ConstraintError> {
        match name {
            "search" => self.method = parse_choice(value, &METHODS)?,
            "case" if value.eq_ignore_ascii_case("ignore") => {}
            "case" => return Err(ConstraintError::Unfulfilled),
            _ if scope == Scope::Term => return Err(ConstraintError::Unfulfilled),
            "format" => self.format = parse_choice(value, &FORMATS)?,
            "maxhits" => self.max_hits = parse_count(value, self.max_hits)?,
            "maxfull" => self.max_full = parse_count(value, usize::MAX)?,
            "include" => self.include.extend(parse_names(value)),
            "ignore" => self.ignore.extend(parse_names(value)),
            "incharset" if input_encoding(value).is_none() => {
                return Err(ConstraintError::Unfulfilled);
            }
            // These two are acted on where the request is read.
            "incharset" | "hold" => {}
            VIA_NAME => self.via = parse_via(value),
            _ => return Err(ConstraintError::Unsupported),
        }
        Ok(())
    }

    /// Returns whether an attribute is shown. If there is an `include` list, it alone decides.
    pub(super) fn shows(&self, attribute_name: &str) -> bool {
        let is_in = |names: &[String]| !names.is_empty() && names.contains(&folded(attribute_name));
        if self.include.is_empty() { !is_in(&self.ignore) } else { is_in(&self.include) }
    }
}

fn parse_choice(value: &str, choices: &[&'static str]) -> Result<&'static str, ConstraintError> {
    let choice = choices.iter().find(|choice| choice.eq_ignore_ascii_case(value));
    choice.copied().ok_or(ConstraintError::Unfulfilled)
}

fn parse_count(value: &str, max: usize) -> Result<usize, ConstraintError> {
    match value.parse() {
        Ok(count) if (1..=max).contains(&count) => Ok(count),
        _ => Err(ConstraintError::Unfulfilled),
    }
}

fn parse_names(value: &str) -> impl Iterator<Item = String> {
    value.split(',').map(|name| folded(name.trim()))
}
