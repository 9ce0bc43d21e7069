//! Directory queries over SMQP, under the listener's `directory_topic`.
//!
//! A client can publish a query there and get the answer as a message on its account's topic, or it
//! can use FIND TOPIC and get each record as a line of the listing. Both need a login.

use std::sync::Arc;

use super::SmqpSession;
use crate::broker::IN_REPLY_TO_HEADER;
use crate::frontend::{ConnInfo, ListenerSnapshot};
use crate::ir::text::words;
use crate::ir::{
    Comparison, FaultKind, Pattern, Predicate, Protocol, Query, Record, Relation, Topic,
};
use crate::router::QueryResult;
use crate::sync::TimeSlice;
use crate::wire::Charset;
use crate::wire::smqp::{
    Command, Event, Message, Part, Publication, Reply, TopicListing, format_time, partial_line,
};
use crate::wire::snqp::{ReplyWriter, sql};

const MAX_QUERY_BYTES: usize = 64 << 10;

/// Answers expire by default, because they count towards the account's quota while they are kept.
const ANSWER_TIMEOUT: &str = "00:05:00";

/// Returns the relation that is searched by queries that do not name one.
fn default_relation(snapshot: &ListenerSnapshot) -> Result<&Arc<Relation>, Reply> {
    snapshot.config.relation.as_ref().ok_or_else(|| {
        Reply::bad_request("this listener has no relation; publish SQL that names one")
    })
}

/// Builds a predicate that requires every word of `text` in the common name.
fn name_predicate(relation: &Arc<Relation>, text: &str) -> Predicate {
    Predicate::all(words(text).map(|word| {
        relation.compare(relation.common_name, Comparison::Words, Pattern::from_glob(word))
    }))
}

/// Parses a published query, which is either SNQP's SQL or the words of a name.
fn parse_query(message: &Message, snapshot: &ListenerSnapshot) -> Result<Query, Reply> {
    let [Part { data, .. }] = &message.parts[..] else {
        return Err(Reply::bad_request("a query is a message of one part"));
    };
    if data.len() > MAX_QUERY_BYTES {
        return Err(Reply::new(413, "Entity too large"));
    }
    let text = Charset::Auto.decode(data);
    let Some(first_word) = words(&text).next() else {
        return Err(Reply::bad_request("the query is empty"));
    };
    if first_word.eq_ignore_ascii_case("select") {
        let statement = format!("{};", text.trim_end().trim_end_matches(';'));
        let query = sql::single_query(&statement, &snapshot.router.relations, Comparison::Whole)
            .map_err(|error| Reply::bad_request(&error.to_string()))?;
        return Ok(Query { client_protocol: Some(Protocol::Smqp), ..query });
    }
    let relation = default_relation(snapshot)?;
    Ok(Query::new(relation, name_predicate(relation, &text), Protocol::Smqp))
}

/// Formats a result as an SNQP reply, because that format can say which upstreams are missing.
async fn format_answer(result: &QueryResult, query: &Query) -> Vec<u8> {
    let mut out = Vec::new();
    let mut writer = ReplyWriter { out: &mut out, charset: Charset::Auto };
    if !result.records.is_empty() {
        writer.status(351, "Partial response follows, ended with .");
        let mut slice = TimeSlice::default();
        for (index, record) in result.records.iter().enumerate() {
            writer.tuple(record, &query.relation, &query.projection, index == 0, false);
            slice.step().await;
        }
        writer.end_block();
    }
    for fault in &result.faults {
        writer.fault(fault);
    }
    writer.status(250, "All queries processed.");
    out
}

/// Presents a record as a topic, with its values as keywords. The topic is the record's key under
/// `root`, or `root` itself if the key is not a valid topic name.
fn record_listing(record: &Record, relation: &Relation, root: &Topic) -> TopicListing {
    let topic = if let Some(key) = relation.key
        && let Ok(topic) = Topic::parse(&format!("{root}/{}", record.get(key)))
        && !topic.wildcard
        && topic.names.len() == root.names.len() + 1
    {
        topic
    } else {
        root.clone()
    };
    let keywords = relation
        .attributes()
        .filter(|attribute| !record.get(*attribute).is_empty())
        .map(|attribute| format!("{}={}", relation.name_of(attribute), record.get(attribute)))
        .collect();
    TopicListing { topic, keywords, link: None }
}

