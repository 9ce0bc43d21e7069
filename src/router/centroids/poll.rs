//! Polls one upstream for its centroid.
//!
//! A poll asks only for the changes if the poll before it succeeded and named a revision.
//! Otherwise it asks for the full centroid.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::{Instant, sleep, timeout};

use super::Pollers;
use super::cell::data_age;
use crate::backend::{CentroidBuilder, ReportError, whois};
use crate::config::{CentroidSource, Remote, Secret, UpstreamKind};
use crate::ir::Fault;
use crate::router::BoundUpstream;
use crate::upstream::{Request, UpstreamErrorKind};
use crate::wire::Charset;
use crate::wire::whois::Reply;
use crate::wire::whois::cip::{self, CentroidChanges, Headers, MAX_HOPS, REVISION_HEADER, UTF_8};

/// A poll gets at least this long, because a centroid is larger than most answers.
const MIN_POLL_TIMEOUT: Duration = Duration::from_secs(30);
/// The shortest time between two polls, however often the upstream announces changes.
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(100);
/// The first wait after a failed poll. It doubles with each failure, up to the poll interval.
const INITIAL_BACKOFF: Duration = Duration::from_millis(100);

/// The state that is kept from one poll of an upstream to the next.
struct PollClient<'a> {
    upstream: &'a BoundUpstream,
    remote: &'a Remote,
    /// The headers that are the same in every poll.
    base_headers: Headers,
    builder: CentroidBuilder,
    /// The revision of the last report, if that arrived whole from a server that names revisions.
    revision: Option<String>,
}

/// Why a poll gave no centroid.
#[derive(Debug, thiserror::Error)]
enum PollError {
    /// The upstream has no servers to poll.
    #[error("there is no server")]
    NoServer,
    /// No complete reply arrived.
    #[error("{0}")]
    Upstream(UpstreamErrorKind),
    /// The server answered with an error message instead of a report.
    #[error("{}", .0.message)]
    Rejected(Fault),
    /// The reply cannot be parsed as centroid reports.
    #[error(transparent)]
    Malformed(cip::ParseError),
    /// A report was parsed, but cannot be applied to the centroid.
    #[error(transparent)]
    Unusable(ReportError),
}

/// Polls once, without inviting the upstream to send DATA-CHANGED. A failure leaves the upstream
/// without a centroid.
pub(crate) async fn once(upstream: &BoundUpstream, handle: &str) {
    if let Some(mut client) = PollClient::new(upstream, handle, 0) {
        _ = client.poll().await;
    }
}

/// Polls at the configured interval until it is cancelled, and sooner after a failure or a
/// DATA-CHANGED. Only the first of a series of failures is logged.
pub(crate) async fn run(
    upstream: Arc<BoundUpstream>,
    handle: String,
    port: u16,
    pollers: Arc<Pollers>,
) {
    let CentroidSource::Poll { interval, .. } = upstream.config.centroid.source else { return };
    let Some(mut client) = PollClient::new(&upstream, &handle, port) else { return };
    let mut backoff: Option<Duration> = None;
    loop {
        let result = client.poll().await;
        upstream.metrics.record_poll(result.is_ok());
        backoff = match (result, backoff) {
            (Ok(()), _) => None,
            (Err(error), None) => {
                let error = error.to_string();
                tracing::warn!(upstream = upstream.config.name, error, "cannot get a centroid");
                Some(INITIAL_BACKOFF)
            }
            (Err(_), Some(previous)) => Some(interval.min(2 * previous)),
        };
        pollers.wake();
        sleep(MIN_POLL_INTERVAL).await;
        _ = timeout(backoff.unwrap_or(interval), upstream.centroid_cell.data_changed.notified())
            .await;
    }
}

fn base_headers(template: &str, handle: &str, port: u16, password: Option<&Secret>) -> Headers {
    let mut headers = Headers::from_pairs([
        ("Version-number", "2.0"),
        ("Charset", UTF_8),
        ("Type-of-poll", "CENTROID"),
        ("Template", template),
        ("Field", "ALL"),
        ("Server-handle", handle),
        ("Host-Name", &handle.to_lowercase()),
        ("Host-Port", &port.to_string()),
        ("Tokenization-type", "TOKENS"),
    ]);
    if let Some(password) = password {
        headers.add("Authentication-type", "PASSWORD");
        headers.add("Authentication-data", password.expose());
    }
    headers
}

