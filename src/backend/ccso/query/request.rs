//! Builds the request for some conditions, which is one or more `query` lines.
//!
//! A Ph client's terms go as they were typed, so that it gets every entry that the server would
//! have given it. If the gateway could find more, such as another case of an accent or an
//! initial that the index lacks, further lines
//! follow that one. Everyone else gets the lines that `lines` chooses.

use std::sync::Arc;

use smallvec::SmallVec;

use super::index::{self, MAX_WORD_BYTES, REFUSED_RATING};
use super::lines::{self, Lines, MAX_WORDS, Word};
use super::spelling::Speller;
use crate::backend::ccso::dialect::Ccso;
use crate::backend::mapping::{Condition, ExactTerms, Prepared, UnsupportedError};
use crate::backend::remote::{Fields, Projection};
use crate::ir::text::is_word_separator;
use crate::ir::{Comparison, Pattern, Protocol, Query, Term, Token};
use crate::upstream::Request;
use crate::wire::Charset;
use crate::wire::ccso::{is_sendable, write_value};

/// This is one or more `query` lines, with what is needed to read their replies.
pub(crate) struct QueryRequest {
    pub(super) lines: Request,
    pub(super) first_line: FirstLine,
    /// A fault of any line counts. Otherwise only the reply to the client's own terms can make one.
    pub(super) reports_every_fault: bool,
    /// The server matched more than these terms of a Ph client, or was not sent them. Each comes
    /// with the fields that the server searches for it.
    pub(super) unconfirmed: Vec<(Arc<Term>, Fields)>,
    /// This is sent if a line that the gateway chose matches too many entries.
    pub(super) narrower: Option<Box<Prepared<QueryRequest>>>,
}

/// This says whose terms the first line of a request has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum FirstLine {
    /// The gateway chose it, like all the others.
    Chosen,
    /// It has the client's terms. Its reply is final, and the other lines can only add entries.
    Typed,
    /// It is as `Typed`, but the client already has its entries.
    AlreadyRelayed,
}

impl AsRef<Request> for QueryRequest {
    fn as_ref(&self) -> &Request {
        &self.lines
    }
}

/// These are a Ph client's terms as it typed them.
struct TypedLine {
    terms: Vec<u8>,
    /// The gateway's own lines may find entries that this one does not.
    needs_more_lines: bool,
}

/// This holds what every request for one set of conditions is made from.
struct Builder<'a> {
    ccso: &'a Ccso,
    projection: &'a Projection<'a>,
    conditions: &'a [Condition],
    is_ph_client: bool,
    /// These are the bits that each condition's words have in [`Lines::inexact_words`]. `None`
    /// means that some of its words are not sent.
    word_masks: SmallVec<[Option<u32>; 2]>,
}

pub(crate) fn prepare(
    ccso: &Ccso,
    projection: &Projection<'_>,
    conditions: &[Condition],
) -> Result<Prepared<QueryRequest>, UnsupportedError> {
    let query = projection.query;
    let is_ph_client = query.client_protocol == Some(Protocol::Ccso);
    let mut builder =
        Builder { ccso, projection, conditions, is_ph_client, word_masks: SmallVec::new() };
    builder.check_residual_conditions()?;
    let words = builder.collect_words();
    let is_relayed = query.relayed_to.as_ref() == Some(&ccso.upstream_id);
    if let Some(typed) = builder.typed_line() {
        let first_line = if is_relayed { FirstLine::AlreadyRelayed } else { FirstLine::Typed };
        return Ok(builder.with_typed_line(&typed, first_line, &words));
    }
    if is_relayed {
        return Err(UnsupportedError::ServerMustDecide);
    }
    let (lines, narrower) = lines::choose(&words, builder.phrase().as_ref());
    if lines.terms.is_empty() {
        return Err(builder.no_key_error());
    }
    let mut prepared = builder.build(None, &lines);
    prepared.request.narrower = narrower.map(|lines| Box::new(builder.build(None, &lines)));
    Ok(prepared)
}

/// Reports whether qi and the gateway agree on what a typed value matches, and qi's index is sure
/// to hold it. That is so for an ASCII word, and for a prefix of two or more characters.
fn is_simple(typed: &str) -> bool {
    let is_plain = |byte: u8| {
        byte.is_ascii_graphic()
            && !matches!(byte, b'+' | b'"')
            && !index::is_wildcard(byte)
            && !index::is_separator(byte)
    };
    let stem = typed.strip_suffix('*').unwrap_or(typed);
    let is_sure =
        stem == typed || index::sure_prefix(typed.as_bytes(), true) == Some(stem.as_bytes());
    is_sure && stem.len() < MAX_WORD_BYTES / 2 && stem.bytes().all(is_plain)
}

/// Reports whether the gateway may find entries for a typed value that qi does not.
fn may_find_more(term: &Term, typed: &str) -> bool {
    let is_split = term.comparison != Comparison::Whole && typed.bytes().any(index::is_separator);
    // qi folds the case of a pattern everywhere but in a set.
    let has_capital_set = typed.contains('[') && typed.contains(char::is_uppercase);
    !typed.is_ascii() || typed.contains(['+', '"']) || is_split || has_capital_set
}

