//! Combines keys with `and` and `or`, and writes them as a ROADS search.
//!
//! One search method applies to all the terms of a search, so each method can send a different
//! part of an expression. Whatever is left out only makes the answer larger.

use super::keys::{Key, Method};

/// A conjunction takes no more operands once it is this long, which bounds the server's work.
const MAX_CONJUNCTION_BYTES: usize = 2048;
/// A longer disjunction is left to the gateway's filter.
const MAX_DISJUNCTION_BYTES: usize = 8192;

/// An expression is true of every record that matches the query.
pub(super) enum Expression<'a> {
    Lookup(Lookup<'a>),
    All(Vec<Self>),
    Any(Vec<Self>),
    /// This is the alternative of a bare word in a field where the server may not look for one.
    Unsearched(Box<Self>),
}

/// A lookup is one key in one field.
pub(super) struct Lookup<'a> {
    pub field: &'a str,
    pub key: Key,
    /// The server is sure to search the field.
    pub is_field_searched: bool,
    /// The key may be the last word of the index. An exact search finds that word in only one
    /// case, so `zoe` can miss `Zoe`.
    pub may_be_last: bool,
}

/// This says which lookups a search may use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Coverage {
    /// It uses only those that cannot miss a record.
    Sure,
    /// It may miss only what the server would miss if a WHOIS++ client asked it directly.
    Direct,
    /// This is the same for bare words, but never risks the last word of the index. Another gateway
    /// sends bare words only for a WHOIS++ client, and single terms for any client.
    Relayed,
    /// It uses all of them, and leaves out the alternatives that have none.
    BestEffort,
}

impl Expression<'_> {
    /// This expression says nothing about a record.
    pub(super) const TRUE: Self = Self::All(Vec::new());

    /// Writes the part that this method can send, or returns `None` if there is none.
    pub(super) fn write(&self, method: Method, coverage: Coverage) -> Option<Vec<u8>> {
        match self {
            Self::Lookup(lookup) => lookup.write(method, coverage),
            Self::Unsearched(operand) => match coverage {
                Coverage::Sure => operand.write(method, coverage),
                Coverage::Direct | Coverage::Relayed | Coverage::BestEffort => {
                    operand.write(method, Coverage::BestEffort)
                }
            },
            Self::All(operands) => {
                let mut parts = Vec::new();
                let mut length = 0;
                for part in operands.iter().filter_map(|operand| operand.write(method, coverage)) {
                    if length < MAX_CONJUNCTION_BYTES && !parts.contains(&part) {
                        length += part.len();
                        parts.push(part);
                    }
                }
                join(parts, " and ")
            }
            Self::Any(operands) => {
                let mut parts = Vec::new();
                for operand in operands {
                    let is_optional = match coverage {
                        Coverage::Sure => false,
                        Coverage::Direct | Coverage::Relayed => {
                            matches!(operand, Self::Unsearched(_))
                        }
                        Coverage::BestEffort => true,
                    };
                    match operand.write(method, coverage) {
                        Some(part) => parts.push(part),
                        None if is_optional => {}
                        None => return None,
                    }
                }
                join(parts, " or ").filter(|text| text.len() <= MAX_DISJUNCTION_BYTES)
            }
        }
    }
}

impl Lookup<'_> {
    fn write(&self, method: Method, coverage: Coverage) -> Option<Vec<u8>> {
        let is_indexed = self.key.is_indexed && self.is_field_searched;
        let is_allowed = match coverage {
            Coverage::Sure | Coverage::Relayed => {
                is_indexed && !(self.may_be_last && method == Method::Exact)
            }
            Coverage::Direct => is_indexed,
            Coverage::BestEffort => true,
        };
        if method < self.key.method || !is_allowed {
            return None;
        }
        let term = |spelling: &Vec<u8>| [self.field.as_bytes(), b"=", spelling].concat();
        join(self.key.spellings.iter().map(term).collect(), " or ")
    }
}

/// Joins operands, in parentheses because the server gives `and` no precedence over `or`.
fn join(mut parts: Vec<Vec<u8>>, operator: &str) -> Option<Vec<u8>> {
    if parts.len() < 2 {
        return parts.pop();
    }
    Some([b"(", &parts.join(operator.as_bytes())[..], b")"].concat())
}
