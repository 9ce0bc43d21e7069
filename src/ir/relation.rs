//! Relations, the tables that clients query.
//!
//! A relation interns its attribute names, and all other code refers to an attribute by position.
//! The last attribute is always `Source`.

use super::text::names_equal;
use super::{Comparison, Pattern, Predicate, Term};

/// An attribute, identified by its position in its relation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Attribute(usize);

impl Attribute {
    pub(crate) fn index(self) -> usize {
        self.0
    }
}

/// A name and a list of attributes that clients can query.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Relation {
    pub name: String,
    /// These are the names of the declared attributes, followed by `Source`.
    names: Vec<String>,
    lower_names: Vec<String>,
    /// This attribute identifies a record within its upstream.
    pub key: Option<Attribute>,
    /// A bare word or a CNRP common name is searched for in this attribute.
    pub common_name: Attribute,
    /// This attribute supplies a record's resource URI in CNRP.
    pub uri: Option<Attribute>,
}

impl Relation {
    pub(crate) const SOURCE: &str = "Source";

    /// Builds a relation with `Source` as its last attribute.
    ///
    /// The common name defaults to the attribute called `Name`, or else to the first.
    pub(crate) fn new(name: String, mut names: Vec<String>) -> Self {
        names.retain(|name| !name.eq_ignore_ascii_case(Self::SOURCE));
        names.push(Self::SOURCE.to_owned());
        let common_name = names.iter().position(|name| name.eq_ignore_ascii_case("name"));
        let common_name = Attribute(common_name.unwrap_or(0));
        let lower_names = names.iter().map(|name| name.to_ascii_lowercase()).collect();
        Self { name, names, lower_names, key: None, common_name, uri: None }
    }

    /// Returns every attribute, with `Source` last.
    pub(crate) fn attributes(&self) -> impl ExactSizeIterator<Item = Attribute> + Clone + use<> {
        (0..self.names.len()).map(Attribute)
    }

    /// Returns the attributes that upstreams supply, which are all but `Source`.
    pub(crate) fn declared(&self) -> impl Iterator<Item = Attribute> + Clone + use<> {
        (0..self.source().0).map(Attribute)
    }

    pub(crate) fn source(&self) -> Attribute {
        Attribute(self.names.len() - 1)
    }

    /// Looks up an attribute by name, without regard to ASCII case.
    pub(crate) fn find(&self, name: &str) -> Option<Attribute> {
        self.lower_names.iter().position(|lower_name| names_equal(lower_name, name)).map(Attribute)
    }

    /// Returns the attribute's name, or an empty string if this relation has no such attribute.
    pub(crate) fn name_of(&self, attribute: Attribute) -> &str {
        self.names.get(attribute.0).map_or("", String::as_str)
    }

    pub(crate) fn lower_name_of(&self, attribute: Attribute) -> &str {
        self.lower_names.get(attribute.0).map_or("", String::as_str)
    }

    /// Builds a condition on an attribute. `Source` is never split into words, whatever the
    /// comparison.
    pub(crate) fn compare(
        &self,
        attribute: Attribute,
        comparison: Comparison,
        pattern: Pattern,
    ) -> Predicate {
        let comparison = if attribute == self.source() { Comparison::Source } else { comparison };
        Term::new(attribute, comparison, pattern).into()
    }
}
