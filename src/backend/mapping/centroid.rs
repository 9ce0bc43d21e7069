//! Turns an upstream's centroid, which lists its fields, into one that lists a relation's
//! attributes.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::configured::UpstreamMapping;
use super::schema::{Field, ResolvedMapping, Schema, find_field};
use crate::backend::whois::{IndexRules, is_roads_separator, is_start_line_field};
use crate::backend::{cnrp, ldap};
use crate::config::Remote;
use crate::ir::text::{is_word_separator, normalize};
use crate::ir::{Attribute, Centroid, Protocol, WordList};
use crate::wire::whois::cip::CentroidChanges;

/// A CIP report cannot be applied.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ReportError {
    #[error("it is compressed")]
    Compressed,
    /// A full report does not describe the upstream's template.
    #[error("it has no template {0}")]
    NoTemplate(String),
    /// The operation is unknown, or it is incremental and no full report came before it.
    #[error("its operation {0} has no full centroid to start from")]
    NoBase(String),
    /// The report's words are not whole words of the records.
    #[error("it is split at letters or digits")]
    SplitsWords,
}

/// The builder accumulates the CIP reports on one template. It keeps values as they came, so that
/// a DELETE removes only the values that it names.
#[derive(Default)]
pub(crate) struct CentroidBuilder {
    /// The keys are field names in lower case. `None` stands for any value.
    fields: BTreeMap<String, Option<BTreeSet<String>>>,
    /// The reports list every field, so a field that is not listed has no values.
    lists_all_fields: bool,
    /// The reports may split words at other characters than the gateway does.
    foreign_tokenizer: bool,
    /// A report does not say how its words were chosen, so it may be a copy of a search index that
    /// leaves out some words and some fields, as that of ROADS is.
    may_omit_words: bool,
    has_full_report: bool,
}

impl CentroidBuilder {
    /// Applies the template of this name, or the report's only one if `may_take_any` is set.
    /// After an error the builder must not be used.
    pub(crate) fn apply(
        &mut self,
        report: &CentroidChanges,
        template_name: &str,
        may_take_any: bool,
    ) -> Result<(), ReportError> {
        let operation = report.headers.get("Operation").unwrap_or("FULL").to_ascii_uppercase();
        let compression = report.headers.get("Compression-type").unwrap_or("none");
        if !compression.eq_ignore_ascii_case("none") {
            return Err(ReportError::Compressed);
        }
        let is_wanted = |names: &[String]| {
            names.iter().any(|name| name.eq_ignore_ascii_case(template_name))
                || (may_take_any && report.templates.len() == 1)
        };
        let templates: Vec<_> =
            report.templates.iter().filter(|template| is_wanted(&template.names)).collect();
        match operation.as_str() {
            "FULL" if templates.is_empty() => {
                return Err(ReportError::NoTemplate(template_name.to_owned()));
            }
            "FULL" => {
                *self = Self { has_full_report: true, lists_all_fields: true, ..Self::default() }
            }
            "ADD" | "DELETE" if self.has_full_report => {}
            _ => return Err(ReportError::NoBase(operation)),
        }
        let delimiters = report.headers.get("Token").unwrap_or("");
        if delimiters.contains(char::is_alphanumeric) {
            return Err(ReportError::SplitsWords);
        }
        self.may_omit_words |= report.headers.get("Tokenization-type").is_none();
        self.foreign_tokenizer |= self.may_omit_words || !delimiters.chars().all(is_word_separator);
        self.lists_all_fields &=
            !self.may_omit_words && templates.iter().all(|template| !template.any_field);
        for field in templates.iter().flat_map(|template| &template.fields) {
            let names: BTreeSet<_> = field.names.iter().map(|name| name.to_lowercase()).collect();
            for name in names {
                // A field that was left to Any-field may have other values than the added ones.
                let starts_empty = self.lists_all_fields || operation == "FULL";
                let known = self.fields.entry(name).or_insert(starts_empty.then(BTreeSet::new));
                let Some(reported) = &field.values else {
                    if operation != "DELETE" {
                        *known = None;
                    }
                    continue;
                };
                let Some(known) = known else { continue };
                for (value, _) in reported {
                    if operation == "DELETE" {
                        known.remove(value);
                    } else {
                        known.insert(value.clone());
                    }
                }
            }
        }
        Ok(())
    }

