//! Finds the upstream that owns an account, and holds a client's connection to it.
//!
//! A login goes to exactly one upstream, so a client's password is never tried at several.

use std::sync::Arc;

use futures_util::future::join_all;
use tokio::time::Instant;

use super::plan::SubQuery;
use super::{BoundUpstream, ClientInfo, Router};
use crate::backend::AuthSession;
use crate::ir::{Comparison, Pattern, Predicate, Protocol, Query, Relation, WriteReply};

/// A client's dedicated connection to the upstream that owns its account.
pub(crate) struct Login {
    pub session: Box<dyn AuthSession>,
    pub(super) upstream: Arc<BoundUpstream>,
}

impl Login {
    /// Returns false once the connection is lost, or a reload has changed the upstream.
    pub(crate) fn is_valid_in(&self, router: &Router) -> bool {
        self.session.is_open()
            && router
                .upstreams
                .iter()
                .any(|upstream| Arc::ptr_eq(&upstream.backend, &self.upstream.backend))
    }
}

impl Router {
    /// Returns whether any upstream accepts logins.
    pub(crate) fn has_accounts(&self) -> bool {
        self.upstreams.iter().any(|upstream| upstream.backend.has_accounts())
    }

    /// Connects to the upstream that has the record whose key is `account`. Only upstreams that
    /// the client can reach are considered.
    pub(crate) async fn open_login(
        &self,
        relation: &Arc<Relation>,
        account: &str,
        client_protocol: Protocol,
        client: ClientInfo<'_>,
    ) -> Result<Login, WriteReply> {
        let key = relation.key.or_else(|| relation.find("alias"));
        let predicate = match key {
            Some(key) => relation.compare(key, Comparison::Whole, Pattern::literal(account)),
            None => Predicate::Always(true),
        };
        let mut query = Query::new(relation, predicate, client_protocol);
        query.projection = key.into_iter().collect();
        query.fresher_than = Some(jiff::Timestamp::now());

        let mut candidates: Vec<SubQuery> = Vec::new();
        for route in self.allowed_routes(relation, client) {
            for upstream in &route.upstreams {
                if upstream.backend.has_accounts()
                    && !candidates
                        .iter()
                        .any(|candidate| Arc::ptr_eq(&candidate.upstream, upstream))
                    && let Some(candidate) = SubQuery::new(route, upstream, &query)
                {
                    candidates.push(candidate);
                }
            }
        }
        let owner = match candidates.as_slice() {
            [] => {
                return Err(WriteReply::new(
                    517,
                    "No directory that could hold this alias takes logins.",
                ));
            }
            [candidate] => candidate,
            _ => find_owner(&candidates, &query).await?,
        };

        let upstream = Arc::clone(&owner.upstream);
        let deadline = Instant::now() + upstream.config.timeout;
        match Arc::clone(&upstream.backend).open_session(deadline).await {
            Some(Ok(session)) => Ok(Login { session, upstream }),
            Some(Err(fault)) => Err(WriteReply::new(475, &format!("Login failed: {fault}"))),
            None => Err(WriteReply::new(517, "That directory takes no logins.")),
        }
    }
}

/// Asks every candidate for the alias, and returns the only one that has it. Faults matter only
/// if none has it, so an upstream that is down does not lock out the users of the others.
async fn find_owner<'a>(
    candidates: &'a [SubQuery],
    query: &Query,
) -> Result<&'a SubQuery, WriteReply> {
    let answers =
        join_all(candidates.iter().map(|candidate| candidate.run(query, None, None))).await;
    let mut owners =
        candidates.iter().zip(&answers).filter(|(_, answer)| !answer.records.is_empty());
    let Some((owner, _)) = owners.next() else {
        return Err(match answers.iter().flat_map(|answer| &answer.faults).next() {
            Some(fault) => WriteReply::new(475, &format!("Login failed: {fault}")),
            None => WriteReply::new(500, "Login failed: no directory has this alias."),
        });
    };
    if owners.next().is_some() {
        return Err(WriteReply::new(500, "Login failed: several directories have this alias."));
    }
    Ok(owner)
}
