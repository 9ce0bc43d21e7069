//! Attribute types (RFC 4512 §4.1.2). A filter that a type has no rule for matches nothing, with no error.

use crate::ir::text::same_name;

/// Assumed where the server does not publish its schema.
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

#[derive(Clone, Default)]
pub(crate) struct AttributeType {
    /// The first is the one that the server answers with.
    pub names: Vec<String>,
    parent: Option<String>,
    equality: Option<String>,
    substring: Option<String>,
}

pub(crate) struct Types {
    all: Vec<AttributeType>,
    pub is_published: bool,
}

impl AttributeType {
    fn parse(description: &str) -> Self {
        let (mut own, mut keyword) = (Self::default(), "");
        for (at, piece) in description.split('\'').enumerate() {
            if at % 2 == 1 {
                own.names.extend((keyword == "NAME").then(|| piece.to_owned()));
                continue;
            }
            for word in piece.split([' ', '(', ')']).filter(|word| !word.is_empty()) {
                match std::mem::replace(&mut keyword, word) {
                    "SUP" => own.parent = Some(word.to_owned()),
                    "EQUALITY" => own.equality = Some(word.to_ascii_lowercase()),
                    "SUBSTR" => own.substring = Some(word.to_ascii_lowercase()),
                    _ => {}
                }
            }
        }
        own
    }

    pub(crate) fn finds_equals(&self) -> bool {
        matches!(self.equality.as_deref(), Some("caseignorematch" | "caseignoreia5match"))
    }

    pub(crate) fn finds_substrings(&self) -> bool {
        matches!(
            self.substring.as_deref(),
            Some("caseignoresubstringsmatch" | "caseignoreia5substringsmatch")
        )
    }
}

impl Types {
    pub(crate) fn new(descriptions: &[String]) -> Self {
        let assumed = STANDARD.map(|names| {
            format!("NAME {names} EQUALITY caseIgnoreMatch SUBSTR caseIgnoreSubstringsMatch")
        });
        let all = if descriptions.is_empty() { &assumed } else { descriptions }
            .iter()
            .map(|own| AttributeType::parse(own));
        Self {
            all: all.filter(|own| !own.names.is_empty()).collect(),
            is_published: !descriptions.is_empty(),
        }
    }

    fn named(&self, name: &str) -> Option<&AttributeType> {
        self.all.iter().find(|own| own.names.iter().any(|known| same_name(known, name)))
    }

    /// With the rules that it inherits.
    pub(crate) fn find(&self, name: &str) -> Option<AttributeType> {
        let Some(found) = self.named(name) else {
            let is_a_name = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
            return (!self.is_published && is_a_name).then(|| AttributeType {
                names: vec![name.to_owned()],
                ..AttributeType::default()
            });
        };
        let line =
            || std::iter::successors(Some(found), |own| self.named(own.parent.as_ref()?)).take(16);
        Some(AttributeType {
            equality: line().find_map(|own| own.equality.clone()),
            substring: line().find_map(|own| own.substring.clone()),
            ..found.clone()
        })
    }
}
