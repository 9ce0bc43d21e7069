//! What each protocol supplies to the backend that all remote upstreams share.

use std::sync::Arc;

use bytes::Bytes;

use super::peer::{Oldest, Peer, Search};
use super::pushdown::{Condition, Prepared};
use super::schema::Schema;
use crate::config::Remote;
use crate::ir::{Fault, Query, Referral, Term};
use crate::upstream::Request;
use crate::wire::Row;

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
    fn dress(&self, request: &Request, query: &Query) -> Request;

    /// Whether a whole reply holds no fault, and so may be cached.
    fn is_complete(reply: &[u8]) -> bool;

    /// Sends the request and passes each whole row to `found`, with the terms that are settled.
    fn fetch(
        &self,
        errand: Errand<'_>,
        prepared: &Prepared<Self::Request>,
        found: Found<'_>,
    ) -> impl Future<Output = Fetched> + Send;
}

pub(crate) type Found<'a> = &'a mut (dyn FnMut(&Row<'_>, &[Arc<Term>]) + Send);

/// What a request has to deliver.
pub(crate) struct Ask<'a> {
    pub query: &'a Query,
    /// The fields to return.
    pub fields: Vec<usize>,
    /// The reply will be cached, so it should also serve other clients.
    pub shared: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Errand<'a> {
    pub peer: Peer<'a>,
    pub query: &'a Query,
    pub oldest: &'a Oldest,
}

impl Errand<'_> {
    pub(crate) async fn receive<D: Dialect>(
        &self,
        dialect: &D,
        plain: &Request,
    ) -> (Bytes, Option<Fault>) {
        let Self { peer, query, oldest } = *self;
        peer.receive(Search {
            query,
            plain,
            dressed: dialect.dress(plain, query),
            is_complete: D::is_complete,
            oldest,
        })
        .await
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
