//! Builds a `query` line that the original qi accepts, and that finds every match there.

use std::sync::Arc;

use super::Ccso;
use crate::backend::dialect::{Ask, Fields};
use crate::backend::pushdown::{Condition, Prepared, Settled};
use crate::backend::schema::Schema;
use crate::ir::text::{normal_form, words};
use crate::ir::{Comparison, Pattern, Protocol, Term};
use crate::upstream::Request;
use crate::wire::Row;
use crate::wire::ccso::{Fidelity, write_pattern};

pub(crate) struct QueryRequest {
    pub line: Request,
    /// A Ph client's terms that had to be widened, each with the fields the server searches for it.
    widened: Vec<(Arc<Term>, Vec<usize>)>,
}

impl QueryRequest {
    /// A field that the entry hides, and that [`Self::confirms`] needs.
    pub(crate) fn hidden(&self, schema: &Schema, entry: &Row<'_>) -> Option<usize> {
        let mut needed = self.widened.iter().flat_map(|(_, fields)| fields).copied();
        needed.find(|field| entry.hides(&schema.fields[*field].name))
    }

    /// Whether the server would have returned the entry had it been sent the terms as they were.
    pub(crate) fn confirms(&self, schema: &Schema, entry: &Row<'_>) -> bool {
        self.widened.iter().all(|(term, fields)| {
            let values =
                fields.iter().map(|field| normal_form(entry.get(&schema.fields[*field].name)));
            let values: Vec<_> = values.collect();
            let has_word =
                |w: &Pattern| values.iter().flat_map(|v| words(v)).any(|word| w.matches(word));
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
    ask: &Ask<'_>,
    conditions: &[Condition],
) -> Result<Prepared<QueryRequest>, String> {
    let fields = &ccso.schema.fields;
    let mut line = Line { ccso, text: String::with_capacity(128) + "query", has_key: false };
    let (mut settled, mut widened, mut returned) =
        (Settled::new(), Vec::new(), Fields::from_slice(&ask.fields));
    let nickname = ccso.nickname;
    let readable_nickname = nickname.filter(|nickname| fields[*nickname].readable);
    returned
        .extend(readable_nickname.filter(|nickname| ask.shared && !returned.contains(nickname)));
    for Condition { field, term, verbatim, withheld } in conditions {
        let readable = fields[*field].readable;
        // The server has the last word for its own clients, and where only it can see the value.
        let server_decides = *verbatim && (ask.query.dialect == Some(Protocol::Ccso) || !readable);
        let also_searched =
            |nickname: Option<usize>| nickname.filter(|_| fields[*field].name == "name");
        if *withheld
            && server_decides
            && (ccso.has_any_field
                || ccso.is_gateway
                || also_searched(nickname) != also_searched(readable_nickname))
        {
            return Err("Only the server can judge this".to_owned());
        }
        // A quoted value with several words is compared with the whole field.
        if server_decides
            && !withheld
            && term.comparison == Comparison::Whole
            && line.add_if_exact(*field, &term.pattern)
        {
            settled.push(Arc::clone(term));
            continue;
        }
        let mut exact = term.comparison != Comparison::Whole && !withheld;
        for word in term.words.iter().filter(|_| !withheld) {
            exact &= line.add(*field, word, server_decides) == Fidelity::Exact;
        }
        if server_decides && (exact || readable) {
            settled.push(Arc::clone(term));
        }
        if server_decides && !exact && readable {
            let nickname = also_searched(readable_nickname);
            returned.extend(nickname.filter(|nickname| !returned.contains(nickname)));
            widened.push((Arc::clone(term), [*field].into_iter().chain(nickname).collect()));
        }
    }
    if !line.has_key {
        return Err(missing_key(ccso));
    }
    if returned.is_empty() {
        returned.extend(fields.iter().position(|field| field.readable));
    }
    let mut text = line.text + " return";
    for field in &returned {
        text.push(' ');
        text.push_str(&fields[*field].name);
    }
    let line = Request::spooled(ccso.charset.encode_owned(text + "\r\n"));
    Ok(Prepared::new(QueryRequest { line, widened }, settled))
}

fn missing_key(ccso: &Ccso) -> String {
    let fields = ccso.schema.fields.iter().zip(&ccso.lookups);
    let indexed =
        fields.filter(|(field, lookup)| lookup.indexed && field.searchable && field.readable);
    let names: Vec<&str> = indexed.map(|(field, _)| field.name.as_str()).collect();
    format!(
        "A word of two or more characters, not starting with *, is needed in one of: {}",
        names.join(", ")
    )
}

struct Line<'a> {
    ccso: &'a Ccso,
    text: String,
    /// Some term so far can be looked up in the server's index.
    has_key: bool,
}

impl Line<'_> {
    /// Adds a term that matches at least what `pattern` does, or none if the field forbids that.
    fn add(&mut self, field: usize, pattern: &Pattern, trust_wildcards: bool) -> Fidelity {
        let lookup = self.ccso.lookups[field];
        let start = self.text.len();
        // Naming the field keeps a value such as `return` from being read as a keyword.
        self.text.push(' ');
        self.text.push_str(&self.ccso.schema.fields[field].name);
        self.text.push('=');
        let value_start = self.text.len();
        let fidelity = write_pattern(pattern, self.ccso.charset, trust_wildcards, &mut self.text);
        let value = &mut self.text[value_start..];
        if !lookup.wildcards && value.contains(['*', '?', '[']) {
            self.text.truncate(start);
            return Fidelity::Wider;
        }
        self.has_key |= lookup.indexed && pattern.tokens().len() > 1 && !value.starts_with('*');
        value.make_ascii_lowercase();
        if !value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"*?[]-_.@".contains(&byte)) {
            self.text.insert(value_start, '"');
            self.text.push('"');
        }
        fidelity
    }

    fn add_if_exact(&mut self, field: usize, pattern: &Pattern) -> bool {
        let (length, has_key) = (self.text.len(), self.has_key);
        let exact = self.add(field, pattern, true) == Fidelity::Exact;
        if !exact {
            self.text.truncate(length);
            self.has_key = has_key;
        }
        exact
    }
}
