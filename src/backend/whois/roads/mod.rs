//! Searches of a ROADS server, whose index and grammar differ from those of RFC 1835.
//!
//! A query becomes a short list of searches, of which the first usually settles it. Each of the
//! sure ones finds every match by itself, so the list never adds up answers to pass a hit limit.
//! Only the answers for the spellings of a handle are added up.

mod exclusion;
mod expression;
mod index;
mod keys;
pub(super) mod outline;
pub(super) mod survey;

use std::sync::Arc;

use exclusion::exclusion;
use expression::{Coverage, Expression, Lookup};
pub(crate) use index::{IndexRules, is_separator};
use keys::{Method, keys};

use super::search::{Search, SearchKind};
use super::{HANDLE, handle};
use crate::backend::mapping::{Condition, ExactTerms, Prepared, ResolvedMapping, Schema};
use crate::config::Remote;
use crate::ir::text::is_word_separator;
use crate::ir::{Comparison, Pattern, Predicate, Protocol, Query, Term};
use crate::upstream::Request;
use crate::wire::Charset;

/// Every outline has this field, but a record gives its value only in its start line.
pub(super) const TEMPLATE_TYPE: &str = "Template-Type";
/// The server lowers `maxhits` to its own limit. There is no `hold`, because a connection goes on
/// using parts of the old index after it has been rebuilt.
const CONSTRAINTS: &str = "format=full;maxhits=1000000;maxfull=1000000";
/// A handle with no more letters than this is asked for in every combination of cases.
const MAX_HANDLE_LETTERS: usize = 3;

/// This writes the searches for one template.
pub(super) struct Roads {
    rules: IndexRules,
    /// This is the template's name in lower case.
    template: String,
    charset: Charset,
    /// The server searches a repeated field only if its operator has listed it under a second name.
    repeated_fields: Vec<String>,
}

/// These command lines are tried in order.
type Attempts = Vec<(SearchKind, Vec<u8>)>;

impl Roads {
    pub(super) fn new(config: &Remote, template: &str, outline: &[String]) -> Self {
        let repeated = outline.iter().filter(|name| outline::record_name(name) != *name);
        Self {
            rules: IndexRules::new(config),
            template: template.to_lowercase(),
            charset: config.charset,
            repeated_fields: repeated.map(|name| outline::record_name(name).to_owned()).collect(),
        }
    }

    /// Returns a search that is narrower than the whole template, if one is sure to find every
    /// match.
    pub(super) fn prepare(
        &self,
        schema: &Schema,
        query: &Query,
        conditions: &[Condition],
    ) -> Option<Search> {
        let sent = || conditions.iter().filter(|condition| !condition.residual);
        let mut operands: Vec<_> = sent()
            .map(|condition| self.words(schema, condition.field, &condition.term.words))
            .collect();
        // The conditions lack the query's alternatives, which this server can test too. They are
        // not added when the cache is looking for the reply to a broader search.
        if sent().count() == conditions.len() {
            operands.push(self.translate(schema, &query.predicate));
        }
        let expression = Expression::All(operands);

        let mut attempts = Attempts::new();
        let handle_terms = || {
            let is_handle = |field: usize| schema.fields[field].name.eq_ignore_ascii_case(HANDLE);
            sent()
                .filter(move |condition| is_handle(condition.field))
                .map(|condition| &condition.term)
        };
        let mut spaced = handle_terms().filter_map(|term| handle::without_white_space(term));
        if let Some(handle) = spaced.find(|handle| is_safe_handle(handle)) {
            return Some(Search::new(Request::new(format!("!{handle}\r\n"))));
        }
        let mut literals = handle_terms().filter_map(|term| term.pattern.as_literal());
        if let Some(handle) = literals.find(|handle| is_safe_handle(handle)) {
            let (spellings, are_all) = handle_spellings(&handle);
            for spelling in spellings {
                attempts.push((SearchKind::Handle, format!("!{spelling}\r\n").into_bytes()));
            }
            // A WHOIS++ client gets the server's own verdict on a handle.
            if are_all || query.client_protocol == Some(Protocol::Whois) {
                return self.chain(attempts, schema, query);
            }
        }
        let mut supersets = self.attempts(&expression, Coverage::Sure);
        let exclusion = sent().find_map(|condition| self.exclusion(schema, condition));
        if supersets.is_empty() {
            if attempts.is_empty() && exclusion.is_none() {
                return None;
            }
            supersets.push((SearchKind::Superset, self.line(None, Method::Exact)));
        }
        attempts.extend(supersets);
        // An exclusion is the most work for the server, so it is the last of the sure searches.
        if let Some(exclusion) = exclusion {
            let mut operands = Vec::from_iter(expression.write(Method::Prefix, Coverage::Sure));
            operands.push(exclusion.into_bytes());
            let terms = operands.join(&b" and "[..]);
            attempts.push((SearchKind::Superset, self.line(Some(&terms), Method::Prefix)));
        }
        attempts.extend(self.last_resorts(&expression, query));
        self.chain(attempts, schema, query)
    }

