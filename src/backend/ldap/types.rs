//! Attribute types (RFC 4512 §4.1.2). If a type has no matching rule for a filter, the server finds
//! nothing and reports no error.

use std::borrow::Cow;

use crate::ir::text::names_equal_loosely;

/// These types are assumed to ignore case where the server does not publish its schema.
const STANDARD: [&str; 9] =
    ["cn", "sn", "givenName", "mail", "uid", "ou", "o", "title", "displayName"];
/// These are standard second names, which Active Directory and a hidden schema do not list.
const SECOND_NAMES: [(&str, &str); 2] = [("commonName", "cn"), ("surname", "sn")];
/// No entry holds these types themselves. A server answers with their subtypes.
const ABSTRACT: [&str; 2] = ["name", "distinguishedName"];
/// These standard types have the syntax Postal Address.
const POSTAL: [&str; 3] = ["postalAddress", "homePostalAddress", "registeredAddress"];
const POSTAL_SYNTAX: &str = "1.3.6.1.4.1.1466.115.121.1.41";
/// Active Directory lists no matching rules, and compares these syntaxes without regard to case.
const CASELESS_SYNTAXES: [&str; 2] = ["1.3.6.1.4.1.1466.115.121.1.15", "1.2.840.113556.1.4.905"];
/// A chain of supertypes is followed this far, so that a circular one ends.
const MAX_ANCESTORS: usize = 16;

/// This says how a matching rule compares with the gateway's own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Matching {
    /// It ignores case, as the gateway does.
    IgnoresCase,
    /// It is the rule for telephone numbers, which is sure to find runs of digits.
    Digits,
    /// There is no rule, or one that may miss a match.
    #[default]
    Other,
}

/// This says how a stored value becomes a record's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Encoding {
    #[default]
    Plain,
    /// `$` separates lines, and `\24` and `\5C` are escapes (RFC 4517 §3.3.28).
    PostalAddress,
    /// A label may follow the URI after a blank (RFC 2079).
    LabeledUri,
}

/// This is what the gateway needs to know about an attribute type.
#[derive(Clone, Default)]
pub(super) struct AttributeType {
    /// The server may answer with any of these names. The first is the one to ask for.
    pub names: Vec<String>,
    pub equality: Matching,
    pub substring: Matching,
    pub encoding: Encoding,
    /// The schema is hidden and the type is not a standard one, so it may not exist.
    pub is_guessed: bool,
}

/// This is one value of `attributeTypes`, as the server wrote it.
#[derive(Default)]
struct Description {
    names: Vec<String>,
    parent: Option<String>,
    equality: Option<String>,
    substring: Option<String>,
    syntax: Option<String>,
}

/// These are all the attribute types that a server publishes, which may be none.
pub(super) struct AttributeTypes {
    descriptions: Vec<Description>,
    is_active_directory: bool,
}

impl Encoding {
    pub(super) fn decode(self, value: &str) -> Cow<'_, str> {
        match self {
            Self::Plain => value.into(),
            Self::LabeledUri => match value.trim_start().split_once(' ') {
                Some((uri, _label)) => uri.into(),
                None => value.into(),
            },
            Self::PostalAddress => {
                let unescape = |line: &str| {
                    line.trim().replace("\\24", "$").replace("\\5c", "\\5C").replace("\\5C", "\\")
                };
                value.split('$').map(unescape).collect::<Vec<_>>().join("\n").into()
            }
        }
    }
}

impl Matching {
    fn of_rule(rule: Option<&str>) -> Self {
        match rule.unwrap_or("") {
            "caseignorematch"
            | "caseignoreia5match"
            | "caseignoresubstringsmatch"
            | "caseignoreia5substringsmatch" => Self::IgnoresCase,
            "telephonenumbersubstringsmatch" => Self::Digits,
            _ => Self::Other,
        }
    }
}

impl Description {
    fn parse(text: &str) -> Self {
        let mut parsed = Self::default();
        let mut keyword = "";
        for (index, piece) in text.split('\'').enumerate() {
            // Every second piece was between quotes.
            if index % 2 == 1 {
                match keyword {
                    "NAME" => parsed.names.push(piece.to_owned()),
                    "SYNTAX" => parsed.syntax = Some(piece.to_owned()),
                    _ => {}
                }
                continue;
            }
            for word in piece.split([' ', '(', ')']).filter(|word| !word.is_empty()) {
                match std::mem::replace(&mut keyword, word) {
                    "SUP" => parsed.parent = Some(word.to_owned()),
                    "EQUALITY" => parsed.equality = Some(word.to_ascii_lowercase()),
                    "SUBSTR" => parsed.substring = Some(word.to_ascii_lowercase()),
                    "SYNTAX" if parsed.syntax.is_none() => {
                        parsed.syntax = word.split('{').next().map(str::to_owned)
                    }
                    _ => {}
                }
            }
        }
        parsed
    }
}

