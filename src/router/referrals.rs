//! Follows an upstream's referrals.
//!
//! A referral is followed only to an allowed address, checked after DNS and then dialled as it was
//! checked. Each ends as records, as a place already visited, or as a fault.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::future::join_all;
use tokio::time::{Instant, timeout_at};

use super::{Route, Target};
use crate::backend::{self, Backend};
use crate::config::{self, Address, ClientTls, Remote, Replica, Repository};
use crate::ir::{Answer, Fault, Predicate, Query, Referral, unite};
use crate::upstream::{Cache, Cluster, Resolver};

const MOST_FOLLOWED: usize = 32;
const MOST_KEPT: usize = 64;

/// What following a referral takes, beyond the upstream that made it.
pub(crate) struct Surroundings {
    pub resolver: Arc<Resolver>,
    pub cache: Arc<Cache>,
    pub clusters: Vec<Arc<Cluster>>,
    /// The services that referrals have led to, with their connections and schemas.
    referred: quick_cache::sync::Cache<(String, String, Place), Arc<dyn Backend>>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Place {
    address: Address,
    /// The allowed ones.
    sockets: Vec<SocketAddr>,
}

pub(crate) struct Chase<'a> {
    pub route: &'a Route,
    pub target: &'a Target,
    pub remote: &'a Remote,
    pub query: &'a Query,
    pub predicate: &'a Predicate,
    pub deadline: Instant,
}

impl Surroundings {
    pub(crate) fn new(
        resolver: Arc<Resolver>,
        cache: Arc<Cache>,
        clusters: Vec<Arc<Cluster>>,
    ) -> Self {
        Self { resolver, cache, clusters, referred: quick_cache::sync::Cache::new(MOST_KEPT) }
    }
}

/// The socket, path and dataset of each of its servers.
fn nodes_of(target: &Target) -> impl Iterator<Item = (SocketAddr, String, Option<String>)> {
    target
        .cluster
        .iter()
        .flat_map(|cluster| cluster.places())
        .map(|(socket, path)| (socket, path, target.binding.dataset.clone()))
}

