//! Relations, which intern attribute names: everything else refers to an attribute by position.

use super::text::is_named;
use super::{Comparison, Pattern, Predicate, Term};

/// An attribute's position in its relation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Attribute(usize);

impl Attribute {
    pub(crate) fn index(self) -> usize {
        self.0
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Relation {
    pub name: String,
    /// The declared attributes, then `Source`.
    names: Vec<String>,
    lower_names: Vec<String>,
    /// Identifies a record within its upstream.
    pub key: Option<Attribute>,
    /// What a bare word or a common name searches.
    pub common_name: Attribute,
    pub uri: Option<Attribute>,
}

impl Relation {
    pub(crate) const SOURCE: &str = "Source";

    /// The common name starts as the attribute called `Name`, or else the first.
    pub(crate) fn new(name: String, mut names: Vec<String>) -> Self {
        names.retain(|name| !name.eq_ignore_ascii_case(Self::SOURCE));
        names.push(Self::SOURCE.to_owned());
        let common_name = names.iter().position(|name| name.eq_ignore_ascii_case("name"));
        let common_name = Attribute(common_name.unwrap_or(0));
        let lower_names = names.iter().map(|name| name.to_ascii_lowercase()).collect();
        Self { name, names, lower_names, key: None, common_name, uri: None }
    }

    /// Every attribute, `Source` last.
    pub(crate) fn attributes(&self) -> impl ExactSizeIterator<Item = Attribute> + Clone + use<> {
        (0..self.names.len()).map(Attribute)
    }

    /// The attributes that upstreams supply: all but `Source`.
    pub(crate) fn declared(&self) -> impl Iterator<Item = Attribute> + Clone + use<> {
        (0..self.source().0).map(Attribute)
    }

    pub(crate) fn source(&self) -> Attribute {
        Attribute(self.names.len() - 1)
    }

    pub(crate) fn find(&self, name: &str) -> Option<Attribute> {
        self.lower_names.iter().position(|own| is_named(own, name)).map(Attribute)
    }

    /// Empty for an attribute of another relation.
    pub(crate) fn name_of(&self, attribute: Attribute) -> &str {
        self.names.get(attribute.0).map_or("", String::as_str)
    }

    pub(crate) fn lower_name_of(&self, attribute: Attribute) -> &str {
        self.lower_names.get(attribute.0).map_or("", String::as_str)
    }

    /// A condition on an attribute. `Source` is never split into words, whatever the comparison.
    pub(crate) fn compare(
        &self,
        attribute: Attribute,
        how: Comparison,
        pattern: Pattern,
    ) -> Predicate {
        let how = if attribute == self.source() { Comparison::Source } else { how };
        Term::new(attribute, how, pattern).into()
    }
}
