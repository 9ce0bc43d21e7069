//! What a frontend knows besides the bytes: its listener, and who the client is.

use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, select};
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use super::report::Report;
use super::{Entrance, Service};
use crate::ir::Query;
use crate::router::{Client, Plan};
use crate::sync::Seldom;
use crate::telemetry::Refusal;

/// A client that has only just connected has a request on its way, so a drain waits for it.
const GRACE: Duration = Duration::from_millis(500);

/// Why a conversation ends. The text is for the goodbye.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Ended {
    #[error("Goodbye")]
    Quit,
    /// The client is gone, or has sent all it will.
    #[error("Connection closed")]
    Closed,
    #[error("Idle for too long")]
    Idle,
    #[error("The request took too long to arrive")]
    Slow,
    #[error("The request is longer than {0} bytes")]
    TooLong(usize),
    #[error("Shutting down")]
    Draining,
    #[error("Your address may not use this service")]
    Denied,
    #[error("Too many connections in progress")]
    Crowded,
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("Too many queries; try later")]
pub(crate) struct OverRate;

pub(crate) struct Session {
    pub entrance: Arc<Entrance>,
    pub peer: SocketAddr,
    pub local: SocketAddr,
    pub opened: Instant,
}

impl Session {
    /// The configuration to use for the whole of one request.
    pub(crate) fn current(&self) -> Arc<Service> {
        self.entrance.service.load_full()
    }

    /// As [`Self::current`], for a client that a reload may since have shut out.
    pub(crate) fn admitted(&self) -> Result<Arc<Service>, Ended> {
        Some(self.current())
            .filter(|service| service.settings.access.admits(self.peer.ip()))
            .ok_or(Ended::Denied)
    }

    pub(crate) fn idle_timeout(&self) -> Duration {
        self.entrance.service.load().settings.idle_timeout
    }

    pub(crate) fn read_timeout(&self) -> Duration {
        self.entrance.service.load().settings.read_timeout
    }

    /// Ready when the conversation should end if it is between requests.
    pub(crate) fn drained(&self) -> Seldom {
        self.after_grace(&self.entrance.draining)
    }

    pub(crate) fn after_grace(&self, signal: &CancellationToken) -> Seldom {
        let (signal, end_of_grace) = (signal.clone(), self.opened + GRACE);
        Seldom::new(async move {
            signal.cancelled().await;
            Box::pin(sleep_until(end_of_grace)).await;
        })
    }

    /// Runs a conversation until it ends, or until the time for draining is over.
    pub(crate) async fn converse(
        &self,
        conversation: Pin<&mut impl Future<Output = Ended>>,
    ) -> Ended {
        let closing = Seldom::new(self.entrance.closing.clone().cancelled_owned());
        let ended = match select(conversation, closing).await {
            Either::Left((ended, _)) => ended,
            Either::Right(_) => Ended::Draining,
        };
        self.note_end(ended);
        ended
    }

    pub(crate) fn charge(&self, service: &Service) -> Result<(), OverRate> {
        if self.entrance.limits.allows_query(self.peer.ip(), &service.settings.access) {
            return Ok(());
        }
        self.note_refusal(Refusal::Rate, &OverRate.to_string());
        Err(OverRate)
    }

    pub(crate) fn client<'a>(&self, service: &'a Service) -> Client<'a> {
        Client { listener: &service.settings.name, address: self.peer.ip() }
    }

    /// The report counts and logs the query when it is dropped; if `discreet`, without its values.
    pub(crate) fn plan<'a>(
        &self,
        service: &'a Service,
        query: Query,
        discreet: bool,
    ) -> (Plan, Report<'a>) {
        let report = Report::new(service, self.peer, &query, discreet);
        (service.directory.plan(query, self.client(service)), report)
    }

    pub(crate) fn note_end(&self, ended: Ended) {
        let reason = match ended {
            Ended::Quit | Ended::Closed | Ended::Idle | Ended::Draining => return,
            Ended::Slow => Refusal::Timeout,
            Ended::TooLong(_) => Refusal::TooLong,
            Ended::Denied => Refusal::Denied,
            Ended::Crowded => Refusal::Connections,
        };
        self.note_refusal(reason, &ended.to_string());
    }

    /// For a request that is not understood. Its text is not logged, since it may hold values.
    pub(crate) fn note_invalid(&self) {
        let hint = "is the client on the right port, with the right TLS setting?";
        let detail = format!("not a valid {} request; {hint}", self.entrance.protocol);
        self.note_refusal(Refusal::Invalid, &detail);
    }

    pub(crate) fn note_refusal(&self, reason: Refusal, detail: &str) {
        let service = self.current();
        service.metrics.refused(reason);
        if self.entrance.complaints.allows() {
            tracing::warn!(
                listener = %service.settings.name,
                client = %self.peer,
                reason = reason.name(),
                detail,
                "client refused"
            );
        }
    }
}
