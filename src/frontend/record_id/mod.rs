//! Ids that name one record among all upstreams, for LDAP's DNs and the search page's links.
//!
//! An id is `KEY@UPSTREAM`. If the record has no key, or another record of the answer has the same id,
//! it has a tag that is made from its values: `KEY~TAG@UPSTREAM`, or `WORD.WORD~~TAG@UPSTREAM` with
//! words of its name. The text before the tag lets any kind of upstream be searched for the record.

mod lookup;

use std::collections::{HashMap, HashSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

pub(super) use lookup::{ParsedId, find};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use sha2::{Digest, Sha256};

use crate::ir::text::{fold_case, words};
use crate::ir::{Record, Relation, source};
use crate::router::{BoundUpstream, Router};
use crate::sync::TimeSlice;

/// With these escaped, an id needs no more escaping in a DN.
const ESCAPED_IN_KEY: &AsciiSet = &ESCAPED_IN_WORD.remove(b'.');
const ESCAPED_IN_WORD: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'@');
const MAX_NAME_WORDS: usize = 3;

fn short_hash<'a>(texts: impl IntoIterator<Item = &'a str>) -> String {
    let mut hasher = Sha256::new();
    for text in texts {
        hasher.update(text);
        hasher.update([0]);
    }
    hasher.finalize().iter().take(6).map(|byte| format!("{byte:02x}")).collect()
}

fn hash_ignoring_case(texts: [&str; 2]) -> u64 {
    let mut hasher = DefaultHasher::new();
    for text in texts {
        text.chars().chain(['\0']).for_each(|character| fold_case(character).hash(&mut hasher));
    }
    hasher.finish()
}

/// Gives each record of one answer a different id.
pub(super) struct RecordIds {
    router: Arc<Router>,
    relation: Arc<Relation>,
    /// The name in ids of each location that has been seen.
    upstream_names: Vec<(String, String)>,
    /// The hashes of the keys that several records of one upstream have. A collision only makes an id
    /// longer than it need be.
    repeated_keys: HashSet<u64>,
    tagged_counts: HashMap<u64, usize>,
    is_always_tagged: bool,
    /// A record that was asked for by a tagged id keeps that id, so the first `assign` returns this.
    requested_id: Option<String>,
}

impl RecordIds {
    fn empty(router: &Arc<Router>, relation: &Arc<Relation>) -> Self {
        Self {
            router: Arc::clone(router),
            relation: Arc::clone(relation),
            upstream_names: Vec::new(),
            repeated_keys: HashSet::new(),
            tagged_counts: HashMap::new(),
            is_always_tagged: false,
            requested_id: None,
        }
    }

    /// Prepares to name these records, which must have all their attributes.
    pub(super) async fn new(
        router: &Arc<Router>,
        relation: &Arc<Relation>,
        records: &[Record],
    ) -> Self {
        let mut ids = Self::empty(router, relation);
        if records.len() > 1 {
            let mut seen = HashSet::with_capacity(records.len());
            let mut slice = TimeSlice::default();
            for record in records {
                let hash = hash_ignoring_case([ids.key(record), ids.location(record)]);
                if !seen.insert(hash) {
                    ids.repeated_keys.insert(hash);
                }
                slice.step().await;
            }
        }
        ids
    }

    fn key<'a>(&self, record: &'a Record) -> &'a str {
        self.relation.key.map_or("", |key| record.get(key))
    }

    fn location<'a>(&self, record: &'a Record) -> &'a str {
        source::location(record.get(self.relation.source()))
    }

    /// Returns the upstream's configured name, which outlasts a change of its servers. A location that
    /// was reached through a referral or another gateway is named by its hash.
    fn upstream_name(&mut self, location: &str) -> &str {
        let known = self.upstream_names.iter().position(|(seen, _)| seen == location);
        let index = known.unwrap_or_else(|| {
            let mut upstreams = self.router.upstreams.iter();
            let name = match upstreams.find(|upstream| {
                serves(upstream, &self.relation)
                    && upstream.mapping.upstream_id.location == location
            }) {
                Some(upstream) => upstream.config.name.clone(),
                None => format!("~{}", short_hash([location])),
            };
            self.upstream_names.push((location.to_owned(), name));
            self.upstream_names.len() - 1
        });
        &self.upstream_names[index].1
    }

    /// Returns the id of the next record.
    pub(super) fn assign(&mut self, record: &Record) -> String {
        if let Some(id) = self.requested_id.take() {
            return id;
        }
        let (key, location) = (self.key(record), self.location(record));
        let mut label = utf8_percent_encode(key, ESCAPED_IN_KEY).to_string();
        let is_repeated = !self.repeated_keys.is_empty()
            && self.repeated_keys.contains(&hash_ignoring_case([key, location]));
        if key.is_empty() {
            let name = words(record.get(self.relation.common_name)).take(MAX_NAME_WORDS);
            let escaped = name.map(|word| utf8_percent_encode(word, ESCAPED_IN_WORD).to_string());
            label = Vec::from_iter(escaped).join(".") + "~";
        }
        if key.is_empty() || is_repeated || self.is_always_tagged {
            let tag = short_hash(self.relation.declared().map(|attribute| record.get(attribute)));
            label = format!("{label}~{tag}");
            // Records of one upstream can be alike in every value.
            let count =
                self.tagged_counts.entry(hash_ignoring_case([&label, location])).or_default();
            *count += 1;
            if *count > 1 {
                label = format!("{label}-{count}");
            }
        }
        format!("{label}@{}", self.upstream_name(location))
    }
}

fn serves(upstream: &BoundUpstream, relation: &Relation) -> bool {
    upstream.mapping.relation.name == relation.name
}
