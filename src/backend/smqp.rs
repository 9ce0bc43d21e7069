//! Presents a broker's topics as a relation, with one record for each topic.
//!
//! Every query lists all the topics and filters them here.

use std::net::Ipv4Addr;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout_at};

use crate::backend::mapping::{Field, Schema};
use crate::backend::{Backend, SchemaReport, UpstreamMapping};
use crate::broker::LocalTransport;
use crate::broker_client::{BrokerClient, BrokerError, BrokerUpstream, Location};
use crate::config::UpstreamKind;
use crate::ir::{Answer, Fault, FaultKind, Predicate, Query, RecordBuilder, Topic, UpstreamId};
use crate::upstream::UpstreamErrorKind;
use crate::wire::smqp::{Command, Reply, TopicListing};

const FIELDS: [&str; 5] = ["topic", "name", "parent", "keywords", "link"];

/// Servers differ in how they match keywords, so no part of a query is pushed down.
const FIND_ALL: Command = Command::Find(Topic::ALL, Vec::new());

/// The backend that answers directory queries from a broker's list of topics.
pub(crate) struct TopicBackend {
    upstream: Arc<BrokerUpstream>,
    mapping: Arc<UpstreamMapping>,
    schema: Schema,
    /// The session is kept between queries, because a login is slow by design.
    idle_client: Mutex<Option<BrokerClient>>,
}

/// Returns the name and value of each field of a topic's record.
pub(crate) fn topic_fields(listing: &TopicListing) -> [(&'static str, String); 5] {
    let mut parent = listing.topic.clone();
    let name = parent.names.pop().unwrap_or_default();
    let link = listing.link.as_ref().map(Topic::to_string).unwrap_or_default();
    let mut values =
        [listing.topic.to_string(), name, parent.to_string(), listing.keywords.join("\n"), link]
            .into_iter();
    FIELDS.map(|field| (field, values.next().unwrap_or_default()))
}

/// Returns a fault for each sign in a reply that its listing may be incomplete.
pub(crate) fn listing_faults(reply: &Reply, upstream_id: &Arc<UpstreamId>) -> Vec<Fault> {
    let mut faults = Vec::new();
    for line in reply.partial_lines() {
        let (code, text) = line.split_once(' ').unwrap_or_default();
        let kind = match code {
            "653" => FaultKind::Unavailable,
            "761" => FaultKind::Unsupported,
            _ => FaultKind::Error,
        };
        faults.push(Fault::from_reply_line(kind, text, upstream_id));
    }
    let kind = if reply.code == 503 { FaultKind::Unavailable } else { FaultKind::Error };
    if !reply.is_ok() {
        faults.push(Fault::new(kind, &reply.to_string(), upstream_id));
    } else if reply.items().any(|line| TopicListing::parse(line).is_err()) {
        faults.push(Fault::new(kind, "A line of the listing is not a topic", upstream_id));
    }
    faults
}

impl TopicBackend {
    pub(crate) fn new(upstream: Arc<BrokerUpstream>, mapping: Arc<UpstreamMapping>) -> Self {
        Self {
            schema: Schema::new(&mapping, FIELDS.map(Field::public).into()),
            upstream,
            mapping,
            idle_client: Mutex::default(),
        }
    }

    /// Opens a session as the account that is configured for searches.
    async fn connect(&self, deadline: Instant) -> Result<BrokerClient, Fault> {
        let upstream = &self.upstream;
        match (&upstream.location, &upstream.config.kind) {
            (Location::Local(broker, _), UpstreamKind::Broker(broker_config))
                if let Some(account) = &broker_config.search_account =>
            {
                broker.ready(deadline).await.map_err(|error| {
                    upstream.fault(UpstreamErrorKind::Connect(error.to_string()))
                })?;
                Ok(BrokerClient::new(LocalTransport::trusted(broker, account)))
            }
            (_, UpstreamKind::Remote(remote)) if let Some(credentials) = &remote.credentials => {
                let (mut client, _) = upstream
                    .log_in(credentials, Ipv4Addr::UNSPECIFIED.into())
                    .await
                    .map_err(|error| upstream.to_fault(error))?;
                client
                    .call(&Command::Suspend(true, Topic::ALL), deadline)
                    .await
                    .map_err(|kind| upstream.fault(kind))?;
                Ok(client)
            }
            _ => {
                let reply = Reply::new(401, "No account is configured");
                Err(upstream.to_fault(BrokerError::Rejected(reply)))
            }
        }
    }

    /// Lists all topics. If the kept session turns out to be closed, it tries once more on a new
    /// one.
    async fn list_topics(&self, deadline: Instant) -> Result<Reply, Fault> {
        let listing = async {
            let mut idle_client = self.idle_client.lock().await;
            loop {
                let is_reused = idle_client.is_some();
                let mut client = match idle_client.take() {
                    Some(client) => client,
                    None => self.connect(deadline).await?,
                };
                match client.call(&FIND_ALL, deadline).await {
                    Ok(reply) => {
                        // Holding a message that we never acknowledge would send it to the trash.
                        if !client.has_unacked() {
                            *idle_client = Some(client);
                        }
                        return Ok(reply);
                    }
                    Err(UpstreamErrorKind::Closed) if is_reused => {}
                    Err(kind) => return Err(self.upstream.fault(kind)),
                }
            }
        };
        match timeout_at(deadline, listing).await {
            Ok(result) => result,
            Err(_) => Err(self.upstream.fault(UpstreamErrorKind::TimedOut)),
        }
    }
}

impl Backend for TopicBackend {
    fn search<'a>(
        &'a self,
        _: &'a Query,
        predicate: &'a Predicate,
        deadline: Instant,
    ) -> BoxFuture<'a, Answer> {
        Box::pin(async move {
            let reply = match self.list_topics(deadline).await {
                Ok(reply) => reply,
                Err(fault) => return fault.into(),
            };
            let mut records = Vec::new();
            if reply.is_ok() {
                let mut builder = RecordBuilder::default();
                for listing in reply.items().filter_map(|line| TopicListing::parse(line).ok()) {
                    let fields = topic_fields(&listing);
                    let record = self.schema.record(&self.mapping, &mut builder, |field| {
                        fields[field].1.as_str().into()
                    });
                    if predicate.matches(&record) {
                        records.push(record);
                    }
                }
            }
            let mut faults = listing_faults(&reply, &self.mapping.upstream_id);
            for error in &self.schema.report(&self.mapping).errors {
                faults.push(Fault::new(FaultKind::Unsupported, error, &self.mapping.upstream_id));
            }
            Answer { records, faults, ..Answer::default() }
        })
    }

    fn probe(&self, deadline: Instant) -> BoxFuture<'_, Result<SchemaReport, Fault>> {
        Box::pin(async move {
            // A built-in broker is not probed: a running gateway may hold its store, and its fields
            // are known anyway.
            if self.upstream.broker().is_none() {
                self.list_topics(deadline).await?;
            }
            Ok(self.schema.report(&self.mapping))
        })
    }

    fn explain<'a>(
        &'a self,
        _: &'a Query,
        _: &'a Predicate,
        _: Instant,
    ) -> BoxFuture<'a, Result<Vec<String>, Fault>> {
        Box::pin(async { Ok(vec![FIND_ALL.to_string()]) })
    }
}