/// Returns a typed value's bytes. A server of unknown character set gets what the client sent.
fn typed_bytes(typed: &str, charset: Charset, query: &Query) -> Vec<u8> {
    let charset = if charset == Charset::Auto && query.latin1 { Charset::Latin1 } else { charset };
    charset.encode_owned(typed.to_owned())
}

impl<'a> Builder<'a> {
    fn is_readable(&self, condition: &Condition) -> bool {
        self.ccso.schema.fields[condition.field].readable
    }

    /// The server has the last word for its own clients, and where only it can see the value.
    fn server_decides(&self, condition: &Condition) -> bool {
        condition.verbatim && (self.is_ph_client || !self.is_readable(condition))
    }

    /// Returns the field that the server searches along with this one, if any.
    fn also_searched(&self, field: usize) -> Option<usize> {
        if self.ccso.schema.fields[field].name == "name" { self.ccso.nickname } else { None }
    }

    /// Reports whether the gateway would write every typed value as it is, but for its case.
    fn has_only_simple_terms(&self) -> bool {
        self.conditions
            .iter()
            .all(|condition| condition.term.typed.as_deref().is_none_or(is_simple))
    }

    /// Fails unless the gateway can test each residual condition just as the server would have.
    fn check_residual_conditions(&self) -> Result<(), UnsupportedError> {
        for condition in self.conditions {
            if !condition.residual || !self.server_decides(condition) {
                continue;
            }
            let hides_nickname = self
                .also_searched(condition.field)
                .is_some_and(|nickname| !self.ccso.schema.fields[nickname].readable);
            if self.ccso.has_any_field
                || self.ccso.is_gateway
                || hides_nickname
                || !self.has_only_simple_terms()
            {
                return Err(UnsupportedError::ServerMustDecide);
            }
        }
        Ok(())
    }

    /// Lists the words to send, and records which condition each comes from.
    fn collect_words(&mut self) -> SmallVec<[Word<'a>; 2]> {
        let mut words = SmallVec::new();
        for condition in self.conditions {
            let term = &*condition.term;
            let is_hidden = !self.is_readable(condition);
            let is_whole = term.comparison == Comparison::Whole;
            // Words narrow a search well enough, unless only the server can test the whole value.
            let is_phrase = is_whole && is_hidden && condition.verbatim;
            let patterns =
                if is_phrase { std::slice::from_ref(&term.pattern) } else { &term.words };
            let mut mask = if is_whole && !is_phrase { None } else { Some(0) };
            for pattern in patterns {
                if condition.residual || words.len() == MAX_WORDS {
                    mask = None;
                    break;
                }
                mask = mask.map(|mask| mask | 1 << words.len());
                words.push(self.word(condition, pattern, is_phrase));
            }
            self.word_masks.push(mask);
        }
        words
    }

