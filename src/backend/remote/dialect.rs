//! What each protocol supplies to the backend that all remote upstreams share.

use jiff::Timestamp;
use smallvec::SmallVec;

use super::context::{FetchCtx, Response};
use crate::backend::mapping::{Condition, Prepared, RowFilter, Schema, UnsupportedError};
use crate::config::Remote;
use crate::ir::{Fault, Query, Referral};
use crate::upstream::Request;

/// A dialect holds what was discovered about one upstream. It writes that upstream's requests for
/// records and reads their replies, but does not send them.
pub(crate) trait Dialect: Sized + Send + Sync + 'static {
    /// This is the bytes to send, with whatever the dialect needs in order to read their reply.
    type Request: AsRef<Request> + Send + Sync;

    /// Asks the upstream for its fields and capabilities.
    fn discover_schema(
        config: &Remote,
        ctx: &FetchCtx<'_>,
    ) -> impl Future<Output = Result<Self, Fault>> + Send;

    /// Checks that the server has what the configuration names, apart from fields.
    fn probe(&self, _ctx: &FetchCtx<'_>) -> impl Future<Output = Result<(), Fault>> + Send {
        std::future::ready(Ok(()))
    }

    /// Returns the dialect with the fields that this client may see.
    fn for_client(&self, _query: &Query, _logged_in: bool) -> &Self {
        self
    }

    fn schema(&self) -> &Schema;

    /// Writes one request that is sure to find every record that meets the conditions.
    fn prepare(
        &self,
        projection: &Projection<'_>,
        conditions: &[Condition],
    ) -> Result<Prepared<Self::Request>, UnsupportedError>;

    /// Writes a request for all records, if the protocol has one.
    fn full_scan(&self, _projection: &Projection<'_>) -> Option<Self::Request> {
        None
    }

    /// Returns the request with the query's t-bound and Via chain, if the server takes them.
    /// They are added last because they must not be part of the cache key.
    fn add_hop_metadata(&self, _request: &Request, _query: &Query) -> Option<Request> {
        None
    }

    /// Reports whether a whole reply holds no fault, and so may be cached.
    fn is_complete(reply: &[u8]) -> bool;

    /// Passes each whole row of a reply to the filter, or asks for another request to be sent.
    fn read_reply<'a>(
        &self,
        ctx: &FetchCtx<'_>,
        projection: &Projection<'_>,
        prepared: &'a Prepared<Self::Request>,
        response: Response,
        filter: &mut RowFilter<'_>,
    ) -> impl Future<Output = NextStep<'a, Self::Request>> + Send;
}

/// These are positions in [`Schema::fields`].
pub(crate) type Fields = SmallVec<[usize; 12]>;

/// A projection names the fields that a request must return for one query.
pub(crate) struct Projection<'a> {
    pub query: &'a Query,
    pub fields: Fields,
    /// The reply will be cached, so it should also serve other clients.
    pub shared: bool,
}

/// This is what a dialect wants done after it has read a reply.
pub(crate) enum NextStep<'a, R> {
    Done(FetchStatus),
    /// The server refused the request's t-bound. The request is sent again without one.
    ResendWithoutTBound,
    /// This other request may find rows that the reply lacked.
    Fallback(&'a Prepared<R>),
}

/// This is everything that a reply says besides its rows.
#[derive(Default)]
pub(crate) struct FetchStatus {
    pub faults: Vec<Fault>,
    pub referrals: Vec<Referral>,
    /// The reply suggests that the schema has changed since it was discovered.
    pub is_schema_stale: bool,
    /// The rows are in order of relevance.
    pub ranked: bool,
    /// The server ignored one of a CNRP client's properties.
    pub has_ignored_hint: bool,
    /// This is the time of the oldest data, if some of it came from a cache here or upstream.
    pub as_of: Option<Timestamp>,
}

impl FetchStatus {
    /// Records that some of the data is as old as `time`.
    pub(super) fn record_data_time(&mut self, time: Option<Timestamp>) {
        self.as_of = self.as_of.into_iter().chain(time).min();
    }
}
