//! Passwords and permissions.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::entry::{Entry, Id, Profile, profile_key};
use super::state::State;
use super::tree::{TRASH, folded, owner};
use super::{Broker, Served};
use crate::config::{self, AccessList, Account};
use crate::ir::Topic;
use crate::sync::lock;
use crate::wire::smqp::Reply;

const FREE_FAILURES: u32 = 5;
const LONGEST_WAIT: Duration = Duration::from_secs(300);
const MOST_TRACKED: usize = 16_384;
/// Each hash takes a core and about 20 MiB.
const HASHES_AT_ONCE: usize = 2;

pub(crate) fn hash_password(password: &str) -> Result<String, String> {
    Argon2::default()
        .hash_password(password.as_bytes())
        .map(|hash| hash.to_string())
        .map_err(|error| error.to_string())
}

/// Slows down guessing. Counts are kept for each address, so that nobody can lock another out.
pub(crate) struct Guard {
    failures: Mutex<HashMap<(String, IpAddr), (u32, Instant)>>,
    hashing: Arc<Semaphore>,
}

impl Default for Guard {
    fn default() -> Self {
        Self { failures: Mutex::default(), hashing: Arc::new(Semaphore::new(HASHES_AT_ONCE)) }
    }
}

impl Guard {
    fn failures(&self) -> std::sync::MutexGuard<'_, HashMap<(String, IpAddr), (u32, Instant)>> {
        lock(&self.failures)
    }

    fn is_waiting(&self, key: &(String, IpAddr)) -> bool {
        let wait = |count: u32| {
            Duration::from_secs(1 << (count - FREE_FAILURES).min(16)).min(LONGEST_WAIT)
        };
        self.failures()
            .get(key)
            .is_some_and(|(count, at)| *count >= FREE_FAILURES && at.elapsed() < wait(*count))
    }

    fn note(&self, key: (String, IpAddr), correct: bool) {
        let mut failures = self.failures();
        let count = failures.remove(&key).map_or(0, |(count, _)| count);
        if failures.len() >= MOST_TRACKED {
            failures
                .retain(|_, (count, at)| *count >= FREE_FAILURES && at.elapsed() < LONGEST_WAIT);
        }
        let has_room = failures.len() < MOST_TRACKED;
        failures.extend((!correct && has_room).then(|| (key, (count + 1, Instant::now()))));
    }

    /// `work` is made only when its turn has come.
    async fn hash<T: Send + 'static, W: FnOnce() -> T + Send + 'static>(
        &self,
        work: impl FnOnce() -> Served<W>,
    ) -> Served<T> {
        let internal = || Reply::new(500, "Internal server error");
        let turn = Arc::clone(&self.hashing).acquire_owned().await.map_err(|_| internal())?;
        let work = work()?;
        tokio::task::spawn_blocking(move || (work(), turn).0).await.map_err(|_| internal())
    }
}

impl config::Broker {
    pub(super) fn account(&self, name: &str) -> Served<&Account> {
        self.accounts
            .iter()
            .find(|own| own.name == name)
            .ok_or_else(|| Reply::new(404, "Not found: no such account"))
    }
}

impl Broker {
    pub(super) async fn check_password(
        &self,
        name: &str,
        password: &str,
        address: IpAddr,
    ) -> Served<()> {
        let configured = self.settings.load().account(name)?.password_hash.clone();
        // A new hash in the configuration overrides what the account has set, so it can be reset.
        let own = self.state().profiles.get(name).and_then(|profile| profile.password.clone());
        let hash = own
            .filter(|(replaced, _)| *replaced == configured)
            .map_or(configured, |(_, hash)| hash);
        let (key, password) = ((name.to_owned(), address), password.to_owned());
        let verify = move || {
            PasswordHash::new(&hash).is_ok_and(|hash| {
                Argon2::default().verify_password(password.as_bytes(), &hash).is_ok()
            })
        };
        let throttled = || Reply::new(401, "Unauthorized: too many failed logins; try later");
        let correct = self
            .guard
            .hash(|| if self.guard.is_waiting(&key) { Err(throttled()) } else { Ok(verify) })
            .await?;
        self.guard.note(key, correct);
        correct.then_some(()).ok_or_else(|| Reply::new(401, "Unauthorized"))
    }