impl Chase<'_> {
    /// Replaces the answer's referrals with what they lead to.
    pub(crate) async fn run(&self, mut answer: Answer) -> Answer {
        let origin = &self.target.binding.origin;
        // Every upstream on the route is asked in its own right, or is known to have no match.
        let relation = &self.query.relation;
        let is_asked_alike = |target: &&Arc<Target>| {
            let Repository::Remote(own) = &target.settings.repository else { return false };
            own.template(relation) == self.remote.template(relation) && own.ldap == self.remote.ldap
        };
        let mut visited: HashSet<_> = self
            .route
            .targets
            .iter()
            .filter(is_asked_alike)
            .flat_map(|own| nodes_of(own))
            .collect();
        let (mut records, mut followed) = (vec![std::mem::take(&mut answer.records)], 0);
        for hop in 1.. {
            let mut referrals = std::mem::take(&mut answer.referrals);
            if referrals.is_empty() {
                break;
            }
            if let Some(first_left_out) =
                referrals.drain(referrals.len().min(MOST_FOLLOWED)..).next()
            {
                answer.faults.push(
                    first_left_out.not_followed(", nor any after it: there are too many", origin),
                );
            }
            let mut wanted = Vec::new();
            for (referral, place) in
                referrals.iter().zip(join_all(referrals.iter().map(|own| self.locate(own))).await)
            {
                let nodes = |place: &Place| {
                    place
                        .sockets
                        .iter()
                        .map(|own| (*own, place.address.path.clone(), referral.dataset.clone()))
                        .collect::<Vec<_>>()
                };
                match place {
                    Ok(place) if nodes(&place).iter().any(|node| visited.contains(node)) => {}
                    Ok(place)
                        if hop <= self.remote.referrals.max_hops && followed < MOST_FOLLOWED =>
                    {
                        visited.extend(nodes(&place));
                        followed += 1;
                        wanted.push(self.follow(referral, place));
                    }
                    Ok(_) => answer.faults.push(referral.not_followed(": too many hops", origin)),
                    Err(why) => {
                        answer.faults.push(referral.not_followed(&format!(": {why}"), origin))
                    }
                }
            }
            for mut further in join_all(wanted).await {
                records.push(further.records);
                answer.faults.append(&mut further.faults);
                answer.referrals.append(&mut further.referrals);
                answer.current_through =
                    answer.current_through.into_iter().chain(further.current_through).min();
            }
        }
        // A service that knows no datasets gives the same records for each.
        Answer { records: unite(records), basis: None, ..answer }
    }

    /// An upstream on another route is not allowed as such, since that route may be closed to the client.
    fn allows(&self, socket: SocketAddr) -> bool {
        self.remote.referrals.allow.iter().any(|network| network.contains(&socket.ip()))
            || self
                .route
                .targets
                .iter()
                .flat_map(|own| nodes_of(own))
                .any(|(own, ..)| own == socket)
    }

    async fn locate(&self, referral: &Referral) -> Result<Place, String> {
        let urls =
            referral.servers.iter().chain([&referral.service]).filter(|url| url.contains("://"));
        let mut why = "it names no server of this protocol".to_owned();
        for address in urls.filter_map(|url| Address::parse(url, self.remote.protocol)).take(4) {
            let found =
                timeout_at(self.deadline, self.route.surroundings.resolver.addresses(&address))
                    .await;
            let sockets = found.unwrap_or_else(|_| Err("timed out".to_owned())).map(|all| {
                let sockets =
                    all.into_iter().map(|ip| SocketAddr::new(ip.to_canonical(), address.port));
                sockets.filter(|socket| self.allows(*socket)).collect::<Vec<_>>()
            });
            match sockets {
                Ok(sockets) if sockets.is_empty() => {
                    "its address is not allowed".clone_into(&mut why)
                }
                Ok(sockets) => return Ok(Place { address, sockets }),
                Err(error) => why = format!("cannot resolve {} ({error})", address.host),
            }
        }
        Err(why)
    }

    async fn follow(&self, referral: &Referral, place: Place) -> Answer {
        let origin = &self.target.binding.origin;
        let backend = match self.backend(place) {
            Ok(backend) => backend,
            Err(problem) => return referral.not_followed(&format!(": {problem}"), origin).into(),
        };
        let query = Query { dataset: referral.dataset.clone(), ..self.query.clone() };
        let mut answer = backend.search(&query, self.predicate, self.deadline).await;
        for fault in answer.faults.iter_mut().filter(|fault| fault.origin == *origin) {
            *fault = Fault::new(
                fault.kind,
                &format!("{} at the referral to {}", fault.error, referral.service),
                origin,
            );
        }
        answer
    }

    /// Reads the service with the upstream's own mapping, but shows it no client certificate.
    fn backend(&self, place: Place) -> Result<Arc<dyn Backend>, config::Problem> {
        let (name, binding) = (&self.target.settings.name, &self.target.binding);
        let Surroundings { resolver, cache, referred, .. } = &*self.route.surroundings;
        referred.get_or_insert_with(
            &(name.clone(), binding.relation.name.clone(), place.clone()),
            || {
                let replica = |socket: &SocketAddr| Replica {
                    ip: Some(socket.ip()),
                    ..place.address.clone().into()
                };
                let own = &self.remote.cluster;
                // A password goes only to the servers that it was configured for.
                let is_own = |socket: &SocketAddr| {
                    self.target
                        .cluster
                        .as_ref()
                        .is_some_and(|own| own.address_at(*socket).is_some())
                };
                let mut ldap = self.remote.ldap.clone();
                ldap.bind = ldap.bind.filter(|_| {
                    place.sockets.iter().all(is_own)
                        && (own.tls.is_none() || ldap.starttls || place.address.tls)
                });
                ldap.starttls &= !place.address.tls;
                let tls = (place.address.tls || ldap.starttls).then(|| ClientTls {
                    ca: own.tls.as_ref().and_then(|tls| tls.ca.clone()),
                    ..ClientTls::default()
                });
                let cluster = config::Cluster {
                    servers: place.sockets.iter().map(replica).collect(),
                    tls,
                    health: None,
                    ..own.clone()
                };
                let remote = Remote { cluster, ldap, ..self.remote.clone() };
                let cluster =
                    Cluster::new(name, &remote.cluster, backend::driver(&remote), resolver, None)?;
                cluster.start();
                Ok(backend::remote(&remote, cluster, Arc::new(binding.without_dataset()), cache))
            },
        )
    }
}
