//! An upstream's fields, and how each attribute is made from them.

use super::configured::UpstreamMapping;
use crate::config::{Mapping, WordRange};
use crate::ir::text::{names_equal_loosely, normalize};
use crate::ir::{Attribute, Record, RecordBuilder, Term, ValueList, Values};

/// An attribute that is joined from fields with several values has at most this many.
const MAX_JOINED_VALUES: usize = 64;

/// A field is a piece of data under the upstream's name for it, with what a client may do with it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Field {
    pub name: String,
    /// Its value comes with every record that has one, so a condition on it can be checked.
    pub readable: bool,
    /// Its value may be passed on. Under a login, more fields are shown than are readable.
    pub shown: bool,
    pub searchable: bool,
}

impl Field {
    /// Makes a field that anyone may read and search.
    pub(crate) fn public(name: &str) -> Self {
        Self { name: name.to_owned(), readable: true, shown: true, searchable: true }
    }
}

/// This is a [`Mapping`] whose fields have been found. Each number is a position in
/// [`Schema::fields`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum ResolvedMapping {
    /// The upstream has no field for the attribute.
    Absent,
    /// The operator named a field that the upstream does not have.
    Broken(String),
    Constant(String),
    Field(usize),
    Words(usize, WordRange),
    Join(Vec<usize>, String),
}

impl ResolvedMapping {
    /// Returns the fields that the attribute is made from.
    pub(crate) fn fields(&self) -> &[usize] {
        match self {
            Self::Field(field) | Self::Words(field, _) => std::slice::from_ref(field),
            Self::Join(fields, _) => fields,
            Self::Absent | Self::Broken(_) | Self::Constant(_) => &[],
        }
    }
}

/// This report tells `check` and `init` what an upstream can supply.
#[derive(Clone, Debug, Default)]
pub(crate) struct SchemaReport {
    /// These are the upstream's names for the fields that anyone may read.
    pub fields: Vec<String>,
    /// The upstream's records will never have these attributes.
    pub absent: Vec<String>,
    /// Each of these sentences describes a mapping that cannot work.
    pub errors: Vec<String>,
    /// For each declared attribute, this is how it is made from `fields`, if it is.
    pub readable_mappings: Vec<Option<Mapping>>,
}

/// A schema is the fields that an upstream has, with each attribute's mapping resolved to them.
#[derive(Debug)]
pub(crate) struct Schema {
    pub fields: Vec<Field>,
    /// This has one element for each declared attribute.
    resolved: Vec<ResolvedMapping>,
}

/// Finds a field by its name in any case, or else by a spelling such as `Given Name`.
pub(crate) fn find_field(fields: &[Field], name: &str) -> Option<usize> {
    let exact = fields.iter().position(|field| field.name.eq_ignore_ascii_case(name));
    exact.or_else(|| fields.iter().position(|field| names_equal_loosely(&field.name, name)))
}

impl Schema {
    /// Resolves every mapping. An attribute with no mapping takes the field of its own name.
    pub(crate) fn new(mapping: &UpstreamMapping, fields: Vec<Field>) -> Self {
        Self::with_names(
            mapping,
            fields,
            |attribute| mapping.relation.name_of(attribute).into(),
            |name| name,
        )
    }

    /// Resolves every mapping. `default_field` names the field of an attribute with no
    /// mapping, and `canonical` turns the operator's name for a field into the one in `fields`.
    pub(crate) fn with_names(
        mapping: &UpstreamMapping,
        fields: Vec<Field>,
        default_field: impl Fn(Attribute) -> String,
        canonical: impl Fn(&str) -> &str,
    ) -> Self {
        let find = |name: &String| find_field(&fields, canonical(name)).ok_or_else(|| name.clone());
        let resolve = |attribute| {
            Ok(match mapping.get(attribute) {
                Some(Mapping::Constant(value)) => ResolvedMapping::Constant(value.clone()),
                Some(Mapping::Field(field)) => ResolvedMapping::Field(find(field)?),
                Some(Mapping::Words { field, words }) => {
                    ResolvedMapping::Words(find(field)?, *words)
                }
                Some(Mapping::Join { fields, separator }) => ResolvedMapping::Join(
                    fields.iter().map(find).collect::<Result<_, _>>()?,
                    separator.clone(),
                ),
                None => match find_field(&fields, &default_field(attribute)) {
                    Some(field) => ResolvedMapping::Field(field),
                    None => mapping
                        .constrained_value(attribute)
                        .map_or(ResolvedMapping::Absent, ResolvedMapping::Constant),
                },
            })
        };
        let resolved = mapping
            .relation
            .declared()
            .map(|attribute| resolve(attribute).unwrap_or_else(ResolvedMapping::Broken))
            .collect();
        Self { fields, resolved }
    }

