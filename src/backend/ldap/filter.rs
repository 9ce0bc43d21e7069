//! Writes search filters (RFC 4515) that find every entry with a matching value, and few others.
//!
//! Servers stop at a size limit, which is 500 entries in slapd. `(cn=*li*)` exceeds it in any large
//! directory, so a word is anchored at both ends, to the end of the value or to a separator.

use ldap3::ldap_escape;
use unicode_normalization::UnicodeNormalization;

use super::types::{AttributeType, Matching};
use crate::ir::text::decomposed;
use crate::ir::{Comparison, Pattern, Term, Token};

/// Each of these can stand next to a word in a stored value. A CR becomes a LF in a record.
const SEPARATORS: [&str; 7] = [" ", ",", ";", ":", "\\09", "\\0a", "\\0d"];
/// Imported values often have these at one end. The gateway trims them, and servers do not.
const PADDING: [&str; 4] = ["\\09", "\\0a", "\\0d", "\\0d\\0a"];
/// These bound the size of a filter. slapd drops an anonymous connection that sends 256 KiB.
const MAX_WORDS: usize = 4;
const MAX_WORD_CHARS: usize = 32;
const MAX_VALUE_CHARS: usize = 256;
const MAX_NORMAL_FORMS: usize = 8;
pub(super) const MAX_BYTES: usize = 32 << 10;

/// Returns filters that every entry passes whose attribute `name` satisfies the term. Each of them
/// also implies that the entry has the attribute.
pub(super) fn for_term(name: &str, attribute_type: &AttributeType, term: &Term) -> String {
    let mut filters = String::new();
    if term.comparison == Comparison::Whole
        && attribute_type.equality == Matching::IgnoresCase
        && let Some(text) = term.pattern.as_literal()
        && term.pattern.tokens().len() <= MAX_VALUE_CHARS
        && text.chars().all(is_folded_alike)
        && (text.is_ascii() || normal_forms(&text).is_some())
    {
        let text = ldap_escape(text).into_owned();
        let mut values = vec![text.clone()];
        for padding in PADDING {
            values.extend([[&text, padding].concat(), [padding, &text].concat()]);
        }
        return any_of(name, &values);
    }
    match attribute_type.substring {
        Matching::IgnoresCase => {
            if term.comparison == Comparison::Whole {
                filters += &ends_of_value(name, &term.pattern);
            }
            for word in term.words.iter().take(MAX_WORDS) {
                filters += &anchored_word(name, &shortened(word));
            }
        }
        Matching::Digits => {
            // The server overlooks blanks and hyphens as a rule of the gateway does.
            let words = match &term.rule {
                Some(rule) => rule.as_text.implied_words(),
                None => term.words.to_vec(),
            };
            for digits in words.iter().flat_map(|word| digit_runs(&shortened(word))).take(MAX_WORDS)
            {
                filters += &format!("({name}=*{digits}*)");
            }
        }
        Matching::Other => {}
    }
    if filters.is_empty() { format!("({name}=*)") } else { filters }
}

/// Returns whether every server folds the case of `c` as the gateway does. Servers use different
/// versions of the Unicode tables, which agree only on the basic letters.
fn is_folded_alike(c: char) -> bool {
    let is_plain = matches!(c, ' '..='~' | 'À'..='ž' | 'Ѐ'..='џ' | 'Α'..='Ω' | 'α'..='ω')
        && !"ßİıΣσς".contains(c);
    let is_caseless =
        !(c.is_lowercase() || c.is_uppercase() || c.is_control() || c.is_whitespace());
    // slapd compares in NFKC, where such a character may merge with the next one.
    (is_plain || is_caseless) && c.nfkc().eq([c])
}

/// Replaces the end of a long word with a wildcard.
fn shortened(word: &Pattern) -> Pattern {
    match word.tokens().split_at_checked(MAX_WORD_CHARS) {
        Some((start, [_, ..])) => start.iter().cloned().chain([Token::Star]).collect(),
        _ => word.clone(),
    }
}

/// Returns the character of a token that can be sent as it is.
fn sendable(token: &Token) -> Option<char> {
    match token {
        Token::Char(c) if is_folded_alike(*c) => Some(*c),
        _ => None,
    }
}

/// Returns the text with each word composed or decomposed, or `None` if that gives too many forms.
/// Active Directory does not normalize, and it joins names that may have been typed in different ways.
fn normal_forms(text: &str) -> Option<Vec<String>> {
    let mut forms = vec![String::new()];
    for word in text.split_inclusive([' ', '-']) {
        let mut longer: Vec<String> = forms.iter().map(|form| format!("{form}{word}")).collect();
        if let Some(word) = decomposed(word) {
            longer.extend(forms.iter().map(|form| format!("{form}{word}")));
        }
        if longer.len() > MAX_NORMAL_FORMS {
            return None;
        }
        forms = longer;
    }
    Some(forms)
}

/// Writes a filter that passes if any of the assertion values matches in any normal form. It writes
/// nothing if there are too many forms.
fn any_of(name: &str, values: &[String]) -> String {
    let mut filters = String::with_capacity(256);
    let mut count = 0;
    let mut add = |form: &str| {
        filters.extend(["(", name, "=", form, ")"]);
        count += 1;
    };
    for value in values {
        if value.is_ascii() {
            add(value);
            continue;
        }
        let Some(forms) = normal_forms(value) else { return String::new() };
        for form in &forms {
            add(form);
        }
    }
    if count == 1 { filters } else { ["(|", &filters, ")"].concat() }
}

