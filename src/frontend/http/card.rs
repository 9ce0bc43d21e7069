//! Turns a record into what the search page shows of it.
//!
//! A value becomes a link only if it is plainly an address of a safe kind.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::ir::{Attribute, Record, Relation, source};
use crate::router::Router;
use crate::wire::escape_controls;
use crate::wire::ldap::{Syntax, default_names, standard_type};

/// These are escaped in a parameter and in a mail address.
pub(super) const ESCAPED_IN_URL: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b'@');
/// A card in a list of results has this many attributes, if the relation has none of the usual ones.
const MAX_SUMMARY_FIELDS: usize = 3;

/// How an attribute is shown.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    /// It says what the person does, and goes under the name.
    Position,
    Mail,
    Telephone,
    Other,
}

/// One line of a value, which may be a link.
pub(super) struct Line {
    pub text: String,
    pub link: Option<String>,
}

pub(super) struct Field {
    pub label: String,
    pub lines: Vec<Line>,
}

pub(super) struct Card {
    /// The record's id, escaped for a URL.
    pub id: String,
    pub name: String,
    /// The title and the department.
    pub position: String,
    pub fields: Vec<Field>,
    /// The description of the upstream that has the record, if there are several.
    pub directory: String,
}

/// Makes the cards of one relation.
pub(super) struct CardMaker<'a> {
    router: &'a Router,
    relation: &'a Relation,
    /// Every declared attribute but the name.
    roles: Vec<(Attribute, Role)>,
}

fn role_of(relation: &Relation, attribute: Attribute) -> Role {
    for name in default_names(relation, attribute) {
        match name {
            "title" | "ou" => return Role::Position,
            "mail" => return Role::Mail,
            _ if standard_type(name).is_some_and(|known| known.syntax == Syntax::Telephone) => {
                return Role::Telephone;
            }
            _ => {}
        }
    }
    Role::Other
}

fn link_for(role: Role, text: &str) -> Option<String> {
    let is_one_word = !text.contains(|c: char| c.is_whitespace() || c.is_control());
    let starts_with = |prefix: &str| {
        text.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix))
    };
    if is_one_word && (starts_with("https://") || starts_with("http://")) {
        return Some(text.to_owned());
    }
    let is_dialled = |c: &char| c.is_ascii_digit() || *c == '+';
    // A slash may join two numbers, and a bracketed zero is not dialled from abroad.
    let is_number = text.chars().all(|c| is_dialled(&c) || " -.()".contains(c))
        && !text.contains("(0)")
        && text.contains(|c: char| c.is_ascii_digit());
    match role {
        Role::Mail if is_one_word && text.contains('@') && !text.contains([',', ':']) => {
            Some(format!("mailto:{}", utf8_percent_encode(text, ESCAPED_IN_URL)))
        }
        Role::Telephone if is_number => {
            Some(format!("tel:{}", String::from_iter(text.chars().filter(is_dialled))))
        }
        _ => None,
    }
}

impl<'a> CardMaker<'a> {
    pub(super) fn new(router: &'a Router, relation: &'a Relation) -> Self {
        let others = relation.declared().filter(|attribute| *attribute != relation.common_name);
        let roles = others.map(|attribute| (attribute, role_of(relation, attribute))).collect();
        Self { router, relation, roles }
    }

    fn field(&self, record: &Record, attribute: Attribute, role: Role) -> Option<Field> {
        let to_line = |text: &str| Line {
            text: escape_controls(text).into_owned(),
            link: link_for(role, text.trim()),
        };
        let lines: Vec<Line> = record.get(attribute).lines().map(to_line).collect();
        let label = match self.relation.name_of(attribute) {
            name if name.eq_ignore_ascii_case("www") => "Website".to_owned(),
            name => name.replace('_', " "),
        };
        if lines.is_empty() { None } else { Some(Field { label, lines }) }
    }

    /// Makes a card with every attribute, or with those that help to pick a person from a list.
    pub(super) fn card(&self, record: &Record, id: &str, is_whole: bool) -> Card {
        let relation = self.relation;
        let has_usual = self.roles.iter().any(|(_, role)| *role != Role::Other);
        let mut position = Vec::new();
        let mut fields = Vec::new();
        for (attribute, role) in self.roles.iter().copied() {
            if role == Role::Position {
                position.extend(record.get(attribute).lines());
            }
            let is_in_summary = match role {
                Role::Mail | Role::Telephone => true,
                Role::Position => false,
                Role::Other => !has_usual && fields.len() < MAX_SUMMARY_FIELDS,
            };
            if is_whole || is_in_summary {
                fields.extend(self.field(record, attribute, role));
            }
        }
        let mut names = [Some(relation.common_name), relation.key].into_iter().flatten();
        let name = names.find_map(|attribute| record.values(attribute).iter().next());
        let location = source::location(record.get(relation.source()));
        let mut upstream_ids =
            self.router.upstreams.iter().map(|upstream| &upstream.mapping.upstream_id);
        let has_several = self.router.upstreams.len() > 1;
        let upstream_id =
            upstream_ids.find(|upstream_id| has_several && upstream_id.location == location);
        Card {
            id: utf8_percent_encode(id, ESCAPED_IN_URL).to_string(),
            name: escape_controls(name.unwrap_or("No name")).into_owned(),
            position: escape_controls(&position.join(", ")).into_owned(),
            fields,
            directory: upstream_id
                .map(|upstream_id| upstream_id.description.clone())
                .unwrap_or_default(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_safe_addresses_become_links() {
        assert_eq!(
            link_for(Role::Other, "HTTPS://example.edu/~a").unwrap(),
            "HTTPS://example.edu/~a"
        );
        assert_eq!(
            link_for(Role::Mail, "a?bcc=b@example.edu").unwrap(),
            "mailto:a%3Fbcc%3Db@example.edu"
        );
        assert_eq!(link_for(Role::Telephone, "+1 (217) 555-0141").unwrap(), "tel:+12175550141");
        for role in [Role::Other, Role::Mail, Role::Telephone] {
            for text in [
                "javascript:alert('a@b')",
                "data:text/html,x",
                "//example.edu",
                "555-0141 ext. 2",
                "a@b, c@d",
            ] {
                assert_eq!(link_for(role, text), None, "{text}");
            }
        }
    }
}
