//! Narrows a search for a whole value by the words that the value does not have.
//!
//! The index has no word of `R&D`, so no key finds it. But it does show which records have some
//! other word in that field, and those cannot match.

use std::collections::BTreeSet;

use unicode_normalization::UnicodeNormalization;

use super::index::{IndexRules, is_separator};

/// Each initial in the value costs the server 26 more passes over its index.
const MAX_INITIALS: usize = 4;

/// Returns a negated prefix search that is true of every record whose field is exactly this value.
/// Returns `None` if the index has all the value's words, since its keys are then narrow enough.
pub(super) fn exclusion(field: &str, value: &str, rules: &IndexRules) -> Option<String> {
    let words = || value.split(is_separator).filter(|word| !word.is_empty());
    // The server reads only letters inside a negation.
    if !field.chars().all(|c| c.is_ascii_alphabetic()) || words().all(|word| rules.has_word(word)) {
        return None;
    }
    // The omitted words count too, in case this server does index them. A decomposed accent
    // leaves its ASCII letter in the index.
    let starts: BTreeSet<String> =
        words().map(|word| word.nfd().take(2).collect::<String>().to_ascii_lowercase()).collect();
    let is_initial = |letter: char| starts.iter().any(|start| start.starts_with(letter));
    if ('a'..='z').filter(|letter| is_initial(*letter)).count() > MAX_INITIALS {
        return None;
    }
    let mut terms = Vec::new();
    for first in 'a'..='z' {
        if !is_initial(first) {
            terms.push(format!("{field}={first}"));
            continue;
        }
        for second in 'a'..='z' {
            let prefix = format!("{first}{second}");
            if !starts.contains(&prefix) {
                terms.push(format!("{field}={prefix}"));
            }
        }
    }
    Some(format!("not ({})", terms.join(" or ")))
}
