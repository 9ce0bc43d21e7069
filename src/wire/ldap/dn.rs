//! Distinguished names (RFC 4514), read leniently as to blanks and compared without regard to case.

use super::schema::standard_type;
use crate::ir::text::fold_case;

/// A relative name: one or more attribute types, each with a value. Both are in normal form.
type Rdn = Vec<(String, String)>;

/// A distinguished name in normal form. The entry's own name is first, and the root's name is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Dn(Vec<Rdn>);

/// Splits text at each `separator` that has no backslash before it.
fn split_unescaped(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut is_escaped = false;
    text.split(move |c: char| {
        let is_separator = c == separator && !is_escaped;
        is_escaped = c == '\\' && !is_escaped;
        is_separator
    })
}

fn unescape(value: &str) -> Option<String> {
    let mut bytes = Vec::new();
    let mut rest = value.bytes();
    while let Some(byte) = rest.next() {
        if byte != b'\\' {
            bytes.push(byte);
            continue;
        }
        let escaped = rest.next()?;
        match char::from(escaped).to_digit(16) {
            Some(high) => bytes.push((high * 16 + char::from(rest.next()?).to_digit(16)?) as u8),
            None => bytes.push(escaped),
        }
    }
    String::from_utf8(bytes).ok()
}

fn parse_pair(text: &str) -> Option<(String, String)> {
    let (name, value) = text.split_once('=')?;
    let name = name.trim();
    if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || "-.".contains(c)) {
        return None;
    }
    let name = standard_type(name).map_or(name, |known| &known.name).to_ascii_lowercase();
    let value = Vec::from_iter(unescape(value)?.split_whitespace()).join(" ");
    Some((name, value.chars().map(fold_case).collect()))
}

impl Dn {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let mut rdns = Vec::new();
        if !text.trim().is_empty() {
            for rdn_text in split_unescaped(text, ',') {
                let mut rdn: Rdn =
                    split_unescaped(rdn_text, '+').map(parse_pair).collect::<Option<_>>()?;
                rdn.sort();
                rdns.push(rdn);
            }
        }
        Some(Self(rdns))
    }

    pub(crate) fn is_root(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns how many levels this name is below `base`, or `None` if it is not within it.
    pub(crate) fn depth_below(&self, base: &Self) -> Option<usize> {
        self.0.strip_suffix(base.0.as_slice()).map(<[Rdn]>::len)
    }

    /// Returns the type and the value of the first RDN, if that has just one.
    pub(crate) fn single_rdn(&self) -> Option<(&str, &str)> {
        match self.0.first()?.as_slice() {
            [(name, value)] => Some((name, value)),
            _ => None,
        }
    }

    /// Returns the value of the first relative name in `text`, in the case that it has there.
    pub(crate) fn first_value(text: &str) -> Option<String> {
        let (_, value) = split_unescaped(text, ',').next()?.split_once('=')?;
        Some(unescape(value)?.trim().to_owned())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_equal_however_they_are_written() {
        let dn = Dn::parse(r"cn=Lee\, Zoë+uid=z,dc=example").unwrap();
        assert_eq!(
            Dn::parse(r"UID = Z + commonName=lee\2c  zo\c3\ab , DC=Example"),
            Some(dn.clone())
        );
        assert_eq!(dn.depth_below(&Dn::parse("dc=example").unwrap()), Some(1));
        assert_eq!(dn.depth_below(&Dn::parse("dc=ample").unwrap()), None);
        for bad in ["example", "dc=a,", "=a", r"cn=a\", r"cn=\ff", "c n=a"] {
            assert_eq!(Dn::parse(bad), None, "{bad}");
        }
    }
}
