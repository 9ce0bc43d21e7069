//! CCSO upstreams, which are assumed to have the restrictions of the original qi server.

mod account;
mod connector;
mod request;
mod write;

use std::sync::Arc;

pub(super) use account::open_session;
pub(crate) use connector::CcsoConnector;
use request::QueryRequest;

use super::mapping::{Condition, Field, Prepared, RowFilter, Schema, UnsupportedError, find_field};
use super::remote::{Dialect, FetchCtx, FetchStatus, NextStep, Projection, Response};
use crate::config::Remote;
use crate::ir::{Fault, FaultKind, Query, UpstreamId};
use crate::upstream::Request;
use crate::wire::ccso::{
    FAULT_LABEL, FieldDescriptor, Reply, Status, complete_entries_len, parse_fields,
};
use crate::wire::{Charset, GATEWAY_MARKER, VIA_NAME, format_via};

/// This is the dialect of one CCSO server, as one kind of client may see it.
pub(crate) struct Ccso {
    schema: Schema,
    /// This has one element for each field of the schema.
    field_caps: Vec<FieldCaps>,
    /// The server searches this field along with `name`.
    nickname: Option<usize>,
    charset: Charset,
    is_gateway: bool,
    /// The server searches some field whatever the query says, which the gateway cannot imitate.
    has_any_field: bool,
    /// These are the dialects for a client that is external, logged in, and both.
    other_views: Vec<Ccso>,
}

/// These are the ways in which the server lets a field be searched.
#[derive(Clone, Copy)]
struct FieldCaps {
    indexed: bool,
    wildcards: bool,
    /// The field is for local hosts only, and the client does not count as one.
    withheld: bool,
}

impl Dialect for Ccso {
    type Request = QueryRequest;

    async fn discover_schema(config: &Remote, ctx: &FetchCtx<'_>) -> Result<Self, Fault> {
        let reply = ctx.call(&Request::new("fields\r\n")).await?;
        let descriptors = parse_fields(&reply, config.charset);
        let end = Reply::parse(&reply, config.charset).final_status;
        match end.filter(|end| end.code >= 300) {
            Some(end) => return Err(fault(&end, &ctx.mapping.upstream_id)),
            None if descriptors.is_empty() => {
                return Err(ctx.fault(FaultKind::Error, "No fields listed"));
            }
            None => {}
        }
        let is_gateway = memchr::memmem::find(&reply, GATEWAY_MARKER.as_bytes()).is_some();
        let view = |external: bool, logged_in: bool| {
            let described = descriptors.iter().map(|descriptor| {
                describe(descriptor, config.local_fields && !external, logged_in)
            });
            let (fields, field_caps) = described.unzip();
            let has_any_field = descriptors.iter().any(|descriptor| descriptor.has_property("Any"));
            let schema = Schema::new(ctx.mapping, fields);
            Self {
                nickname: find_field(&schema.fields, "nickname"),
                schema,
                field_caps,
                charset: config.charset,
                is_gateway,
                has_any_field,
                other_views: Vec::new(),
            }
        };
        Ok(Self {
            other_views: vec![view(true, false), view(false, true), view(true, true)],
            ..view(false, false)
        })
    }

    fn for_client(&self, query: &Query, logged_in: bool) -> &Self {
        match (query.external, logged_in) {
            (false, false) => self,
            (true, false) => &self.other_views[0],
            (false, true) => &self.other_views[1],
            (true, true) => &self.other_views[2],
        }
    }

    fn add_hop_metadata(&self, request: &Request, query: &Query) -> Option<Request> {
        if !self.is_gateway {
            return None;
        }
        Some(request.preceded_by(&format!("id {VIA_NAME}={}", format_via(&query.via))))
    }

    fn is_complete(reply: &[u8]) -> bool {
        reply_faults(&Reply::parse(reply, Charset::Auto), &Arc::default()).is_empty()
    }

    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn prepare(
        &self,
        projection: &Projection<'_>,
        conditions: &[Condition],
    ) -> Result<Prepared<QueryRequest>, UnsupportedError> {
        request::prepare(self, projection, conditions)
    }

