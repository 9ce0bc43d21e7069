//! Applies `skip_in_or` to the filters of address books.
//!
//! An address book looks for what was typed in the name and in several other attributes. If an upstream
//! has no index for one of those, every such search would end in a fault. No other filter is changed.

use rasn_ldap::{Filter, SubstringChoice, SubstringFilter};

use crate::config::LdapListener;

/// Returns the filter without the skipped items, if it is an address book's search for a name.
pub(super) fn without_skipped_items(config: &LdapListener, filter: &Filter) -> Option<Filter> {
    if !config.attributes.iter().any(|mapped| mapped.is_skipped_in_or) {
        return None;
    }
    match filter {
        Filter::Or(alternatives) => {
            let name_search = alternatives.iter().find_map(as_name_search)?;
            let mut kept = alternatives.to_vec();
            kept.retain(|alternative| !is_skipped(config, alternative, name_search));
            Some(Filter::Or(Vec::from_iter(kept.into_iter().cloned()).into()))
        }
        // Any other condition may let the upstream use an index, so that nothing need be skipped.
        Filter::And(operands) => {
            let mut searches = operands.iter().filter(|operand| !selects_kind_of_entry(operand));
            let (Some(search), None) = (searches.next(), searches.next()) else { return None };
            let mut reduced = vec![without_skipped_items(config, search)?];
            reduced
                .extend(operands.iter().filter(|operand| selects_kind_of_entry(operand)).cloned());
            Some(Filter::And(reduced.into()))
        }
        _ => None,
    }
}

/// Recognises conditions such as `(mail=*)` and `(objectClass=person)`.
fn selects_kind_of_entry(filter: &Filter) -> bool {
    match filter {
        Filter::Present(_) | Filter::Not(_) => true,
        Filter::EqualityMatch(assertion) => {
            assertion.attribute_desc.eq_ignore_ascii_case("objectClass")
        }
        Filter::And(operands) | Filter::Or(operands) => operands.iter().all(selects_kind_of_entry),
        _ => false,
    }
}

/// Returns a substring filter on a name, unless its text is more like an address or a number.
fn as_name_search(filter: &Filter) -> Option<&SubstringFilter> {
    let Filter::Substrings(item) = filter else { return None };
    let is_name_text = |choice: &SubstringChoice| match choice {
        SubstringChoice::Initial(text)
        | SubstringChoice::Any(text)
        | SubstringChoice::Final(text) => {
            !text.iter().any(|byte| byte.is_ascii_digit() || *byte == b'@')
        }
        _ => false,
    };
    let names = ["cn", "commonName", "displayName", "sn", "givenName"];
    let is_name = names.iter().any(|name| item.r#type.eq_ignore_ascii_case(name));
    (is_name && item.substrings.iter().all(is_name_text)).then_some(item)
}

fn is_skipped(config: &LdapListener, filter: &Filter, name_search: &SubstringFilter) -> bool {
    let Filter::Substrings(item) = filter else { return false };
    let mut skipped = config.attributes.iter().filter(|mapped| mapped.is_skipped_in_or);
    item != name_search
        && item.substrings == name_search.substrings
        && skipped.any(|mapped| mapped.ldap_type.is_called(&item.r#type))
}
