//! One inverted index over all centroids: for each word, the upstreams that have it.

use std::sync::Arc;

use jiff::Timestamp;

use super::knowledge::Known;
use crate::ir::{Attribute, Pattern, Predicate, Query, Relation, WordIndex};
use crate::router::Target;

/// A set of targets, by position.
#[derive(Clone)]
struct Bits(Vec<u64>);

/// A declared attribute's words, and the targets that may have any word.
type AttributeIndex = (WordIndex, Bits);

pub(crate) struct Index {
    /// For each target, the centroid that it was indexed with.
    known: Vec<Option<Arc<Known>>>,
    coarse: Bits,
    relations: Vec<(Arc<Relation>, Vec<AttributeIndex>)>,
}

/// The index as it bears on one query.
pub(crate) struct Pruner<'a> {
    index: &'a Index,
    query: &'a Query,
    possible: Bits,
    now: i64,
}

impl Bits {
    fn of(count: usize, members: impl Iterator<Item = usize>) -> Self {
        let mut bits = Self(vec![0; count.div_ceil(64)]);
        members.for_each(|at| bits.insert(at));
        bits
    }

    fn insert(&mut self, at: usize) {
        self.0[at / 64] |= 1 << (at % 64);
    }

    fn contains(&self, at: usize) -> bool {
        self.0[at / 64] >> (at % 64) & 1 == 1
    }

    fn combined(mut self, other: &Self, by: fn(u64, u64) -> u64) -> Self {
        self.0.iter_mut().zip(&other.0).for_each(|(own, other)| *own = by(*own, *other));
        self
    }
}

/// A lone data file has an index of its own, which a second would only repeat.
fn to_index(targets: &[Arc<Target>]) -> Vec<Option<Arc<Known>>> {
    targets
        .iter()
        .map(|own| {
            own.slot.known.load_full().filter(|_| own.cluster.is_some() || targets.len() > 1)
        })
        .collect()
}

impl Index {
    pub(super) fn new(targets: &[Arc<Target>]) -> Self {
        let (known, mut relations) = (to_index(targets), Vec::<(Arc<Relation>, _)>::new());
        let centroids =
            || known.iter().enumerate().filter_map(|(at, own)| Some((at, &own.as_ref()?.centroid)));
        for relation in centroids().map(|(at, _)| &targets[at].binding.relation) {
            let index = |attribute: Attribute| {
                let lists = centroids()
                    .filter(|(at, _)| targets[*at].binding.relation == *relation)
                    .map(|(at, own)| (at, &own.attributes[attribute.index()]));
                let words = lists.clone().flat_map(|(at, list)| {
                    list.iter().flat_map(|own| own.iter()).map(move |word| (at, word))
                });
                (
                    WordIndex::new(words),
                    Bits::of(
                        known.len(),
                        lists.filter(|(_, list)| list.is_none()).map(|(at, _)| at),
                    ),
                )
            };
            if relations.iter().all(|(own, _)| own != relation) {
                relations.push((Arc::clone(relation), relation.declared().map(index).collect()));
            }
        }
        Self {
            coarse: Bits::of(
                known.len(),
                centroids().filter(|(_, own)| own.is_coarse).map(|(at, _)| at),
            ),
            known,
            relations,
        }
    }

    pub(super) fn is_of(&self, targets: &[Arc<Target>]) -> bool {
        to_index(targets)
            .iter()
            .zip(&self.known)
            .all(|(now, then)| now.as_ref().map(Arc::as_ptr) == then.as_ref().map(Arc::as_ptr))
    }

    /// The number of words, and the bytes that they and their upstreams take.
    pub(crate) fn size(&self) -> (usize, usize) {
        self.relations
            .iter()
            .flat_map(|(_, all)| all)
            .fold((0, 0), |(words, bytes), (own, _)| (words + own.words.len(), bytes + own.bytes()))
    }

    /// `None` if it can rule nothing out.
    pub(crate) fn pruner<'a>(&'a self, query: &'a Query) -> Option<Pruner<'a>> {
        let (_, attributes) =
            self.relations.iter().find(|(own, _)| own.name == query.relation.name)?;
        Some(Pruner {
            possible: self.possible(&query.predicate, attributes)?,
            index: self,
            query,
            now: Timestamp::now().as_millisecond(),
        })
    }

    /// `None` means all. No word list can show that every record has a word, so a negation rules nothing out.
    fn possible(&self, predicate: &Predicate, attributes: &[AttributeIndex]) -> Option<Bits> {
        let (both, either) = (
            |a: Bits, b: Bits| a.combined(&b, |a, b| a & b),
            |a: Bits, b: Bits| a.combined(&b, |a, b| a | b),
        );
        match predicate {
            Predicate::Always(_) | Predicate::Not(_) => None,
            Predicate::Term(term) => {
                let attribute = attributes.get(term.attribute.index())?;
                term.words.iter().filter_map(|word| self.holders(word, attribute)).reduce(both)
            }
            Predicate::And(parts) => {
                parts.iter().filter_map(|part| self.possible(part, attributes)).reduce(both)
            }
            Predicate::Or(parts) => parts
                .iter()
                .map(|part| self.possible(part, attributes))
                .reduce(|a, b| Some(either(a?, b?)))?,
        }
    }

    fn holders(&self, word: &Pattern, (index, any): &AttributeIndex) -> Option<Bits> {
        let (found, mut holders) = (index.lookup(word)?, any.clone());
        found.iter().for_each(|at| holders.insert(*at as usize));
        Some(if word.prefix().all(|c| c.is_ascii_alphanumeric()) {
            holders
        } else {
            holders.combined(&self.coarse, |a, b| a | b)
        })
    }
}

impl Pruner<'_> {
    /// If the target is sure to have no match: as of when, in milliseconds since 1970.
    pub(crate) fn rules_out(&self, target: &Target) -> Option<i64> {
        let known = self.index.known[target.position]
            .as_ref()
            .filter(|_| !self.possible.contains(target.position))?;
        let is_fresh = target.trusts(known, self.now)
            && self.query.fresher_than.is_none_or(|bound| known.as_of() > bound.as_millisecond());
        (is_fresh && !target.judges_for_itself(self.query)).then(|| known.as_of())
    }
}
