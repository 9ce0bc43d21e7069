//! SNQP upstreams, of which nothing is assumed beyond the minimal server of RFC 2259 table 5.

mod connector;
mod request;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

pub(crate) use connector::SnqpConnector;
use jiff::tz::TimeZone;
use request::SelectRequest;

use super::mapping::{Condition, Field, Prepared, RowFilter, Schema, UnsupportedError};
use super::remote::{Dialect, FetchCtx, FetchStatus, NextStep, Projection, Response};
use crate::config::Remote;
use crate::ir::{Fault, FaultKind, Query, Relation, UpstreamId};
use crate::upstream::Request;
use crate::wire::snqp::{Reply, Status, complete_tuples_len, format_time};
use crate::wire::{Charset, VIA_NAME, format_via};

/// These are the comparison types that a server offers.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Comparisons {
    Whole,
    Words,
    Both,
    /// The server has one of the two, but does not say which.
    Unknown,
}

/// This is the dialect of one relation on one SNQP server.
pub(crate) struct Snqp {
    schema: Schema,
    relation: String,
    comparisons: Comparisons,
    charset: Charset,
    /// The server is assumed to take t-bounds until it refuses one.
    takes_t_bounds: AtomicBool,
    /// The server is another nomengate, so it is sent the Via chain.
    is_gateway: bool,
}

impl Dialect for Snqp {
    type Request = SelectRequest;

    async fn discover_schema(config: &Remote, ctx: &FetchCtx<'_>) -> Result<Self, Fault> {
        let relation = config.template(&ctx.mapping.relation).to_owned();
        let bytes = ctx.call(&Request::new(format!("attributes {relation}\r\n"))).await?;
        let reply = Reply::parse(&bytes, config.charset);
        if let Some(fault) = reply_faults(&reply, &ctx.mapping.upstream_id).pop() {
            return Err(fault);
        }
        let names = reply.names().filter(|name| !name.eq_ignore_ascii_case(Relation::SOURCE));
        let fields: Vec<Field> = names.map(Field::public).collect();
        if fields.is_empty() {
            return Err(ctx.fault(FaultKind::Error, "No attributes listed"));
        }
        let help = ctx.call(&Request::new("help\r\n")).await?;
        let is_gateway = memchr::memmem::find(&help, VIA_NAME.as_bytes()).is_some();
        let comparisons = discover_comparisons(ctx).await?;
        Ok(Self {
            schema: Schema::new(ctx.mapping, fields),
            relation,
            comparisons,
            takes_t_bounds: true.into(),
            is_gateway,
            charset: config.charset,
        })
    }

    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn prepare(
        &self,
        projection: &Projection<'_>,
        conditions: &[Condition],
    ) -> Result<Prepared<SelectRequest>, UnsupportedError> {
        request::prepare(self, projection, conditions)
    }

    fn add_hop_metadata(&self, request: &Request, query: &Query) -> Option<Request> {
        let mut request = request.clone();
        if let Some(bound) = query.fresher_than
            && self.takes_t_bounds.load(Ordering::Relaxed)
            && let Some(start) = memchr::memmem::find(&request.bytes, b"query\r\n")
        {
            let (before, after) = request.bytes.split_at(start + "query".len());
            request.bytes = [before, b" ", format_time(bound, &TimeZone::UTC).as_bytes(), after]
                .concat()
                .into();
        }
        if self.is_gateway {
            request = request.preceded_by(&format!("{VIA_NAME} {}", format_via(&query.via)));
        }
        Some(request)
    }

    fn is_complete(reply: &[u8]) -> bool {
        reply_faults(&Reply::parse(reply, Charset::Auto), &Arc::default()).is_empty()
    }

    fn full_scan(&self, _: &Projection<'_>) -> Option<SelectRequest> {
        Some(request::full_scan(self))
    }

