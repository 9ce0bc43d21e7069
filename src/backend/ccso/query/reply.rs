//! Reads the replies to a request's `query` lines, and passes each entry to the filter once.

use std::borrow::Cow;
use std::collections::HashMap;

use super::request::{FirstLine, QueryRequest};
use crate::backend::ccso::dialect::Ccso;
use crate::backend::ccso::faults::reply_faults;
use crate::backend::mapping::{Prepared, RowFilter};
use crate::backend::remote::{FetchCtx, FetchStatus, NextStep, Response};
use crate::ir::text::{normalize, words};
use crate::ir::{Comparison, Fault, FaultKind, Term};
use crate::wire::Row;
use crate::wire::ccso::{Reply, complete_entries_len, split_replies};

/// These are the name and value of each field of an entry.
type EntryKey<'a> = Vec<(&'a str, Cow<'a, str>)>;

/// A reader takes the entries and the faults of one request's replies.
struct Reader<'a, 'f> {
    ccso: &'a Ccso,
    ctx: &'a FetchCtx<'a>,
    prepared: &'a Prepared<QueryRequest>,
    filter: &'a mut RowFilter<'f>,
    status: FetchStatus,
}

pub(crate) async fn read<'a>(
    ccso: &Ccso,
    ctx: &FetchCtx<'_>,
    prepared: &'a Prepared<QueryRequest>,
    response: Response,
    filter: &mut RowFilter<'_>,
) -> NextStep<'a, QueryRequest> {
    let request = &prepared.request;
    let Response { body, mut fault, .. } = response;
    let mut reader = Reader { ccso, ctx, prepared, filter, status: FetchStatus::default() };
    if !request.lines.may_spool {
        let replies: Vec<Reply<'_>> =
            split_replies(&body.tail).map(|reply| Reply::parse(reply, ccso.charset)).collect();
        if let Some(narrower) = &request.narrower
            && replies.iter().enumerate().any(|(line, reply)| request.is_too_wide(line, reply))
        {
            return NextStep::Fallback(narrower);
        }
        reader.read_several(&replies);
        return reader.finish(fault);
    }
    let mut chunks = body.chunks(complete_entries_len);
    let mut previous = Reply::default();
    loop {
        let chunk = ctx.next_chunk(&mut chunks, &mut fault).await;
        let reply = previous.parse_chunk(&chunk.bytes, ccso.charset, chunk.is_last);
        if let Some(narrower) = &request.narrower
            && request.is_too_wide(0, &reply)
        {
            return NextStep::Fallback(narrower);
        }
        for entry in &reply.entries {
            reader.add_entry(0, entry);
        }
        if chunk.is_last {
            reader.add_faults(&reply);
            return reader.finish(fault);
        }
        previous = reply.without_entries();
        reader.filter.flush().await;
    }
}

impl QueryRequest {
    fn is_typed(&self, line: usize) -> bool {
        line == 0 && self.first_line != FirstLine::Chosen
    }

    /// Reports whether a line that the gateway chose has met the server's limit on matches.
    fn is_too_wide(&self, line: usize, reply: &Reply<'_>) -> bool {
        !self.is_typed(line)
            && reply.entry_count() == 0
            && reply.final_status.as_ref().is_some_and(|status| status.code == 502)
    }
}

impl Reader<'_, '_> {
    /// Reads the replies to several lines. An entry that more than one has is added once.
    fn read_several(&mut self, replies: &[Reply<'_>]) {
        let request = &self.prepared.request;
        // Different entries may show the same values, so each is counted.
        let mut added: HashMap<EntryKey<'_>, usize> = HashMap::new();
        for (line, reply) in replies.iter().enumerate() {
            let mut seen: HashMap<EntryKey<'_>, usize> = HashMap::new();
            for entry in &reply.entries {
                let key = self.key_of(entry);
                let seen_count = seen.entry(key.clone()).or_default();
                let added_count = added.entry(key).or_default();
                *seen_count += 1;
                if seen_count > added_count {
                    *added_count = *seen_count;
                    if line > 0 || request.first_line != FirstLine::AlreadyRelayed {
                        self.add_entry(line, entry);
                    }
                }
            }
            if request.reports_every_fault || line == 0 {
                self.add_faults(reply);
            }
            // The server has refused the client's own terms, and that verdict stands.
            if request.is_typed(line)
                && !self.status.faults.is_empty()
                && !request.reports_every_fault
            {
                return;
            }
        }
    }

    /// Returns what identifies an entry across replies. A gateway that stands in for qi sends an
    /// entry as it is stored for one spelling, and normalized for the others.
    fn key_of<'e>(&self, entry: &'e Row<'_>) -> EntryKey<'e> {
        let schema = &self.ccso.schema;
        let key_fields = self.ctx.mapping.relation.key.map(|key| schema.resolved(key).fields());
        let has_key = key_fields
            .unwrap_or_default()
            .iter()
            .any(|field| !entry.get(&schema.fields[*field].name).is_empty());
        // With no key, two entries may differ in nothing but how an accent is stored.
        entry
            .iter()
            .map(|(name, value)| (name, if has_key { normalize(value) } else { value.into() }))
            .collect()
    }

    fn add_entry(&mut self, line: usize, entry: &Row<'_>) {
        let request = &self.prepared.request;
        let fields = &self.ccso.schema.fields;
        if !request.is_typed(line) {
            for (term, searched) in &request.unconfirmed {
                let values = searched.iter().map(|field| entry.get(&fields[*field].name));
                if matches_as_on_server(term, values) {
                    continue;
                }
                let hidden = searched.iter().find(|field| entry.is_hidden(&fields[**field].name));
                if request.first_line == FirstLine::Chosen && hidden.is_some() {
                    self.filter.hidden_field = hidden.copied();
                }
                return;
            }
        }
        self.filter.add(entry, &self.prepared.exact_terms);
    }

    fn add_faults(&mut self, reply: &Reply<'_>) {
        for fault in reply_faults(reply, &self.ctx.mapping.upstream_id) {
            if !self.status.faults.contains(&fault) {
                self.status.faults.push(fault);
            }
        }
        let mut statuses = reply.errors.iter().chain(&reply.final_status);
        self.status.is_schema_stale |= statuses.any(|status| matches!(status.code, 504 | 507));
    }

    fn finish<'p>(mut self, transport_fault: Option<Fault>) -> NextStep<'p, QueryRequest> {
        if let Some(field) = self.filter.hidden_field {
            let field = &self.ccso.schema.fields[field].name;
            let error = format!("Some entries that may match hide their {field}");
            self.status.faults.push(self.ctx.fault(FaultKind::Unsupported, &error));
        }
        if let Some(fault) = transport_fault {
            self.status.faults.push(fault);
        }
        NextStep::Done(self.status)
    }
}

/// Tests a Ph client's term on the values that the server searches for it. Like qi, it tries a
/// pattern on the whole value as well as on each word, and on accents as they are stored.
fn matches_as_on_server<'a>(term: &Term, values: impl Iterator<Item = &'a str>) -> bool {
    let mut texts = Vec::new();
    for value in values.filter(|value| !value.is_empty()) {
        texts.push(normalize(value));
        texts.push(value.into());
    }
    if texts.iter().any(|text| term.pattern.matches(text)) {
        return true;
    }
    term.comparison != Comparison::Whole
        && term.words.iter().all(|pattern| {
            texts.iter().flat_map(|text| words(text)).any(|word| pattern.matches(word))
        })
}
