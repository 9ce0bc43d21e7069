//! The servers that were asked for one query, for the access log.

use std::fmt;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

/// Later attempts are left out, which bounds the length of a log line.
const MAX_ATTEMPTS: usize = 64;

/// A list of attempts, which all clones share. It prints as `192.0.2.1:105 1.2ms, ...`.
#[derive(Clone, Debug, Default)]
pub(crate) struct ServerTimes(Arc<Mutex<Vec<Attempt>>>);

/// One request to one server.
#[derive(Debug)]
struct Attempt {
    server: SocketAddr,
    elapsed: Duration,
    has_failed: bool,
}

impl ServerTimes {
    pub(crate) fn record(&self, server: SocketAddr, elapsed: Duration, has_failed: bool) {
        let mut attempts = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if attempts.len() < MAX_ATTEMPTS {
            attempts.push(Attempt { server, elapsed, has_failed });
        }
    }
}

impl fmt::Display for ServerTimes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let attempts = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        for (index, Attempt { server, elapsed, has_failed }) in attempts.iter().enumerate() {
            let separator = if index > 0 { ", " } else { "" };
            let outcome = if *has_failed { " failed" } else { "" };
            write!(f, "{separator}{server} {:.1}ms{outcome}", elapsed.as_secs_f64() * 1000.0)?;
        }
        Ok(())
    }
}
