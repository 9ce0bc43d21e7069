//! Translates a search filter to a predicate.
//!
//! A filter is true, false or Undefined for an entry (RFC 4511 §4.5.1.7), and only true selects it. So
//! negations are pushed down to the items, where an Undefined one is false with or without them.

use rasn_ldap::{
    AttributeValueAssertion, Filter, MatchingRuleAssertion, ResultCode, SubstringChoice,
    SubstringFilter,
};

use super::address_book;
use super::entry::find_type;
use crate::config::LdapListener;
use crate::ir::{Pattern, Predicate};
use crate::wire::ldap::{AttributeType, Status, Syntax, object_classes};

const MAX_ITEMS: usize = 256;
/// The limit on all values of a filter together. A pattern takes many times the bytes of its text.
const MAX_VALUE_BYTES: usize = 16 << 10;

/// What one item of a filter asks of an attribute's values.
pub(super) enum Assertion<'a> {
    Present,
    Equal(&'a str),
    /// The value has these pieces in order. The first and the last are at its ends, and may be empty.
    Substrings(Vec<&'a str>),
    Approximate(&'a str),
}

/// The entries that a filter is applied to.
pub(super) trait FilterTarget {
    fn translate_item(
        &self,
        ldap_type: &AttributeType,
        assertion: &Assertion<'_>,
    ) -> Result<Predicate, Status>;
}

/// Translates one filter.
pub(super) struct Translator<'a> {
    config: &'a LdapListener,
    target: &'a dyn FilterTarget,
    item_count: usize,
    value_bytes: usize,
}

fn text(value: &[u8]) -> Option<&str> {
    str::from_utf8(value).ok().filter(|text| !text.is_empty())
}

/// Returns `None` if the pieces are not text, or are out of order.
fn pieces(filter: &SubstringFilter) -> Option<Vec<&str>> {
    let mut pieces = vec![""];
    let mut last = "";
    for (index, choice) in filter.substrings.iter().enumerate() {
        match choice {
            SubstringChoice::Initial(value) if index == 0 => pieces[0] = text(value)?,
            SubstringChoice::Any(value) => pieces.push(text(value)?),
            SubstringChoice::Final(value) if index + 1 == filter.substrings.len() => {
                last = text(value)?
            }
            _ => return None,
        }
    }
    pieces.push(last);
    if filter.substrings.is_empty() { None } else { Some(pieces) }
}

impl<'a> Translator<'a> {
    pub(super) fn new(config: &'a LdapListener, target: &'a dyn FilterTarget) -> Self {
        Self { config, target, item_count: 0, value_bytes: 0 }
    }

    /// Returns the predicate for the entries that the filter selects.
    pub(super) fn translate(mut self, filter: &Filter) -> Result<Predicate, Status> {
        match address_book::without_skipped_items(self.config, filter) {
            Some(reduced) => self.predicate(&reduced, false),
            None => self.predicate(filter, false),
        }
    }

    /// Returns the predicate for the entries for which the filter is true. With `is_negated`, it is for
    /// those for which the filter is false.
    fn predicate(&mut self, filter: &Filter, is_negated: bool) -> Result<Predicate, Status> {
        let (description, assertion) = match filter {
            Filter::Not(operand) => return self.predicate(operand, !is_negated),
            Filter::And(operands) | Filter::Or(operands) => {
                let mut predicates = Vec::new();
                for operand in operands.iter() {
                    predicates.push(self.predicate(operand, is_negated)?);
                }
                // By De Morgan's laws, a negation swaps `and` with `or`.
                let joins_with_or = matches!(filter, Filter::Or(_)) != is_negated;
                return Ok(join(predicates, joins_with_or));
            }
            Filter::Present(description) => (description, Some(Assertion::Present)),
            Filter::EqualityMatch(AttributeValueAssertion {
                attribute_desc,
                assertion_value,
                ..
            }) => (attribute_desc, text(assertion_value).map(Assertion::Equal)),
            Filter::ApproxMatch(AttributeValueAssertion {
                attribute_desc,
                assertion_value,
                ..
            }) => (attribute_desc, text(assertion_value).map(Assertion::Approximate)),
            Filter::Substrings(substrings) => {
                (&substrings.r#type, pieces(substrings).map(Assertion::Substrings))
            }
            Filter::ExtensibleMatch(MatchingRuleAssertion {
                matching_rule: None,
                r#type: Some(description),
                match_value,
                dn_attributes: false,
                ..
            }) => (description, text(match_value).map(Assertion::Equal)),
            // Other servers support these matches, so an empty result would be silently wrong.
            Filter::ExtensibleMatch(_) => {
                let message = "Extensible matches with a rule or with :dn are not supported";
                return Err(Status::new(ResultCode::UnwillingToPerform, message));
            }
            // A job that asks what has changed must not be told that nothing has.
            Filter::GreaterOrEqual(assertion) | Filter::LessOrEqual(assertion)
                if find_type(self.config, &assertion.attribute_desc).is_some_and(|ldap_type| {
                    matches!(&*ldap_type.name, "createTimestamp" | "modifyTimestamp")
                }) =>
            {
                let message = "It is not known when entries were created or changed";
                return Err(Status::new(ResultCode::UnwillingToPerform, message));
            }
            // No other attribute has an ordering rule.
            _ => return Ok(Predicate::Always(false)),
        };
        self.item_count += 1;
        if self.item_count > MAX_ITEMS {
            let message = format!("A filter can have at most {MAX_ITEMS} items");
            return Err(Status::new(ResultCode::AdminLimitExceeded, message));
        }
        let Some(assertion) = assertion else { return Ok(Predicate::Always(false)) };
        Ok(match self.item(description, &assertion)? {
            Some(predicate) if is_negated => predicate.negated(),
            Some(predicate) => predicate,
            None => Predicate::Always(false),
        })
    }

    /// Returns one item as a predicate, or `None` if it is Undefined.
    pub(super) fn item(
        &mut self,
        description: &str,
        assertion: &Assertion<'_>,
    ) -> Result<Option<Predicate>, Status> {
        self.value_bytes += assertion.value_bytes();
        if self.value_bytes > MAX_VALUE_BYTES {
            let message =
                format!("The values of a filter can have at most {MAX_VALUE_BYTES} bytes");
            return Err(Status::new(ResultCode::AdminLimitExceeded, message));
        }
        let (name, options) = description.split_once(';').unwrap_or((description, ""));
        let Some(ldap_type) = find_type(self.config, name) else { return Ok(None) };
        let has_rule = match assertion {
            Assertion::Present => true,
            Assertion::Substrings(_) => {
                !matches!(ldap_type.syntax, Syntax::Oid | Syntax::Binary | Syntax::Operational)
            }
            Assertion::Equal(_) | Assertion::Approximate(_) => ldap_type.syntax != Syntax::Binary,
        };
        if !has_rule {
            return Ok(None);
        }
        // No value has an option such as a language tag.
        if !options.is_empty() {
            return Ok(Some(Predicate::Always(false)));
        }
        self.target.translate_item(ldap_type, assertion).map(Some)
    }
}

/// Joins predicates, each once. Address books test several names of one attribute.
pub(super) fn join(predicates: Vec<Predicate>, is_or: bool) -> Predicate {
    let mut distinct = Vec::new();
    for predicate in predicates {
        if !distinct.contains(&predicate) {
            distinct.push(predicate);
        }
    }
    if is_or { Predicate::any(distinct) } else { Predicate::all(distinct) }
}

impl Assertion<'_> {
    fn value_bytes(&self) -> usize {
        match self {
            Self::Present => 0,
            Self::Equal(text) | Self::Approximate(text) => text.len(),
            Self::Substrings(pieces) => pieces.iter().map(|piece| piece.len()).sum(),
        }
    }

    /// Tests values that the gateway itself gives an entry.
    pub(super) fn test(&self, ldap_type: &AttributeType, values: &[impl AsRef<str>]) -> Predicate {
        let pattern = match self {
            Self::Present => Pattern::from_glob("*"),
            Self::Equal(name) | Self::Approximate(name) if ldap_type.syntax == Syntax::Oid => {
                let class = object_classes().iter().find(|(oid, ..)| oid == name);
                // A class that is not in the schema is false and not Undefined, so that clients can exclude
                // the classes of other servers.
                Pattern::literal(class.map_or(name.trim(), |(_, name, _)| name))
            }
            Self::Equal(text) | Self::Approximate(text) => Pattern::literal(text.trim()),
            Self::Substrings(pieces) => Pattern::from_pieces(pieces),
        };
        Predicate::Always(values.iter().any(|value| pattern.matches(value.as_ref())))
    }
}
