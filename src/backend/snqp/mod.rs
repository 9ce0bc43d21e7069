//! SNQP upstreams, of which nothing is assumed beyond the minimal server of RFC 2259 table 5.

mod driver;
mod request;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

pub(crate) use driver::Connector;
use jiff::tz::TimeZone;
use request::SelectRequest;

use super::dialect::{Ask, Dialect, Errand, Fetched};
use super::peer::Peer;
use super::pushdown::{Condition, Prepared};
use super::schema::{Field, Schema};
use super::sieve::Sieve;
use crate::config::Remote;
use crate::ir::{Fault, FaultKind, Origin, Query, Relation};
use crate::upstream::Request;
use crate::wire::snqp::{Reply, Status, whole_tuples, write_time};
use crate::wire::{Charset, PATH_NAME, write_path};

/// The comparison types that a server offers.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Comparisons {
    Whole,
    Words,
    Both,
    /// One of the two, but the server does not say which.
    Unknown,
}

pub(crate) struct Snqp {
    schema: Schema,
    relation: String,
    comparisons: Comparisons,
    charset: Charset,
    /// Until it refuses one.
    takes_t_bounds: AtomicBool,
    is_gateway: bool,
}

impl Dialect for Snqp {
    type Request = SelectRequest;

    async fn learn(settings: &Remote, peer: Peer<'_>) -> Result<Self, Fault> {
        let relation = settings.template(&peer.binding.relation).to_owned();
        let bytes = peer.call(&Request::new(format!("attributes {relation}\r\n"))).await?;
        let reply = Reply::parse(&bytes, settings.charset);
        if let Some(fault) = reply_faults(&reply, &peer.binding.origin).pop() {
            return Err(fault);
        }
        let names = reply.names().filter(|name| !name.eq_ignore_ascii_case(Relation::SOURCE));
        let fields: Vec<Field> = names.map(Field::open).collect();
        if fields.is_empty() {
            return Err(peer.fault(FaultKind::Error, "No attributes listed"));
        }
        let help = peer.call(&Request::new("help\r\n")).await?;
        let is_gateway = memchr::memmem::find(&help, PATH_NAME.as_bytes()).is_some();
        let comparisons = learn_comparisons(peer).await?;
        Ok(Self {
            schema: Schema::new(peer.binding, fields),
            relation,
            comparisons,
            takes_t_bounds: true.into(),
            is_gateway,
            charset: settings.charset,
        })
    }

    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn prepare(
        &self,
        ask: &Ask<'_>,
        conditions: &[Condition],
    ) -> Result<Prepared<SelectRequest>, String> {
        request::prepare(self, ask, conditions)
    }

    fn dress(&self, request: &Request, query: &Query) -> Option<Request> {
        let mut request = request.clone();
        let bound = query.fresher_than.filter(|_| self.takes_t_bounds.load(Ordering::Relaxed));
        if let Some((bound, at)) = bound.zip(memchr::memmem::find(&request.bytes, b"query\r\n")) {
            let (before, after) = request.bytes.split_at(at + "query".len());
            request.bytes =
                [before, b" ", write_time(bound, &TimeZone::UTC).as_bytes(), after].concat().into();
        }
        if self.is_gateway {
            request = request.preceded_by(&format!("{PATH_NAME} {}", write_path(&query.path)));
        }
        Some(request)
    }

    fn is_complete(reply: &[u8]) -> bool {
        reply_faults(&Reply::parse(reply, Charset::Auto), &Arc::default()).is_empty()
    }

    fn everything(&self, _: &Ask<'_>) -> Option<SelectRequest> {
        Some(request::everything(self))
    }

