//! Record handles. Clients keep one record for each handle, and drop a record that has none.
//!
//! A handle is the record's key, unless it has none, another record of the answer has the same, or a
//! search could not tell the key from the handle. It is then tagged: `KEY~TAG`, or `WORD+WORD~~TAG`
//! with words of the record's name. The text before the tag lets a search for the handle find the
//! record at any kind of upstream.

use std::collections::{HashMap, HashSet};
use std::hash::{DefaultHasher, Hash, Hasher};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use sha2::{Digest, Sha256};

use crate::ir::text::{fold_case, words};
use crate::ir::{Attribute, Comparison, Pattern, Predicate, Record, Relation};

/// With these escaped, a handle can be typed into a search as it is.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'@');
/// A tag has this many hexadecimal digits.
const TAG_LEN: usize = 12;
/// A handle has only as many words of a name as fit in this, so that the start line is seldom
/// wrapped.
const MAX_NAME_BYTES: usize = 28;

/// A tagged handle that a client has searched for.
pub(super) struct TaggedHandle {
    /// This is the key, or the words of the name.
    label: String,
    is_key: bool,
    pub tag: String,
}

/// One record, with what its handle is made from.
#[derive(Clone, Copy)]
pub(super) struct Subject<'a> {
    pub relation: &'a Relation,
    /// The client may see these attributes. A handle reveals no other but the key.
    pub visible: &'a [Attribute],
    pub record: &'a Record,
}

impl TaggedHandle {
    /// Returns `None` if the text does not have the form of a tagged handle.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let (label, numbered_tag) = text.rsplit_once('~')?;
        let tag = numbered_tag.split('-').next()?.to_ascii_lowercase();
        if tag.len() != TAG_LEN || !tag.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return None;
        }
        let (label, is_key) = match label.strip_suffix('~') {
            Some(name) => (name.replace('+', " "), false),
            None => (label.to_owned(), true),
        };
        let label = percent_decode_str(&label).decode_utf8().ok()?.into_owned();
        Some(Self { label, is_key, tag })
    }

    /// Returns a predicate that the record meets, as others may.
    pub(super) fn superset(&self, relation: &Relation) -> Predicate {
        let pattern = Pattern::literal(&self.label);
        match (self.is_key, relation.key) {
            (true, Some(key)) => relation.compare(key, Comparison::Whole, pattern),
            (true, None) => Predicate::Always(false),
            (false, _) if self.label.is_empty() => Predicate::Always(true),
            (false, _) => relation.compare(relation.common_name, Comparison::Words, pattern),
        }
    }
}

impl Subject<'_> {
    fn key(&self) -> &str {
        self.relation.key.map_or("", |key| self.record.get(key))
    }

    /// Hashes the record's Source, which names its upstream and its key. Without a key, it hashes
    /// the record's values too.
    pub(super) fn tag(&self) -> String {
        let mut hasher = Sha256::new();
        let values = if self.key().is_empty() { self.visible } else { &[] };
        hasher.update(&self.relation.name);
        for attribute in values.iter().copied().chain([self.relation.source()]) {
            hasher.update([0]);
            hasher.update(self.record.get(attribute));
        }
        hasher.finalize().iter().take(TAG_LEN / 2).map(|byte| format!("{byte:02x}")).collect()
    }

    fn plain_handle(&self) -> String {
        self.key().replace(|c: char| c.is_whitespace() || c.is_control(), "_")
    }

    /// Returns whether a search for the plain handle finds the record. Such a search reads either
    /// every `_` as itself, or every `_` as a blank, tab or line break between words.
    fn is_found_by(&self, plain_handle: &str) -> bool {
        let key = self.key();
        let has_words = words(key).next().is_some();
        let is_spaced = plain_handle.replace('_', " ") == key.replace(['\t', '\n'], " ");
        plain_handle == key
            || (is_spaced && has_words && TaggedHandle::parse(plain_handle).is_none())
    }

    fn tagged_handle(&self) -> String {
        if !self.key().is_empty() {
            return format!("{}~{}", utf8_percent_encode(self.key(), ESCAPED), self.tag());
        }
        let mut label = Vec::new();
        let mut length = 0;
        if self.visible.contains(&self.relation.common_name) {
            for word in words(self.record.get(self.relation.common_name)) {
                let word = utf8_percent_encode(word, ESCAPED).to_string();
                if length + word.len() <= MAX_NAME_BYTES {
                    length += word.len() + 1;
                    label.push(word);
                }
            }
        }
        format!("{}~~{}", label.join("+"), self.tag())
    }
}

/// Gives each record of an answer a different handle. Every record is counted before any is named.
///
/// Handles are known here by their hashes, which take little memory. A collision only makes a handle
/// longer than it need be.
#[derive(Default)]
pub(super) struct Handles {
    plain: HashSet<u64>,
    repeated_plain: HashSet<u64>,
    tagged_counts: HashMap<u64, usize>,
}

fn hash_ignoring_case(handle: &str) -> u64 {
    let mut hasher = DefaultHasher::new();
    handle.chars().for_each(|character| fold_case(character).hash(&mut hasher));
    hasher.finish()
}

impl Handles {
    pub(super) fn with_capacity(record_count: usize) -> Self {
        Self { plain: HashSet::with_capacity(record_count), ..Self::default() }
    }

    pub(super) fn count(&mut self, subject: Subject<'_>) {
        let hash = hash_ignoring_case(&subject.plain_handle());
        if !self.plain.insert(hash) {
            self.repeated_plain.insert(hash);
        }
    }

    /// Returns a record's handle. One that was asked for by a tagged handle keeps it.
    pub(super) fn assign(
        &mut self,
        subject: Subject<'_>,
        requested_tags: &HashSet<String>,
    ) -> String {
        // Only the repeats matter once every record has been counted.
        self.plain = HashSet::new();
        let plain = subject.plain_handle();
        let is_unique =
            !plain.is_empty() && !self.repeated_plain.contains(&hash_ignoring_case(&plain));
        let is_requested = !requested_tags.is_empty() && requested_tags.contains(&subject.tag());
        if is_unique && !is_requested && subject.is_found_by(&plain) {
            return plain;
        }
        // Records of one upstream can have the same key, or be alike in every value.
        let tagged = subject.tagged_handle();
        let count = self.tagged_counts.entry(hash_ignoring_case(&tagged)).or_default();
        *count += 1;
        if *count == 1 { tagged } else { format!("{tagged}-{count}") }
    }
}