    /// Finds a pattern of several words for a whole field, which matches fewer entries than its words.
    fn phrase(&self) -> Option<Word<'a>> {
        let condition = self.conditions.iter().find(|condition| {
            let Term { comparison, pattern, .. } = &*condition.term;
            let has_separator =
                |token: &Token| matches!(token, Token::Char(c) if is_word_separator(*c));
            *comparison == Comparison::Whole
                && !condition.residual
                && self.is_readable(condition)
                && self.ccso.field_caps[condition.field].wildcards
                && pattern.tokens().iter().any(has_separator)
        })?;
        if self.ccso.is_gateway {
            None
        } else {
            Some(self.word(condition, &condition.term.pattern, true))
        }
    }

    fn word(&self, condition: &Condition, pattern: &'a Pattern, is_phrase: bool) -> Word<'a> {
        let speller = Speller {
            charset: self.ccso.charset,
            is_gateway: self.ccso.is_gateway,
            trusts_wildcards: !self.is_readable(condition),
        };
        let field = &self.ccso.schema.fields[condition.field].name;
        Word { field, caps: self.ccso.field_caps[condition.field], pattern, is_phrase, speller }
    }

    /// Writes a Ph client's terms as they were typed. It gives `None` if the gateway's own line is
    /// the same, or if the client could not have sent these terms to the server.
    fn typed_line(&self) -> Option<TypedLine> {
        if !self.is_ph_client || self.has_only_simple_terms() {
            return None;
        }
        let mut term_count = 0;
        self.projection.query.predicate.for_each_term(&mut |_| term_count += 1);
        if term_count != self.conditions.len() {
            return None;
        }
        let mut line = Vec::new();
        let mut indexed_values = Vec::new();
        let mut has_key = false;
        let mut needs_more_lines = false;
        for Condition { field, term, verbatim, .. } in self.conditions {
            if !verbatim {
                return None;
            }
            let typed = term.typed.as_deref()?;
            let value = typed_bytes(typed, self.ccso.charset, self.projection.query);
            let caps = self.ccso.field_caps[*field];
            let is_forbidden = index::has_wildcard(&value) && !caps.wildcards;
            if !is_sendable(&value) || is_forbidden || value.len() > MAX_WORD_BYTES {
                return None;
            }
            if caps.indexed
                && let Some(rating) = index::rating(&value)
            {
                // Whoever is logged in may be a hero, for whom any key will do.
                has_key |= rating > REFUSED_RATING || self.ccso.is_logged_in;
            }
            line.push(b' ');
            line.extend_from_slice(self.ccso.schema.fields[*field].name.as_bytes());
            line.push(b'=');
            write_value(&value, term.comparison == Comparison::Whole, &mut line);
            needs_more_lines |= may_find_more(term, typed);
            if caps.indexed {
                indexed_values.push(value);
            }
        }
        needs_more_lines |= !index::uses_only_plain_keys(&indexed_values);
        if has_key { Some(TypedLine { terms: line, needs_more_lines }) } else { None }
    }

    /// Builds the request that starts with the client's terms.
    fn with_typed_line(
        &self,
        typed: &TypedLine,
        first_line: FirstLine,
        words: &[Word<'_>],
    ) -> Prepared<QueryRequest> {
        // A gateway looks for other spellings itself.
        let (lines, narrower) = if typed.needs_more_lines && !self.ccso.is_gateway {
            lines::choose(words, self.phrase().as_ref())
        } else {
            (Lines::default(), None)
        };
        let build = |lines: &Lines| {
            let mut prepared = self.build(Some((&typed.terms, first_line)), lines);
            if prepared.exact_terms.len() < self.conditions.len() {
                // A further line would find entries that nobody can test.
                prepared = self.build(Some((&typed.terms, first_line)), &Lines::default());
            }
            prepared
        };
        let mut prepared = build(&lines);
        prepared.request.narrower = narrower.map(|lines| Box::new(build(&lines)));
        prepared
    }

    fn build(&self, typed: Option<(&[u8], FirstLine)>, lines: &Lines) -> Prepared<QueryRequest> {
        let fields = &self.ccso.schema.fields;
        let mut returned = Fields::from_slice(&self.projection.fields);
        let mut add_returned = |field: usize| {
            if fields[field].readable && !returned.contains(&field) {
                returned.push(field);
            }
        };
        if self.projection.shared
            && let Some(nickname) = self.ccso.nickname
        {
            add_returned(nickname);
        }
        let mut exact_terms = ExactTerms::new();
        let mut unconfirmed = Vec::new();
        for (condition, mask) in self.conditions.iter().zip(&self.word_masks) {
            if !self.server_decides(condition) {
                continue;
            }
            let is_exact =
                lines.terms.is_empty() || mask.is_some_and(|mask| mask & lines.inexact_words == 0);
            if !is_exact && !self.is_readable(condition) {
                continue;
            }
            exact_terms.push(Arc::clone(&condition.term));
            if !is_exact {
                let mut searched = Fields::from_slice(&[condition.field]);
                if let Some(nickname) = self.also_searched(condition.field)
                    && fields[nickname].readable
                {
                    add_returned(nickname);
                    searched.push(nickname);
                }
                unconfirmed.push((Arc::clone(&condition.term), searched));
            }
        }
        if returned.is_empty()
            && let Some(field) = fields.iter().position(|field| field.readable)
        {
            returned.push(field);
        }

        let typed_terms = typed.map(|(terms, _)| terms);
        let chosen_terms =
            lines.terms.iter().map(Vec::as_slice).filter(|terms| Some(*terms) != typed_terms);
        let mut bytes = Vec::with_capacity(128);
        let mut line_count = 0;
        for terms in typed_terms.into_iter().chain(chosen_terms) {
            bytes.extend_from_slice(b"query");
            bytes.extend_from_slice(terms);
            bytes.extend_from_slice(b" return");
            for field in &returned {
                bytes.push(b' ');
                self.ccso.charset.encode(&fields[*field].name, &mut bytes);
            }
            bytes.extend_from_slice(b"\r\n");
            line_count += 1;
        }
        let first_line = typed.map_or(FirstLine::Chosen, |(_, first_line)| first_line);
        // Several replies are compared with each other, so they are held in memory.
        let may_spool = line_count == 1 && first_line != FirstLine::AlreadyRelayed;
        let is_from_gateway = self.projection.query.is_from_gateway;
        let request = QueryRequest {
            lines: Request { expected_replies: line_count, may_spool, ..Request::new(bytes) },
            first_line,
            reports_every_fault: typed.is_none() || is_from_gateway,
            unconfirmed,
            narrower: None,
        };
        let mut prepared = Prepared::new(request, exact_terms);
        if lines.may_miss && prepared.request.reports_every_fault {
            prepared.caveat = Some(UnsupportedError::UnsureIndexKey);
        }
        prepared
    }

    fn no_key_error(&self) -> UnsupportedError {
        let mut indexed_fields = Vec::new();
        for (field, caps) in self.ccso.schema.fields.iter().zip(&self.ccso.field_caps) {
            if caps.indexed && field.searchable && field.readable {
                indexed_fields.push(field.name.clone());
            }
        }
        UnsupportedError::NoIndexKey { indexed_fields }
    }
}
