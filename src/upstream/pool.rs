//! The connections to one server.

use std::sync::{Arc, Mutex, PoisonError};

use bytes::Bytes;
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout_at};

use super::{Cause, Driver, Failure, Link, Request};
use crate::config::Address;

pub(crate) struct Pool {
    address: Address,
    permits: Semaphore,
    idle: Mutex<Vec<Arc<dyn Link>>>,
}

impl Pool {
    pub(crate) fn new(address: Address, connections: usize) -> Self {
        Self { address, permits: Semaphore::new(connections), idle: Mutex::default() }
    }

    pub(crate) async fn call(
        &self,
        driver: &dyn Driver,
        request: &Request,
        deadline: Instant,
    ) -> Result<Bytes, Failure> {
        let _permit =
            timeout_at(deadline, self.permits.acquire()).await.map_err(|_| Cause::TimedOut)?;
        let idle = || self.idle.lock().unwrap_or_else(PoisonError::into_inner);
        loop {
            let kept = std::iter::from_fn(|| idle().pop()).find(|link| link.is_open());
            let reused = kept.is_some();
            let link = match kept {
                Some(link) => link,
                None => {
                    let connecting =
                        TcpStream::connect((self.address.host.as_str(), self.address.port));
                    let stream =
                        timeout_at(deadline, connecting).await.map_err(|_| Cause::TimedOut)?;
                    let stream = stream.map_err(|error| Cause::connect(&error))?;
                    _ = stream.set_nodelay(true);
                    driver.open(stream, &self.address, deadline).await?
                }
            };
            match link.call(request, deadline).await {
                Ok(reply) => {
                    idle().push(link);
                    return Ok(reply);
                }
                // The server closed the idle connection just as it was reused.
                Err(failure) if reused && failure == Cause::Closed.into() => {}
                Err(failure) => return Err(failure),
            }
        }
    }
}
