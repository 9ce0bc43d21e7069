//! Writes the searches for a server that follows RFC 1835, and for another gateway.
//!
//! A term is either widened, so that it is sure to find every match by the gateway's rules, or sent
//! as a WHOIS++ client typed it, so that it finds what that client would have found by itself.

use std::sync::Arc;

use super::search::Search;
use super::{HANDLE, Whois, handle};
use crate::backend::mapping::{Condition, ExactTerms, Prepared, UnsupportedError};
use crate::ir::{Comparison, Pattern, Protocol, Query, Term, Token};
use crate::wire::Charset;
use crate::wire::whois::escape;

/// Returns the text and the search method that a pattern stands for, if there are any.
fn text_and_method(tokens: &[Token]) -> Option<(String, &'static str)> {
    let (literal, method) = match tokens {
        [Token::Star, literal @ .., Token::Star] => (literal, "substring"),
        [literal @ .., Token::Star] => (literal, "lstring"),
        literal => (literal, "exact"),
    };
    let text = literal.iter().cloned().collect::<Pattern>().as_literal()?;
    if text.is_empty() { None } else { Some((text, method)) }
}

impl Whois {
    /// Writes a widened search. If that has too many hits, a WHOIS++ client's terms are sent as
    /// typed.
    pub(super) fn prepare_for_server(
        &self,
        query: &Query,
        conditions: &[Condition],
    ) -> Result<Prepared<Search>, UnsupportedError> {
        let is_native = query.client_protocol == Some(Protocol::Whois);
        let mut terms = Vec::new();
        let mut typed_terms = Vec::new();
        for condition in conditions.iter().filter(|condition| !condition.residual) {
            let widened = self.widened(condition, is_native);
            match self.typed_for_server(condition) {
                Some(typed) if is_native => typed_terms.extend(typed),
                _ => typed_terms.extend(widened.iter().cloned()),
            }
            terms.extend(widened);
        }
        if terms.is_empty() {
            return Err(UnsupportedError::NoCondition);
        }
        let mut search = self.search(&terms);
        if typed_terms != terms {
            let fallback = Prepared::new(self.search(&typed_terms), ExactTerms::new());
            search.fallback = Some(Arc::new(fallback));
        }
        Ok(Prepared::new(search, ExactTerms::new()))
    }

    /// Writes a search for another gateway. Its verdict on a WHOIS++ client's terms stands, because
    /// a server behind it may find more than the filter would keep.
    pub(super) fn prepare_for_gateway(
        &self,
        query: &Query,
        conditions: &[Condition],
    ) -> Result<Prepared<Search>, UnsupportedError> {
        let is_native = query.client_protocol == Some(Protocol::Whois);
        if is_native && conditions.iter().any(|condition| condition.residual) {
            return Err(UnsupportedError::ServerMustDecide);
        }
        let mut terms = Vec::new();
        let mut exact_terms = ExactTerms::new();
        for condition in conditions.iter().filter(|condition| !condition.residual) {
            let Condition { field, term, verbatim, .. } = condition;
            if self.is_handle(*field)
                && let Some(handle) = handle::without_white_space(term)
                && self.can_send_to_gateway(&handle)
            {
                terms = vec![self.term(*field, &handle, "exact")];
                return Ok(Prepared::new(self.search(&terms), ExactTerms::new()));
            }
            if is_native
                && *verbatim
                && let Some(typed) = self.typed_for_gateway(*field, term)
            {
                terms.push(typed);
                exact_terms.push(Arc::clone(term));
            } else if self.is_handle(*field) {
                terms.extend(self.gateway_handle_terms(*field, term));
            } else {
                terms.extend(self.widened(condition, is_native));
            }
        }
        let mut sent_negations = Vec::new();
        if is_native {
            for operand in self.compound_operands(query) {
                terms.push(operand.text);
                exact_terms.extend(operand.terms);
                sent_negations.extend(operand.negated_terms);
            }
        }
        if terms.is_empty() {
            return Err(UnsupportedError::NoCondition);
        }
        Ok(Prepared::new(Search { sent_negations, ..self.search(&terms) }, exact_terms))
    }

    /// Writes the term that another gateway reads as exactly this one, if there is one.
    pub(super) fn typed_for_gateway(&self, field: usize, term: &Term) -> Option<String> {
        let comparison = if self.is_handle(field) { Comparison::Whole } else { Comparison::Words };
        let (text, method) = text_and_method(term.pattern.tokens())?;
        let is_same = term.comparison == comparison && self.can_send_to_gateway(&text);
        is_same.then(|| self.term(field, &text, method))
    }

