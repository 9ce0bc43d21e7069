//! Polls one upstream for its centroid.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::{Instant, sleep, timeout};

use super::Pollers;
use crate::backend::{Reported, whois};
use crate::config::{CentroidSource, Remote, Repository, Secret};
use crate::router::Target;
use crate::upstream::Request;
use crate::wire::Charset;
use crate::wire::whois::Reply;
use crate::wire::whois::cip::{Changes, Headers, MOST_HOPS, REVISION, UTF_8};

/// A centroid is larger than most answers.
const LEAST_TIMEOUT: Duration = Duration::from_secs(30);
/// However often it is told of changes.
const LEAST_PAUSE: Duration = Duration::from_millis(100);

struct Polling<'a> {
    target: &'a Target,
    remote: &'a Remote,
    request: Headers,
    reported: Reported,
    /// Of the last report, if that came whole from a server that names them.
    revision: Option<String>,
}

/// One poll, with no invitation to send DATA-CHANGED. A failure leaves the upstream without a centroid.
pub(crate) async fn once(target: &Target, handle: &str) -> Option<()> {
    Polling::new(target, handle, 0)?.poll().await.ok()
}

pub(crate) async fn run(target: Arc<Target>, handle: String, port: u16, pollers: Arc<Pollers>) {
    let (Some(mut polling), CentroidSource::Poll { interval, .. }) =
        (Polling::new(&target, &handle, port), &target.settings.centroid.source)
    else {
        return;
    };
    let mut retry = None;
    loop {
        let outcome = polling.poll().await;
        target.metrics.polled(outcome.is_ok());
        if let (Err(error), None) = (&outcome, retry) {
            tracing::warn!(upstream = target.settings.name, error, "cannot get a centroid");
        }
        retry = outcome
            .err()
            .map(|_| retry.map_or(LEAST_PAUSE, |last: Duration| *interval.min(&(2 * last))));
        pollers.stir();
        sleep(LEAST_PAUSE).await;
        _ = timeout(retry.unwrap_or(*interval), target.slot.stale.notified()).await;
    }
}

fn request(template: &str, handle: &str, port: u16, password: Option<&Secret>) -> Headers {
    let mut headers = Headers::of([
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

impl<'a> Polling<'a> {
    fn new(target: &'a Target, handle: &str, port: u16) -> Option<Self> {
        let (Repository::Remote(remote), CentroidSource::Poll { password, .. }) =
            (&target.settings.repository, &target.settings.centroid.source)
        else {
            return None;
        };
        let request =
            request(remote.template(&target.binding.relation), handle, port, password.as_ref());
        Some(Self { target, remote, request, reported: Reported::default(), revision: None })
    }

    /// After a failure, the last centroid stays until it is too old.
    async fn poll(&mut self) -> Result<(), String> {
        let (Target { slot, binding, cluster, settings, .. }, mut request) =
            (self.target, self.request.clone());
        request.add("Poll-scope", if self.revision.is_some() { "RELATIVE" } else { "FULL" });
        self.revision.take().into_iter().for_each(|revision| request.add(REVISION, revision));
        let (asked, changes, request) = (
            Timestamp::now(),
            slot.changes.load(Ordering::SeqCst),
            Request::new(request.message("POLL:")),
        );
        let cluster = cluster.as_ref().ok_or("there is no server")?;
        let bytes = cluster
            .read(&request, Instant::now() + settings.timeout.max(LEAST_TIMEOUT))
            .await
            .map_err(|failure| failure.cause.to_string())?;
        let reports = Changes::parse_all(&bytes).map_err(|error| {
            let messages = Reply { stray: None, ..Reply::parse(&bytes, Charset::Auto) };
            whois::reply_faults(&messages, &binding.origin).pop().map_or(error, |fault| fault.error)
        })?;
        let hops = reports
            .iter()
            .map(|own| {
                own.headers.get("Hop-Count").map_or(0, |count| count.parse().unwrap_or(MOST_HOPS))
            })
            .max()
            .unwrap_or(0);
        slot.handle
            .store(reports[0].headers.get("Server-handle").map(|own| Arc::new(own.to_owned())));
        // It stays at the limit, or the count would start to go round again.
        let was_looping = slot.hops.swap(hops.min(MOST_HOPS) + 1, Ordering::Relaxed) > MOST_HOPS;
        if hops >= MOST_HOPS {
            if !was_looping {
                tracing::warn!(
                    upstream = settings.name,
                    "hop limit reached, so servers may be polling each other; its centroid is not used"
                );
            }
            slot.withdraw();
            return Ok(());
        }
        let template = self.remote.template(&binding.relation);
        reports
            .iter()
            .try_for_each(|report| self.reported.apply(report, template, false))
            .inspect_err(|_| slot.withdraw())?;
        self.revision =
            reports.last().and_then(|last| last.headers.get(REVISION)).map(str::to_owned);
        slot.set(self.reported.centroid(binding, self.remote), asked.as_millisecond());
        if slot.changes.load(Ordering::SeqCst) != changes {
            slot.withdraw();
        }
        Ok(())
    }
}