impl SmqpSession<'_> {
    /// Returns whether this is a FIND or a PUB under `directory_topic` from a logged-in client.
    pub(super) fn is_directory_query(
        &self,
        command: &Command,
        snapshot: &ListenerSnapshot,
    ) -> bool {
        let Some(root) = &snapshot.config.smqp.directory_topic else { return false };
        match command {
            Command::Find(topic, _) | Command::Publish(Publication { topic, .. }) => {
                self.relay.is_logged_in() && root.is_prefix_of(topic)
            }
            _ => false,
        }
    }

    pub(super) async fn serve_directory_query(
        &mut self,
        command: Command,
        snapshot: &ListenerSnapshot,
    ) -> Reply {
        let result = match command {
            Command::Publish(publication) => self.answer_by_message(publication, snapshot).await,
            Command::Find(topic, keywords) => {
                Self::find_records(self.conn, &topic, &keywords.join(" "), snapshot).await
            }
            _ => Err(Reply::bad_request("publish a query, or use FIND TOPIC")),
        };
        result.unwrap_or_else(|error_reply| error_reply)
    }

    async fn run_query(
        conn: &ConnInfo,
        query: Query,
        snapshot: &ListenerSnapshot,
    ) -> Result<QueryResult, Reply> {
        let mut plan = snapshot.router.plan(query, conn.client_info(snapshot));
        plan.execute(snapshot.config.max_records, None)
            .await
            .map_err(|too_many| Reply::new(510, &format!("Maximum quantity exceeded: {too_many}")))
    }

    /// Runs a published query, and publishes the answer to the account's topic.
    ///
    /// The client gets the broker's reply to that publication, so a 200 means that the answer has
    /// been stored.
    async fn answer_by_message(
        &mut self,
        request: Publication,
        snapshot: &ListenerSnapshot,
    ) -> Result<Reply, Reply> {
        let query = parse_query(&request.message, snapshot)?;
        let Some(topic) = self.relay.account_topic().cloned() else {
            return Err(Reply::new(502, "Bad gateway: the broker gave the account no topic"));
        };
        let result = Self::run_query(self.conn, query.clone(), snapshot).await?;
        let mut message = Message {
            parts: vec![Part::new(
                "text/plain; charset=utf-8",
                format_answer(&result, &query).await,
            )],
            ..Message::default()
        };
        message.headers.set("Timeout", ANSWER_TIMEOUT);
        for name in ["Guarantee", "Priority", "Timeout"] {
            if let Some(value) = request.message.headers.get(name) {
                message.headers.set(name, value);
            }
        }
        message.headers.set("Created", format_time(jiff::Timestamp::now()));
        message.headers.set(IN_REPLY_TO_HEADER, request.cmuid.clone());
        message.headers.set("X-Complete", if result.faults.is_empty() { "yes" } else { "no" });
        let answer = Publication { is_reply: false, topic, message, ..request };
        match self.relay.serve(Command::Publish(answer)).await {
            Event::Reply(reply) => Ok(reply),
            _ => Err(Reply::new(502, "Bad gateway")),
        }
    }

    /// Serves FIND TOPIC. The keywords are words of a name, and a topic one level below
    /// `directory_topic` selects a record by its key.
    async fn find_records(
        conn: &ConnInfo,
        topic: &Topic,
        name: &str,
        snapshot: &ListenerSnapshot,
    ) -> Result<Reply, Reply> {
        let relation = default_relation(snapshot)?;
        let root = snapshot.config.smqp.directory_topic.clone().unwrap_or_default();
        let below_root = &topic.names[root.names.len().min(topic.names.len())..];
        let key_predicate = match (below_root, relation.key) {
            ([], _) if words(name).next().is_none() => {
                return Err(Reply::bad_request("give words of a name"));
            }
            ([], _) => Predicate::Always(true),
            ([value], Some(key)) => {
                relation.compare(key, Comparison::Whole, Pattern::literal(value))
            }
            _ => return Err(Reply::new(404, "Not found")),
        };
        let predicate = Predicate::all([key_predicate, name_predicate(relation, name)]);
        let query = Query::new(relation, predicate, Protocol::Smqp);
        let result = Self::run_query(conn, query, snapshot).await?;

        let mut reply = Reply::ok();
        let mut slice = TimeSlice::default();
        for record in &result.records {
            reply.lines.push(record_listing(record, relation, &root).to_string());
            slice.step().await;
        }
        if let Some(fault) = result.faults.first() {
            if result.upstreams_ok == 0 && result.records.is_empty() {
                reply.code = if fault.kind == FaultKind::Unavailable { 503 } else { 502 };
            }
            // The `Partial:` lines take the place of the status line.
            reply.lines.splice(..1, result.faults.iter().map(partial_line));
        }
        Ok(reply)
    }
}