    /// Writes a term that another gateway tests on all its attributes.
    pub(super) fn bare_word_for_gateway(&self, term: &Term) -> Option<String> {
        let (text, method) = text_and_method(term.pattern.tokens())?;
        self.can_send_to_gateway(&text).then(|| format!("value={};search={method}", escape(&text)))
    }

    /// Writes a term for each of a condition's words, split only at blanks as the server does.
    fn typed_for_server(&self, condition: &Condition) -> Option<Vec<String>> {
        let Condition { field, term, verbatim, .. } = condition;
        if !verbatim || !(term.comparison == Comparison::Words || self.is_handle(*field)) {
            return None;
        }
        let mut terms = Vec::new();
        for word in term.pattern.tokens().split(|token| *token == Token::Char(' ')) {
            let (text, method) = text_and_method(word)?;
            let has_method = method != "substring" || self.has_substrings;
            if !has_method || !text.chars().all(|c| self.is_sendable(c)) {
                return None;
            }
            terms.push(self.term(*field, &text, method));
        }
        Some(terms)
    }

    /// Writes the terms that find every matching handle at another gateway. That compares a handle
    /// with whole keys, and knows a tagged handle only when it is given in full.
    fn gateway_handle_terms(&self, field: usize, term: &Term) -> Vec<String> {
        let mut terms = Vec::new();
        if term.comparison == Comparison::Whole {
            if let Some(handle) = term.pattern.as_literal()
                && self.can_send_to_gateway(&handle)
            {
                terms.push(self.term(field, &handle, "exact"));
            }
            return terms;
        }
        // A tagged handle is a single word with a `~`, so any other word is part of a key.
        for word in term.words.iter().filter_map(Pattern::as_literal) {
            if !word.contains('~') && self.can_send_to_gateway(&word) {
                terms.push(self.term(field, &word, "substring"));
            }
        }
        terms
    }

    /// Writes the terms that find every value with the condition's words.
    fn widened(&self, condition: &Condition, is_native: bool) -> Vec<String> {
        let Condition { field, term, verbatim, .. } = condition;
        // A WHOIS++ client means the server's words, but those go on after a comma or the like.
        let has_servers_words =
            is_native && !term.pattern.fragments().any(|text| text.contains([',', ';', ':']));
        let mut terms = Vec::new();
        for (index, word) in term.words.iter().enumerate() {
            let opens_the_value = index == 0
                && (is_native || term.comparison == Comparison::Whole)
                && term.pattern.prefix().take(1).eq(word.prefix().take(1));
            let starts_a_word =
                self.plain_words || (*verbatim && (opens_the_value || has_servers_words));
            if let Some((text, method)) = self.widened_word(word, starts_a_word) {
                terms.push(self.term(*field, &text, method));
            }
        }
        terms
    }

    /// Returns a text and a search method that find every value with this word. WHOIS++ splits words
    /// only at blanks, so one of the gateway's words may lie inside one of the server's.
    fn widened_word(&self, word: &Pattern, starts_a_word: bool) -> Option<(String, &'static str)> {
        // A gateway splits words as we do, and routes by them.
        let prefix: String = word.prefix().take_while(|c| !c.is_control()).collect();
        if self.is_gateway && !prefix.is_empty() {
            let is_whole = word.as_literal().is_some_and(|literal| literal == prefix);
            return Some((prefix, if is_whole { "exact" } else { "lstring" }));
        }
        if self.has_substrings {
            let fragments = word.fragments_where(|c| self.is_sendable(c));
            return Some((fragments.into_iter().max_by_key(String::len)?, "substring"));
        }
        let prefix: String = word.prefix().take_while(|c| self.is_sendable(*c)).collect();
        if !starts_a_word || prefix.is_empty() {
            return None;
        }
        Some((prefix, "lstring"))
    }

    fn term(&self, field: usize, text: &str, method: &str) -> String {
        format!("{}={};search={method}", escape(&self.schema.fields[field].name), escape(text))
    }

    pub(super) fn is_handle(&self, field: usize) -> bool {
        self.schema.fields[field].name == HANDLE
    }

    fn is_sendable(&self, c: char) -> bool {
        self.charset.is_searchable(c) && !c.is_whitespace()
    }

    fn can_send_to_gateway(&self, text: &str) -> bool {
        let can_encode = text.is_ascii() || matches!(self.charset, Charset::Auto | Charset::Utf8);
        can_encode && !text.contains(char::is_control)
    }
}
