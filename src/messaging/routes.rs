//! Maps topics to the upstreams that own them, for one client.
//!
//! Routes are tried in order, and the first that matches decides. An upstream is identified by the
//! index of its session in the relay.

use std::sync::Arc;

use crate::broker_client::BrokerUpstream;
use crate::ir::Topic;
use crate::router::{ClientInfo, Router};

/// The topic routes that apply to one client, each with the index of its upstream session.
#[derive(Default)]
pub(crate) struct Routes(Vec<(Topic, usize)>);

/// A route matches the topic that it names. With a wildcard, it also matches those below it.
fn route_matches(route: &Topic, topic: &Topic) -> bool {
    route.is_prefix_of(topic) && (route.wildcard || route.names.len() == topic.names.len())
}

impl Routes {
    /// Selects the routes that the client may use. Also returns their upstreams, in index order.
    pub(crate) fn for_client(
        router: &Router,
        client: ClientInfo<'_>,
    ) -> (Self, Vec<Arc<BrokerUpstream>>) {
        let mut routes = Vec::new();
        let mut upstreams: Vec<Arc<BrokerUpstream>> = Vec::new();
        for route in &router.topic_routes {
            if !route.client_match.matches(client.listener, client.address) {
                continue;
            }
            let Some(upstream) = router.broker_upstream(&route.to) else { continue };
            let index = match upstreams.iter().position(|known| Arc::ptr_eq(known, upstream)) {
                Some(index) => index,
                None => {
                    upstreams.push(Arc::clone(upstream));
                    upstreams.len() - 1
                }
            };
            routes.push((route.topic.clone(), index));
        }
        (Self(routes), upstreams)
    }

    /// Returns the index of the upstream that the topic is routed to.
    pub(crate) fn owner(&self, topic: &Topic) -> Option<usize> {
        self.0.iter().find(|(route, _)| route_matches(route, topic)).map(|(_, index)| *index)
    }

    /// Splits a topic and everything below it along the routes. Each partition comes with the index
    /// of its upstream. A partition that an earlier one covers is left out.
    pub(crate) fn partitions(&self, topic: &Topic) -> Vec<(Topic, usize)> {
        let mut partitions: Vec<(Topic, usize)> = Vec::new();
        for (route, index) in &self.0 {
            let partition = if route.wildcard && route.is_prefix_of(topic) {
                topic.subtree()
            } else if topic.is_prefix_of(route) {
                route.clone()
            } else {
                continue;
            };
            if !partitions.iter().any(|(known, _)| known.covers(&partition)) {
                partitions.push((partition, *index));
            }
        }
        partitions
    }

    /// Returns the names of the upstreams that own a topic, or any topic that its wildcard covers.
    pub(crate) fn owner_names<'a>(
        &self,
        topic: &Topic,
        name_of: impl Fn(usize) -> &'a str,
    ) -> Vec<&'a str> {
        if topic.wildcard {
            return self.partitions(topic).into_iter().map(|(_, index)| name_of(index)).collect();
        }
        match self.owner(topic) {
            Some(index) => vec![name_of(index)],
            None => Vec::new(),
        }
    }

    /// Returns whether an upstream may list a topic, which it may if it owns that topic or one
    /// below it.
    pub(crate) fn is_authoritative(&self, index: usize, topic: &Topic) -> bool {
        self.owner(topic) == Some(index)
            || self.0.iter().any(|(route, route_index)| {
                *route_index == index
                    && topic.is_prefix_of(route)
                    && self.owner(route) == Some(index)
            })
    }
}