    /// Returns a search for the whole template. If that is too large, it finds what it can.
    pub(super) fn full_scan(&self, schema: &Schema, query: &Query) -> Option<Search> {
        let mut attempts = vec![(SearchKind::Superset, self.line(None, Method::Exact))];
        let expression = self.translate(schema, &query.predicate);
        attempts.extend(self.last_resorts(&expression, query));
        self.chain(attempts, schema, query)
    }

    /// Returns the searches to try when every sure one has had too many hits.
    fn last_resorts(&self, expression: &Expression<'_>, query: &Query) -> Attempts {
        let mut attempts = Attempts::new();
        if query.client_protocol == Some(Protocol::Whois) {
            // The Via chain always has this gateway's own route.
            let coverage = if query.via.len() > 1 { Coverage::Relayed } else { Coverage::Direct };
            attempts = self.attempts(expression, coverage);
        }
        attempts.extend(self.attempts(expression, Coverage::BestEffort));
        attempts
    }

    /// Returns the exclusion for a condition that gives the whole of a field's only value.
    fn exclusion(&self, schema: &Schema, condition: &Condition) -> Option<String> {
        let field = &schema.fields[condition.field].name;
        let is_whole = condition.verbatim && condition.term.comparison == Comparison::Whole;
        if !is_whole || !self.can_search(field) || self.repeated_fields.contains(field) {
            return None;
        }
        exclusion(field, &condition.term.pattern.as_literal()?, &self.rules)
    }

    /// Returns the lookups that a predicate implies. A negation implies none.
    fn translate<'a>(&self, schema: &'a Schema, predicate: &Predicate) -> Expression<'a> {
        match predicate {
            Predicate::Always(_) | Predicate::Not(_) => Expression::TRUE,
            Predicate::And(operands) => Expression::All(
                operands.iter().map(|operand| self.translate(schema, operand)).collect(),
            ),
            Predicate::Or(operands) => {
                let is_possible = |operand: &&Predicate| {
                    operand.eval_partial(&|term| schema.const_value(term)) != Some(false)
                };
                let translate = |operand: &Predicate| {
                    let expression = self.translate(schema, operand);
                    if self.is_unsearched(schema, operand, operands) {
                        return Expression::Unsearched(Box::new(expression));
                    }
                    expression
                };
                Expression::Any(operands.iter().filter(is_possible).map(translate).collect())
            }
            Predicate::Term(term) => match schema.resolved(term.attribute) {
                ResolvedMapping::Field(field) | ResolvedMapping::Words(field, _) => {
                    self.words(schema, *field, &term.words)
                }
                // Only with such a separator is each word of the joined value a word of one field.
                ResolvedMapping::Join(fields, separator)
                    if !separator.is_empty() && separator.chars().all(is_word_separator) =>
                {
                    let in_any_field = |word: &[Pattern]| {
                        let lookups = fields.iter().map(|field| self.words(schema, *field, word));
                        Expression::Any(lookups.collect())
                    };
                    Expression::All(term.words.chunks(1).map(in_any_field).collect())
                }
                _ => Expression::TRUE,
            },
        }
    }

    /// Returns whether an alternative seeks words where the server may not look, while another seeks
    /// the same words where it does. A bare word has this form, even if it comes through a gateway.
    fn is_unsearched(&self, schema: &Schema, alternative: &Predicate, all: &[Predicate]) -> bool {
        let is_searched = |term: &Term| match schema.resolved(term.attribute) {
            ResolvedMapping::Field(field) | ResolvedMapping::Words(field, _) => {
                let name = &schema.fields[*field].name;
                Some(self.rules.has_field(name) && !self.repeated_fields.contains(name))
            }
            _ => None,
        };
        alternative.requires(&|term| {
            let is_twin =
                |other: &Term| other.pattern == term.pattern && is_searched(other) == Some(true);
            term.comparison == Comparison::Words
                && is_searched(term) == Some(false)
                && all.iter().any(|other| other.requires(&is_twin))
        })
    }

    /// Returns the lookups for a field that has all these words.
    fn words<'a>(&self, schema: &'a Schema, field: usize, words: &[Pattern]) -> Expression<'a> {
        let field = schema.fields[field].name.as_str();
        if !self.can_search(field) {
            return Expression::TRUE;
        }
        let is_field_searched = !self.repeated_fields.iter().any(|name| name == field);
        // The template's name is in the index, so a word with an earlier initial is not the last.
        let template_initial = self.template.chars().next().unwrap_or('a');
        let lookups =
            words.iter().flat_map(|word| keys(word, &self.rules, self.charset)).map(|key| {
                let may_be_last = key.first_char.to_ascii_lowercase() >= template_initial;
                Expression::Lookup(Lookup { field, key, is_field_searched, may_be_last })
            });
        Expression::All(lookups.collect())
    }

    /// Returns whether the field is indexed, and has a name that the server reads correctly.
    fn can_search(&self, field: &str) -> bool {
        self.rules.has_field(field)
            && field.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '-' | '_'))
            // The server deletes `value=` wherever it appears.
            && !field.ends_with("value")
            && !field.eq_ignore_ascii_case("template")
    }

    /// Writes a search for each method that can send more than a stricter one. The search with the
    /// most terms comes first, because it is likely to have the fewest hits.
    fn attempts(&self, expression: &Expression<'_>, coverage: Coverage) -> Attempts {
        let kind = match coverage {
            Coverage::Sure | Coverage::Direct | Coverage::Relayed => SearchKind::Superset,
            Coverage::BestEffort => SearchKind::Partial,
        };
        let mut attempts = Attempts::new();
        let mut stricter_terms = None;
        for method in Method::ALL {
            let terms = expression.write(method, coverage);
            if terms.is_some() && terms != stricter_terms {
                attempts.insert(0, (kind, self.line(terms.as_deref(), method)));
            }
            stricter_terms = terms;
        }
        attempts
    }

    /// Writes a command line. The method is a global constraint, because the server drops one that
    /// follows a term.
    fn line(&self, terms: Option<&[u8]>, mut method: Method) -> Vec<u8> {
        // The server would split a name such as `staff-list`, which its index holds whole.
        let name = self.template.split(|c: char| !c.is_ascii_alphanumeric()).next().unwrap_or("");
        if name != self.template {
            method = method.max(Method::Prefix);
        }
        let mut line = format!("template={name}").into_bytes();
        if let Some(terms) = terms {
            line.extend(b" and ");
            line.extend(terms);
        }
        line.extend(format!(":search={};{CONSTRAINTS}\r\n", method.name()).bytes());
        line
    }

    /// Links each attempt to the next as its fallback, and leaves out any that repeats an earlier
    /// one. Once a handle has been found, only its other spellings follow.
    fn chain(&self, mut attempts: Attempts, schema: &Schema, query: &Query) -> Option<Search> {
        let mut client_terms = Vec::new();
        if query.client_protocol == Some(Protocol::Whois) {
            self.collect_client_terms(schema, &query.predicate, &mut client_terms);
        }
        let link = |search| Arc::new(Prepared::new(search, ExactTerms::new()));
        let mut first: Option<Search> = None;
        let mut later_spellings = None;
        while let Some((kind, line)) = attempts.pop() {
            if attempts.iter().any(|(_, earlier)| *earlier == line) {
                continue;
            }
            let line = Request::new(line);
            let search = |fallback| Search {
                kind,
                fallback,
                after_hit: later_spellings.clone(),
                client_terms: client_terms.clone(),
                ..Search::new(line.clone())
            };
            first = Some(search(first.map(link)));
            if kind == SearchKind::Handle {
                later_spellings = Some(link(search(later_spellings.clone())));
            }
        }
        first
    }

    /// Collects the terms that a WHOIS++ client could have sent to the server itself. Negated ones
    /// count too, or a record could satisfy both a term and its negation.
    fn collect_client_terms(
        &self,
        schema: &Schema,
        predicate: &Predicate,
        terms: &mut Vec<(usize, Arc<Term>)>,
    ) {
        match predicate {
            Predicate::Always(_) => {}
            Predicate::And(operands) | Predicate::Or(operands) => {
                for operand in operands {
                    self.collect_client_terms(schema, operand, terms);
                }
            }
            Predicate::Term(term) | Predicate::Not(term) => {
                if let ResolvedMapping::Field(field) = schema.resolved(term.attribute)
                    && term.comparison == Comparison::Words
                    && self.can_search(&schema.fields[*field].name)
                {
                    terms.push((*field, Arc::clone(term)));
                }
            }
        }
    }
}

