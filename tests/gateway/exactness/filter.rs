//! Random LDAP filters, and their value for a record by RFC 4511.

use fastrand::Rng;

use super::data;
use crate::support::Entry;
use crate::support::ldap::escape;

/// Each LDAP attribute that filters use, and the field that has its value. No schema has the last.
const ATTRIBUTES: [(&str, &str); 10] = [
    ("cn", "name"),
    ("cn", "name"),
    ("displayName", "name"),
    ("sn", "surname"),
    ("uid", "alias"),
    ("mail", "email"),
    ("ou", "department"),
    ("title", "title"),
    ("facsimileTelephoneNumber", "fax"),
    ("shoeSize", ""),
];

pub(crate) enum Filter {
    /// An attribute and its field, and the pieces between wildcards. One piece is an equality.
    Item((&'static str, &'static str), Vec<String>),
    Not(Box<Filter>),
    And(Vec<Filter>),
    Or(Vec<Filter>),
}

/// Folds case, and writes each run of white space as one blank. As in slapd, a blank at the inner end of
/// a piece must be in the value.
fn prepare(text: &str, at_start: bool, at_end: bool) -> String {
    let mut prepared = text.to_lowercase().split_whitespace().collect::<Vec<_>>().join(" ");
    if !at_start && text.starts_with(char::is_whitespace) {
        prepared.insert(0, ' ');
    }
    if !at_end && text.ends_with(char::is_whitespace) {
        prepared.push(' ');
    }
    prepared
}

fn has_pieces(value: &str, pieces: &[String]) -> bool {
    let value = prepare(value, true, true);
    let mut rest = value.as_str();
    for (index, piece) in pieces.iter().enumerate().filter(|(_, piece)| !piece.is_empty()) {
        let (is_first, is_last) = (index == 0, index + 1 == pieces.len());
        let piece = prepare(piece, is_first, is_last);
        let start = if is_last { rest.rfind(&piece) } else { rest.find(&piece) };
        let Some(start) = start.filter(|start| !is_first || *start == 0) else { return false };
        rest = &rest[start + piece.len()..];
        if is_last && !rest.is_empty() {
            return false;
        }
    }
    true
}

impl Filter {
    /// Makes a filter whose values mostly come from `target`, so that most filters have a match.
    pub(crate) fn random(rng: &mut Rng, target: &Entry, depth: u8) -> Self {
        let operands = |rng: &mut Rng| {
            (0..rng.usize(2..4)).map(|_| Self::random(rng, target, depth + 1)).collect()
        };
        match rng.u8(0..8) {
            0 | 1 if depth < 2 => Self::And(operands(rng)),
            2 if depth < 2 => Self::Or(operands(rng)),
            3 if depth > 0 && depth < 3 => {
                Self::Not(Box::new(Self::random(rng, target, depth + 1)))
            }
            _ => Self::random_item(rng, target),
        }
    }

    fn random_item(rng: &mut Rng, target: &Entry) -> Self {
        let attribute = rng.choice(ATTRIBUTES).unwrap();
        let mut value = match target.get(attribute.1) {
            Some(value) if rng.u8(0..8) > 0 => value.clone(),
            _ => data::phrase(rng),
        };
        if rng.u8(0..4) == 0 {
            value = value.to_uppercase().replace(' ', "  ");
        }
        let chars: Vec<char> = value.chars().collect();
        let start = rng.usize(0..chars.len());
        let end = rng.usize(start + 1..=chars.len());
        // A piece of white space alone is left out, since servers disagree on it.
        let piece = |chars: &[char]| match String::from_iter(chars) {
            text if text.trim().is_empty() => String::new(),
            text => text,
        };
        let pieces = match rng.u8(0..10) {
            0 => vec![String::new(); 2],
            1 | 2 => vec![piece(&chars[..end]), String::new()],
            3 => vec![String::new(), piece(&chars[start..])],
            4 if !piece(&chars[start..end]).is_empty() => {
                vec![String::new(), piece(&chars[start..end]), String::new()]
            }
            5 => vec![piece(&chars[..start]), piece(&chars[end..])],
            _ => vec![value],
        };
        Self::Item(attribute, pieces)
    }

    pub(crate) fn text(&self) -> String {
        let join = |operands: &[Self]| operands.iter().map(Self::text).collect::<String>();
        match self {
            Self::Item((name, _), pieces) => {
                format!(
                    "({name}={})",
                    Vec::from_iter(pieces.iter().map(|piece| escape(piece))).join("*")
                )
            }
            Self::Not(operand) => format!("(!{})", operand.text()),
            Self::And(operands) => format!("(&{})", join(operands)),
            Self::Or(operands) => format!("(|{})", join(operands)),
        }
    }

    /// Returns `None` for Undefined.
    pub(crate) fn value(&self, record: &Entry) -> Option<bool> {
        match self {
            Self::Item((_, ""), _) => None,
            Self::Item((_, field), pieces) => {
                Some(record.get(*field).is_some_and(|value| has_pieces(value, pieces)))
            }
            Self::Not(operand) => operand.value(record).map(|value| !value),
            Self::And(operands) | Self::Or(operands) => {
                let decisive = matches!(self, Self::Or(_));
                let values: Vec<_> = operands.iter().map(|operand| operand.value(record)).collect();
                if values.contains(&Some(decisive)) {
                    Some(decisive)
                } else if values.contains(&None) {
                    None
                } else {
                    Some(!decisive)
                }
            }
        }
    }
}
