//! Checks the arguments of `query`, `change` and `delete`, and chooses the keys to look up.

use super::accounts::Account;
use super::index::long_words;
use super::lexer::{Argument, Command};
use super::pattern::WILDCARDS;
use super::process::Reply;
use super::schema::{Field, Schema};

/// First names that make poor keys. Written with a capital, they are rated like any other word.
const COMMON_NAMES: [&str; 12] = [
    "ann", "anne", "david", "james", "john", "lee", "marie", "mark", "mary", "michael", "paul",
    "robert",
];
const COMMON_NAME_RATING: i32 = -20;

/// A key starts at this rating if it begins with a wildcard, and is usable only above it.
const INITIAL_WILDCARD_RATING: i32 = -100;

/// Keys beyond this many are not looked up.
const MAX_KEYS: usize = 8;

pub(super) struct Term<'a> {
    pub field: &'a Field,
    pub pattern: &'a str,
}

/// A command's arguments, once they are known to be valid.
#[derive(Default)]
pub(super) struct Selection<'a> {
    pub terms: Vec<Term<'a>>,
    /// The words to look up in the index.
    pub keys: Vec<&'a str>,
    /// The fields after `return` or `make`, each with its new value if there is one.
    pub targets: Vec<(&'a Field, &'a str)>,
    /// The last term is a lone `=`, which qi complains of and then tries to use.
    pub has_empty_term: bool,
}

impl<'a> Selection<'a> {
    /// Writes a line for each mistake, and returns `None` if there was any.
    pub(super) fn check(
        command: &'a Command,
        schema: &'a Schema,
        account: &Account,
        reply: &mut Reply,
    ) -> Option<Self> {
        let mut selection = Self::default();
        let mut mistakes = Vec::new();
        let mut arguments = (1..).zip(&command.arguments);
        let mut separator = None;
        for (position, argument) in arguments.by_ref() {
            if let Argument::Return(word) = argument {
                separator = Some(word);
                break;
            }
            mistakes.extend(selection.add_term(position, argument, schema, account).err());
        }
        let is_valid_so_far = mistakes.is_empty();
        if selection.has_empty_term {
            mistakes.push("-599:=:No field or value specified.".into());
        }
        let lines_for_terms = mistakes.len();
        mistakes.extend(selection.choose_keys(account));
        match (command.keyword.as_str(), separator) {
            ("delete", Some(word)) => mistakes.push(format!("-599:{word}: unexpected.")),
            ("change", None) => mistakes.push("-599:No changes requested.".into()),
            (keyword, _) => {
                for (position, argument) in arguments {
                    mistakes
                        .extend(selection.add_target(keyword, position, argument, schema).err());
                }
            }
        }
        let is_valid = is_valid_so_far && mistakes.len() == lines_for_terms;
        reply.lines(mistakes);
        is_valid.then_some(selection)
    }

    fn add_term(
        &mut self,
        position: usize,
        argument: &'a Argument,
        schema: &'a Schema,
        account: &Account,
    ) -> Result<(), String> {
        let (name, pattern) = match argument {
            Argument::Value(value) => ("name", value.as_str()),
            Argument::Pair { field: None, operator: '=', value: None } => {
                self.has_empty_term = true;
                return Ok(());
            }
            Argument::Pair { field, operator: '=', value } => {
                (field.as_deref().unwrap_or("name"), value.as_deref().unwrap_or(""))
            }
            _ => return Err(format!("-500:Argument {position}:parsing error.")),
        };
        let field = known_field(schema, name)?;
        let is_allowed =
            field.has("Lookup") && !(field.has("NoMeta") && pattern.contains(WILDCARDS));
        if !is_allowed && !account.is_hero {
            return Err(format!("-504:{name}:you may not use this field for lookup."));
        }
        self.terms.push(Term { field, pattern });
        Ok(())
    }

    fn add_target(
        &mut self,
        keyword: &str,
        position: usize,
        argument: &'a Argument,
        schema: &'a Schema,
    ) -> Result<(), String> {
        let (name, value) = if keyword == "change" {
            argument.assignment().ok_or_else(|| {
                let first = argument.first();
                format!("-599:Argument {position} (begins {first}): must be field=value pair.")
            })?
        } else if let Argument::Value(name) = argument {
            (name.as_str(), "")
        } else {
            return Err(format!("-599:Argument {position}: must be field name."));
        };
        self.targets.push((known_field(schema, name)?, value));
        Ok(())
    }

    /// Keeps every key whose rating is not negative, or else only the best. Returns the complaints
    /// if no key is usable.
    fn choose_keys(&mut self, account: &Account) -> Vec<String> {
        let initial_wildcards = "-515:Initial metas may be used as qualifiers only.".to_owned();
        let candidates: Vec<&str> =
            self.terms.iter().filter(|term| term.is_key()).map(|term| term.pattern).collect();
        let Some(best) = candidates.iter().map(|key| rating(key)).max() else {
            return vec!["-515:no non-null key field in query.".into(), initial_wildcards];
        };
        if best <= INITIAL_WILDCARD_RATING && !account.is_hero {
            return vec![initial_wildcards];
        }
        let kept = candidates.into_iter().filter(|key| rating(key) >= best.min(0));
        self.keys = kept.flat_map(long_words).take(MAX_KEYS).collect();
        Vec::new()
    }
}

impl Term<'_> {
    fn is_key(&self) -> bool {
        self.field.has("Indexed")
            && self.pattern.chars().count() > 1
            && !self.pattern.chars().all(|c| WILDCARDS.contains(&c))
    }
}

pub(super) fn known_field<'a>(schema: &'a Schema, name: &str) -> Result<&'a Field, String> {
    schema.find(name).ok_or_else(|| format!("-507:{name}:unknown field."))
}

/// Estimates how well a key narrows a search.
pub(super) fn rating(key: &str) -> i32 {
    if COMMON_NAMES.contains(&key) {
        return COMMON_NAME_RATING;
    }
    let start = if key.starts_with(WILDCARDS) { INITIAL_WILDCARD_RATING } else { 0 };
    let points = key.chars().map(|c| match c {
        '*' => -10,
        '?' | '[' | ']' => -2,
        _ => 1,
    });
    start + points.sum::<i32>()
}
