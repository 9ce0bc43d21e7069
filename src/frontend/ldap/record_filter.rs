//! Translates the items of a filter to predicates on the relation's records.

use rasn_ldap::ResultCode;

use super::entry::{PERSON_CLASSES, PERSON_CONSTANTS, is_subtype};
use super::filter::{Assertion, FilterTarget, join};
use crate::config::LdapAttribute;
use crate::frontend::ListenerSnapshot;
use crate::frontend::record_id::ParsedId;
use crate::ir::{Comparison, Insignificant, Pattern, Predicate, Relation};
use crate::wire::ldap::{AttributeType, Dn, ID_ATTRIBUTE, Status, Syntax};

/// The entries that are made from records.
pub(super) struct RecordEntries<'a> {
    pub snapshot: &'a ListenerSnapshot,
    pub relation: &'a Relation,
}

impl FilterTarget for RecordEntries<'_> {
    fn translate_item(
        &self,
        ldap_type: &AttributeType,
        assertion: &Assertion<'_>,
    ) -> Result<Predicate, Status> {
        let config = &self.snapshot.config.ldap;
        if ldap_type.syntax == Syntax::Oid {
            return Ok(assertion.test(ldap_type, &PERSON_CLASSES));
        }
        if let Some((_, value)) = PERSON_CONSTANTS.iter().find(|(name, _)| *name == ldap_type.name)
        {
            return Ok(assertion.test(ldap_type, &[value]));
        }
        if [ID_ATTRIBUTE, "entryDN"].contains(&&*ldap_type.name) {
            return self.by_id(ldap_type, assertion);
        }
        let mapped =
            config.attributes.iter().filter(|mapped| is_subtype(&mapped.ldap_type, ldap_type));
        Ok(join(mapped.map(|mapped| self.term(mapped, assertion)).collect(), true))
    }
}

impl RecordEntries<'_> {
    fn by_id(
        &self,
        ldap_type: &AttributeType,
        assertion: &Assertion<'_>,
    ) -> Result<Predicate, Status> {
        let config = &self.snapshot.config.ldap;
        let unsupported = || {
            let message = format!(
                "Such a filter on {} is not supported; search with the DN as the base",
                ldap_type.name
            );
            Status::new(ResultCode::UnwillingToPerform, message)
        };
        let id = match assertion {
            Assertion::Present => return Ok(Predicate::Always(true)),
            Assertion::Equal(id) if ldap_type.name == ID_ATTRIBUTE => Some((*id).to_owned()),
            Assertion::Equal(dn) => {
                Dn::parse(dn).and_then(|parsed| super::tree::record_id(config, &parsed, dn))
            }
            _ => return Err(unsupported()),
        };
        match id.and_then(|id| ParsedId::new(&id, &self.snapshot.router, self.relation)) {
            Some(parsed) if parsed.is_exact => Ok(parsed.superset),
            Some(_) => Err(unsupported()),
            None => Ok(Predicate::Always(false)),
        }
    }

    fn term(&self, mapped: &LdapAttribute, assertion: &Assertion<'_>) -> Predicate {
        let attribute = mapped.attribute;
        let is_word_prefix = self.snapshot.config.ldap.is_word_prefix;
        let compare = |comparison, pattern| self.relation.compare(attribute, comparison, pattern);
        let postal_lines;
        let pieces = match assertion {
            Assertion::Present => return compare(Comparison::Whole, Pattern::from_glob("*")),
            Assertion::Approximate(text) => {
                return compare(Comparison::Words, Pattern::literal(text));
            }
            Assertion::Equal(text) if mapped.ldap_type.syntax == Syntax::PostalAddress => {
                postal_lines = text
                    .replace('$', "\n")
                    .replace("\\24", "$")
                    .replace("\\5C", "\\")
                    .replace("\\5c", "\\");
                &[postal_lines.as_str()][..]
            }
            Assertion::Equal(text) => std::slice::from_ref(text),
            Assertion::Substrings(pieces) => pieces,
        };
        if let ["", text, ""] = pieces
            && is_word_prefix
            && attribute != self.relation.source()
        {
            return compare(Comparison::Words, Pattern::literal(text).as_word_prefixes());
        }
        if mapped.is_words_of || attribute == self.relation.source() {
            return compare(Comparison::Words, Pattern::from_pieces(pieces));
        }
        // Address books look for names in telephone numbers too. A word index can answer that only if
        // hyphens count.
        let has_letter = pieces.iter().any(|piece| piece.contains(char::is_alphabetic));
        let is_search_for_name = is_word_prefix && pieces.len() > 1 && has_letter;
        let insignificant = match mapped.ldap_type.syntax {
            Syntax::Telephone if !is_search_for_name => Insignificant::SpacesAndHyphens,
            Syntax::PostalAddress => Insignificant::RepeatedSpacesInLines,
            _ => Insignificant::RepeatedSpaces,
        };
        insignificant.term(attribute, pieces).into()
    }
}
