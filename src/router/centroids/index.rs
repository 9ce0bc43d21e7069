//! One inverted index over all centroids: for each word, the upstreams that have it.
//!
//! An index is immutable, and is rebuilt when a centroid's words change. Freshness is checked for
//! each query, so an index that still holds an invalidated centroid rules nothing out with it.

use std::sync::Arc;

use jiff::Timestamp;

use super::cell::DatedCentroid;
use crate::backend::whois::is_roads_separator;
use crate::ir::{
    Attribute, Centroid, Comparison, Pattern, Predicate, Protocol, Query, Relation, Term, Token,
    WordIndex,
};
use crate::router::BoundUpstream;

/// A set of upstreams, with one bit for each position in the router's list.
#[derive(Clone)]
struct BitSet(Vec<u64>);

/// The index of one declared attribute.
struct AttributeIndex {
    words: WordIndex,
    /// The upstreams whose centroid does not list this attribute's words, so they may have any.
    any_word: BitSet,
}

/// The centroids of all upstreams, inverted so that one lookup serves a whole route.
pub(crate) struct Index {
    /// For each upstream, the centroid that it was indexed with.
    centroids: Vec<Option<Arc<DatedCentroid>>>,
    /// The upstreams whose words may have been split at any character but an ASCII letter or digit.
    foreign_tokenizer: BitSet,
    relations: Vec<(Arc<Relation>, Vec<AttributeIndex>)>,
}

/// The result of looking up one query in the index.
pub(crate) struct Pruner<'a> {
    index: &'a Index,
    query: &'a Query,
    /// The indexed upstreams that may have a match.
    candidates: BitSet,
    /// These are the candidates among the upstreams of the client's own protocol, if those may match
    /// more than the gateway does.
    native_candidates: Option<BitSet>,
    now_millis: i64,
}

impl BitSet {
    fn new(capacity: usize, members: impl Iterator<Item = usize>) -> Self {
        let mut set = Self(vec![0; capacity.div_ceil(64)]);
        for position in members {
            set.insert(position);
        }
        set
    }

    fn insert(&mut self, position: usize) {
        self.0[position / 64] |= 1 << (position % 64);
    }

    fn contains(&self, position: usize) -> bool {
        self.0[position / 64] >> (position % 64) & 1 == 1
    }

    fn intersection(mut self, other: &Self) -> Self {
        for (block, other_block) in self.0.iter_mut().zip(&other.0) {
            *block &= other_block;
        }
        self
    }

    fn union(mut self, other: &Self) -> Self {
        for (block, other_block) in self.0.iter_mut().zip(&other.0) {
            *block |= other_block;
        }
        self
    }
}

impl AttributeIndex {
    /// Indexes one attribute of `centroids`, each of which comes with its upstream's position.
    fn new(attribute: Attribute, centroids: &[(usize, &Centroid)], upstream_count: usize) -> Self {
        let lists = centroids
            .iter()
            .map(|(position, centroid)| (*position, &centroid.attributes[attribute.index()]));
        let words = lists.clone().flat_map(|(position, list)| {
            list.iter().flat_map(|words| words.iter()).map(move |word| (position, word))
        });
        let unlisted = lists.filter(|(_, list)| list.is_none()).map(|(position, _)| position);
        Self { words: WordIndex::new(words), any_word: BitSet::new(upstream_count, unlisted) }
    }
}

/// Returns each upstream's current centroid. A data file that is the only upstream is left out,
/// because it has an index of its own, which a second would only repeat.
fn centroids_to_index(upstreams: &[Arc<BoundUpstream>]) -> Vec<Option<Arc<DatedCentroid>>> {
    if let [upstream] = upstreams
        && upstream.cluster.is_none()
    {
        return vec![None];
    }
    upstreams.iter().map(|upstream| upstream.centroid_cell.current.load_full()).collect()
}

/// Weakens a Ph client's terms to what a CCSO server may match. The server also tries a pattern on
/// a whole value, and it matches bytes, so that `jose*` finds a decomposed `josé`.
fn as_ccso_may_match(predicate: &Predicate) -> Predicate {
    match predicate {
        Predicate::And(operands) => Predicate::all(operands.iter().map(as_ccso_may_match)),
        Predicate::Term(term) if term.pattern.as_literal().is_none() => {
            let mut prefix: Vec<Token> = term.pattern.prefix().map(Token::Char).collect();
            prefix.pop();
            prefix.push(Token::Star);
            Term::new(term.attribute, Comparison::Words, prefix.into_iter().collect()).into()
        }
        other => other.clone(),
    }
}

/// Splits a WHOIS++ client's words as ROADS does, which finds `Smith Jones` for `smith-jones`. The
/// centroid of a WHOIS++ upstream lists the pieces of its words too.
fn as_roads_may_match(predicate: &Predicate) -> Predicate {
    let is_separator = |token: &Token| matches!(token, Token::Char(c) if is_roads_separator(*c));
    match predicate {
        Predicate::And(operands) => Predicate::all(operands.iter().map(as_roads_may_match)),
        Predicate::Or(operands) => Predicate::any(operands.iter().map(as_roads_may_match)),
        Predicate::Term(term) if term.words.iter().flat_map(Pattern::tokens).any(is_separator) => {
            let pieces = term.words.iter().flat_map(|word| word.tokens().split(is_separator));
            Predicate::all(pieces.filter(|piece| !piece.is_empty()).map(|piece| {
                Term::new(term.attribute, Comparison::Words, piece.iter().cloned().collect()).into()
            }))
        }
        other => other.clone(),
    }
}

