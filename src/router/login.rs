//! Finds the upstream that owns an account, and holds a client's connection to it.

use std::sync::Arc;

use futures_util::future::join_all;
use tokio::time::Instant;

use super::plan::Leg;
use super::{Client, Directory, Target};
use crate::backend::Account;
use crate::ir::{Comparison, Pattern, Predicate, Protocol, Query, Relation, Verdict};

pub(crate) struct Login {
    pub account: Box<dyn Account>,
    pub(super) target: Arc<Target>,
}

impl Login {
    /// False once the connection is lost, or a reload has changed the upstream.
    pub(crate) fn is_good_in(&self, directory: &Directory) -> bool {
        self.account.is_open()
            && directory.targets.iter().any(|own| Arc::ptr_eq(&own.backend, &self.target.backend))
    }
}

impl Directory {
    pub(crate) fn has_accounts(&self) -> bool {
        self.targets.iter().any(|target| target.backend.has_accounts())
    }

    /// Connects to the upstream, among those that the client can reach, that has the record with this key.
    pub(crate) async fn open_login(
        &self,
        relation: &Arc<Relation>,
        account: &str,
        dialect: Protocol,
        client: Client<'_>,
    ) -> Result<Login, Verdict> {
        let key = relation.key.or_else(|| relation.find("alias"));
        let named =
            key.map(|key| relation.compare(key, Comparison::Whole, Pattern::literal(account)));
        let mut query = Query::new(relation, named.unwrap_or(Predicate::Always(true)), dialect);
        query.projection = key.into_iter().collect();
        query.fresher_than = Some(jiff::Timestamp::now());
        let mut legs: Vec<Leg> = Vec::new();
        for route in self.open_routes(relation, client) {
            for target in route.targets.iter().filter(|own| own.backend.has_accounts()) {
                if !legs.iter().any(|leg| Arc::ptr_eq(&leg.target, target)) {
                    legs.extend(Leg::new(route, target, &query));
                }
            }
        }
        let owner = match legs.as_slice() {
            [] => {
                return Err(Verdict::new(
                    517,
                    "No directory that could hold this alias takes logins.",
                ));
            }
            [only] => only,
            several => find_owner(several, &query).await?,
        };
        let target = Arc::clone(&owner.target);
        let opened = Arc::clone(&target.backend)
            .open_account(Instant::now() + target.settings.timeout)
            .await;
        Ok(Login {
            account: opened
                .ok_or_else(|| Verdict::new(517, "That directory takes no logins."))?
                .map_err(|fault| Verdict::new(475, &format!("Login failed: {fault}")))?,
            target,
        })
    }
}

/// The one upstream that is found to have the alias. One that is down does not lock out the others' users.
async fn find_owner<'a>(legs: &'a [Leg], query: &Query) -> Result<&'a Leg, Verdict> {
    let answers = join_all(legs.iter().map(|leg| leg.run(query, None, None))).await;
    let mut owners = legs.iter().zip(&answers).filter(|(_, answer)| !answer.records.is_empty());
    match (owners.next(), owners.next()) {
        (Some((owner, _)), None) => Ok(owner),
        (Some(_), Some(_)) => {
            Err(Verdict::new(500, "Login failed: several directories have this alias."))
        }
        (None, _) => Err(match answers.iter().flat_map(|answer| &answer.faults).next() {
            Some(fault) => Verdict::new(475, &format!("Login failed: {fault}")),
            None => Verdict::new(500, "Login failed: no directory has this alias."),
        }),
    }
}