/// Returns whether a handle is safe to send. The server takes it for the name of a file. The last
/// three of these characters occur in the gateway's own tagged handles.
fn is_safe_handle(handle: &str) -> bool {
    handle.starts_with(|c: char| c.is_ascii_alphanumeric())
        && handle.chars().all(|c| c.is_ascii_alphanumeric() || "-_.@~+%".contains(c))
}

/// Returns the spellings of a handle to try, since the server minds its case, and whether those
/// are all that there are.
fn handle_spellings(handle: &str) -> (Vec<String>, bool) {
    let mut spellings = vec![handle.to_owned()];
    let letters: Vec<_> = handle.match_indices(|c: char| c.is_ascii_alphabetic()).collect();
    if letters.len() > MAX_HANDLE_LETTERS {
        let lower_case = handle.to_ascii_lowercase();
        let mut capitalized = lower_case.clone();
        capitalized[..1].make_ascii_uppercase();
        spellings.extend([lower_case, handle.to_ascii_uppercase(), capitalized]);
        return (spellings, false);
    }
    // Bit N of the mask says that letter N is in upper case.
    for mask in 0..1usize << letters.len() {
        let mut spelling = handle.to_ascii_lowercase();
        for (bit, (offset, _)) in letters.iter().enumerate() {
            if mask >> bit & 1 == 1 {
                spelling[*offset..=*offset].make_ascii_uppercase();
            }
        }
        spellings.push(spelling);
    }
    (spellings, true)
}