    pub(super) async fn set_password(&self, name: &str, password: String) -> Served {
        let replaced = self.settings.load().account(name)?.password_hash.clone();
        let hash = self
            .guard
            .hash(|| Ok(move || hash_password(&password)))
            .await?
            .map_err(|error| Reply::new(500, &error))?;
        self.update_profile(name, |profile| profile.password = Some((replaced, hash))).await
    }

    pub(super) async fn update_profile(
        &self,
        name: &str,
        change: impl FnOnce(&mut Profile),
    ) -> Served {
        let _alone = self.reshaping.lock().await;
        let mut profile = Profile {
            account: name.to_owned(),
            ..self.state().profiles.get(name).cloned().unwrap_or_default()
        };
        change(&mut profile);
        self.commit(vec![Entry::Profile(profile).put(profile_key(name))])
            .await
            .map(|()| Reply::ok())
    }
}

/// The broker as one account sees it, for the length of a lock.
pub(crate) struct Sight<'a> {
    pub state: &'a State,
    pub settings: &'a config::Broker,
    pub account: &'a Account,
}

pub(crate) fn not_found() -> Reply {
    Reply::new(404, "Not found: no such topic")
}

pub(crate) fn unauthorized() -> Reply {
    Reply::new(401, "Unauthorized")
}

impl Sight<'_> {
    pub(crate) fn path(&self, id: Id) -> Topic {
        self.state.tree.path(id, &self.account.name)
    }

    /// An account's topic is its own alone, whatever the lists say.
    pub(crate) fn allows(&self, list: &AccessList, topic: &Topic) -> bool {
        owner(topic).map_or_else(|| list.allows(topic), |owner| owner == self.account.name)
    }

    /// A virtual topic gives no rights that its actual topic does not.
    pub(crate) fn may(&self, list: &AccessList, id: Id) -> bool {
        let actual = self.state.tree.actual(id);
        self.allows(list, &self.path(id)) && (actual == id || self.allows(list, &self.path(actual)))
    }

    pub(crate) fn sees(&self, topic: &Topic) -> bool {
        let Account { publish, subscribe, manage, name, .. } = self.account;
        owner(topic).map_or_else(
            || [publish, subscribe, manage].iter().any(|list| list.reaches(topic)),
            |owner| owner == *name,
        )
    }

    /// A topic that the account may not see is as if it were not there (§4.1.3).
    pub(crate) fn find(&self, topic: &Topic) -> Served<Id> {
        let tree = &self.state.tree;
        let leads_somewhere = |id: &Id| tree.actual(*id) == *id || tree.is_live(tree.actual(*id));
        tree.find(topic, self.settings)
            .filter(|_| topic.names.is_empty() || self.sees(topic))
            .filter(leads_somewhere)
            .ok_or_else(not_found)
    }

    pub(crate) fn find_for(&self, list: &AccessList, topic: &Topic) -> Served<Id> {
        if !self.allows(list, topic) {
            return Err(unauthorized());
        }
        Some(self.find(topic)?).filter(|id| self.may(list, *id)).ok_or_else(unauthorized)
    }

    /// The queue that a topic, or its `Trash`, names.
    pub(crate) fn find_queue(&self, list: &AccessList, topic: &Topic) -> Served<(Id, bool)> {
        let mut topic = topic.clone();
        let in_trash = topic.names.pop_if(|last| folded(last) == TRASH).is_some();
        Ok((self.state.tree.actual(self.find_for(list, &topic)?), in_trash))
    }

    pub(crate) fn visible_below(&self, id: Id, recursive: bool) -> Vec<Id> {
        let mut below = if recursive {
            self.state.tree.descendants(id)
        } else {
            self.state.tree.children(id).collect()
        };
        below.retain(|own| self.sees(&self.path(*own)));
        below
    }
}

impl Broker {
    pub(super) fn look<T>(
        &self,
        account: &str,
        read: impl FnOnce(&Sight<'_>) -> Served<T>,
    ) -> Served<T> {
        let (settings, state) = (self.settings.load(), self.state());
        read(&Sight {
            state: &state,
            settings: &settings,
            account: settings.account(account).map_err(|_| unauthorized())?,
        })
    }
}
