//! What each protocol supplies to the backend that all remote upstreams share.

use bytes::Bytes;
use smallvec::SmallVec;

use super::peer::{Peer, Provenance, Search};
use super::pushdown::{Condition, Prepared};
use super::schema::Schema;
use super::sieve::Sieve;
use crate::config::Remote;
use crate::ir::{Fault, FaultKind, Query, Referral};
use crate::upstream::{Part, Parts, Received, Request};

/// What has been learnt of one upstream, and how to speak to it.
pub(crate) trait Dialect: Sized + Send + Sync + 'static {
    /// Refers to the request that is sent first.
    type Request: AsRef<Request> + Send + Sync;

    fn learn(settings: &Remote, peer: Peer<'_>)
    -> impl Future<Output = Result<Self, Fault>> + Send;

    /// The upstream as this client may see it.
    fn view(&self, _query: &Query, _logged_in: bool) -> &Self {
        self
    }

    fn schema(&self) -> &Schema;

    /// One request that finds every record meeting the conditions, or the requirement it cannot meet.
    fn prepare(
        &self,
        ask: &Ask<'_>,
        conditions: &[Condition],
    ) -> Result<Prepared<Self::Request>, String>;

    /// A request for all records, if the protocol has one.
    fn everything(&self, _ask: &Ask<'_>) -> Option<Self::Request> {
        None
    }

    /// Adds the query's t-bound and its path through gateways, where the server takes them.
    fn dress(&self, _request: &Request, _query: &Query) -> Option<Request> {
        None
    }

    /// Whether a whole reply holds no fault, and so may be cached.
    fn is_complete(reply: &[u8]) -> bool;

    /// Sends the request and passes each whole row to the sieve.
    fn fetch(
        &self,
        errand: Errand<'_>,
        prepared: &Prepared<Self::Request>,
        sieve: &mut Sieve<'_>,
    ) -> impl Future<Output = Fetched> + Send;
}

/// Positions in a schema.
pub(crate) type Fields = SmallVec<[usize; 12]>;

/// What a request has to deliver.
pub(crate) struct Ask<'a> {
    pub query: &'a Query,
    /// The fields to return.
    pub fields: Fields,
    /// The reply will be cached, so it should also serve other clients.
    pub shared: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Errand<'a> {
    pub peer: Peer<'a>,
    pub query: &'a Query,
    pub provenance: &'a Provenance,
}

impl Errand<'_> {
    /// As much of the reply as there is, and why it may not be all there should be.
    pub(crate) async fn receive<D: Dialect>(
        &self,
        dialect: &D,
        plain: &Request,
    ) -> (Received, Option<Fault>) {
        let dressed = dialect.dress(plain, self.query);
        let search = Search {
            query: self.query,
            plain,
            dressed: dressed.as_ref().unwrap_or(plain),
            is_complete: D::is_complete,
            provenance: self.provenance,
        };
        self.peer.receive(search).await
    }

    /// A part that cannot be read is taken for the end of a reply that was cut short.
    pub(crate) fn next_part(&self, parts: &mut Parts, cut_short: &mut Option<Fault>) -> Part {
        parts.next().unwrap_or_else(|error| {
            let error = format!("Cannot read the spooled reply ({error})");
            *cut_short = Some(self.peer.fault(FaultKind::Error, &error));
            Part { bytes: Bytes::new(), is_last: true }
        })
    }
}

#[derive(Default)]
pub(crate) struct Fetched {
    pub faults: Vec<Fault>,
    pub referrals: Vec<Referral>,
    /// The reply suggests that the schema has changed since it was learnt.
    pub outdated: bool,
    /// The rows are in order of relevance.
    pub ranked: bool,
}
