//! The JetStream stream that holds a broker's entries: one subject for each key, with its last value.
//!
//! An empty message is a deletion. Only what nats-server 2.9 has is used.

use std::time::Duration;

use async_nats::jetstream::{self, Context};
use async_nats::{Client, ConnectOptions, Subscriber};
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::try_join_all;
use serde_json::{Value, json};
use tokio::task::unconstrained;
use tokio::time::timeout;

use crate::broker::entry::{Entry, FORMAT};
use crate::broker::store::Change;
use crate::config::JetStream;
use crate::net::TlsClient;

pub(crate) const PATIENCE: Duration = Duration::from_secs(2);
const NOT_FOUND: u64 = 10_059;
const BATCH: usize = 256;
/// The requests of a batch share one [`PATIENCE`].
const BATCH_BYTES: usize = 1 << 20;
/// Tries beyond one for each listed server, since a cluster may have told of others.
const SPARE_TRIES: usize = 4;
/// A few changes are sent one after another, so that a failure leaves only the first of them.
const MOST_IN_ORDER: usize = 64;

pub(crate) type Outcome<T> = Result<T, String>;

pub(crate) struct Stream {
    pub client: Client,
    context: Context,
    name: String,
    replicas: usize,
}

/// Reads the stream in order, through a consumer of its own.
pub(crate) struct Reader<'a> {
    stream: &'a Stream,
    next_subject: String,
    inbox: (String, Subscriber),
    /// Of the current pull.
    outstanding: usize,
    delivered: u64,
}

const FULL: &str = "insufficient resources";

fn preamble() -> String {
    format!("nomengate broker, format {FORMAT}, ")
}

/// The id tells a stream from a later one of the same name. The offset is added to each sequence
/// number, so that message ids go on from those of a store that was copied here.
pub(crate) fn description(offset: u64) -> String {
    format!("{}id {}, offset {offset}", preamble(), uuid::Uuid::new_v4().simple())
}

impl Stream {
    pub(crate) async fn connect(settings: &JetStream) -> Outcome<Self> {
        let mut options = ConnectOptions::new()
            .name("nomengate")
            .connection_timeout(PATIENCE)
            .ping_interval(PATIENCE)
            // A client sends its queued writes whenever it gets through, long after they have timed out.
            .max_reconnects(settings.servers.len() + SPARE_TRIES)
            .reconnect_delay_callback(|tries| Duration::from_millis(50 * tries.min(20) as u64));
        if let Some(own) = &settings.user {
            options =
                options.user_and_password(own.account.clone(), own.password.expose().to_owned());
        }
        if let Some(file) = &settings.credentials_file {
            options = options
                .credentials_file(file)
                .await
                .map_err(|error| format!("cannot use {}: {error}", file.display()))?;
        }
        if let Some(tls) = &settings.tls {
            options = options.require_tls(true).tls_client_config(
                TlsClient::load(tls).map_err(|problem| problem.to_string())?.config(),
            );
            options = tls.server_name.iter().fold(options, ConnectOptions::tls_server_name);
        }
        let client = options
            .connect(&settings.servers)
            .await
            .map_err(|error| format!("cannot connect to NATS: {error}"))?;
        let context = jetstream::ContextBuilder::new().timeout(PATIENCE).build(client.clone());
        Ok(Self { client, context, name: settings.stream.clone(), replicas: settings.replicas })
    }

    /// The inner error is JetStream's own, with its code.
    async fn ask(&self, subject: String, body: Bytes) -> Outcome<Result<Value, (u64, String)>> {
        let reply = timeout(PATIENCE, self.client.request(subject, body))
            .await
            .map_err(|_| "JetStream does not answer; it may have no quorum")?;
        let reply = reply.map_err(|error| format!("JetStream is not available ({error})"))?;
        let reply: Value =
            serde_json::from_slice(&reply.payload).map_err(|error| error.to_string())?;
        let error = reply.get("error").map(|own| {
            (
                own["err_code"].as_u64().unwrap_or(0),
                format!("JetStream: {}", own["description"].as_str().unwrap_or("error")),
            )
        });
        Ok(error.map_or(Ok(reply), Err))
    }

    async fn api(&self, action: &str, body: Value) -> Outcome<Value> {
        self.ask(format!("$JS.API.{action}.{}", self.name), body.to_string().into())
            .await?
            .map_err(|(_, text)| text)
    }

    /// Its configuration and state, if it exists.
    pub(crate) async fn info(&self) -> Outcome<Option<Value>> {
        match self.ask(format!("$JS.API.STREAM.INFO.{}", self.name), Bytes::new()).await? {
            Err((NOT_FOUND, _)) => Ok(None),
            other => other.map(Some).map_err(|(_, text)| text),
        }
    }

    /// `action` is `CREATE` or `UPDATE`.
    pub(crate) async fn configure(&self, action: &str, description: &str) -> Outcome<Value> {
        let subjects = [format!("{}.entry.*", self.name), format!("{}.beat", self.name)];
        let config = json!({
            "name": self.name,
            "description": description,
            "subjects": subjects,
            "storage": "file",
            "num_replicas": self.replicas,
            "max_msgs_per_subject": 1,
        });
        self.api(&format!("STREAM.{action}"), config).await
    }