    async fn read_reply<'a>(
        &self,
        ctx: &FetchCtx<'_>,
        prepared: &'a Prepared<QueryRequest>,
        response: Response,
        filter: &mut RowFilter<'_>,
    ) -> NextStep<'a, QueryRequest> {
        let Response { body, mut fault, .. } = response;
        let mut chunks = body.chunks(complete_entries_len);
        let mut previous = Reply::default();
        loop {
            let chunk = ctx.next_chunk(&mut chunks, &mut fault);
            let reply = previous.parse_chunk(&chunk.bytes, self.charset, chunk.is_last);
            for entry in &reply.entries {
                if prepared.request.confirms(&self.schema, entry) {
                    filter.add(entry, &prepared.exact_terms);
                } else if filter.hidden_field.is_none() {
                    filter.hidden_field = prepared.request.hidden(&self.schema, entry);
                }
            }
            if chunk.is_last {
                let mut faults = reply_faults(&reply, &ctx.mapping.upstream_id);
                if let Some(field) = filter.hidden_field {
                    let field = &self.schema.fields[field].name;
                    let error = format!("Some entries that may match hide their {field}");
                    faults.push(ctx.fault(FaultKind::Unsupported, &error));
                }
                if let Some(fault) = fault {
                    faults.push(fault);
                }
                let mut statuses = reply.errors.iter().chain(&reply.final_status);
                let is_schema_stale = statuses.any(|status| matches!(status.code, 504 | 507));
                return NextStep::Done(FetchStatus {
                    faults,
                    is_schema_stale,
                    ..FetchStatus::default()
                });
            }
            previous = reply.without_entries();
            filter.flush().await;
        }
    }
}

/// Decides what a client may do with a field.
///
/// The server takes the gateway for a local host, but the gateway's clients are not.
fn describe(descriptor: &FieldDescriptor, is_local: bool, logged_in: bool) -> (Field, FieldCaps) {
    let withheld = descriptor.has_property("LocalPub") && !is_local;
    let visible = !withheld && !descriptor.has_property("Encrypt");
    let public = (descriptor.has_property("Public") || descriptor.has_property("LocalPub"))
        && !descriptor.has_property("Private");
    let field = Field {
        name: descriptor.name.clone(),
        readable: visible && public,
        shown: visible && (public || logged_in),
        searchable: !withheld && descriptor.has_property("Lookup"),
    };
    (
        field,
        FieldCaps {
            indexed: descriptor.has_property("Indexed"),
            wildcards: !descriptor.has_property("NoMeta"),
            withheld,
        },
    )
}

/// Returns a fault for everything in a reply that says its entries may not be all the matches.
pub(crate) fn reply_faults(reply: &Reply<'_>, upstream_id: &Arc<UpstreamId>) -> Vec<Fault> {
    // A server that fails a query explains in negated lines and then ends in a bare error.
    let error = reply.final_status.iter().filter(|end| end.code >= 300 && end.code != 501);
    let statuses = reply.errors.iter().chain(error.filter(|_| reply.errors.is_empty()));
    let mut faults: Vec<Fault> = statuses.map(|status| fault(status, upstream_id)).collect();
    faults.dedup_by(|later, first| later.upstream == first.upstream && later.kind == first.kind);
    let received = reply.entry_count();
    let ended = reply.final_status.is_some();
    if let Some(announced) =
        reply.announced_count.filter(|count| *count > received && ended && faults.is_empty())
    {
        let error = format!("Only {received} of {announced} matches received");
        faults.push(Fault::new(FaultKind::Error, &error, upstream_id));
    }
    faults
}

/// Makes the fault for an error line. A fault that another gateway relays keeps its upstream.
fn fault(status: &Status<'_>, upstream_id: &Arc<UpstreamId>) -> Fault {
    let kinds: &[FaultKind] = match status.code {
        400..=499 => &[FaultKind::Busy, FaultKind::Unavailable],
        504 | 515 => &[FaultKind::Unsupported],
        _ => &[FaultKind::Error],
    };
    let labelled = status.text.strip_prefix(FAULT_LABEL);
    let relayed = kinds.iter().find_map(|kind| Fault::parse_relayed(*kind, labelled?));
    relayed.unwrap_or_else(|| Fault::new(kinds[0], &status_text(status), upstream_id))
}

fn status_text(status: &Status<'_>) -> String {
    format!("{} ({})", status.text.trim_end_matches('.'), status.code)
}
