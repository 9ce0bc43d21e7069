//! Turns a predicate on attributes into requests that together find every match.
//!
//! Servers take only conjunctions, so negations are left to the filter, and alternatives become
//! several requests. That is done only when one request would be refused or could not be checked,
//! never to get round a server's limit on results.

use std::sync::Arc;

use smallvec::SmallVec;

use super::Binding;
use super::schema::{Rule, Schema, broken_mapping};
use crate::ir::text::is_separator;
use crate::ir::{Comparison, Pattern, Predicate, Term, source};

const MOST_REQUESTS: usize = 16;
const MOST_ATTEMPTS: usize = 128;

/// Something that is true of a field in every matching record.
#[derive(Clone, Debug)]
pub(crate) struct Condition {
    pub field: usize,
    pub term: Arc<Term>,
    /// The term is the client's own, on an attribute that is exactly this field.
    pub verbatim: bool,
    /// It is not to be sent, but the answer must be the same as if it had been.
    pub withheld: bool,
}

// Most queries have one or two terms and take one request.
pub(crate) type Settled = SmallVec<[Arc<Term>; 2]>;
type Conditions = SmallVec<[Condition; 2]>;
pub(crate) type Requests<R> = SmallVec<[Prepared<R>; 1]>;

/// A request, with the client's terms that its answer need not be checked against.
pub(crate) struct Prepared<R> {
    pub request: R,
    pub settled: Settled,
    /// What it was made from.
    pub conditions: Conditions,
}

impl<R> Prepared<R> {
    pub(crate) fn new(request: R, settled: Settled) -> Self {
        Self { request, settled, conditions: Conditions::new() }
    }
}

/// All of the conditions, and one alternative from each choice.
#[derive(Clone, Debug, Default)]
struct Need {
    conditions: Conditions,
    choices: Vec<Vec<Need>>,
}

impl Need {
    fn and(mut self, other: Self) -> Self {
        self.conditions.extend(other.conditions);
        self.choices.extend(other.choices);
        self
    }

    /// Whether it rests on a field that only the upstream can test, in a term that is not `settled`.
    fn is_blind(&self, schema: &Schema, settled: &[Arc<Term>]) -> bool {
        self.conditions.iter().any(|condition| condition.is_blind(schema, settled))
            || self.choices.iter().flatten().any(|need| need.is_blind(schema, settled))
    }
}

impl Condition {
    fn is_blind(&self, schema: &Schema, settled: &[Arc<Term>]) -> bool {
        !schema.fields[self.field].readable
            && !settled.iter().any(|term| Arc::ptr_eq(term, &self.term))
    }
}

/// An error says which requirement cannot be met.
type Planned<T> = Result<T, String>;

pub(crate) struct Planner<'a, R> {
    pub binding: &'a Binding,
    pub schema: &'a Schema,
    /// Makes one request that finds all records that meet the conditions.
    pub prepare: &'a dyn Fn(&[Condition]) -> Planned<Prepared<R>>,
}