    /// Creates it if it is not there. Returns its description and its offset.
    pub(crate) async fn open(&self) -> Outcome<(String, u64)> {
        let info = match self.info().await? {
            Some(info) => info,
            None => self.configure("CREATE", &description(0)).await?,
        };
        let (described, replicas) =
            (info["config"]["description"].as_str().unwrap_or(""), &info["config"]["num_replicas"]);
        let offset = described
            .rsplit(' ')
            .next()
            .and_then(|own| own.parse().ok())
            .filter(|_| described.starts_with(&preamble()));
        if replicas.as_u64() != u64::try_from(self.replicas).ok() {
            return Err(format!(
                "the stream {} has {replicas} replicas, not {}; change it in NATS, or change `replicas`",
                self.name, self.replicas
            ));
        }
        offset.map(|offset| (described.to_owned(), offset)).ok_or_else(|| {
            format!(
                "the stream {} is not a whole broker store of format {FORMAT} ({described})",
                self.name
            )
        })
    }

    async fn publish(&self, subject: &str, payload: Bytes) -> Outcome<u64> {
        let most = self.client.server_info().max_payload;
        if payload.len() > most {
            return Err(format!("NATS takes at most {most} bytes (max_payload)"));
        }
        let ack = self
            .ask(format!("{}.{subject}", self.name), payload)
            .await?
            .map_err(|(_, text)| text)?;
        ack["seq"].as_u64().ok_or_else(|| "JetStream gave no sequence number".to_owned())
    }

    /// Returns the sequence number of the last. With no changes it writes a beat, which readers pass over.
    pub(crate) async fn write(&self, changes: &[Change]) -> Outcome<u64> {
        let mut last =
            if changes.is_empty() { self.publish("beat", Bytes::new()).await? } else { 0 };
        let most = if changes.len() > MOST_IN_ORDER { BATCH } else { 1 };
        let mut rest = changes;
        while !rest.is_empty() {
            let mut bytes = 0;
            let fits = |change: &&Change| {
                let is_short = bytes < BATCH_BYTES;
                bytes += change.value.as_ref().map_or(0, Bytes::len);
                is_short
            };
            let chunk;
            (chunk, rest) = rest.split_at(rest.iter().take(most).take_while(fits).count());
            let each = chunk.iter().map(|Change { key, value }| async move {
                self.publish(&format!("entry.{key:032x}"), value.clone().unwrap_or_default()).await
            });
            // Past its budget, tokio would put some of them off and then send them in reverse.
            last = unconstrained(try_join_all(each)).await?.into_iter().fold(last, u64::max);
        }
        Ok(last)
    }

    /// When NATS is full, not even a deletion can be written, so expired messages are erased in place.
    pub(crate) async fn make_room(&self, error: &str) -> Outcome<()> {
        let (now, mut reader) = (
            jiff::Timestamp::now().as_millisecond(),
            if error.contains(FULL) { self.read_after(0).await? } else { return Ok(()) },
        );
        loop {
            let (sequence, change) = reader.next().await?;
            if let Some(Entry::Message(own)) = change.and_then(|own| Entry::decode(&own.value?))
                && own.expires.is_some_and(|at| at <= now)
            {
                self.erase(sequence).await;
            }
        }
    }

    /// Another gateway may have done it already.
    pub(crate) async fn erase(&self, sequence: u64) {
        _ = self.api("STREAM.MSG.DELETE", json!({ "seq": sequence, "no_erase": true })).await;
    }

    pub(crate) fn flash_subject(&self) -> String {
        format!("{}.flash", self.name)
    }

    pub(crate) async fn read_after(&self, sequence: u64) -> Outcome<Reader<'_>> {
        let config = json!({
            "deliver_policy": "by_start_sequence",
            "opt_start_seq": sequence + 1,
            "ack_policy": "none",
            "mem_storage": true,
            "num_replicas": 1,
            "inactive_threshold": 30_000_000_000u64,
        });
        let consumer = self
            .api("CONSUMER.CREATE", json!({ "stream_name": self.name, "config": config }))
            .await?;
        let next_subject = format!(
            "$JS.API.CONSUMER.MSG.NEXT.{}.{}",
            self.name,
            consumer["name"].as_str().unwrap_or("")
        );
        let inbox = self.client.new_inbox();
        let subscriber =
            self.client.subscribe(inbox.clone()).await.map_err(|error| error.to_string())?;
        Ok(Reader {
            stream: self,
            next_subject,
            inbox: (inbox, subscriber),
            outstanding: 0,
            delivered: 0,
        })
    }
}

impl Reader<'_> {
    /// A sequence number, and its change unless it is a beat. After an error, something may have been skipped.
    pub(crate) async fn next(&mut self) -> Outcome<(u64, Option<Change>)> {
        if self.outstanding == 0 {
            let pull = self.stream.client.publish_with_reply(
                self.next_subject.clone(),
                self.inbox.0.clone(),
                json!({ "batch": BATCH }).to_string().into(),
            );
            timeout(PATIENCE, pull)
                .await
                .ok()
                .and_then(Result::ok)
                .ok_or("cannot ask JetStream for more")?;
            self.outstanding = BATCH;
        }
        let message = timeout(PATIENCE, self.inbox.1.next())
            .await
            .ok()
            .flatten()
            .ok_or("JetStream has gone quiet")?;
        let message = jetstream::Message { message, context: self.stream.context.clone() };
        (self.outstanding, self.delivered) = (self.outstanding - 1, self.delivered + 1);
        let info = message
            .info()
            .ok()
            .filter(|info| info.consumer_sequence == self.delivered)
            .ok_or("JetStream skipped a message")?;
        let key = message
            .subject
            .rsplit_once(".entry.")
            .and_then(|(_, key)| u128::from_str_radix(key, 16).ok());
        // Copied, since the payload is a slice of a read buffer that it would keep alive.
        let value = (!message.payload.is_empty()).then(|| Bytes::copy_from_slice(&message.payload));
        Ok((info.stream_sequence, key.map(|key| Change { key, value })))
    }
}
