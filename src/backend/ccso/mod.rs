//! CCSO upstreams.

mod account;
mod driver;
mod request;
mod write;

use std::sync::Arc;

pub(super) use account::open as open_account;
pub(crate) use driver::Connector;
use request::QueryRequest;

use super::dialect::{Ask, Dialect, Errand, Fetched};
use super::peer::Peer;
use super::pushdown::{Condition, Prepared};
use super::schema::{Field, Schema, find_field};
use super::sieve::Sieve;
use crate::config::Remote;
use crate::ir::{Fault, FaultKind, Origin, Query};
use crate::upstream::Request;
use crate::wire::ccso::{
    FAULT_LABEL, FieldDescriptor, Listing, Status, parse_fields, whole_entries,
};
use crate::wire::{Charset, GATEWAY_MARK, PATH_NAME, write_path};

pub(crate) struct Ccso {
    schema: Schema,
    /// For each field of the schema.
    lookups: Vec<Lookup>,
    /// The field that the server searches along with `name`.
    nickname: Option<usize>,
    charset: Charset,
    is_gateway: bool,
    /// The server searches some field whatever the query says, which the gateway cannot imitate.
    has_any_field: bool,
    /// For a client that is external, logged in, or both.
    other_views: Vec<Ccso>,
}

#[derive(Clone, Copy)]
struct Lookup {
    indexed: bool,
    wildcards: bool,
    /// For local hosts only, and the client does not count as one.
    withheld: bool,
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
        let is_gateway = memchr::memmem::find(&reply, GATEWAY_MARK.as_bytes()).is_some();
        let view = |external: bool, logged_in: bool| {
            let described = descriptors
                .iter()
                .map(|own| describe(own, settings.local_fields && !external, logged_in));
            let (fields, lookups) = described.unzip();
            let has_any_field = descriptors.iter().any(|own| own.has("Any"));
            let schema = Schema::new(peer.binding, fields);
            Self {
                nickname: find_field(&schema.fields, "nickname"),
                schema,
                lookups,
                charset: settings.charset,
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

    fn view(&self, query: &Query, logged_in: bool) -> &Self {
        let number = usize::from(query.external) + 2 * usize::from(logged_in);
        number.checked_sub(1).and_then(|at| self.other_views.get(at)).unwrap_or(self)
    }

    fn dress(&self, request: &Request, query: &Query) -> Option<Request> {
        self.is_gateway
            .then(|| request.preceded_by(&format!("id {PATH_NAME}={}", write_path(&query.path))))
    }

    fn is_complete(reply: &[u8]) -> bool {
        listing_faults(&Listing::parse(reply, Charset::Auto), &Arc::default()).is_empty()
    }

    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn prepare(
        &self,
        ask: &Ask<'_>,
        conditions: &[Condition],
    ) -> Result<Prepared<QueryRequest>, String> {
        request::prepare(self, ask, conditions)
    }

    async fn fetch(
        &self,
        errand: Errand<'_>,
        prepared: &Prepared<QueryRequest>,
        sieve: &mut Sieve<'_>,
    ) -> Fetched {
        let (reply, mut cut_short) = errand.receive(self, &prepared.request.line).await;
        let (mut parts, mut earlier) = (reply.parts(whole_entries), Listing::default());
        loop {
            let part = errand.next_part(&mut parts, &mut cut_short);
            let listing = earlier.followed_by(&part.bytes, self.charset, part.is_last);
            for entry in &listing.entries {
                if prepared.request.confirms(&self.schema, entry) {
                    sieve.add(entry, &prepared.settled);
                } else {
                    sieve.undecided =
                        sieve.undecided.or(prepared.request.hidden(&self.schema, entry));
                }
            }
            if part.is_last {
                let mut faults = listing_faults(&listing, &errand.peer.binding.origin);
                faults.extend(sieve.undecided.map(|field| {
                    let field = &self.schema.fields[field].name;
                    let error = format!("Some entries that may match hide their {field}");
                    errand.peer.fault(FaultKind::Requirement, &error)
                }));
                faults.extend(cut_short);
                let mut statuses = listing.complaints.iter().chain(&listing.end);
                let outdated = statuses.any(|status| matches!(status.code, 504 | 507));
                return Fetched { faults, outdated, ..Fetched::default() };
            }
            earlier = listing.without_entries();
            sieve.pass_on().await;
        }
    }
}

/// The server takes the gateway for a local host, but the gateway's clients are not.
fn describe(descriptor: &FieldDescriptor, is_local: bool, logged_in: bool) -> (Field, Lookup) {
    let withheld = descriptor.has("LocalPub") && !is_local;
    let visible = !withheld && !descriptor.has("Encrypt");
    let public =
        (descriptor.has("Public") || descriptor.has("LocalPub")) && !descriptor.has("Private");
    let field = Field {
        name: descriptor.name.clone(),
        readable: visible && public,
        shown: visible && (public || logged_in),
        searchable: !withheld && descriptor.has("Lookup"),
    };
    (
        field,
        Lookup {
            indexed: descriptor.has("Indexed"),
            wildcards: !descriptor.has("NoMeta"),
            withheld,
        },
    )
}

/// Everything in a reply that says its entries may not be all the matches.
pub(crate) fn listing_faults(listing: &Listing<'_>, origin: &Arc<Origin>) -> Vec<Fault> {
    // A server that fails a query explains in negated lines and then ends in a bare error.
    let failure = listing.end.iter().filter(|end| end.code >= 300 && end.code != 501);
    let statuses =
        listing.complaints.iter().chain(failure.filter(|_| listing.complaints.is_empty()));
    let mut faults: Vec<Fault> = statuses.map(|status| fault(status, origin)).collect();
    faults.dedup_by(|later, first| later.origin == first.origin && later.kind == first.kind);
    let (received, ended) = (listing.count(), listing.end.is_some());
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
