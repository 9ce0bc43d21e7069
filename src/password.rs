//! Hashes and verifies passwords with Argon2, and limits how fast they can be guessed.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{self, PasswordHasher, PasswordVerifier};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use crate::sync::lock;

/// After this many failures a client must wait a second, and twice as long after each further one.
const FAILURES_BEFORE_BACKOFF: u32 = 5;
const MAX_BACKOFF: Duration = Duration::from_secs(300);
const MAX_TRACKED_CLIENTS: usize = 16_384;
/// Each hash takes a core and about 20 MiB.
const MAX_CONCURRENT_HASHES: usize = 2;

/// Argon2 could not hash a password.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct HashError(password_hash::Error);

/// Why a password was not accepted, or not hashed.
#[derive(Debug, thiserror::Error)]
pub(crate) enum PasswordError {
    #[error("the password is wrong")]
    Wrong,
    #[error("too many failed logins; try later")]
    Throttled,
    #[error(transparent)]
    Hash(#[from] HashError),
    /// The thread that was to do the work has failed.
    #[error("Internal server error")]
    Internal,
}

/// Hashes a password with a random salt, in the form that an account's `password_hash` takes.
pub(crate) fn hash_password(password: &str) -> Result<String, HashError> {
    let hash = Argon2::default().hash_password(password.as_bytes()).map_err(HashError)?;
    Ok(hash.to_string())
}

fn password_matches(password: &str, hash: &str) -> bool {
    PasswordHash::new(hash)
        .is_ok_and(|hash| Argon2::default().verify_password(password.as_bytes(), &hash).is_ok())
}

/// An account's name, and the address that tries to log in to it.
type ClientKey = (String, IpAddr);

/// The failed logins of one client since its last success.
struct Failures {
    count: u32,
    last_at: Instant,
}

/// Slows down password guessing, and limits how many hashes run at once. Failures are counted for
/// each address, so that nobody can lock another client out.
pub(crate) struct LoginLimiter {
    failures: Mutex<HashMap<ClientKey, Failures>>,
    hash_permits: Arc<Semaphore>,
}

impl Default for LoginLimiter {
    fn default() -> Self {
        Self {
            failures: Mutex::default(),
            hash_permits: Arc::new(Semaphore::new(MAX_CONCURRENT_HASHES)),
        }
    }
}

impl LoginLimiter {
    /// Checks a password against a hash, unless this client has to wait after too many failures.
    pub(crate) async fn verify(
        &self,
        account: &str,
        address: IpAddr,
        password: &str,
        hash: String,
    ) -> Result<(), PasswordError> {
        let key = (account.to_owned(), address);
        let password = password.to_owned();
        let permit = self.acquire_permit().await?;
        // This is checked after the wait, so that the guesses that were ahead in the queue count.
        if self.is_throttled(&key) {
            return Err(PasswordError::Throttled);
        }
        let is_correct = run_blocking(permit, move || password_matches(&password, &hash)).await?;
        self.record_attempt(key, is_correct);
        if is_correct { Ok(()) } else { Err(PasswordError::Wrong) }
    }

    /// Hashes a new password, within the limit on concurrent hashes.
    pub(crate) async fn hash(&self, password: String) -> Result<String, PasswordError> {
        let permit = self.acquire_permit().await?;
        Ok(run_blocking(permit, move || hash_password(&password)).await??)
    }

    async fn acquire_permit(&self) -> Result<OwnedSemaphorePermit, PasswordError> {
        Arc::clone(&self.hash_permits).acquire_owned().await.map_err(|_| PasswordError::Internal)
    }

    fn is_throttled(&self, key: &ClientKey) -> bool {
        let failures_by_client = lock(&self.failures);
        let Some(failures) = failures_by_client.get(key) else { return false };
        if failures.count < FAILURES_BEFORE_BACKOFF {
            return false;
        }
        let doublings = (failures.count - FAILURES_BEFORE_BACKOFF).min(16);
        let backoff = Duration::from_secs(1 << doublings).min(MAX_BACKOFF);
        failures.last_at.elapsed() < backoff
    }

    /// Counts a failure, or forgets the client after a success. A full table keeps only the clients
    /// that may still be throttled, and if it is full of those, the failure is not counted.
    fn record_attempt(&self, key: ClientKey, is_correct: bool) {
        let mut failures_by_client = lock(&self.failures);
        let count = failures_by_client.remove(&key).map_or(0, |failures| failures.count);
        if failures_by_client.len() >= MAX_TRACKED_CLIENTS {
            failures_by_client.retain(|_, failures| {
                failures.count >= FAILURES_BEFORE_BACKOFF
                    && failures.last_at.elapsed() < MAX_BACKOFF
            });
        }
        if !is_correct && failures_by_client.len() < MAX_TRACKED_CLIENTS {
            failures_by_client.insert(key, Failures { count: count + 1, last_at: Instant::now() });
        }
    }
}

/// Runs `work` on a blocking thread. The permit is held until the work ends, even if the caller
/// stops waiting for it.
async fn run_blocking<T: Send + 'static>(
    permit: OwnedSemaphorePermit,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, PasswordError> {
    let task = tokio::task::spawn_blocking(move || {
        let output = work();
        drop(permit);
        output
    });
    task.await.map_err(|_| PasswordError::Internal)
}
