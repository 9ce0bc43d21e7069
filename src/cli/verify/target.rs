//! The upstream that is being verified, and the rate at which it is asked.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::{Arguments, VerifyError};
use crate::backend::SchemaReport;
use crate::config::{Mapping, Remote, UpstreamKind, suggest_name};
use crate::ir::{Attribute, Predicate, Protocol, Query, Relation};
use crate::router::{BoundUpstream, QueryResult, Router};

/// A target sends queries to one upstream, as the gateway would.
pub(super) struct Target<'a> {
    router: &'a Router,
    pub upstream: &'a Arc<BoundUpstream>,
    pub schema: SchemaReport,
    interval: Duration,
    next_query_at: Instant,
}

/// This is the gateway's answer to one query.
pub(super) struct Outcome {
    pub result: QueryResult,
    /// The upstream was not asked, because its centroid or its constraints ruled it out.
    pub is_pruned: bool,
}

/// Finds the upstream that the arguments name, as bound to their relation or else to its first.
fn find_upstream<'a>(
    router: &'a Router,
    arguments: &Arguments,
) -> Result<&'a Arc<BoundUpstream>, VerifyError> {
    let name = &arguments.upstream;
    let bound: Vec<_> =
        router.upstreams.iter().filter(|upstream| upstream.config.name == *name).collect();
    let Some(first) = bound.first() else {
        let names = router.upstreams.iter().map(|upstream| upstream.config.name.as_str());
        let hint = suggest_name(name, names);
        return Err(VerifyError::UnknownUpstream { name: name.clone(), hint });
    };
    let Some(wanted) = &arguments.relation else { return Ok(first) };
    let Some(relation) = router.relation(wanted) else {
        let hint = suggest_name(wanted, router.relations.iter().map(|known| known.name.as_str()));
        return Err(VerifyError::UnknownRelation { name: wanted.clone(), hint });
    };
    let served: Vec<&str> =
        bound.iter().map(|upstream| upstream.mapping.relation.name.as_str()).collect();
    match served.iter().position(|name| *name == relation.name) {
        Some(position) => Ok(bound[position]),
        None => Err(VerifyError::NotServed {
            upstream: name.clone(),
            relation: relation.name.clone(),
            served: served.join(", "),
        }),
    }
}

impl<'a> Target<'a> {
    pub(super) async fn new(
        router: &'a Router,
        arguments: &Arguments,
    ) -> Result<Self, VerifyError> {
        let upstream = find_upstream(router, arguments)?;
        let probed = upstream.backend.probe(Instant::now() + upstream.config.timeout).await;
        let schema = probed.map_err(|fault| VerifyError::Probe(fault.to_string()))?;
        if let Some(error) = schema.errors.first() {
            return Err(VerifyError::Probe(error.clone()));
        }
        let interval = Duration::from_secs(1) / arguments.rate.get();
        Ok(Self { router, upstream, schema, interval, next_query_at: Instant::now() })
    }

    pub(super) fn relation(&self) -> &'a Arc<Relation> {
        &self.upstream.mapping.relation
    }

    pub(super) fn remote(&self) -> Option<&'a Remote> {
        match &self.upstream.config.kind {
            UpstreamKind::Remote(remote) => Some(remote),
            _ => None,
        }
    }

    /// Returns how an attribute is made from fields that the gateway can read, if it is.
    pub(super) fn mapping_of(&self, attribute: Attribute) -> Option<&Mapping> {
        self.schema.readable_mappings.get(attribute.index())?.as_ref()
    }

    /// Waits until the rate allows another query.
    pub(super) async fn throttle(&mut self) {
        if Instant::now() < self.next_query_at {
            sleep_until(self.next_query_at).await;
        }
        self.next_query_at = Instant::now() + self.interval;
    }

    /// Asks for all attributes of the matching records. With no protocol, the client is one whose
    /// terms mean exactly what the predicate says.
    pub(super) async fn ask(
        &mut self,
        predicate: Predicate,
        protocol: Option<Protocol>,
    ) -> Outcome {
        self.throttle().await;
        let mut query = Query::new(self.relation(), predicate, Protocol::Snqp);
        query.client_protocol = protocol;
        query.projection = self.relation().attributes().collect();
        let mut plan = self.router.plan_for(self.upstream, query);
        let result = plan.execute(usize::MAX, None).await.unwrap_or_default();
        Outcome { result, is_pruned: plan.sub_queries.is_empty() }
    }
}
