//! A connection that belongs to one client. It is never pooled, and nothing on it is sent twice.

use std::sync::Arc;

use tokio::sync::{Mutex, OwnedSemaphorePermit};
use tokio::time::Instant;

use super::{Cause, Cluster, Failure, Link, Outcome, Request};

pub(crate) struct Pinned {
    link: Arc<dyn Link>,
    /// One search may make several requests at once.
    turn: Mutex<()>,
    _place: OwnedSemaphorePermit,
}

impl Cluster {
    /// Connects to the primary server, which is the first in the settings. No replica stands in.
    pub(crate) async fn pin(self: &Arc<Self>, deadline: Instant) -> Result<Pinned, Failure> {
        let place = Arc::clone(&self.pinned)
            .try_acquire_owned()
            .map_err(|_| Cause::Crowded("Too many logins"))?;
        self.known_servers(deadline).await?;
        let mut failure = Cause::Connect("Cannot resolve the primary server".to_owned()).into();
        for endpoint in self.primary_endpoints() {
            match self.dialer.open(&endpoint.address, endpoint.socket, deadline).await {
                Ok(link) => return Ok(Pinned { link, turn: Mutex::new(()), _place: place }),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }
}

impl Pinned {
    pub(crate) fn is_open(&self) -> bool {
        self.link.is_open()
    }

    pub(crate) async fn call(&self, request: &Request, deadline: Instant) -> Outcome {
        let _turn = self.turn.lock().await;
        self.link.call(request, deadline).await
    }
}
