//! From an upstream's centroid, in its own fields, to one in the attributes of a relation.

use std::collections::{BTreeMap, BTreeSet};

use super::Binding;
use super::schema::{Field, Rule, Schema, find_field};
use crate::config::Remote;
use crate::ir::text::{is_separator, normal_form};
use crate::ir::{Centroid, Protocol, WordList};
use crate::wire::whois::cip::Changes;

/// What the reports so far say of one template. Values stay as they came, so that a DELETE removes only those.
#[derive(Default)]
pub(crate) struct Reported {
    /// By name in lower case. `None` stands for any value.
    fields: BTreeMap<String, Option<BTreeSet<String>>>,
    is_closed: bool,
    is_coarse: bool,
    has_base: bool,
}

impl Reported {
    /// Takes the template of this name, or the only one if `may_take_any`. An error leaves it unusable.
    pub(crate) fn apply(
        &mut self,
        report: &Changes,
        template: &str,
        may_take_any: bool,
    ) -> Result<(), String> {
        let operation = report.headers.get("Operation").unwrap_or("FULL").to_ascii_uppercase();
        if report
            .headers
            .get("Compression-type")
            .is_some_and(|own| !own.eq_ignore_ascii_case("none"))
        {
            return Err("it is compressed".to_owned());
        }
        let is_ours = |names: &[String]| {
            names.iter().any(|name| name.eq_ignore_ascii_case(template))
                || (may_take_any && report.templates.len() == 1)
        };
        let templates: Vec<_> = report.templates.iter().filter(|own| is_ours(&own.names)).collect();
        match operation.as_str() {
            "FULL" if templates.is_empty() => return Err(format!("it has no template {template}")),
            "FULL" => *self = Self { has_base: true, is_closed: true, ..Self::default() },
            "ADD" | "DELETE" if self.has_base => {}
            _ => {
                return Err(format!(
                    "its operation {operation} has no full centroid to start from"
                ));
            }
        }
        let tokens = report.headers.get("Token").unwrap_or("");
        if tokens.contains(char::is_alphanumeric) {
            return Err("it is split at letters or digits".to_owned());
        }
        self.is_coarse |=
            !tokens.chars().all(is_separator) || report.headers.get("Tokenization-type").is_none();
        self.is_closed &= templates.iter().all(|own| !own.any_field);
        for field in templates.iter().flat_map(|own| &own.fields) {
            for name in field.names.iter().map(|name| name.to_lowercase()).collect::<BTreeSet<_>>()
            {
                // A field that was left to Any-field may have other values than the added ones.
                let unlisted = (self.is_closed || operation == "FULL").then(BTreeSet::new);
                match (
                    self.fields.entry(name).or_insert(unlisted),
                    &field.values,
                    operation == "DELETE",
                ) {
                    (Some(own), Some(values), true) => {
                        values.iter().for_each(|(value, _)| _ = own.remove(value))
                    }
                    (Some(own), Some(values), false) => {
                        own.extend(values.iter().map(|(value, _)| value.clone()))
                    }
                    (own, None, false) => *own = None,
                    _ => {}
                }
            }
        }
        Ok(())
    }

    /// Where there is any doubt, an attribute may have any word.
    pub(crate) fn centroid(&self, binding: &Binding, remote: &Remote) -> Centroid {
        let (relation, values) = (&binding.relation, self.fields.values().collect::<Vec<_>>());
        let default = |attribute| match remote.protocol {
            Protocol::Cnrp => super::cnrp::default_field(relation, attribute),
            Protocol::Ldap => super::ldap::default_field(relation.name_of(attribute)),
            _ => relation.name_of(attribute).to_owned(),
        };
        let schema = Schema::with_names(
            binding,
            self.fields.keys().map(|name| Field::open(name)).collect(),
            default,
            |name| name,
        );
        let has_one_name_for_each =
            matches!(remote.protocol, Protocol::Ccso | Protocol::Snqp | Protocol::Whois);
        let words = |attribute| {
            let mut fields = match schema.rule(attribute) {
                Rule::Constant(value) => {
                    return Some(WordList::of([&*normal_form(value)].into_iter()));
                }
                Rule::Absent
                    if self.is_closed
                        && has_one_name_for_each
                        && Some(attribute) != relation.key =>
                {
                    Vec::new()
                }
                Rule::Absent | Rule::Broken(_) => return None,
                Rule::Join(_, separator)
                    if separator.is_empty() || !separator.chars().all(is_separator) =>
                {
                    return None;
                }
                rule => rule.fields().to_vec(),
            };
            // qi looks for a name among the nicknames too.
            if remote.protocol == Protocol::Ccso
                && fields.iter().any(|field| schema.fields[*field].name == "name")
            {
                let nickname = find_field(&schema.fields, "nickname");
                fields.extend(if self.is_closed { nickname } else { Some(nickname?) });
            }
            let lists = fields
                .into_iter()
                .map(|field| values[field].as_ref())
                .collect::<Option<Vec<_>>>()?;
            let texts: Vec<_> =
                lists.into_iter().flatten().map(|value| normal_form(value)).collect();
            Some(WordList::of(texts.iter().map(|text| &**text)))
        };
        Centroid { attributes: relation.declared().map(words).collect(), is_coarse: self.is_coarse }
    }
}
