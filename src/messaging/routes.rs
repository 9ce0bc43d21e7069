//! Which upstream holds which topic, for one client.

use std::sync::Arc;

use crate::broker_client::Hub;
use crate::ir::Topic;
use crate::router::{Client, Directory};

/// Each with the position of its leg. The first that takes a topic decides.
#[derive(Default)]
pub(crate) struct Routes(Vec<(Topic, usize)>);

/// A route takes its own topic, as well as those below it if it has a wildcard.
fn takes(route: &Topic, topic: &Topic) -> bool {
    route.leads_to(topic) && (route.wildcard || route.names.len() == topic.names.len())
}

impl Routes {
    /// Also returns the upstream of each leg.
    pub(crate) fn open_to(directory: &Directory, client: Client<'_>) -> (Self, Vec<Arc<Hub>>) {
        let (mut routes, mut hubs) = (Vec::new(), Vec::<Arc<Hub>>::new());
        for route in directory
            .topic_routes
            .iter()
            .filter(|own| own.audience.includes(client.listener, client.address))
        {
            let Some(hub) = directory.hub(&route.to) else { continue };
            let known = hubs.iter().position(|own| Arc::ptr_eq(own, hub));
            routes.push((route.topic.clone(), known.unwrap_or(hubs.len())));
            hubs.extend(known.is_none().then(|| Arc::clone(hub)));
        }
        (Self(routes), hubs)
    }

    pub(crate) fn leg_of(&self, topic: &Topic) -> Option<usize> {
        self.0.iter().find(|(route, _)| takes(route, topic)).map(|(_, leg)| *leg)
    }

    /// The parts of a topic and what is below it, each with its leg.
    pub(crate) fn parts(&self, topic: &Topic) -> Vec<(Topic, usize)> {
        let mut parts: Vec<(Topic, usize)> = Vec::new();
        for (route, leg) in &self.0 {
            let part = match route.wildcard && route.leads_to(topic) {
                true => Some(topic.and_below()),
                false => topic.leads_to(route).then(|| route.clone()),
            };
            let is_new = |part: &Topic| !parts.iter().any(|(own, _)| own.covers(part));
            parts.extend(part.filter(is_new).map(|part| (part, *leg)));
        }
        parts
    }

    /// The names of the upstreams that hold what a topic stands for.
    pub(crate) fn holders<'a>(
        &self,
        topic: &Topic,
        name: impl Fn(usize) -> &'a str,
    ) -> Vec<&'a str> {
        if topic.wildcard {
            self.parts(topic).into_iter().map(|(_, leg)| name(leg)).collect()
        } else {
            self.leg_of(topic).map(name).into_iter().collect()
        }
    }

    /// Whether a leg's word on a topic counts: it holds the topic, or some topic below it.
    pub(crate) fn speaks_for(&self, leg: usize, topic: &Topic) -> bool {
        self.leg_of(topic) == Some(leg)
            || self.0.iter().any(|(route, own)| {
                *own == leg && topic.leads_to(route) && self.leg_of(route) == Some(leg)
            })
    }
}
