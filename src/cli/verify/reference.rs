//! The records that the upstream is known to have: those of a dump, or those seen so far.

use std::collections::{BTreeMap, HashMap};
use std::io::Write;
use std::path::Path;
use std::sync::Arc;

use fastrand::Rng;

use super::VerifyError;
use super::coverage::{NotCompared, dump_mapping, server_mapping};
use super::target::Target;
use crate::backend::{self, FileBackend, UpstreamMapping};
use crate::cli::CliResult;
use crate::cli::terminal;
use crate::config::{self, DataFile, Mapping, UpstreamKind};
use crate::ir::text::words;
use crate::ir::{Attribute, Comparison, Pattern, Predicate, Record, Relation};

/// With no dump, the search for records ends when it has this many, or after so many queries.
const WANTED_SAMPLES: usize = 200;
const MAX_SAMPLE_QUERIES: usize = 400;
/// With no dump, at most this many records are remembered.
const MAX_SEEN: usize = 100_000;
/// These are tried first, because some servers take only whole words.
const COMMON_NAMES: &str = "smith john maria david anna li wang garcia kim lee james mary ali chen \
    michael nguyen singh peter thomas sara";

/// A reference holds the records that answers are compared with.
pub(super) struct Reference {
    pub records: Vec<Record>,
    /// Questions are asked, and values compared, only on these attributes.
    pub attributes: Vec<Attribute>,
    /// These are the relation's other attributes.
    left_out: Vec<(Attribute, NotCompared)>,
    /// Some answer has had a value of one of `attributes` other than the key.
    has_shown_value: bool,
    /// The records come from a dump, so the upstream should have no others.
    pub is_complete: bool,
    /// This is the relation's key, if it is among the attributes.
    pub key: Option<Attribute>,
    /// This lists the positions of the records that have each identity.
    positions: HashMap<String, Vec<usize>>,
    /// For each attribute, the server has shown this many of the dump's records without it.
    hidden_counts: Vec<usize>,
}

/// Returns a value's words in order, which do not depend on the order of several values.
fn sorted_words(record: &Record, attribute: Attribute) -> Vec<&str> {
    let mut sorted: Vec<&str> = words(record.get(attribute)).collect();
    sorted.sort_unstable();
    sorted
}

impl Reference {
    /// Makes an empty reference that compares each attribute for which `obstacle` gives nothing.
    fn new(
        relation: &Relation,
        is_complete: bool,
        mut obstacle: impl FnMut(Attribute) -> Option<NotCompared>,
    ) -> Self {
        let mut attributes = Vec::new();
        let mut left_out = Vec::new();
        for attribute in relation.declared() {
            match obstacle(attribute) {
                Some(reason) => left_out.push((attribute, reason)),
                None => attributes.push(attribute),
            }
        }
        let key = relation.key.filter(|key| attributes.contains(key));
        let positions = HashMap::new();
        Self {
            records: Vec::new(),
            attributes,
            left_out,
            has_shown_value: false,
            is_complete,
            key,
            positions,
            hidden_counts: vec![0; relation.declared().count()],
        }
    }

    /// Reads a dump with the mapping that the upstream itself has. Attributes that the server hides
    /// or that the dump lacks are left out.
    pub(super) fn from_dump(path: &Path, target: &Target<'_>) -> CliResult<Self> {
        let file = DataFile::at(path);
        let relation = target.relation();
        let mut names = target.schema.fields.clone();
        names.extend(relation.declared().map(|attribute| relation.name_of(attribute).to_owned()));
        let present = backend::dump_fields(&file, &names)?;

        let mut config = config::Upstream::new("dump", UpstreamKind::File(file.clone()));
        let mut reference = Self::new(relation, true, |attribute| {
            let mapping = dump_mapping(target, attribute, &present);
            let name = relation.name_of(attribute).to_owned();
            let blank = Mapping::Constant(String::new());
            config.map.push((name, mapping.as_ref().unwrap_or(&blank).clone()));
            mapping.err()
        });
        if reference.attributes.is_empty() {
            return Err(VerifyError::NoCommonField(target.schema.fields.join(", ")).into());
        }
        let mut warnings = Vec::new();
        let dump = FileBackend::load(
            &file,
            Arc::new(UpstreamMapping::new(&config, relation)),
            &mut warnings,
        )?;
        for warning in warnings {
            writeln!(terminal::stderr(), "warning: {warning}")?;
        }
        for record in dump.into_records() {
            // An export also has entries that are no records, such as groups.
            if !reference.lacks_key(&record) {
                reference.insert(record);
            }
        }
        Ok(reference)
    }

    /// Looks for some records, by asking for all of them, then for common names and for prefixes.
    pub(super) async fn from_samples(target: &mut Target<'_>, rng: &mut Rng) -> Self {
        let relation = target.relation();
        let mut reference =
            Self::new(relation, false, |attribute| server_mapping(target, attribute).err());
        reference.learn(&target.ask(Predicate::Always(true), None).await.result.records);
        let mut globs: Vec<String> = COMMON_NAMES.split_whitespace().map(str::to_owned).collect();
        for _ in 0..MAX_SAMPLE_QUERIES {
            if reference.records.len() >= WANTED_SAMPLES {
                break;
            }
            let glob = globs.pop().unwrap_or_else(|| random_prefix(rng));
            let predicate = relation.compare(
                relation.common_name,
                Comparison::Words,
                Pattern::from_glob(&glob),
            );
            reference.learn(&target.ask(predicate, None).await.result.records);
        }
        reference
    }