    async fn read_reply<'a>(
        &self,
        ctx: &FetchCtx<'_>,
        _: &Projection<'_>,
        prepared: &'a Prepared<SelectRequest>,
        response: Response,
        filter: &mut RowFilter<'_>,
    ) -> NextStep<'a, SelectRequest> {
        let Response { body, mut fault, has_t_bound, .. } = response;
        let mut chunks = body.chunks(complete_tuples_len);
        let mut previous = Reply::default();
        let mut chunk = ctx.next_chunk(&mut chunks, &mut fault).await;
        // Once tuples have gone to the filter, another request would repeat them.
        let may_resend = chunk.is_last;
        while !chunk.is_last {
            let reply = previous.parse_chunk(&chunk.bytes, self.charset);
            for tuple in &reply.tuples {
                filter.add(tuple, &prepared.exact_terms);
            }
            previous = reply.without_tuples();
            filter.flush().await;
            chunk = ctx.next_chunk(&mut chunks, &mut fault).await;
        }
        let reply = previous.parse_chunk(&chunk.bytes, self.charset);
        if may_resend && has_t_bound && reply.statuses.iter().any(|status| status.code == 556) {
            self.takes_t_bounds.store(false, Ordering::Relaxed);
            return NextStep::ResendWithoutTBound;
        }
        let is_rejected = reply.statuses.iter().any(|status| matches!(status.code, 700 | 750));
        // Table 5 lets a server reject wildcards.
        if may_resend
            && is_rejected
            && let Some(fallback) = &prepared.request.without_wildcards
        {
            return NextStep::Fallback(fallback);
        }
        for tuple in &reply.tuples {
            filter.add(tuple, &prepared.exact_terms);
        }
        let mut faults = reply_faults(&reply, &ctx.mapping.upstream_id);
        if let Some(fault) = fault {
            faults.push(fault);
        }
        NextStep::Done(FetchStatus {
            faults,
            is_schema_stale: is_rejected,
            as_of: reply.current_through(),
            ..FetchStatus::default()
        })
    }
}

/// Finds out which comparison types the server offers. A minimal server may refuse an argument to
/// `compare`, or ignore it and name its only type.
async fn discover_comparisons(ctx: &FetchCtx<'_>) -> Result<Comparisons, Fault> {
    let compare = async |command: &'static str| {
        let bytes = ctx.call(&Request::new(command)).await?;
        let status = Reply::parse(&bytes, Charset::Auto).statuses.pop();
        Ok::<_, Fault>(
            status.filter(|status| status.code == 213).map(|status| status.text.to_lowercase()),
        )
    };
    let named = |text: &str| match (text.contains("ccso"), text.contains("default")) {
        (true, false) => Comparisons::Words,
        (false, true) => Comparisons::Whole,
        _ => Comparisons::Unknown,
    };
    Ok(match (compare("compare ccso\r\n").await?, compare("compare default\r\n").await?) {
        (Some(words), Some(whole)) if words == whole => named(&words),
        (Some(_), Some(_)) => Comparisons::Both,
        (Some(_), None) => Comparisons::Words,
        (None, Some(_)) => Comparisons::Whole,
        (None, None) => {
            compare("compare\r\n").await?.map_or(Comparisons::Unknown, |text| named(&text))
        }
    })
}

/// Returns a fault for everything in a reply that says its tuples may not be all the matches.
pub(crate) fn reply_faults(reply: &Reply<'_>, upstream_id: &Arc<UpstreamId>) -> Vec<Fault> {
    let mut faults = Vec::new();
    for status in &reply.statuses {
        let fault = match status.code {
            653 => Fault::from_reply_line(FaultKind::Unavailable, &status.text, upstream_id),
            660 => Fault::from_reply_line(FaultKind::Error, &status.text, upstream_id),
            761 => Fault::from_reply_line(FaultKind::Unsupported, &status.text, upstream_id),
            221 | 251 | 400..=499 => Fault::new(FaultKind::Busy, &status_text(status), upstream_id),
            500.. => Fault::new(FaultKind::Error, &status_text(status), upstream_id),
            _ => continue,
        };
        faults.push(fault);
    }
    if let Some(line) = &reply.unexpected_line {
        let message = format!("Unexpected line \"{line}\"");
        faults.push(Fault::new(FaultKind::Error, &message, upstream_id));
    }
    faults
}

fn status_text(status: &Status<'_>) -> String {
    format!("{} ({})", status.text.trim_end_matches('.'), status.code)
}
