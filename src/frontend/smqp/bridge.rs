//! The directories, as SMQP clients see them under the listener's `directory_topic`.

use std::sync::Arc;

use super::Conversation;
use crate::broker::ANSWERS_HEADER;
use crate::frontend::{Service, Session};
use crate::ir::text::words;
use crate::ir::{Comparison, FaultKind, Pattern, Predicate, Protocol, Query, Relation, Topic};
use crate::router::Merged;
use crate::wire::Charset;
use crate::wire::smqp::{Command, Event, Listed, Message, Part, Publication, Reply, partial_line};
use crate::wire::snqp::{ReplyWriter, sql};

const MOST_QUERY_BYTES: usize = 64 << 10;

/// Answers count towards the account's quota for as long as they are kept.
const ANSWER_TIMEOUT: &str = "00:05:00";

fn default_relation(service: &Service) -> Result<&Arc<Relation>, Reply> {
    service.settings.relation.as_ref().ok_or_else(|| {
        Reply::bad_request("this listener has no relation; publish SQL that names one")
    })
}

fn by_name(relation: &Arc<Relation>, text: &str) -> Predicate {
    Predicate::all(words(text).map(|word| {
        relation.compare(relation.common_name, Comparison::Words, Pattern::starred(word))
    }))
}

/// SQL as for SNQP, or else words of a name.
fn parse(message: &Message, service: &Service) -> Result<Query, Reply> {
    let [Part { data, .. }] = &message.parts[..] else {
        return Err(Reply::bad_request("a query is a message of one part"));
    };
    if data.len() > MOST_QUERY_BYTES {
        return Err(Reply::new(413, "Entity too large"));
    }
    let text = Charset::Auto.decode(data);
    match words(&text).next() {
        None => Err(Reply::bad_request("the query is empty")),
        Some(first) if first.eq_ignore_ascii_case("select") => {
            let query = sql::single_query(
                &format!("{};", text.trim_end().trim_end_matches(';')),
                &service.directory.relations,
                Comparison::Whole,
            );
            Ok(Query {
                dialect: Some(Protocol::Smqp),
                ..query.map_err(|error| Reply::bad_request(&error))?
            })
        }
        Some(_) => default_relation(service)
            .map(|relation| Query::new(relation, by_name(relation, &text), Protocol::Smqp)),
    }
}

/// In the form of an SNQP reply, which has a place for what is missing.
fn write_answer(merged: &Merged, query: &Query) -> Vec<u8> {
    let mut out = Vec::new();
    let mut reply = ReplyWriter { out: &mut out, charset: Charset::Auto };
    if !merged.records.is_empty() {
        reply.status(351, "Partial response follows, ended with .");
        for (number, record) in merged.records.iter().enumerate() {
            reply.tuple(record, &query.relation, &query.projection, number == 0);
        }
        reply.end_block();
    }
    merged.faults.iter().for_each(|fault| reply.fault(fault));
    reply.status(250, "All queries processed.");
    out
}

impl Conversation<'_> {
    pub(super) fn is_for_directory(&self, command: &Command, service: &Service) -> bool {
        let Some(root) = service
            .settings
            .messaging
            .directory_topic
            .as_ref()
            .filter(|_| self.relay.is_logged_in())
        else {
            return false;
        };
        match command {
            Command::Find(topic, _) | Command::Publish(Publication { topic, .. }) => {
                root.leads_to(topic)
            }
            _ => false,
        }
    }

    pub(super) async fn ask_directory(&mut self, command: Command, service: &Service) -> Reply {
        let served = match command {
            Command::Publish(publication) => self.answer_by_message(publication, service).await,
            Command::Find(topic, keywords) => {
                Self::find_records(self.session, &topic, &keywords.join(" "), service).await
            }
            _ => Err(Reply::bad_request("publish a query, or use FIND TOPIC")),
        };
        served.unwrap_or_else(|refusal| refusal)
    }

    async fn search(session: &Session, query: Query, service: &Service) -> Result<Merged, Reply> {
        let plan = service.directory.plan(query, session.client(service));
        plan.merge(service.settings.max_records, None)
            .await
            .map_err(|too_many| Reply::new(510, &format!("Maximum quantity exceeded: {too_many}")))
    }

    /// The 200 is the broker's, for the answer, so an acknowledged query has its answer stored.
    async fn answer_by_message(
        &mut self,
        asked: Publication,
        service: &Service,
    ) -> Result<Reply, Reply> {
        let query = parse(&asked.message, service)?;
        let topic =
            self.relay.account_topic().cloned().ok_or_else(|| {
                Reply::new(502, "Bad gateway: the broker gave the account no topic")
            })?;
        let merged = Self::search(self.session, query.clone(), service).await?;
        let mut message = Message {
            parts: vec![Part::new("text/plain; charset=utf-8", write_answer(&merged, &query))],
            ..Message::default()
        };
        message.headers.set("Timeout", ANSWER_TIMEOUT);
        for name in ["Guarantee", "Priority", "Timeout"] {
            asked
                .message
                .headers
                .get(name)
                .into_iter()
                .for_each(|value| message.headers.set(name, value));
        }
        message.headers.set("Created", crate::wire::smqp::write_time(jiff::Timestamp::now()));
        message.headers.set(ANSWERS_HEADER, asked.cmuid.clone());
        message.headers.set("X-Complete", if merged.faults.is_empty() { "yes" } else { "no" });
        match self
            .relay
            .serve(Command::Publish(Publication { is_reply: false, topic, message, ..asked }))
            .await
        {
            Event::Reply(reply) => Ok(reply),
            _ => Err(Reply::new(502, "Bad gateway")),
        }
    }

    /// Each record is a topic, named by its key where that can be a name, with its values as keywords.
    async fn find_records(
        session: &Session,
        topic: &Topic,
        name: &str,
        service: &Service,
    ) -> Result<Reply, Reply> {
        let (relation, root) = (
            default_relation(service)?,
            service.settings.messaging.directory_topic.clone().unwrap_or_default(),
        );
        let by_key = match (&topic.names[root.names.len().min(topic.names.len())..], relation.key) {
            ([], _) if words(name).next().is_none() => {
                return Err(Reply::bad_request("give words of a name"));
            }
            ([], _) => Predicate::Always(true),
            ([value], Some(key)) => {
                relation.compare(key, Comparison::Whole, Pattern::literal(value))
            }
            _ => return Err(Reply::new(404, "Not found")),
        };
        let merged = Self::search(
            session,
            Query::new(relation, Predicate::all([by_key, by_name(relation, name)]), Protocol::Smqp),
            service,
        )
        .await?;
        let listed = merged.records.iter().map(|record| {
            let own = relation
                .key
                .and_then(|key| Topic::parse(&format!("{root}/{}", record.get(key))).ok());
            let values = relation.attributes().filter(|own| !record.get(*own).is_empty());
            let keywords = values
                .map(|own| format!("{}={}", relation.name_of(own), record.get(own)))
                .collect();
            Listed {
                topic: own
                    .filter(|own| !own.wildcard && own.names.len() == root.names.len() + 1)
                    .unwrap_or_else(|| root.clone()),
                keywords,
                link: None,
            }
        });
        let mut reply = Reply::listing(listed);
        match merged.faults.first() {
            Some(fault) if merged.heard == 0 && merged.records.is_empty() => {
                reply = Reply {
                    code: if fault.kind == FaultKind::Unavailable { 503 } else { 502 },
                    ..Reply::ok()
                };
            }
            None => return Ok(reply),
            _ => {}
        }
        reply.lines.splice(..1, merged.faults.iter().map(partial_line));
        Ok(reply)
    }
}