    /// Reports whether records are recognised by a key, and this one has none.
    pub(super) fn lacks_key(&self, record: &Record) -> bool {
        self.key.is_some_and(|key| record.get(key).is_empty())
    }

    /// Returns the text by which a record is recognised: its key, or else all its values.
    pub(super) fn identity(&self, record: &Record) -> String {
        let key = self.key.filter(|key| !record.get(*key).is_empty());
        let attributes = if key.is_some() { key.as_slice() } else { &self.attributes };
        let values: Vec<String> =
            attributes.iter().map(|attribute| sorted_words(record, *attribute).join(" ")).collect();
        values.join("\n")
    }

    fn insert(&mut self, record: Record) {
        self.positions.entry(self.identity(&record)).or_default().push(self.records.len());
        self.records.push(record);
    }

    pub(super) fn with_identity(&self, identity: &str) -> impl Iterator<Item = &Record> {
        self.positions.get(identity).into_iter().flatten().map(|position| &self.records[*position])
    }

    /// Takes in an answer's records. With no dump, new ones are remembered. With one, a record that
    /// the server shows with fewer fields replaces the dump's, since hidden values cannot match.
    pub(super) fn learn(&mut self, shown: &[Record]) {
        let mut shown: Vec<(String, &Record)> =
            shown.iter().map(|record| (self.identity(record), record)).collect();
        // The order of an answer may vary, and the questions depend on the order of the records.
        shown.sort_by(|left, right| left.0.cmp(&right.0));
        for (identity, record) in shown {
            self.has_shown_value |= self.attributes.iter().any(|attribute| {
                Some(*attribute) != self.key && !record.get(*attribute).is_empty()
            });
            match self.positions.get(&identity).map(Vec::as_slice) {
                None if !self.is_complete && self.records.len() < MAX_SEEN => {
                    self.insert(record.clone())
                }
                Some(&[position])
                    if self.is_complete && self.hides_fields(&self.records[position], record) =>
                {
                    for attribute in self.differences(&self.records[position], record) {
                        self.hidden_counts[attribute.index()] += 1;
                    }
                    self.records[position] = record.clone();
                }
                _ => {}
            }
        }
    }

    /// Returns the attributes in which two records differ.
    pub(super) fn differences(&self, known: &Record, shown: &Record) -> Vec<Attribute> {
        let differs = |attribute: &Attribute| {
            sorted_words(known, *attribute) != sorted_words(shown, *attribute)
        };
        self.attributes.iter().copied().filter(differs).collect()
    }

    fn hides_fields(&self, known: &Record, shown: &Record) -> bool {
        let differences = self.differences(known, shown);
        !differences.is_empty()
            && differences.iter().all(|attribute| shown.get(*attribute).is_empty())
    }

    /// Returns the name of each attribute that the server has hidden, with the number of records.
    pub(super) fn hidden_attributes(&self, relation: &Relation) -> BTreeMap<String, usize> {
        let counts = relation.declared().zip(&self.hidden_counts).filter(|(_, count)| **count > 0);
        counts.map(|(attribute, count)| (relation.name_of(attribute).to_owned(), *count)).collect()
    }

    /// Reports whether some record would equal this one if the server hid some of its fields.
    pub(super) fn has_with_more_fields(&self, shown: &Record) -> bool {
        self.records.iter().any(|known| self.hides_fields(known, shown))
    }

    /// Reports whether the server has hidden fields, and has shown none but the key.
    pub(super) fn is_all_hidden(&self) -> bool {
        !self.has_shown_value && self.hidden_counts.iter().any(|count| *count > 0)
    }

    /// Returns the names of the attributes that were compared, and of the others with the reason.
    pub(super) fn coverage(&self, relation: &Relation) -> (Vec<String>, BTreeMap<String, String>) {
        let name = |attribute: &Attribute| relation.name_of(*attribute).to_owned();
        let mut compared = Vec::new();
        let mut not_compared: BTreeMap<String, String> = self
            .left_out
            .iter()
            .map(|(attribute, reason)| (name(attribute), reason.to_string()))
            .collect();
        for attribute in &self.attributes {
            let has_values = self.hidden_counts[attribute.index()] > 0
                || self.records.iter().any(|record| !record.get(*attribute).is_empty());
            if has_values {
                compared.push(name(attribute));
            } else {
                not_compared.insert(name(attribute), NotCompared::NoValues.to_string());
            }
        }
        (compared, not_compared)
    }
}

/// Makes up the start of a name, of two or three letters.
fn random_prefix(rng: &mut Rng) -> String {
    let mut prefix = String::new();
    for letters in ["bcdfghjklmnprstvw", "aeiou", "lmnrst"].iter().take(rng.usize(2..=3)) {
        prefix.push(char::from(letters.as_bytes()[rng.usize(..letters.len())]));
    }
    prefix + "*"
}