    /// Returns how an attribute is made. `Source` comes from no field, so it is `Absent`.
    pub(crate) fn resolved(&self, attribute: Attribute) -> &ResolvedMapping {
        self.resolved.get(attribute.index()).unwrap_or(&ResolvedMapping::Absent)
    }

    /// Evaluates a term whose value is the same for every record.
    pub(crate) fn const_value(&self, term: &Term) -> Option<bool> {
        match self.resolved.get(term.attribute.index())? {
            ResolvedMapping::Absent => Some(false),
            ResolvedMapping::Constant(value) => Some(term.matches(value)),
            _ => None,
        }
    }

    /// Makes a record from the values of each field.
    pub(crate) fn record<'a>(
        &self,
        mapping: &UpstreamMapping,
        builder: &mut RecordBuilder,
        values_of: impl Fn(usize) -> Values<'a>,
    ) -> Record {
        // A server may send more than it was asked for, such as a field for local hosts only.
        let values_of = |field: usize| {
            if self.fields[field].shown { values_of(field) } else { Values::default() }
        };
        let key_index = mapping.relation.key.map(Attribute::index);
        for (index, resolved) in self.resolved.iter().enumerate() {
            match resolved {
                ResolvedMapping::Absent | ResolvedMapping::Broken(_) => builder.push(""),
                ResolvedMapping::Constant(value) => builder.push(value),
                ResolvedMapping::Field(field) => {
                    let values = values_of(*field);
                    if !values.is_plain() {
                        builder.push_values(values, |value| value);
                        continue;
                    }
                    builder.push(values.text);
                    if key_index == Some(index) {
                        builder.set_raw_key(values.text);
                    }
                }
                ResolvedMapping::Words(field, words) => {
                    builder.push_values(values_of(*field), |value| words.select(value))
                }
                ResolvedMapping::Join(fields, separator) => {
                    let parts: Vec<Values<'_>> =
                        fields.iter().map(|field| values_of(*field)).collect();
                    builder.push_values(join(&parts, separator).as_values(), |value| value);
                }
            }
        }
        builder.finish(&mapping.relation, &mapping.upstream_id.location)
    }

    /// Writes a mapping out with the fields' own names, unless it has no fields or a hidden one.
    fn readable_mapping(&self, resolved: &ResolvedMapping) -> Option<Mapping> {
        if resolved.fields().iter().any(|field| !self.fields[*field].readable) {
            return None;
        }
        let name = |field: &usize| self.fields[*field].name.clone();
        Some(match resolved {
            ResolvedMapping::Field(field) => Mapping::Field(name(field)),
            ResolvedMapping::Words(field, words) => {
                Mapping::Words { field: name(field), words: *words }
            }
            ResolvedMapping::Join(fields, separator) => Mapping::Join {
                fields: fields.iter().map(name).collect(),
                separator: separator.clone(),
            },
            ResolvedMapping::Absent | ResolvedMapping::Broken(_) | ResolvedMapping::Constant(_) => {
                return None;
            }
        })
    }

    pub(crate) fn report(&self, mapping: &UpstreamMapping) -> SchemaReport {
        let readable = self.fields.iter().filter(|field| field.readable);
        let mut report = SchemaReport {
            fields: readable.map(|field| field.name.clone()).collect(),
            ..SchemaReport::default()
        };
        for (attribute, resolved) in mapping.relation.declared().zip(&self.resolved) {
            let name = mapping.relation.name_of(attribute);
            report.readable_mappings.push(self.readable_mapping(resolved));
            match resolved {
                ResolvedMapping::Absent => report.absent.push(name.to_owned()),
                ResolvedMapping::Broken(field) => report.errors.push(broken_mapping(name, field)),
                _ => {}
            }
        }
        report
    }
}

/// Joins each combination of one value from each field. If there are too many, it joins the fields'
/// whole texts, which have the same words.
fn join(fields: &[Values<'_>], separator: &str) -> ValueList<'static> {
    let count =
        fields.iter().map(|values| values.iter().count().max(1)).fold(1, usize::saturating_mul);
    let mut combinations = vec![String::new()];
    for values in fields {
        let values = if count > MAX_JOINED_VALUES { Values::from(values.text) } else { *values };
        let mut extended = Vec::new();
        for start in &combinations {
            let separator = if start.is_empty() { "" } else { separator };
            for value in values.iter().map(normalize).filter(|value| !value.is_empty()) {
                extended.push([start, separator, &value].concat());
            }
        }
        if !extended.is_empty() {
            combinations = extended;
        }
    }
    let mut joined = ValueList::default();
    for combination in combinations {
        joined.push(combination, None);
    }
    joined
}

/// Describes a mapping that names a field which the upstream does not have.
pub(crate) fn broken_mapping(attribute: &str, field: &str) -> String {
    format!("{attribute} is mapped to the field \"{field}\", which does not exist")
}