/// Writes filters for the text before a pattern's first wildcard and after its last. They are
/// separate because the pattern may match several values together.
fn ends_of_value(name: &str, pattern: &Pattern) -> String {
    let start: String = pattern.tokens().iter().map_while(sendable).take(MAX_WORD_CHARS).collect();
    let mut end: Vec<char> =
        pattern.tokens().iter().rev().map_while(sendable).take(MAX_WORD_CHARS).collect();
    end.reverse();
    let end = String::from_iter(end);
    let mut filters = String::new();
    if !start.trim().is_empty() {
        let mut values = vec![format!("{}*", ldap_escape(start.trim()))];
        values.extend(PADDING.map(|padding| format!("{padding}*")));
        filters += &any_of(name, &values);
    }
    if !end.trim().is_empty() {
        let mut values = vec![format!("*{}", ldap_escape(end.trim()))];
        values.extend(PADDING.map(|padding| format!("*{padding}")));
        filters += &any_of(name, &values);
    }
    filters
}

/// Writes filters for one word. Characters that a server may compare in a different way become `*`,
/// and are left to the gateway's filter.
fn anchored_word(name: &str, word: &Pattern) -> String {
    let fragments: Vec<_> =
        word.fragments_where(is_folded_alike).into_iter().map(ldap_escape).collect();
    if fragments.is_empty() {
        return String::new();
    }
    let text = fragments.join("*");
    let mut filters = String::new();
    if word.tokens().first().and_then(sendable).is_some() {
        let mut values = vec![format!("{text}*")];
        values.extend(SEPARATORS.map(|separator| format!("*{separator}{text}*")));
        filters += &any_of(name, &values);
    }
    if word.tokens().last().and_then(sendable).is_some() {
        let mut values = vec![format!("*{text}")];
        values.extend(SEPARATORS.map(|separator| format!("*{text}{separator}*")));
        filters += &any_of(name, &values);
    }
    if filters.is_empty() { any_of(name, &[format!("*{text}*")]) } else { filters }
}

/// Returns the runs of digits and hyphens in a word. The rule for telephone numbers ignores hyphens
/// on both sides, and servers disagree on how it treats letters.
fn digit_runs(word: &Pattern) -> Vec<String> {
    let mut runs = word.fragments_where(|c| c.is_ascii_digit() || c == '-');
    runs.retain(|run| run.contains(|c: char| c.is_ascii_digit()));
    runs
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ir::Relation;

    #[test]
    fn a_telephone_number_from_an_ldap_client_is_sent_in_whole_groups() {
        let name = Relation::new("People".to_owned(), vec!["Name".to_owned()]).common_name;
        let term = crate::ir::Insignificant::SpacesAndHyphens.term(name, &["217 555-1999"]);
        let digits = AttributeType { substring: Matching::Digits, ..AttributeType::default() };
        assert_eq!(for_term("tel", &digits, &term), "(tel=*217*)(tel=*555-1999*)");
    }

    fn filter(matching: Matching, comparison: Comparison, glob: &str) -> String {
        let relation = Relation::new("People".to_owned(), vec!["Name".to_owned()]);
        let term = Term::new(relation.common_name, comparison, Pattern::from_glob(glob));
        let attribute_type =
            AttributeType { equality: matching, substring: matching, ..AttributeType::default() };
        let filter = for_term("cn", &attribute_type, &term);
        assert!(ldap3::parse_filter(format!("(&{filter})")).is_ok(), "{filter}");
        filter
    }

    #[test]
    fn a_word_is_anchored_where_it_has_no_wildcard() {
        let word = filter(Matching::IgnoresCase, Comparison::Words, "li");
        assert!(word.starts_with("(|(cn=li*)(cn=* li*)(cn=*,li*)"), "{word}");
        assert!(word.contains("(|(cn=*li)(cn=*li *)") && !word.contains("=*li*)"), "{word}");
        assert!(!filter(Matching::IgnoresCase, Comparison::Words, "li*").contains("=*li"));
        assert_eq!(filter(Matching::IgnoresCase, Comparison::Words, "*li*"), "(cn=*li*)");
        assert!(!filter(Matching::IgnoresCase, Comparison::Words, "Groß").contains("=*Gro"));
    }

    #[test]
    fn a_whole_value_is_sent_in_both_normal_forms_and_stays_text() {
        let whole = filter(Matching::IgnoresCase, Comparison::Whole, "é)");
        assert!(whole.starts_with("(|(cn=é\\29)(cn=e\u{301}\\29)("), "{whole}");
        assert!(
            filter(Matching::IgnoresCase, Comparison::Whole, "Geo*").starts_with("(|(cn=Geo*)")
        );
    }

    #[test]
    fn each_word_of_a_value_may_have_its_own_normal_form() {
        let two = filter(Matching::IgnoresCase, Comparison::Whole, "Björn Peña");
        assert!(two.contains("(cn=Björn Pen\u{303}a)") && two.contains("(cn=Bjo\u{308}rn Peña)"));
        let many = filter(Matching::IgnoresCase, Comparison::Whole, "Zoë Léa Inès Peña");
        assert!(many.contains("(cn=*Pen\u{303}a)") && !many.contains("Zoë Léa"), "{many}");
    }

    #[test]
    fn a_telephone_number_is_sent_as_its_digits() {
        let number = filter(Matching::Digits, Comparison::Whole, "(217) 555-43* x");
        assert_eq!(number, "(cn=*217*)(cn=*555-43*)");
        assert_eq!(filter(Matching::Digits, Comparison::Words, "-"), "(cn=*)");
    }
}