    async fn fetch(
        &self,
        errand: Errand<'_>,
        prepared: &Prepared<SelectRequest>,
        sieve: &mut Sieve<'_>,
    ) -> Fetched {
        let peer = errand.peer;
        let mut request = &prepared.request.block;
        let mut settled = prepared.settled.as_slice();
        let mut has_t_bound = errand.query.fresher_than.is_some();
        let mut fallback = prepared.request.without_wildcards.as_ref();
        loop {
            let (received, mut cut_short) = errand.receive(self, request).await;
            let (mut parts, mut earlier) = (received.parts(whole_tuples), Reply::default());
            let mut part = errand.next_part(&mut parts, &mut cut_short);
            while !part.is_last {
                // Asking again would repeat these tuples.
                (has_t_bound, fallback) = (false, None);
                let reply = earlier.followed_by(&part.bytes, self.charset);
                reply.tuples.iter().for_each(|tuple| sieve.add(tuple, settled));
                earlier = reply.without_tuples();
                sieve.pass_on().await;
                part = errand.next_part(&mut parts, &mut cut_short);
            }
            let reply = earlier.followed_by(&part.bytes, self.charset);
            if reply.statuses.iter().any(|status| status.code == 556)
                && std::mem::take(&mut has_t_bound)
            {
                self.takes_t_bounds.store(false, Ordering::Relaxed);
                continue;
            }
            let rejected = reply.statuses.iter().any(|status| matches!(status.code, 700 | 750));
            // Table 5 lets a server reject wildcards.
            if let Some(plainer) = fallback.take().filter(|_| rejected) {
                (request, settled) = (plainer, &[]);
                continue;
            }
            reply.tuples.iter().for_each(|tuple| sieve.add(tuple, settled));
            let mut faults = reply_faults(&reply, &peer.binding.origin);
            faults.extend(cut_short);
            reply.current_through().into_iter().for_each(|time| errand.provenance.note(time));
            return Fetched { faults, outdated: rejected, ..Fetched::default() };
        }
    }
}

/// A minimal server may refuse an argument to `compare`, or ignore it and name its only type.
async fn learn_comparisons(peer: Peer<'_>) -> Result<Comparisons, Fault> {
    let ask = async |command: &'static str| {
        let bytes = peer.call(&Request::new(command)).await?;
        let status = Reply::parse(&bytes, Charset::Auto).statuses.pop();
        Ok::<_, Fault>(
            status.filter(|status| status.code == 213).map(|status| status.text.to_lowercase()),
        )
    };
    let named = |text: &str| match (text.contains("ccso"), text.contains("default")) {
        (true, false) => Comparisons::Words,
        (false, true) => Comparisons::Whole,
        _ => Comparisons::Unknown,
    };
    Ok(match (ask("compare ccso\r\n").await?, ask("compare default\r\n").await?) {
        (Some(words), Some(whole)) if words == whole => named(&words),
        (Some(_), Some(_)) => Comparisons::Both,
        (Some(_), None) => Comparisons::Words,
        (None, Some(_)) => Comparisons::Whole,
        (None, None) => ask("compare\r\n").await?.map_or(Comparisons::Unknown, |text| named(&text)),
    })
}

/// Everything in a reply that says its tuples may not be all the matches.
pub(crate) fn reply_faults(reply: &Reply<'_>, origin: &Arc<Origin>) -> Vec<Fault> {
    let fault = |status: &Status<'_>| match status.code {
        653 => Some(Fault::reported(FaultKind::Unavailable, &status.text, origin)),
        660 => Some(Fault::reported(FaultKind::Error, &status.text, origin)),
        761 => Some(Fault::reported(FaultKind::Requirement, &status.text, origin)),
        221 | 251 | 400..=499 => Some(Fault::new(FaultKind::Busy, &wording(status), origin)),
        500.. => Some(Fault::new(FaultKind::Error, &wording(status), origin)),
        _ => None,
    };
    let stray = reply.stray.iter().map(|line| format!("Unexpected line \"{line}\""));
    let stray = stray.map(|error| Fault::new(FaultKind::Error, &error, origin));
    reply.statuses.iter().filter_map(fault).chain(stray).collect()
}

fn wording(status: &Status<'_>) -> String {
    format!("{} ({})", status.text.trim_end_matches('.'), status.code)
}
