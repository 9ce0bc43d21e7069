//! CCSO upstreams.

mod driver;
mod request;

use std::sync::Arc;

pub(crate) use driver::Connector;

use super::dialect::{Ask, Dialect, Fetched, Found, Peer};
use super::pushdown::{Condition, Prepared};
use super::schema::{Field, Schema};
use crate::config::Remote;
use crate::ir::{Fault, FaultKind, Origin};
use crate::upstream::Request;
use crate::wire::Charset;
use crate::wire::ccso::{FAULT_LABEL, FieldDescriptor, Listing, Status, parse_fields};
use request::QueryRequest;

pub(crate) struct Ccso {
    schema: Schema,
    /// For each field of the schema.
    lookups: Vec<Lookup>,
    charset: Charset,
}

#[derive(Clone, Copy)]
struct Lookup {
    indexed: bool,
    wildcards: bool,
}

impl Dialect for Ccso {
    type Request = QueryRequest;

    async fn learn(settings: &Remote, peer: Peer<'_>) -> Result<Self, Fault> {
        let reply = peer.call(&Request::new("fields\r\n")).await?;
        let descriptors = parse_fields(&reply, settings.charset);
        let end = Listing::parse(&reply, settings.charset).end;
        match end.filter(|end| end.code >= 300) {
            Some(end) => return Err(fault(&end, &peer.binding.origin)),
            None if descriptors.is_empty() => {
                return Err(peer.fault(FaultKind::Error, "No fields listed"));
            }
            None => {}
        }
        // The server takes the gateway for a local host, but the gateway's clients are not.
        let field = |descriptor: &FieldDescriptor| {
            let local = descriptor.has("LocalPub");
            let allowed = !local || settings.local_fields;
            let secret = descriptor.has("Encrypt") || descriptor.has("Private");
            Field {
                name: descriptor.name.clone(),
                readable: allowed && !secret && (local || descriptor.has("Public")),
                searchable: allowed && descriptor.has("Lookup"),
            }
        };
        let lookup =
            |d: &FieldDescriptor| Lookup { indexed: d.has("Indexed"), wildcards: !d.has("NoMeta") };
        Ok(Self {
            schema: Schema::new(peer.binding, descriptors.iter().map(field).collect()),
            lookups: descriptors.iter().map(lookup).collect(),
            charset: settings.charset,
        })
    }

    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn prepare(
        &self,
        ask: &Ask,
        conditions: &[Condition],
    ) -> Result<Prepared<QueryRequest>, String> {
        request::prepare(self, ask, conditions)
    }

    async fn fetch(
        &self,
        peer: Peer<'_>,
        prepared: &Prepared<QueryRequest>,
        found: Found<'_>,
    ) -> Fetched {
        let (reply, cut_short) = peer.receive(&prepared.request.line).await;
        let listing = Listing::parse(&reply, self.charset);
        for entry in
            listing.entries.iter().filter(|entry| prepared.request.confirms(&self.schema, entry))
        {
            found(entry, &prepared.settled);
        }
        let mut faults = listing_faults(&listing, &peer.binding.origin);
        faults.extend(cut_short);
        let outdated =
            listing.complaints.iter().chain(&listing.end).any(|s| matches!(s.code, 504 | 507));
        Fetched { faults, outdated, ranked: false }
    }
}

/// Everything in a reply that says its entries may not be all the matches.
pub(crate) fn listing_faults(listing: &Listing<'_>, origin: &Arc<Origin>) -> Vec<Fault> {
    // A server that fails a query explains in negated lines and then ends in a bare error.
    let failure = listing.end.iter().filter(|end| end.code >= 300 && end.code != 501);
    let statuses =
        listing.complaints.iter().chain(failure.filter(|_| listing.complaints.is_empty()));
    let mut faults: Vec<Fault> = statuses.map(|status| fault(status, origin)).collect();
    faults.dedup_by(|later, first| later.origin == first.origin && later.kind == first.kind);
    let (received, ended) = (listing.entries.len(), listing.end.is_some());
    if let Some(announced) =
        listing.announced.filter(|n| *n > received && ended && faults.is_empty())
    {
        let error = format!("Only {received} of {announced} matches received");
        faults.push(Fault::new(FaultKind::Error, &error, origin));
    }
    faults
}

fn fault(status: &Status<'_>, origin: &Arc<Origin>) -> Fault {
    let kinds: &[FaultKind] = match status.code {
        400..=499 => &[FaultKind::Busy, FaultKind::Unavailable],
        504 | 515 => &[FaultKind::Requirement],
        _ => &[FaultKind::Error],
    };
    let labelled = status.text.strip_prefix(FAULT_LABEL);
    let relayed = kinds.iter().find_map(|kind| Fault::relayed(*kind, labelled?));
    relayed.unwrap_or_else(|| Fault::new(kinds[0], &wording(status), origin))
}

fn wording(status: &Status<'_>) -> String {
    format!("{} ({})", status.text.trim_end_matches('.'), status.code)
}
