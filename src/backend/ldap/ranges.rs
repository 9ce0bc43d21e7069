//! Ranged values, by which Active Directory sends a long list a part at a time.
//!
//! In place of `member` it sends `member;range=0-1499`. The last part's name ends in `-*`.

/// This is one part of an attribute's values.
pub(super) struct ValueRange<'a> {
    pub attribute: &'a str,
    pub first: usize,
    /// This is where the next part starts, unless this part is the last.
    pub next: Option<usize>,
}

impl<'a> ValueRange<'a> {
    /// Returns `None` unless the name has a well-formed range.
    pub(super) fn parse(name: &'a str) -> Option<Self> {
        let start = name.to_ascii_lowercase().find(";range=")?;
        let (first, last) = name[start + ";range=".len()..].split_once('-')?;
        let first = first.parse().ok()?;
        let next = match last {
            "*" => None,
            _ => Some(last.parse::<usize>().ok().filter(|last| *last >= first)?.checked_add(1)?),
        };
        Some(Self { attribute: &name[..start], first, next })
    }
}
