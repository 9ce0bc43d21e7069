//! Picks one of the servers that could take a request.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use smallvec::SmallVec;
use tokio::time::Instant;

use super::Request;
use super::server::Server;
use crate::config::Balance;
use crate::sync::lock;

pub(crate) type Candidates<'a> = SmallVec<[&'a Arc<Server>; 8]>;

pub(crate) fn pick<'a>(
    balance: Balance,
    mut candidates: Candidates<'a>,
    request: &Request,
    now: Instant,
) -> Option<&'a Arc<Server>> {
    let tier = candidates.iter().map(|server| server.endpoint.tier).min()?;
    candidates.retain(|server| server.endpoint.tier == tier);
    if let [only] = candidates[..] {
        return Some(only);
    }
    let cost = |server: &Server| {
        let load = (server.pool.active() + server.pool.waiting()) as f64;
        let cost = match balance {
            Balance::RoundRobin => 0.0,
            Balance::LeastRequests => load,
            Balance::Latency => (load + 1.0) * lock(&server.health).latency(now),
            Balance::Hash => distance(server, request),
        };
        cost / f64::from(server.endpoint.weight)
    };
    let costs: SmallVec<[f64; 8]> = candidates.iter().map(|server| cost(server)).collect();
    let least = costs.iter().copied().fold(f64::INFINITY, f64::min);
    let cheapest = candidates.iter().zip(costs).filter(|(_, cost)| *cost <= least);
    take_turns(&cheapest.map(|(server, _)| *server).collect())
}

/// Rendezvous hashing: losing a server moves only the requests that went to it.
fn distance(server: &Server, request: &Request) -> f64 {
    let mut hasher = DefaultHasher::new();
    (server.endpoint.socket, &request.bytes).hash(&mut hasher);
    let uniform = ((hasher.finish() >> 11) + 1) as f64 / (1u64 << 53) as f64;
    -uniform.ln()
}

/// Weighted round-robin that spreads a heavy server's turns evenly between the others'.
fn take_turns<'a>(servers: &Candidates<'a>) -> Option<&'a Arc<Server>> {
    let weight = |server: &Server| i64::from(server.endpoint.weight);
    let credit = |server: &&&Arc<Server>| {
        server.credit.fetch_add(weight(server), Ordering::Relaxed) + weight(server)
    };
    let chosen = servers.iter().rev().max_by_key(credit)?;
    chosen.credit.fetch_sub(servers.iter().map(|server| weight(server)).sum(), Ordering::Relaxed);
    Some(chosen)
}