fn is_among(names: &[&str], name: &str) -> bool {
    names.iter().any(|listed| listed.eq_ignore_ascii_case(name))
}

impl AttributeTypes {
    pub(super) fn new(descriptions: &[String], is_active_directory: bool) -> Self {
        let mut descriptions: Vec<_> =
            descriptions.iter().map(|text| Description::parse(text)).collect();
        descriptions.retain(|description| !description.names.is_empty());
        Self { descriptions, is_active_directory }
    }

    fn named(&self, name: &str) -> Option<&Description> {
        self.descriptions.iter().find(|description| {
            description.names.iter().any(|known| names_equal_loosely(known, name))
        })
    }

    /// Yields a type and then its supertypes.
    fn ancestry<'a>(&'a self, start: &'a Description) -> impl Iterator<Item = &'a Description> {
        std::iter::successors(Some(start), |description| self.named(description.parent.as_ref()?))
            .take(MAX_ANCESTORS)
    }

    /// Returns a type with the rules that it inherits, or `None` if there can be no such type.
    pub(super) fn find(&self, name: &str) -> Option<AttributeType> {
        let second_name = SECOND_NAMES.iter().find(|(second, _)| names_equal_loosely(second, name));
        let standard_name = second_name.map_or(name, |(_, first)| first);
        let mut found = if self.descriptions.is_empty() {
            assumed(standard_name)?
        } else {
            self.published(self.named(name).or_else(|| self.named(standard_name))?)
        };
        if found.names[0].eq_ignore_ascii_case("labeledURI") {
            found.encoding = Encoding::LabeledUri;
        }
        if found.encoding != Encoding::Plain {
            // The server compares the stored text, which is not the record's.
            found.equality = Matching::Other;
            found.substring = Matching::Other;
        }
        Some(found)
    }

    fn published(&self, description: &Description) -> AttributeType {
        let inherited =
            |part: fn(&Description) -> Option<&str>| self.ancestry(description).find_map(part);
        let syntax = inherited(|ancestor| ancestor.syntax.as_deref()).unwrap_or("");
        let mut found = AttributeType {
            names: description.names.clone(),
            equality: Matching::of_rule(inherited(|ancestor| ancestor.equality.as_deref())),
            substring: Matching::of_rule(inherited(|ancestor| ancestor.substring.as_deref())),
            encoding: if syntax == POSTAL_SYNTAX {
                Encoding::PostalAddress
            } else {
                Encoding::Plain
            },
            is_guessed: false,
        };
        if self.is_active_directory && CASELESS_SYNTAXES.contains(&syntax) {
            found.equality = Matching::IgnoresCase;
            found.substring = Matching::IgnoresCase;
        }
        if is_among(&ABSTRACT, &description.names[0]) {
            for other in &self.descriptions {
                if self.ancestry(other).skip(1).any(|ancestor| std::ptr::eq(ancestor, description))
                {
                    found.names.extend_from_slice(&other.names);
                }
            }
        }
        found
    }
}

/// Returns what is assumed of a type when the schema is hidden.
fn assumed(name: &str) -> Option<AttributeType> {
    let mut found = AttributeType::default();
    if let Some(standard) = STANDARD.iter().find(|standard| names_equal_loosely(standard, name)) {
        found.names.push((*standard).to_owned());
        found.equality = Matching::IgnoresCase;
        found.substring = Matching::IgnoresCase;
        return Some(found);
    }
    if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-') {
        return None;
    }
    found.names.push(name.to_owned());
    found.is_guessed = true;
    if name.eq_ignore_ascii_case("telephoneNumber") {
        found.substring = Matching::Digits;
    } else if is_among(&POSTAL, name) {
        found.encoding = Encoding::PostalAddress;
    }
    Some(found)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_becomes_lines_and_a_label_is_dropped() {
        let address = Encoding::PostalAddress.decode("1 Main St $ \\245 Hall$C:\\5c24");
        assert_eq!(address, "1 Main St\n$5 Hall\nC:\\24");
        assert_eq!(
            Encoding::LabeledUri.decode("http://example.edu/ My page"),
            "http://example.edu/"
        );
    }

    #[test]
    fn active_directory_compares_by_syntax_and_has_no_second_names() {
        let published =
            ["( 2.5.4.4 NAME 'sn' SYNTAX '1.3.6.1.4.1.1466.115.121.1.15' SINGLE-VALUE )"
                .to_owned()];
        let surname = AttributeTypes::new(&published, true).find("Surname").unwrap();
        assert_eq!((surname.names[0].as_str(), surname.substring), ("sn", Matching::IgnoresCase));
        assert_eq!(
            AttributeTypes::new(&published, false).find("sn").unwrap().equality,
            Matching::Other
        );
    }
}