/// Returns a report's hop count. A count that cannot be read is taken to be at the limit.
fn hop_count(report: &CentroidChanges) -> u8 {
    match report.headers.get("Hop-Count") {
        Some(count) => count.parse().unwrap_or(MAX_HOPS),
        None => 0,
    }
}

impl<'a> PollClient<'a> {
    /// Returns `None` if the upstream is not configured to be polled.
    fn new(upstream: &'a BoundUpstream, handle: &str, port: u16) -> Option<Self> {
        let UpstreamKind::Remote(remote) = &upstream.config.kind else { return None };
        let CentroidSource::Poll { password, .. } = &upstream.config.centroid.source else {
            return None;
        };
        let template = remote.template(&upstream.mapping.relation);
        let base_headers = base_headers(template, handle, port, password.as_ref());
        Some(Self {
            upstream,
            remote,
            base_headers,
            builder: CentroidBuilder::default(),
            revision: None,
        })
    }

    /// Sends one POLL and stores the resulting centroid. If no report arrives, the last centroid
    /// stays in use until it is too old.
    async fn poll(&mut self) -> Result<(), PollError> {
        let BoundUpstream { centroid_cell: cell, mapping, config, .. } = self.upstream;
        let sent_at = Timestamp::now();
        let changes_before = cell.change_count.load(Ordering::SeqCst);
        let reports = self.fetch_reports().await?;

        let hops = reports.iter().map(hop_count).max().unwrap_or(0);
        let handle = reports[0].headers.get("Server-handle");
        cell.handle.store(handle.map(|handle| Arc::new(handle.to_owned())));
        // The count is stored even at the limit. Otherwise it would start to go round a loop again.
        let was_looping = cell.hops.swap(hops.min(MAX_HOPS) + 1, Ordering::Relaxed) > MAX_HOPS;
        if hops >= MAX_HOPS {
            if !was_looping {
                tracing::warn!(
                    upstream = config.name,
                    "hop limit reached, so servers may be polling each other; its centroid is not used"
                );
            }
            cell.invalidate();
            return Ok(());
        }

        let template = self.remote.template(&mapping.relation);
        for report in &reports {
            if let Err(error) = self.builder.apply(report, template, false) {
                cell.invalidate();
                return Err(PollError::Unusable(error));
            }
        }
        self.revision = reports
            .last()
            .and_then(|report| report.headers.get(REVISION_HEADER))
            .map(str::to_owned);
        let centroid = self.builder.build(mapping, self.remote);
        cell.set(centroid, sent_at.as_millisecond(), data_age(&reports));
        // A DATA-CHANGED that arrived during the poll may be newer than the reports.
        if cell.change_count.load(Ordering::SeqCst) != changes_before {
            cell.invalidate();
        }
        Ok(())
    }

    /// Sends the POLL and parses the reply. It clears the revision, so that the poll after a
    /// failure is a full one.
    async fn fetch_reports(&mut self) -> Result<Vec<CentroidChanges>, PollError> {
        let upstream = self.upstream;
        let mut headers = self.base_headers.clone();
        if let Some(revision) = self.revision.take() {
            headers.add("Poll-scope", "RELATIVE");
            headers.add(REVISION_HEADER, revision);
        } else {
            headers.add("Poll-scope", "FULL");
        }
        let request = Request::new(headers.to_message("POLL:"));
        let cluster = upstream.cluster.as_ref().ok_or(PollError::NoServer)?;
        let deadline = Instant::now() + upstream.config.timeout.max(MIN_POLL_TIMEOUT);
        let bytes = cluster
            .call(&request, deadline)
            .await
            .map_err(|error| PollError::Upstream(error.kind))?;
        CentroidChanges::parse_all(&bytes).map_err(|error| {
            let reply = Reply { unexpected_line: None, ..Reply::parse(&bytes, Charset::Auto) };
            match whois::reply_faults(&reply, &upstream.mapping.upstream_id).pop() {
                Some(fault) => PollError::Rejected(fault),
                None => PollError::Malformed(error),
            }
        })
    }
}
