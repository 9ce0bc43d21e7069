//! How the upstream layer opens and checks CNRP connections.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::time::Instant;

use crate::config::{Address, Pooling};
use crate::net::Stream;
use crate::upstream::{Cause, Driver, Failure, HttpLink, Link, MediaTypes, Request};
use crate::wire::cnrp::{self, Results};

pub(crate) struct Connector(Arc<MediaTypes>);

impl Connector {
    pub(crate) fn new() -> Self {
        Self(MediaTypes::new(&cnrp::MEDIA_TYPES))
    }
}

impl Driver for Connector {
    fn name(&self) -> &str {
        "cnrp"
    }

    fn open<'a>(
        &'a self,
        stream: Stream,
        address: &'a Address,
        limits: &'a Pooling,
        _: Instant,
    ) -> BoxFuture<'a, Result<Arc<dyn Link>, Failure>> {
        Box::pin(async move {
            Ok(Arc::new(
                HttpLink::open(stream, address, Arc::clone(&self.0), limits.max_answer).await?,
            ) as _)
        })
    }

    /// Appendix B.4: these are about one server. 4.2.1 is about all of them, so it is not retried.
    fn busy(&self, reply: &[u8]) -> Option<String> {
        let results = memchr::memmem::find(reply, b".2.")
            .filter(|_| reply.len() < 4096)
            .map(|_| Results::parse(reply))?;
        let status = results
            .statuses
            .iter()
            .find(|status| matches!(status.code.as_str(), "4.2.2" | "4.2.3" | "5.2.2"));
        status.filter(|_| results.descriptors.is_empty()).map(super::wording)
    }

    fn probe(&self) -> Request {
        Request::new(cnrp::Request::Service.to_document())
    }

    fn judge_probe(&self, reply: &[u8]) -> Result<(), Cause> {
        let results = Results::parse(reply);
        let described = results.error.is_none() && !results.services.is_empty();
        if described { Ok(()) } else { Err(Cause::Refused("No service described".to_owned())) }
    }
}
