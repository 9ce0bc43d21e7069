//! Load balancing: picks one of the servers that could take a request.
//!
//! Every policy gives each server a cost. The cheapest server wins, and weighted round-robin breaks
//! ties, so plain round-robin is the policy in which every cost is zero.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use smallvec::SmallVec;
use tokio::time::Instant;

use super::Request;
use super::server::Server;
use crate::config::{self, Balance};

/// A list of servers, which needs no allocation for a cluster of the usual size.
pub(crate) type Candidates<'a> = SmallVec<[&'a Arc<Server>; 8]>;

/// A server in its slow start is considered for at least this share of the requests.
const MIN_SLOW_START_SHARE: f64 = 0.05;

/// Picks among the candidates of the lowest tier. Returns `None` if there are no candidates.
pub(crate) fn pick<'a>(
    config: &config::Cluster,
    mut candidates: Candidates<'a>,
    request: &Request,
    now: Instant,
) -> Option<&'a Arc<Server>> {
    let tier = candidates.iter().map(|server| server.endpoint.tier).min()?;
    candidates.retain(|server| server.endpoint.tier == tier);
    if let Some(slow_start) = config.slow_start {
        // Leaving a server out at random works with every policy, which lowering its weight does
        // not: an idle server has the fewest requests whatever its weight.
        let mut admitted = candidates.clone();
        admitted.retain(|server| fastrand::f64() < slow_start_share(server, slow_start, now));
        if !admitted.is_empty() {
            candidates = admitted;
        }
    }
    if let [server] = candidates[..] {
        return Some(server);
    }
    let mut cheapest = Candidates::new();
    let mut min_cost = f64::INFINITY;
    for server in candidates {
        let cost = weighted_cost(config.balance, server, request, now);
        if cost < min_cost {
            min_cost = cost;
            cheapest.clear();
        }
        if cost <= min_cost {
            cheapest.push(server);
        }
    }
    smooth_weighted_round_robin(&cheapest)
}

/// Returns the share of its requests that a server may take. It grows to 1 during `slow_start`.
fn slow_start_share(server: &Server, slow_start: Duration, now: Instant) -> f64 {
    let Some(returned_at) = server.health().returned_at else { return 1.0 };
    let elapsed = now.saturating_duration_since(returned_at);
    elapsed.div_duration_f64(slow_start).clamp(MIN_SLOW_START_SHARE, 1.0)
}

fn weighted_cost(policy: Balance, server: &Server, request: &Request, now: Instant) -> f64 {
    let load = (server.pool.active() + server.pool.waiting()) as f64;
    let cost = match policy {
        Balance::RoundRobin => 0.0,
        Balance::LeastRequests => load,
        Balance::Latency => (load + 1.0) * server.health().decayed_latency(now),
        Balance::Hash => rendezvous_score(server, request),
    };
    cost / f64::from(server.endpoint.weight)
}

/// Scores a server for rendezvous hashing, in which losing a server moves only the requests that
/// went to it. The lowest score wins.
fn rendezvous_score(server: &Server, request: &Request) -> f64 {
    let mut hasher = DefaultHasher::new();
    (server.endpoint.socket, &request.bytes).hash(&mut hasher);
    // The top 53 bits, which an `f64` holds exactly, give a number in (0, 1].
    let uniform = ((hasher.finish() >> 11) + 1) as f64 / (1u64 << 53) as f64;
    -uniform.ln()
}

/// Picks by weighted round-robin, spreading a heavy server's turns evenly between the others'.
fn smooth_weighted_round_robin<'a>(servers: &[&'a Arc<Server>]) -> Option<&'a Arc<Server>> {
    let mut chosen = None;
    let mut max_current_weight = i64::MIN;
    let mut total_weight = 0;
    for &server in servers {
        let weight = i64::from(server.endpoint.weight);
        total_weight += weight;
        let current_weight = server.current_weight.fetch_add(weight, Ordering::Relaxed) + weight;
        if current_weight > max_current_weight {
            max_current_weight = current_weight;
            chosen = Some(server);
        }
    }
    let chosen = chosen?;
    chosen.current_weight.fetch_sub(total_weight, Ordering::Relaxed);
    Some(chosen)
}
