//! Translates a search expression to a predicate on one relation.

use std::collections::{HashMap, HashSet};

use super::handle::{Subject, TaggedHandle};
use super::names::{Template, find_attribute};
use super::options::{Scope, SearchOptions, Warnings};
use crate::ir::{Attribute, Comparison, Pattern, Predicate, Record, Term, Token};
use crate::sync::TimeSlice;
use crate::wire::whois::Expression;

/// No predicate can test the tag of a handle. This says what stands in for that test.
#[derive(Clone, Copy)]
pub(super) enum TagTest<'a> {
    /// A predicate that is true of the handle's record, and perhaps of others.
    Superset,
    /// A predicate that is true of no record. Under a negation it keeps every match.
    Subset,
    /// The outcome for a record that has this tag.
    Tag(&'a str),
}

/// Binds the expressions of one search to one relation.
pub(super) struct Binder<'a> {
    pub template: &'a Template<'a>,
    pub options: &'a SearchOptions,
    pub warnings: &'a mut Warnings,
}

/// Returns the tags of the handles that an expression names.
pub(super) fn requested_tags(expression: &Expression) -> HashSet<String> {
    match expression {
        Expression::Not(operand) => requested_tags(operand),
        Expression::And(operands) | Expression::Or(operands) => {
            operands.iter().flat_map(requested_tags).collect()
        }
        Expression::Term { specifier, text, .. } if specifier == "handle" => {
            TaggedHandle::parse(text).into_iter().map(|handle| handle.tag).collect()
        }
        Expression::Term { .. } => HashSet::new(),
    }
}

impl Binder<'_> {
    pub(super) fn bind(&mut self, expression: &Expression, tag_test: TagTest<'_>) -> Predicate {
        match expression {
            Expression::Not(operand) => {
                let opposite = match tag_test {
                    TagTest::Superset => TagTest::Subset,
                    TagTest::Subset => TagTest::Superset,
                    TagTest::Tag(_) => tag_test,
                };
                self.bind(operand, opposite).negated()
            }
            Expression::And(operands) => {
                Predicate::all(operands.iter().map(|operand| self.bind(operand, tag_test)))
            }
            Expression::Or(operands) => {
                Predicate::any(operands.iter().map(|operand| self.bind(operand, tag_test)))
            }
            Expression::Term { specifier, text, is_quoted, constraints } => {
                let mut options = self.options.clone();
                options.apply(constraints, Scope::Term, self.warnings);
                if specifier == "handle" {
                    return self.bind_handle(text, options.method, tag_test);
                }
                let phrase = if *is_quoted { phrase_pattern(text) } else { None };
                self.bind_term(specifier, &search_pattern(text, options.method), phrase.as_ref())
            }
        }
    }

    /// Keeps the records that match an expression with tagged handles, of those that a superset of
    /// it has found.
    pub(super) async fn filter(
        &mut self,
        expression: &Expression,
        visible: &[Attribute],
        records: &mut Vec<Record>,
    ) {
        let tags = requested_tags(expression);
        if tags.is_empty() {
            return;
        }
        // All the records whose tag is not named share one predicate.
        let mut predicates: HashMap<&str, Predicate> = HashMap::new();
        let mut slice = TimeSlice::default();
        for record in std::mem::take(records) {
            let tag = Subject { relation: self.template.relation, visible, record: &record }.tag();
            let tag = tags.get(&tag).map_or("", String::as_str);
            let predicate =
                predicates.entry(tag).or_insert_with(|| self.bind(expression, TagTest::Tag(tag)));
            if predicate.matches(&record) {
                records.push(record);
            }
            slice.step().await;
        }
    }

    fn bind_handle(&self, text: &str, method: &str, tag_test: TagTest<'_>) -> Predicate {
        let relation = self.template.relation;
        let has_key = |text: &str| match relation.key {
            Some(key) => relation.compare(key, Comparison::Whole, search_pattern(text, method)),
            None => Predicate::Always(false),
        };
        let other_reading = match (TaggedHandle::parse(text), tag_test) {
            (Some(handle), TagTest::Superset) => handle.superset(relation),
            (Some(handle), TagTest::Tag(tag)) => Predicate::Always(handle.tag == tag),
            (None, _) if text.contains('_') => self.has_spaced_key(text, method),
            _ => Predicate::Always(false),
        };
        Predicate::any([has_key(text), other_reading])
    }

    /// Returns a predicate for the keys that have white space wherever a handle has `_`. A key with
    /// several values has a line break between them.
    fn has_spaced_key(&self, handle: &str, method: &str) -> Predicate {
        let Some(key) = self.template.relation.key else { return Predicate::Always(false) };
        let words = search_pattern(&handle.replace('_', " "), method);
        let any_space = |token: &Token| match token {
            Token::Char(' ') => white_space(),
            other => other.clone(),
        };
        let whole = words.tokens().iter().map(any_space).collect();
        Predicate::all([
            self.template.relation.compare(key, Comparison::Words, words),
            self.template.relation.compare(key, Comparison::Whole, whole),
        ])
    }

    /// Translates one term. Its specifier is either a WHOIS++ keyword or an attribute's name.
    fn bind_term(&self, specifier: &str, pattern: &Pattern, phrase: Option<&Pattern>) -> Predicate {
        let relation = self.template.relation;
        let has_words = |attribute| {
            let words = relation.compare(attribute, Comparison::Words, pattern.clone());
            let in_order =
                phrase.map(|phrase| relation.compare(attribute, Comparison::Whole, phrase.clone()));
            Predicate::all([words].into_iter().chain(in_order))
        };
        match specifier {
            "template" => Predicate::Always(self.template.is_named(pattern)),
            "value" => Predicate::any(relation.declared().map(has_words)),
            // This matches a value, the name of an attribute that has a value, or the template's
            // name.
            "search-all" => {
                let by_value = relation.declared().map(has_words);
                let by_attribute_name = relation
                    .declared()
                    .filter(|attribute| pattern.matches(relation.name_of(*attribute)))
                    .map(|attribute| {
                        Term::new(attribute, Comparison::Whole, Pattern::from_glob("*")).into()
                    });
                let by_template = Predicate::Always(self.template.is_named(pattern));
                Predicate::any(by_value.chain(by_attribute_name).chain([by_template]))
            }
            name => match find_attribute(relation, name) {
                Some(attribute) => has_words(attribute),
                None => Predicate::Always(false),
            },
        }
    }
}

/// Returns the pattern for a term's text, with the wildcards that its search method implies.
pub(super) fn search_pattern(text: &str, method: &str) -> Pattern {
    let mut tokens = Pattern::literal(text).tokens().to_vec();
    if method == "substring" {
        tokens.insert(0, Token::Star);
    }
    if method != "exact" {
        tokens.push(Token::Star);
    }
    tokens.into_iter().collect()
}

/// Returns a wildcard for one blank, tab or line break.
fn white_space() -> Token {
    Token::Set([('\t', '\n'), (' ', ' ')].into())
}

/// Returns a pattern for values that have these words next to each other, or `None` if there is
/// only one word.
fn phrase_pattern(text: &str) -> Option<Pattern> {
    let mut words = text.split_whitespace();
    let mut tokens = vec![Token::Star];
    tokens.extend(words.next()?.chars().map(Token::Char));
    let mut is_phrase = false;
    for word in words {
        is_phrase = true;
        tokens.push(white_space());
        tokens.extend(word.chars().map(Token::Char));
    }
    tokens.push(Token::Star);
    is_phrase.then(|| tokens.into_iter().collect())
}