impl Index {
    pub(super) fn new(upstreams: &[Arc<BoundUpstream>]) -> Self {
        let centroids = centroids_to_index(upstreams);
        let present: Vec<(usize, &Centroid)> = centroids
            .iter()
            .enumerate()
            .filter_map(|(position, dated)| Some((position, &dated.as_ref()?.centroid)))
            .collect();
        let mut relations: Vec<(Arc<Relation>, Vec<AttributeIndex>)> = Vec::new();
        for (position, _) in &present {
            let relation = &upstreams[*position].mapping.relation;
            if relations.iter().any(|(indexed, _)| indexed == relation) {
                continue;
            }
            let of_relation: Vec<_> = present
                .iter()
                .copied()
                .filter(|(position, _)| upstreams[*position].mapping.relation == *relation)
                .collect();
            let attributes = relation
                .declared()
                .map(|attribute| AttributeIndex::new(attribute, &of_relation, upstreams.len()))
                .collect();
            relations.push((Arc::clone(relation), attributes));
        }
        let foreign_tokenizer = BitSet::new(
            upstreams.len(),
            present
                .iter()
                .filter(|(_, centroid)| centroid.foreign_tokenizer)
                .map(|(position, _)| *position),
        );
        Self { centroids, foreign_tokenizer, relations }
    }

    /// Returns whether the index was built from the centroids that the upstreams have now.
    pub(super) fn is_current(&self, upstreams: &[Arc<BoundUpstream>]) -> bool {
        centroids_to_index(upstreams).iter().zip(&self.centroids).all(|(current, indexed)| {
            current.as_ref().map(Arc::as_ptr) == indexed.as_ref().map(Arc::as_ptr)
        })
    }

    /// Returns the number of words, and the bytes that they and their postings take.
    pub(crate) fn size(&self) -> (usize, usize) {
        let mut words = 0;
        let mut bytes = 0;
        for attribute in self.relations.iter().flat_map(|(_, attributes)| attributes) {
            words += attribute.words.words.len();
            bytes += attribute.words.size_in_bytes();
        }
        (words, bytes)
    }

    /// Looks up a query. Returns `None` if the index can rule no upstream out.
    pub(crate) fn pruner<'a>(&'a self, query: &'a Query) -> Option<Pruner<'a>> {
        let (_, attributes) =
            self.relations.iter().find(|(relation, _)| relation.name == query.relation.name)?;
        let weakened = match query.client_protocol {
            Some(Protocol::Ccso) => Some(as_ccso_may_match(&query.predicate)),
            Some(Protocol::Whois) => Some(as_roads_may_match(&query.predicate)),
            _ => None,
        };
        let mut native_candidates = None;
        if let Some(weakened) = weakened
            && weakened != query.predicate
        {
            let all = || BitSet::new(self.centroids.len(), 0..self.centroids.len());
            native_candidates = Some(self.candidates(&weakened, attributes).unwrap_or_else(all));
        }
        Some(Pruner {
            native_candidates,
            candidates: self.candidates(&query.predicate, attributes)?,
            index: self,
            query,
            now_millis: Timestamp::now().as_millisecond(),
        })
    }

    /// Returns the upstreams that may have a match, or `None` if all may. No word list can show
    /// that every record has a word, so a negation rules nothing out.
    fn candidates(&self, predicate: &Predicate, attributes: &[AttributeIndex]) -> Option<BitSet> {
        match predicate {
            Predicate::Always(_) | Predicate::Not(_) => None,
            Predicate::Term(term) => {
                let attribute = attributes.get(term.attribute.index())?;
                term.words
                    .iter()
                    .filter_map(|word| self.postings(word, attribute))
                    .reduce(|a, b| a.intersection(&b))
            }
            Predicate::And(operands) => operands
                .iter()
                .filter_map(|operand| self.candidates(operand, attributes))
                .reduce(|a, b| a.intersection(&b)),
            Predicate::Or(operands) => {
                let (first, rest) = operands.split_first()?;
                let mut candidates = self.candidates(first, attributes)?;
                for operand in rest {
                    candidates = candidates.union(&self.candidates(operand, attributes)?);
                }
                Some(candidates)
            }
        }
    }

    /// Returns the upstreams that may have the word, or `None` if the pattern cannot be looked up.
    fn postings(&self, word: &Pattern, attribute: &AttributeIndex) -> Option<BitSet> {
        let positions = attribute.words.lookup(word)?;
        let mut postings = attribute.any_word.clone();
        for position in positions.iter() {
            postings.insert(*position as usize);
        }
        // Another tokenizer may have split this word, so its absence there proves nothing.
        if !word.prefix().all(|c| c.is_ascii_alphanumeric()) {
            postings = postings.union(&self.foreign_tokenizer);
        }
        Some(postings)
    }
}

impl Pruner<'_> {
    /// If the upstream is sure to have no match, returns the date of the centroid that proves it,
    /// in milliseconds since 1970.
    pub(crate) fn rules_out(&self, upstream: &BoundUpstream) -> Option<i64> {
        let centroid = self.index.centroids[upstream.position].as_ref()?;
        let candidates = match &self.native_candidates {
            Some(native) if upstream.protocol() == self.query.client_protocol => native,
            _ => &self.candidates,
        };
        if candidates.contains(upstream.position) {
            return None;
        }
        let is_fresh = upstream.is_fresh(centroid, self.now_millis)
            && self
                .query
                .fresher_than
                .is_none_or(|bound| centroid.as_of() > bound.as_millisecond());
        if !is_fresh || upstream.matches_natively(self.query) {
            return None;
        }
        Some(centroid.as_of())
    }
}
