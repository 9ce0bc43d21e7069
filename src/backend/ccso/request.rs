//! Builds a `query` line that the original qi accepts, and that finds every match there.

use std::sync::Arc;

use super::Ccso;
use crate::backend::mapping::{Condition, ExactTerms, Prepared, Schema, UnsupportedError};
use crate::backend::remote::{Fields, Projection};
use crate::ir::text::{normalize, words};
use crate::ir::{Comparison, Pattern, Protocol, Term};
use crate::upstream::Request;
use crate::wire::Row;
use crate::wire::ccso::{Pushdown, write_pattern};

/// This is a `query` line, with the terms that its reply must be checked against.
pub(crate) struct QueryRequest {
    pub line: Request,
    /// These terms of a Ph client had to be widened. Each has the fields that the server searches.
    widened: Vec<(Arc<Term>, Vec<usize>)>,
}

impl QueryRequest {
    /// Returns a field that the entry hides and that [`Self::confirms`] needs.
    pub(crate) fn hidden(&self, schema: &Schema, entry: &Row<'_>) -> Option<usize> {
        let mut needed = self.widened.iter().flat_map(|(_, fields)| fields).copied();
        needed.find(|field| entry.is_hidden(&schema.fields[*field].name))
    }

    /// Reports whether the server would have returned the entry for the terms as they were typed.
    pub(crate) fn confirms(&self, schema: &Schema, entry: &Row<'_>) -> bool {
        self.widened.iter().all(|(term, fields)| {
            let values =
                fields.iter().map(|field| normalize(entry.get(&schema.fields[*field].name)));
            let values: Vec<_> = values.collect();
            let has_word = |pattern: &Pattern| {
                values.iter().flat_map(|value| words(value)).any(|word| pattern.matches(word))
            };
            match term.comparison {
                Comparison::Whole => values.iter().any(|value| term.matches(value)),
                _ => term.words.iter().all(has_word),
            }
        })
    }
}

impl AsRef<Request> for QueryRequest {
    fn as_ref(&self) -> &Request {
        &self.line
    }
}

pub(crate) fn prepare(
    ccso: &Ccso,
    projection: &Projection<'_>,
    conditions: &[Condition],
) -> Result<Prepared<QueryRequest>, UnsupportedError> {
    let fields = &ccso.schema.fields;
    let mut line = Line { ccso, text: String::with_capacity(128) + "query", has_key: false };
    let mut exact_terms = ExactTerms::new();
    let mut widened = Vec::new();
    let mut returned = Fields::from_slice(&projection.fields);
    let nickname = ccso.nickname;
    let readable_nickname = nickname.filter(|nickname| fields[*nickname].readable);
    if let Some(nickname) = readable_nickname
        && projection.shared
        && !returned.contains(&nickname)
    {
        returned.push(nickname);
    }
    for Condition { field, term, verbatim, residual } in conditions {
        let readable = fields[*field].readable;
        // The server has the last word for its own clients, and where only it can see the value.
        let server_decides =
            *verbatim && (projection.query.client_protocol == Some(Protocol::Ccso) || !readable);
        let also_searched =
            |nickname: Option<usize>| nickname.filter(|_| fields[*field].name == "name");
        if *residual
            && server_decides
            && (ccso.has_any_field
                || ccso.is_gateway
                || also_searched(nickname) != also_searched(readable_nickname))
        {
            return Err(UnsupportedError::ServerMustDecide);
        }
        // A quoted value with several words is compared with the whole field.
        if server_decides
            && !residual
            && term.comparison == Comparison::Whole
            && line.add_if_exact(*field, &term.pattern)
        {
            exact_terms.push(Arc::clone(term));
            continue;
        }
        let mut exact = term.comparison != Comparison::Whole && !residual;
        if !residual {
            for word in &term.words {
                exact &= line.add(*field, word, server_decides) == Pushdown::Exact;
            }
        }
        if server_decides && (exact || readable) {
            exact_terms.push(Arc::clone(term));
        }
        if server_decides && !exact && readable {
            let nickname = also_searched(readable_nickname);
            if let Some(nickname) = nickname
                && !returned.contains(&nickname)
            {
                returned.push(nickname);
            }
            widened.push((Arc::clone(term), [*field].into_iter().chain(nickname).collect()));
        }
    }
    if !line.has_key {
        return Err(missing_key(ccso));
    }
    if returned.is_empty()
        && let Some(field) = fields.iter().position(|field| field.readable)
    {
        returned.push(field);
    }
    let mut text = line.text + " return";
    for field in &returned {
        text.push(' ');
        text.push_str(&fields[*field].name);
    }
    let line = Request::spooled(ccso.charset.encode_owned(text + "\r\n"));
    Ok(Prepared::new(QueryRequest { line, widened }, exact_terms))
}

fn missing_key(ccso: &Ccso) -> UnsupportedError {
    let fields = ccso.schema.fields.iter().zip(&ccso.field_caps);
    let indexed = fields.filter(|(field, caps)| caps.indexed && field.searchable && field.readable);
    UnsupportedError::NoIndexKey {
        indexed_fields: indexed.map(|(field, _)| field.name.clone()).collect(),
    }
}

/// This is a `query` line that is being written.
struct Line<'a> {
    ccso: &'a Ccso,
    text: String,
    /// Some term so far can be looked up in the server's index.
    has_key: bool,
}

impl Line<'_> {
    /// Adds a term that matches at least what `pattern` does, or none if the field forbids that.
    fn add(&mut self, field: usize, pattern: &Pattern, trust_wildcards: bool) -> Pushdown {
        let caps = self.ccso.field_caps[field];
        let start = self.text.len();
        // Naming the field keeps a value such as `return` from being read as a keyword.
        self.text.push(' ');
        self.text.push_str(&self.ccso.schema.fields[field].name);
        self.text.push('=');
        let value_start = self.text.len();
        let fidelity = write_pattern(pattern, self.ccso.charset, trust_wildcards, &mut self.text);
        let value = &mut self.text[value_start..];
        if !caps.wildcards && value.contains(['*', '?', '[']) {
            self.text.truncate(start);
            return Pushdown::Inexact;
        }
        self.has_key |= caps.indexed && pattern.tokens().len() > 1 && !value.starts_with('*');
        value.make_ascii_lowercase();
        if !value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"*?[]-_.@".contains(&byte)) {
            self.text.insert(value_start, '"');
            self.text.push('"');
        }
        fidelity
    }

    fn add_if_exact(&mut self, field: usize, pattern: &Pattern) -> bool {
        let length = self.text.len();
        let has_key = self.has_key;
        let exact = self.add(field, pattern, true) == Pushdown::Exact;
        if !exact {
            self.text.truncate(length);
            self.has_key = has_key;
        }
        exact
    }
}
