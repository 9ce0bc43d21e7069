//! Turns a predicate on attributes into requests that together find every match.
//!
//! Servers take only conjunctions, so negations are left to the filter, and alternatives become
//! several requests. That is done only when one request would be refused or could not be checked,
//! never to get round a server's limit on results.

use std::sync::Arc;

use smallvec::SmallVec;

use super::configured::UpstreamMapping;
use super::error::{MAX_REQUESTS, UnsupportedError};
use super::schema::{ResolvedMapping, Schema};
use crate::ir::text::is_word_separator;
use crate::ir::{Comparison, Pattern, Predicate, Term, source};

/// The search for a way to split a query gives up after this many tries, which bounds its cost.
const MAX_ATTEMPTS: usize = 128;

/// A condition is a term that is true of one field in every matching record.
#[derive(Clone, Debug)]
pub(crate) struct Condition {
    pub field: usize,
    pub term: Arc<Term>,
    /// The term is the client's, unchanged, and its attribute is exactly this field.
    pub verbatim: bool,
    /// The term must not be sent, but the answer must be the same as if it had been.
    pub residual: bool,
}

// These lists are inline because most queries have one or two terms and take one request.

/// These are the client's terms that a request decides exactly, so the filter skips them.
pub(crate) type ExactTerms = SmallVec<[Arc<Term>; 2]>;
/// These conditions must all hold.
type Conditions = SmallVec<[Condition; 2]>;
/// The answers to these requests together hold every match.
pub(crate) type Requests<R> = SmallVec<[Prepared<R>; 1]>;

/// This is a request that is ready to send, with what is needed to filter its reply.
pub(crate) struct Prepared<R> {
    pub request: R,
    pub exact_terms: ExactTerms,
    /// The request was made from these. The cache uses them to look for a broader request.
    pub conditions: Conditions,
    /// The request may miss records for this reason, so its answer carries a fault.
    pub caveat: Option<UnsupportedError>,
    /// This is the same request with its accents decomposed, which is sent as well.
    pub decomposed: Option<Box<Prepared<R>>>,
}

impl<R> Prepared<R> {
    pub(crate) fn new(request: R, exact_terms: ExactTerms) -> Self {
        Self { request, exact_terms, conditions: Conditions::new(), caveat: None, decomposed: None }
    }
}

/// This AND/OR tree holds when all of its conditions do, and one alternative of each choice.
#[derive(Clone, Debug, Default)]
struct ConditionTree {
    conditions: Conditions,
    choices: Vec<Vec<ConditionTree>>,
}

impl ConditionTree {
    fn and(mut self, other: Self) -> Self {
        self.conditions.extend(other.conditions);
        self.choices.extend(other.choices);
        self
    }

    fn is_uncheckable(&self, schema: &Schema, exact_terms: &[Arc<Term>]) -> bool {
        self.conditions.iter().any(|condition| condition.is_uncheckable(schema, exact_terms))
            || self.choices.iter().flatten().any(|tree| tree.is_uncheckable(schema, exact_terms))
    }
}

impl Condition {
    /// Reports whether the gateway cannot read the field and the request does not decide the term.
    fn is_uncheckable(&self, schema: &Schema, exact_terms: &[Arc<Term>]) -> bool {
        !schema.fields[self.field].readable
            && !exact_terms.iter().any(|term| Arc::ptr_eq(term, &self.term))
    }
}

/// Planning fails with the reason why the upstream cannot be asked.
type Result<T> = std::result::Result<T, UnsupportedError>;

/// The planner chooses the requests for one query at one upstream.
pub(crate) struct Planner<'a, R> {
    pub mapping: &'a UpstreamMapping,
    pub schema: &'a Schema,
    /// This makes one request that finds all records that meet the conditions.
    pub prepare: &'a dyn Fn(&[Condition]) -> Result<Prepared<R>>,
}

