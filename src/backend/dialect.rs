//! What each protocol supplies to the backend that all remote upstreams share.

use std::sync::Arc;

use bytes::Bytes;
use tokio::time::Instant;

use super::Binding;
use super::pushdown::{Condition, Prepared};
use super::schema::Schema;
use crate::config::Remote;
use crate::ir::{Fault, FaultKind, Protocol, Term};
use crate::upstream::{Cluster, Failure, Request};
use crate::wire::Row;

/// What has been learnt of one upstream, and how to speak to it.
pub(crate) trait Dialect: Sized + Send + Sync + 'static {
    type Request: Send + Sync;

    fn learn(settings: &Remote, peer: Peer<'_>)
    -> impl Future<Output = Result<Self, Fault>> + Send;

    fn schema(&self) -> &Schema;

    /// One request that finds every record meeting the conditions, or the requirement it cannot meet.
    fn prepare(
        &self,
        ask: &Ask,
        conditions: &[Condition],
    ) -> Result<Prepared<Self::Request>, String>;

    /// A request for all records, if the protocol has one.
    fn everything(&self) -> Option<Self::Request> {
        None
    }

    /// Sends the request and passes each whole row to `found`, with the terms that are settled.
    fn fetch(
        &self,
        peer: Peer<'_>,
        prepared: &Prepared<Self::Request>,
        found: Found<'_>,
    ) -> impl Future<Output = Fetched> + Send;
}

pub(crate) type Found<'a> = &'a mut (dyn FnMut(&Row<'_>, &[Arc<Term>]) + Send);

/// What a request has to deliver.
pub(crate) struct Ask {
    pub client: Protocol,
    /// The readable fields to return.
    pub fields: Vec<usize>,
}

#[derive(Default)]
pub(crate) struct Fetched {
    pub faults: Vec<Fault>,
    /// The reply suggests that the schema has changed since it was learnt.
    pub outdated: bool,
    /// The rows are in order of relevance.
    pub ranked: bool,
}

/// An upstream, for the length of one query.
#[derive(Clone, Copy)]
pub(crate) struct Peer<'a> {
    pub cluster: &'a Arc<Cluster>,
    pub binding: &'a Binding,
    pub deadline: Instant,
}

impl Peer<'_> {
    pub(crate) fn fault(&self, kind: FaultKind, error: &str) -> Fault {
        Fault::new(kind, error, &self.binding.origin)
    }

    /// The whole reply.
    pub(crate) async fn call(&self, request: &Request) -> Result<Bytes, Fault> {
        match self.receive(request).await {
            (reply, None) => Ok(reply),
            (_, Some(fault)) => Err(fault),
        }
    }

    /// As much of the reply as arrived, and why that is not all of it.
    pub(crate) async fn receive(&self, request: &Request) -> (Bytes, Option<Fault>) {
        let partial = |failure: Failure| {
            (failure.received.clone(), Some(failure.to_fault(&self.binding.origin)))
        };
        self.cluster.read(request, self.deadline).await.map_or_else(partial, |reply| (reply, None))
    }
}
