//! An upstream's fields, and how each attribute is made from them.

use std::borrow::Cow;

use super::{Binding, Survey};
use crate::config::{Mapping, WordRange};
use crate::ir::text::{normal_form, same_name};
use crate::ir::{Attribute, Record, RecordBuilder, Term};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Field {
    pub name: String,
    /// Its value comes with every record that has one, so a condition on it can be checked.
    pub readable: bool,
    /// Its value may be passed on. Under a login, that is more than is readable.
    pub shown: bool,
    pub searchable: bool,
}

impl Field {
    pub(crate) fn open(name: &str) -> Self {
        Self { name: name.to_owned(), readable: true, shown: true, searchable: true }
    }
}

/// A [`Mapping`] with its fields found. Each number is a position in [`Schema::fields`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Rule {
    Absent,
    /// The operator named a field that the upstream does not have.
    Broken(String),
    Constant(String),
    Field(usize),
    Words(usize, WordRange),
    Join(Vec<usize>, String),
}

impl Rule {
    pub(crate) fn fields(&self) -> &[usize] {
        match self {
            Self::Field(field) | Self::Words(field, _) => std::slice::from_ref(field),
            Self::Join(fields, _) => fields,
            Self::Absent | Self::Broken(_) | Self::Constant(_) => &[],
        }
    }
}

#[derive(Debug)]
pub(crate) struct Schema {
    pub fields: Vec<Field>,
    /// For each declared attribute.
    rules: Vec<Rule>,
}

/// Finds a field by its name in any case, or else by a spelling such as `Given Name`.
pub(crate) fn find_field(fields: &[Field], name: &str) -> Option<usize> {
    let exact = fields.iter().position(|field| field.name.eq_ignore_ascii_case(name));
    exact.or_else(|| fields.iter().position(|field| same_name(&field.name, name)))
}

impl Schema {
    /// An attribute with no mapping takes the field of its own name.
    pub(crate) fn new(binding: &Binding, fields: Vec<Field>) -> Self {
        Self::with_names(
            binding,
            fields,
            |attribute| binding.relation.name_of(attribute).into(),
            |f| f,
        )
    }

    /// `default_field` names the field of an attribute with no mapping, and `canonical` turns the
    /// operator's name for a field into the one in `fields`.
    pub(crate) fn with_names(
        binding: &Binding,
        fields: Vec<Field>,
        default_field: impl Fn(Attribute) -> String,
        canonical: impl Fn(&str) -> &str,
    ) -> Self {
        let find = |name: &String| find_field(&fields, canonical(name)).ok_or_else(|| name.clone());
        let rule = |attribute| {
            Ok(match binding.mapping(attribute) {
                Some(Mapping::Constant(value)) => Rule::Constant(value.clone()),
                Some(Mapping::Field(field)) => Rule::Field(find(field)?),
                Some(Mapping::Words { field, words }) => Rule::Words(find(field)?, *words),
                Some(Mapping::Join { fields, separator }) => Rule::Join(
                    fields.iter().map(find).collect::<Result<_, _>>()?,
                    separator.clone(),
                ),
                None => match find_field(&fields, &default_field(attribute)) {
                    Some(field) => Rule::Field(field),
                    None => {
                        binding.constrained_value(attribute).map_or(Rule::Absent, Rule::Constant)
                    }
                },
            })
        };
        let rules =
            binding.relation.declared().map(|a| rule(a).unwrap_or_else(Rule::Broken)).collect();
        Self { fields, rules }
    }

    /// `Source` comes from no field, so its rule is `Absent`.
    pub(crate) fn rule(&self, attribute: Attribute) -> &Rule {
        self.rules.get(attribute.index()).unwrap_or(&Rule::Absent)
    }

    /// The outcome of a term, where it is the same for every record.
    pub(crate) fn verdict(&self, term: &Term) -> Option<bool> {
        match self.rules.get(term.attribute.index())? {
            Rule::Absent => Some(false),
            Rule::Constant(value) => Some(term.matches(value)),
            _ => None,
        }
    }

    /// Makes a record from the value of each field.
    pub(crate) fn record<'a>(
        &self,
        binding: &Binding,
        builder: &mut RecordBuilder,
        value_of: impl Fn(usize) -> &'a str,
    ) -> Record {
        // A server may send more than it was asked for, such as a field for local hosts only.
        let value_of = |field: usize| if self.fields[field].shown { value_of(field) } else { "" };
        for rule in &self.rules {
            match rule {
                Rule::Absent | Rule::Broken(_) => builder.push(""),
                Rule::Constant(value) => builder.push(value),
                Rule::Field(field) => builder.push(value_of(*field)),
                Rule::Words(field, words) => builder.push(words.of(&normal_form(value_of(*field)))),
                Rule::Join(fields, separator) => {
                    let parts = fields.iter().map(|field| normal_form(value_of(*field)));
                    let parts: Vec<Cow<'_, str>> = parts.filter(|part| !part.is_empty()).collect();
                    builder.push(&parts.join(separator.as_str()));
                }
            }
        }
        builder.finish(&binding.relation, &binding.origin.location)
    }

    pub(crate) fn survey(&self, binding: &Binding) -> Survey {
        let readable = self.fields.iter().filter(|field| field.readable);
        let mut survey =
            Survey { fields: readable.map(|f| f.name.clone()).collect(), ..Survey::default() };
        for (attribute, rule) in binding.relation.declared().zip(&self.rules) {
            let name = binding.relation.name_of(attribute);
            match rule {
                Rule::Absent => survey.absent.push(name.to_owned()),
                Rule::Broken(field) => survey.problems.push(broken_mapping(name, field)),
                _ => {}
            }
        }
        survey
    }
}

pub(crate) fn broken_mapping(attribute: &str, field: &str) -> String {
    format!("{attribute} is mapped to the field \"{field}\", which does not exist")
}