impl<R> Planner<'_, R> {
    /// Plans the requests. `full_scan` is the last resort, for a protocol that can list all records.
    pub(crate) fn plan(
        &self,
        predicate: &Predicate,
        full_scan: impl FnOnce() -> Option<R>,
    ) -> Result<Requests<R>> {
        let tree = self.predicate_tree(predicate)?;
        let mut attempts_left = MAX_ATTEMPTS;
        let error = match self.split(&tree, &mut attempts_left) {
            Ok(requests) => return Ok(requests),
            Err(error) => error,
        };
        if tree.is_uncheckable(self.schema, &[]) {
            return Err(error);
        }
        let request = full_scan().ok_or(error)?;
        Ok([Prepared::new(request, ExactTerms::new())].into())
    }

    fn predicate_tree(&self, predicate: &Predicate) -> Result<ConditionTree> {
        let mut tree = ConditionTree::default();
        match predicate {
            Predicate::Always(_) => {}
            Predicate::Term(term) => return self.term_tree(term),
            Predicate::Not(term) => self.check_access(term, false)?,
            Predicate::And(operands) => {
                for operand in operands.iter() {
                    tree = tree.and(self.predicate_tree(operand)?);
                }
            }
            Predicate::Or(operands) => {
                let alternatives = operands.iter().map(|operand| self.predicate_tree(operand));
                tree.choices.push(alternatives.collect::<Result<_>>()?);
            }
        }
        Ok(tree)
    }

    /// Fails unless the gateway can read the term's fields, or the upstream can test the term.
    fn check_access(&self, term: &Term, can_be_sent: bool) -> Result<()> {
        let resolved = self.schema.resolved(term.attribute);
        let mut fields = resolved.fields().iter().map(|field| &self.schema.fields[*field]);
        match (resolved, fields.find(|field| !field.readable)) {
            (ResolvedMapping::Broken(field), _) => Err(UnsupportedError::BrokenMapping {
                attribute: self.mapping.relation.name_of(term.attribute).to_owned(),
                field: field.clone(),
            }),
            (_, None) => Ok(()),
            (ResolvedMapping::Field(_), Some(field)) if field.searchable && can_be_sent => Ok(()),
            (_, Some(_)) => Err(self.hidden_error(term)),
        }
    }

    fn hidden_error(&self, term: &Term) -> UnsupportedError {
        let attribute = self.mapping.relation.name_of(term.attribute).to_owned();
        UnsupportedError::Hidden { attribute }
    }

    /// Returns the conditions on fields that a term on an attribute implies.
    fn term_tree(&self, term: &Arc<Term>) -> Result<ConditionTree> {
        let mut tree = ConditionTree::default();
        if term.comparison == Comparison::Source {
            // A Source that names one record gives the value of its key.
            if let Some(key) = self.mapping.relation.key
                && let Some(value) = source::key_value(&term.pattern)
            {
                let key_term = Term::new(key, Comparison::Whole, Pattern::literal(&value));
                return self.term_tree(&Arc::new(key_term));
            }
            return Ok(tree);
        }
        // An upstream is sent only the pattern, which may match more than the term's rule does.
        let is_pattern_exact = term.rule.as_ref().is_none_or(|rule| {
            term.comparison == Comparison::Whole && term.pattern == rule.as_text
        });
        self.check_access(term, is_pattern_exact)?;
        let word_term =
            |word: &Pattern| Arc::new(Term::new(term.attribute, Comparison::Words, word.clone()));
        match self.schema.resolved(term.attribute) {
            ResolvedMapping::Field(field) => return Ok(self.leaf(*field, Arc::clone(term), true)),
            ResolvedMapping::Words(field, _) => {
                for word in &term.words {
                    tree = tree.and(self.leaf(*field, word_term(word), false));
                }
            }
            // Only with such a separator is each word of the joined value a word of one field.
            ResolvedMapping::Join(fields, separator)
                if !separator.is_empty() && separator.chars().all(is_word_separator) =>
            {
                for word in &term.words {
                    let word = word_term(word);
                    let alternatives =
                        fields.iter().map(|field| self.leaf(*field, Arc::clone(&word), false));
                    tree.choices.push(alternatives.collect());
                }
            }
            _ => {}
        }
        Ok(tree)
    }

    /// Returns a tree of one condition, or an empty one if the field cannot be searched.
    fn leaf(&self, field: usize, term: Arc<Term>, verbatim: bool) -> ConditionTree {
        let mut tree = ConditionTree::default();
        if self.schema.fields[field].searchable {
            tree.conditions.push(Condition { field, term, verbatim, residual: false });
        }
        tree
    }

    /// Returns one request for the tree if that is possible, or else splits it at a choice.
    fn split(&self, tree: &ConditionTree, attempts_left: &mut usize) -> Result<Requests<R>> {
        if *attempts_left == 0 {
            return Err(UnsupportedError::TooManyRequests);
        }
        *attempts_left -= 1;
        let single = self.single_request(&tree.conditions);
        let exact_terms = match &single {
            Ok(prepared) => prepared.exact_terms.as_slice(),
            Err(_) => &[],
        };
        let uncheckable_choice = tree.choices.iter().position(|alternatives| {
            alternatives.iter().any(|branch| branch.is_uncheckable(self.schema, exact_terms))
        });
        let (mut first_error, candidates) = match (uncheckable_choice, single) {
            (Some(choice), _) => (None, choice..choice + 1),
            (None, Ok(prepared)) if prepared.caveat.is_some() => {
                return Ok(self
                    .split_without_caveat(tree, attempts_left)
                    .unwrap_or([prepared].into()));
            }
            (None, Ok(prepared)) => return Ok([prepared].into()),
            (None, Err(error)) => (Some(error), 0..tree.choices.len()),
        };
        for choice in candidates {
            if *attempts_left == 0 {
                return Err(UnsupportedError::TooManyRequests);
            }
            match self.split_at(tree, choice, attempts_left) {
                Ok(requests) => return Ok(requests),
                Err(error) => {
                    if first_error.is_none() || error == UnsupportedError::TooManyRequests {
                        first_error = Some(error);
                    }
                }
            }
        }
        Err(first_error.unwrap_or(UnsupportedError::TooManyRequests))
    }

    /// Looks for a choice whose alternatives all give requests that cannot miss a record.
    fn split_without_caveat(
        &self,
        tree: &ConditionTree,
        attempts_left: &mut usize,
    ) -> Option<Requests<R>> {
        for choice in 0..tree.choices.len() {
            if let Ok(requests) = self.split_at(tree, choice, attempts_left)
                && requests.iter().all(|prepared| prepared.caveat.is_none())
            {
                return Some(requests);
            }
        }
        None
    }

    /// Plans each alternative of one choice together with the rest of the tree.
    fn split_at(
        &self,
        tree: &ConditionTree,
        choice: usize,
        attempts_left: &mut usize,
    ) -> Result<Requests<R>> {
        let mut rest = tree.clone();
        let mut requests = Requests::new();
        for branch in rest.choices.remove(choice) {
            requests.extend(self.split(&rest.clone().and(branch), attempts_left)?);
            if requests.len() > MAX_REQUESTS {
                return Err(UnsupportedError::TooManyRequests);
            }
        }
        Ok(requests)
    }

    fn single_request(&self, conditions: &[Condition]) -> Result<Prepared<R>> {
        // A fixed order makes the same question give the same cache key.
        let mut conditions: Conditions = conditions.iter().cloned().collect();
        conditions.sort_by(|left, right| {
            let by_prefix = || left.term.pattern.prefix().cmp(right.term.pattern.prefix());
            left.field.cmp(&right.field).then_with(by_prefix)
        });
        let prepared = (self.prepare)(&conditions)?;
        for condition in &conditions {
            if condition.is_uncheckable(self.schema, &prepared.exact_terms) {
                return Err(self.hidden_error(&condition.term));
            }
        }
        Ok(Prepared { conditions, ..prepared })
    }
}