    /// Builds the centroid. Where there is any doubt, an attribute may have any word.
    pub(crate) fn build(&self, mapping: &UpstreamMapping, config: &Remote) -> Centroid {
        let relation = &mapping.relation;
        let resolve = |is_active_directory| {
            let default_field = |attribute| match config.protocol {
                Protocol::Cnrp => cnrp::default_field(relation, attribute),
                Protocol::Ldap if is_active_directory => {
                    ldap::default_field_at(relation.name_of(attribute), true)
                }
                Protocol::Ldap => ldap::default_field(relation.name_of(attribute)),
                _ => relation.name_of(attribute).to_owned(),
            };
            let fields = self.fields.keys().map(|name| Field::public(name)).collect();
            Schema::with_names(mapping, fields, default_field, |name| name)
        };
        // A centroid does not say whether it comes from Active Directory, which has other defaults.
        let schemas = [resolve(false), resolve(true)];
        let attributes = relation
            .declared()
            .map(|attribute| self.words(attribute, &schemas, mapping, config))
            .collect();
        Centroid { attributes, foreign_tokenizer: self.foreign_tokenizer }
    }

    /// Returns the words that one attribute has under either schema, or `None` if it may have any.
    fn words(
        &self,
        attribute: Attribute,
        [first, second]: &[Schema; 2],
        mapping: &UpstreamMapping,
        config: &Remote,
    ) -> Option<Arc<WordList>> {
        let texts_in = |schema| self.texts(attribute, schema, mapping, config);
        let mut texts = match (first.resolved(attribute), second.resolved(attribute)) {
            (one, other) if one == other => texts_in(first)?,
            (_, ResolvedMapping::Absent) if self.lists_all_fields => texts_in(first)?,
            (ResolvedMapping::Absent, _) if self.lists_all_fields => texts_in(second)?,
            _ => [texts_in(first)?, texts_in(second)?].concat(),
        };
        // The server may be ROADS, or a gateway in front of it, and find a word by its pieces.
        if config.protocol == Protocol::Whois {
            let compound = texts.iter().filter(|text| text.contains(is_roads_separator));
            let pieces: Vec<_> =
                compound.map(|text| text.replace(is_roads_separator, " ")).collect();
            texts.extend(pieces.into_iter().map(Cow::Owned));
        }
        Some(WordList::from_texts(texts.iter().map(|text| &**text)))
    }

    /// Returns texts that have all the words of one attribute, or `None` if it may have any.
    fn texts<'a>(
        &'a self,
        attribute: Attribute,
        schema: &'a Schema,
        mapping: &UpstreamMapping,
        config: &Remote,
    ) -> Option<Vec<Cow<'a, str>>> {
        let protocol = config.protocol;
        // A field that the reports do not list may still have words. In some protocols it may be
        // listed under another name, and a CCSO export lacks the fields that can be searched but
        // not read.
        let has_unique_names = matches!(protocol, Protocol::Snqp | Protocol::Whois);
        let is_key = Some(attribute) == mapping.relation.key;
        let is_in_start_line =
            protocol == Protocol::Whois && is_start_line_field(mapping.relation.name_of(attribute));
        let mut fields = match schema.resolved(attribute) {
            ResolvedMapping::Constant(value) => return Some(vec![normalize(value)]),
            ResolvedMapping::Absent if is_key || is_in_start_line => return None,
            ResolvedMapping::Absent if self.lists_all_fields && has_unique_names => Vec::new(),
            ResolvedMapping::Absent | ResolvedMapping::Broken(_) => return None,
            ResolvedMapping::Join(_, separator)
                if separator.is_empty() || !separator.chars().all(is_word_separator) =>
            {
                return None;
            }
            resolved => resolved.fields().to_vec(),
        };
        // qi stores a code for the sound of a name, and converts what it is asked for.
        let has_sound = fields.iter().any(|field| schema.fields[*field].name == "sound");
        if protocol == Protocol::Ccso && has_sound {
            return None;
        }
        // qi looks for a name among the nicknames too.
        let has_name = fields.iter().any(|field| schema.fields[*field].name == "name");
        if protocol == Protocol::Ccso && has_name {
            match find_field(&schema.fields, "nickname") {
                Some(nickname) => fields.push(nickname),
                None if self.lists_all_fields => {}
                None => return None,
            }
        }
        let mut texts = Vec::new();
        if self.may_omit_words {
            let rules = IndexRules::new(config);
            if !fields.iter().all(|field| rules.has_field(&schema.fields[*field].name)) {
                return None;
            }
            texts.extend(rules.omitted_words().map(Cow::Owned));
        }
        for field in fields {
            let values = self.fields.get(&schema.fields[field].name)?.as_ref()?;
            texts.extend(values.iter().map(|value| normalize(value)));
        }
        Some(texts)
    }
}
