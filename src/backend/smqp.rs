//! A hub's topics as a relation.

use std::net::Ipv4Addr;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout_at};

use crate::backend::schema::{Field, Schema};
use crate::backend::{Backend, Binding, Survey};
use crate::broker::Session;
use crate::broker_client::{Channel, Hub, Reach, Setback};
use crate::config::Repository;
use crate::ir::{Answer, Fault, FaultKind, Origin, Predicate, Query, RecordBuilder, Topic};
use crate::upstream::Cause;
use crate::wire::smqp::{Command, Listed, Reply};

const FIELDS: [&str; 5] = ["topic", "name", "parent", "keywords", "link"];

/// A server's search by keyword is its own affair, so all topics are fetched and filtered here.
const FIND_ALL: Command = Command::Find(Topic::EVERYTHING, Vec::new());

pub(crate) struct Topics {
    hub: Arc<Hub>,
    binding: Arc<Binding>,
    schema: Schema,
    /// Kept, since a login is slow by design.
    channel: Mutex<Option<Channel>>,
}

pub(crate) fn topic_fields(listed: &Listed) -> [(&'static str, String); 5] {
    let mut parent = listed.topic.clone();
    let name = parent.names.pop().unwrap_or_default();
    let link = listed.link.as_ref().map(Topic::to_string).unwrap_or_default();
    let mut values =
        [listed.topic.to_string(), name, parent.to_string(), listed.keywords.join("\n"), link]
            .into_iter();
    FIELDS.map(|field| (field, values.next().unwrap_or_default()))
}

/// Everything in the reply to a listing that says its items may not be all.
pub(crate) fn listing_faults(reply: &Reply, origin: &Arc<Origin>) -> Vec<Fault> {
    let relayed = reply.missing().map(|line| match line.split_once(' ').unwrap_or_default() {
        ("653", text) => Fault::reported(FaultKind::Unavailable, text, origin),
        ("761", text) => Fault::reported(FaultKind::Requirement, text, origin),
        (_, text) => Fault::reported(FaultKind::Error, text, origin),
    });
    let kind = if reply.code == 503 { FaultKind::Unavailable } else { FaultKind::Error };
    let is_unreadable = reply.is_ok() && reply.items().any(|line| Listed::parse(line).is_err());
    let unreadable =
        is_unreadable.then(|| Fault::new(kind, "A line of the listing is not a topic", origin));
    relayed
        .chain((!reply.is_ok()).then(|| Fault::new(kind, &reply.to_string(), origin)))
        .chain(unreadable)
        .collect()
}

impl Topics {
    pub(crate) fn new(hub: Arc<Hub>, binding: Arc<Binding>) -> Self {
        Self {
            schema: Schema::new(&binding, FIELDS.map(Field::open).into()),
            hub,
            binding,
            channel: Mutex::default(),
        }
    }

    async fn connect(&self, deadline: Instant) -> Result<Channel, Fault> {
        let hub = &self.hub;
        match (&hub.reach, &hub.settings.repository) {
            (Reach::Local(broker, _), Repository::Broker(settings))
                if let Some(account) = &settings.search_account =>
            {
                broker.ready(deadline).await.map_err(|error| hub.fault(Cause::Connect(error)))?;
                Ok(Channel::new(Session::trusted(broker, account)))
            }
            (_, Repository::Remote(remote)) if let Some(credentials) = &remote.credentials => {
                let (mut channel, _) = hub
                    .log_in(credentials, Ipv4Addr::UNSPECIFIED.into())
                    .await
                    .map_err(|setback| hub.to_fault(setback))?;
                channel
                    .call(&Command::Suspend(true, Topic::EVERYTHING), deadline)
                    .await
                    .map_err(|cause| hub.fault(cause))?;
                Ok(channel)
            }
            _ => Err(hub.to_fault(Setback::Refusal(Reply::new(401, "No account is configured")))),
        }
    }

    async fn list(&self, deadline: Instant) -> Result<Reply, Fault> {
        let listed = async {
            let mut kept = self.channel.lock().await;
            loop {
                let was_kept = kept.is_some();
                let mut channel = match kept.take() {
                    Some(channel) => channel,
                    None => self.connect(deadline).await?,
                };
                match channel.call(&FIND_ALL, deadline).await {
                    Ok(reply) => {
                        // Holding a message that we never acknowledge would send it to the trash.
                        *kept = Some(channel).filter(|own| !own.is_owed_an_ack());
                        return Ok(reply);
                    }
                    Err(Cause::Closed) if was_kept => {}
                    Err(cause) => return Err(self.hub.fault(cause)),
                }
            }
        };
        timeout_at(deadline, listed).await.unwrap_or_else(|_| Err(self.hub.fault(Cause::TimedOut)))
    }
}

impl Backend for Topics {
    fn search<'a>(
        &'a self,
        _: &'a Query,
        predicate: &'a Predicate,
        deadline: Instant,
    ) -> BoxFuture<'a, Answer> {
        Box::pin(async move {
            let reply = match self.list(deadline).await {
                Ok(reply) => reply,
                Err(fault) => return fault.into(),
            };
            let mut builder = RecordBuilder::default();
            let records = reply.items().filter(|_| reply.is_ok()).filter_map(|line| {
                let fields = topic_fields(&Listed::parse(line).ok()?);
                Some(self.schema.record(&self.binding, &mut builder, |field| &fields[field].1))
                    .filter(|own| predicate.holds(own))
            });
            let broken = self.schema.survey(&self.binding).problems;
            let mut faults = listing_faults(&reply, &self.binding.origin);
            faults.extend(
                broken.iter().map(|problem| {
                    Fault::new(FaultKind::Requirement, problem, &self.binding.origin)
                }),
            );
            Answer { records: records.collect(), faults, ..Answer::default() }
        })
    }

    fn survey(&self, deadline: Instant) -> BoxFuture<'_, Result<Survey, Fault>> {
        Box::pin(async move {
            // A running gateway may hold a broker's store, and its fields are known anyway.
            if self.hub.broker().is_none() {
                self.list(deadline).await?;
            }
            Ok(self.schema.survey(&self.binding))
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
