//! Reads what follows the server in an LDAP URL (RFC 4516): `base?attributes?scope?filter?extensions`.
//!
//! A part that cannot be honoured is refused, because ignoring it could publish more people than
//! the operator meant to.

use percent_encoding::percent_decode_str;

/// These are the parts of a URL that select entries.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Selection {
    /// This is empty if the server is to be asked for its base.
    pub base: String,
    pub scope: &'static str,
    pub filter: Option<String>,
}

/// Why a URL cannot become a configuration.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum SelectionError {
    #[error("its percent escapes are not UTF-8")]
    Encoding,
    #[error(
        "a list of attributes is not supported\n  hint: leave it out, as in BASE??sub, and edit `attributes` in the configuration"
    )]
    Attributes,
    #[error("`{0}` is not a scope\n  hint: write base, one or sub")]
    Scope(String),
    #[error(
        "`{0}` is not an LDAP filter\n  hint: write one such as (ou=Music), with %3F for a `?`"
    )]
    Filter(String),
    #[error("extensions are not supported\n  hint: end the URL with its filter")]
    Extensions,
}

impl Selection {
    /// With no scope it searches the subtree. The RFC's default, the base alone, is of no use here.
    pub(super) fn parse(path: &str) -> Result<Self, SelectionError> {
        let mut parts = path.splitn(5, '?');
        let mut next = || match percent_decode_str(parts.next().unwrap_or("")).decode_utf8() {
            Ok(part) => Ok(part.into_owned()),
            Err(_) => Err(SelectionError::Encoding),
        };
        let [base, attributes, scope, filter, extensions] =
            [next()?, next()?, next()?, next()?, next()?];
        if !attributes.is_empty() {
            return Err(SelectionError::Attributes);
        }
        let scope = match scope.to_ascii_lowercase().as_str() {
            "" | "sub" => "sub",
            "one" => "one",
            "base" => "base",
            _ => return Err(SelectionError::Scope(scope)),
        };
        let filter = match filter.chars().next() {
            None => None,
            Some('(') => Some(filter),
            Some(_) => Some(format!("({filter})")),
        };
        if let Some(filter) = &filter
            && ldap3::parse_filter(filter).is_err()
        {
            return Err(SelectionError::Filter(filter.clone()));
        }
        if !extensions.is_empty() {
            return Err(SelectionError::Extensions);
        }
        Ok(Self { base, scope, filter })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_part_is_decoded_by_itself() {
        let filter = Some("(ou=Why? Not)".to_owned());
        assert_eq!(
            Selection::parse("o=A%20B??ONE?ou=Why%3F%20Not?"),
            Ok(Selection { base: "o=A B".to_owned(), scope: "one", filter })
        );
        assert_eq!(
            Selection::parse(""),
            Ok(Selection { base: String::new(), scope: "sub", filter: None })
        );
    }

    #[test]
    fn a_part_that_would_not_be_honoured_is_refused() {
        for (path, error) in [
            ("o=a?cn", SelectionError::Attributes),
            ("o=a??children", SelectionError::Scope("children".to_owned())),
            ("o=a???(a=b))(|(c=d)", SelectionError::Filter("(a=b))(|(c=d)".to_owned())),
            ("o=a????!bindname=x", SelectionError::Extensions),
            ("o=%ff", SelectionError::Encoding),
        ] {
            assert_eq!(Selection::parse(path), Err(error));
        }
    }
}
