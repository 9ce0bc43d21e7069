//! Attribute types (RFC 4512 §4.1.2). If a type has no matching rule for a filter, the server finds
//! nothing and reports no error.

use crate::ir::text::names_equal_loosely;

/// These types are assumed where the server does not publish its schema.
const STANDARD: [&str; 9] = [
    "'cn' 'commonName'",
    "'sn' 'surname'",
    "'givenName'",
    "'mail'",
    "'uid'",
    "'ou'",
    "'o'",
    "'title'",
    "'displayName'",
];

/// This is an attribute type's names and matching rules.
#[derive(Clone, Default)]
pub(crate) struct AttributeType {
    /// The first name is the one that the server answers with.
    pub names: Vec<String>,
    parent: Option<String>,
    equality: Option<String>,
    substring: Option<String>,
}

/// These are all the attribute types that a server publishes, or else the assumed ones.
pub(crate) struct AttributeTypes {
    all: Vec<AttributeType>,
    pub is_published: bool,
}

impl AttributeType {
    fn parse(description: &str) -> Self {
        let mut parsed = Self::default();
        let mut keyword = "";
        for (index, piece) in description.split('\'').enumerate() {
            // Every second piece was between quotes.
            if index % 2 == 1 {
                if keyword == "NAME" {
                    parsed.names.push(piece.to_owned());
                }
                continue;
            }
            for word in piece.split([' ', '(', ')']).filter(|word| !word.is_empty()) {
                match std::mem::replace(&mut keyword, word) {
                    "SUP" => parsed.parent = Some(word.to_owned()),
                    "EQUALITY" => parsed.equality = Some(word.to_ascii_lowercase()),
                    "SUBSTR" => parsed.substring = Some(word.to_ascii_lowercase()),
                    _ => {}
                }
            }
        }
        parsed
    }

    /// Reports whether an equality filter on this type ignores case, as the gateway does.
    pub(crate) fn finds_equals(&self) -> bool {
        matches!(self.equality.as_deref(), Some("caseignorematch" | "caseignoreia5match"))
    }

    /// Reports whether a substring filter on this type ignores case, as the gateway does.
    pub(crate) fn finds_substrings(&self) -> bool {
        matches!(
            self.substring.as_deref(),
            Some("caseignoresubstringsmatch" | "caseignoreia5substringsmatch")
        )
    }
}

impl AttributeTypes {
    pub(crate) fn new(descriptions: &[String]) -> Self {
        let assumed = STANDARD.map(|names| {
            format!("NAME {names} EQUALITY caseIgnoreMatch SUBSTR caseIgnoreSubstringsMatch")
        });
        let is_published = !descriptions.is_empty();
        let descriptions = if is_published { descriptions } else { &assumed };
        let all = descriptions
            .iter()
            .map(|description| AttributeType::parse(description))
            .filter(|attribute_type| !attribute_type.names.is_empty())
            .collect();
        Self { all, is_published }
    }

    fn named(&self, name: &str) -> Option<&AttributeType> {
        self.all.iter().find(|attribute_type| {
            attribute_type.names.iter().any(|known| names_equal_loosely(known, name))
        })
    }

    /// Returns a type with the rules that it inherits from its supertypes.
    pub(crate) fn find(&self, name: &str) -> Option<AttributeType> {
        let Some(found) = self.named(name) else {
            let is_a_name = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
            if self.is_published || !is_a_name {
                return None;
            }
            return Some(AttributeType {
                names: vec![name.to_owned()],
                ..AttributeType::default()
            });
        };
        let ancestry = || {
            std::iter::successors(Some(found), |attribute_type| {
                self.named(attribute_type.parent.as_ref()?)
            })
            .take(16)
        };
        Some(AttributeType {
            equality: ancestry().find_map(|attribute_type| attribute_type.equality.clone()),
            substring: ancestry().find_map(|attribute_type| attribute_type.substring.clone()),
            ..found.clone()
        })
    }
}