impl<R> Planner<'_, R> {
    /// `everything` is the last resort, for a protocol that can ask for all records.
    pub(crate) fn plan(
        &self,
        predicate: &Predicate,
        everything: impl FnOnce() -> Option<R>,
    ) -> Planned<Requests<R>> {
        let need = self.need(predicate)?;
        self.cover(&need, &mut { MOST_ATTEMPTS }).or_else(|problem| {
            let request =
                (!need.is_blind(self.schema, &[])).then(everything).flatten().ok_or(problem)?;
            Ok([Prepared::new(request, Settled::new())].into())
        })
    }

    fn need(&self, predicate: &Predicate) -> Planned<Need> {
        match predicate {
            Predicate::Always(_) => Ok(Need::default()),
            Predicate::Term(term) => self.term_need(term),
            Predicate::Not(term) => self.check_access(term, false).map(|()| Need::default()),
            Predicate::And(parts) => {
                parts.iter().try_fold(Need::default(), |need, part| Ok(need.and(self.need(part)?)))
            }
            Predicate::Or(parts) => {
                let alternatives =
                    parts.iter().map(|part| self.need(part)).collect::<Planned<_>>()?;
                Ok(Need { choices: vec![alternatives], ..Need::default() })
            }
        }
    }

    /// Fails unless someone can test the term: we by reading, or the upstream if it `can_be_sent`.
    fn check_access(&self, term: &Term, can_be_sent: bool) -> Planned<()> {
        let name = self.binding.relation.name_of(term.attribute);
        let rule = self.schema.rule(term.attribute);
        let mut fields = rule.fields().iter().map(|field| &self.schema.fields[*field]);
        match (rule, fields.find(|field| !field.readable)) {
            (Rule::Broken(field), _) => Err(broken_mapping(name, field)),
            (_, None) => Ok(()),
            (Rule::Field(_), Some(field)) if field.searchable && can_be_sent => Ok(()),
            (_, Some(_)) => Err(self.hidden(term)),
        }
    }

    fn hidden(&self, term: &Term) -> String {
        let name = self.binding.relation.name_of(term.attribute);
        format!("{name} is hidden and cannot be searched in this way")
    }

    fn term_need(&self, term: &Arc<Term>) -> Planned<Need> {
        if term.comparison == Comparison::Source {
            let named = self.binding.relation.key.zip(source::key_value(&term.pattern));
            let on_key = |(key, value): (_, String)| {
                Arc::new(Term::new(key, Comparison::Whole, Pattern::literal(&value)))
            };
            return named.map(on_key).map_or(Ok(Need::default()), |term| self.term_need(&term));
        }
        self.check_access(term, true)?;
        let on = |field: usize, term: Arc<Term>, verbatim| {
            let searchable = self.schema.fields[field].searchable;
            let conditions =
                searchable.then_some(Condition { field, term, verbatim, withheld: false });
            Need { conditions: conditions.into_iter().collect(), choices: Vec::new() }
        };
        let words = term.words.iter();
        let words =
            words.map(|w| Arc::new(Term::new(term.attribute, Comparison::Words, w.clone())));
        Ok(match self.schema.rule(term.attribute) {
            Rule::Field(field) => on(*field, Arc::clone(term), true),
            Rule::Words(field, _) => {
                words.map(|w| on(*field, w, false)).fold(Need::default(), Need::and)
            }
            // Only then is each word of the joined value a word of one of the fields.
            Rule::Join(fields, separator)
                if !separator.is_empty() && separator.chars().all(is_separator) =>
            {
                let choice =
                    |w: Arc<Term>| fields.iter().map(|f| on(*f, Arc::clone(&w), false)).collect();
                Need { choices: words.map(choice).collect(), ..Need::default() }
            }
            _ => Need::default(),
        })
    }

    fn cover(&self, need: &Need, attempts: &mut usize) -> Planned<Requests<R>> {
        let too_many = || format!("The query would take more than {MOST_REQUESTS} requests");
        *attempts = attempts.checked_sub(1).ok_or_else(too_many)?;
        let single = self.single(&need.conditions);
        let settled = single.as_ref().map_or(&[][..], |prepared| &prepared.settled);
        let blind =
            |choice: &Vec<Need>| choice.iter().any(|need| need.is_blind(self.schema, settled));
        let (mut problem, candidates) = match (need.choices.iter().position(blind), single) {
            (Some(at), _) => (None, at..at + 1),
            (None, Ok(prepared)) => return Ok([prepared].into()),
            (None, Err(problem)) => (Some(problem), 0..need.choices.len()),
        };
        for at in candidates {
            if *attempts == 0 {
                return Err(too_many());
            }
            let mut rest = need.clone();
            let split =
                rest.choices.remove(at).into_iter().try_fold(Requests::new(), |mut all, branch| {
                    all.extend(self.cover(&rest.clone().and(branch), attempts)?);
                    if all.len() > MOST_REQUESTS { Err(too_many()) } else { Ok(all) }
                });
            match split {
                Ok(requests) => return Ok(requests),
                Err(deeper) if problem.is_none() || deeper == too_many() => problem = Some(deeper),
                Err(_) => {}
            }
        }
        Err(problem.unwrap_or_else(too_many))
    }

    fn single(&self, conditions: &[Condition]) -> Planned<Prepared<R>> {
        // In a fixed order, so that the same question makes the same request for the cache.
        let mut conditions: Conditions = conditions.iter().cloned().collect();
        conditions.sort_by(|a, b| {
            a.field.cmp(&b.field).then_with(|| a.term.pattern.prefix().cmp(b.term.pattern.prefix()))
        });
        let prepared = (self.prepare)(&conditions)?;
        let unchecked = conditions.iter().find(|own| own.is_blind(self.schema, &prepared.settled));
        match unchecked {
            Some(condition) => Err(self.hidden(&condition.term)),
            None => Ok(Prepared { conditions, ..prepared }),
        }
    }
}
