//! The JetStream stream that holds a broker's records.
//!
//! Each key has one subject, which keeps only its last value. An empty message is a tombstone,
//! which deletes the key. Only features that nats-server 2.9 has are used.

use std::time::Duration;

use async_nats::jetstream::{self, Context, ErrorCode};
use async_nats::{Client, ConnectOptions, Subscriber};
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::try_join_all;
use serde_json::{Value, json};
use tokio::task::unconstrained;
use tokio::time::timeout;

use crate::broker::store::error::JetStreamError;
use crate::broker::store::record::{Change, FORMAT, StoreRecord};
use crate::config;
use crate::net::TlsClient;

/// The limit on every wait for NATS, and the interval of the client's pings.
pub(super) const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
/// How many messages are written concurrently, or asked for in one pull.
const BATCH_SIZE: usize = 256;
/// A batch of writes ends at this size, since its requests share one [`REQUEST_TIMEOUT`].
const BATCH_BYTES: usize = 1 << 20;
/// The attempts beyond one for each configured server, since a cluster may have announced others.
const EXTRA_RECONNECTS: usize = 4;
/// Up to this many changes are sent one after another, so that a failure leaves only the first of
/// them.
const MAX_SEQUENTIAL_WRITES: usize = 64;

/// A NATS client, and the name of the stream that it works on.
pub(super) struct Stream {
    pub client: Client,
    context: Context,
    name: String,
    replicas: usize,
}

/// Reads the stream in order, through a pull consumer that nothing else uses.
pub(super) struct Reader<'a> {
    stream: &'a Stream,
    pull_subject: String,
    inbox: String,
    subscriber: Subscriber,
    /// How many messages of the current pull have yet to arrive.
    outstanding: usize,
    /// How many messages have arrived, which must match the consumer's sequence number.
    delivered: u64,
}

fn description_prefix() -> String {
    format!("nomengate broker, format {FORMAT}, ")
}

/// Returns the description for a new stream. Its random id tells the stream from a later one of the
/// same name. The offset is added to each sequence number, so that message ids go on from those of
/// a store that was copied here.
pub(super) fn new_description(offset: u64) -> String {
    format!("{}id {}, offset {offset}", description_prefix(), uuid::Uuid::new_v4().simple())
}

/// Returns the offset in a description, or `None` if it is not that of a store in this format.
fn parse_offset(description: &str) -> Option<u64> {
    if !description.starts_with(&description_prefix()) {
        return None;
    }
    description.rsplit(' ').next()?.parse().ok()
}

/// Returns how many of the first changes go into one batch. The change that reaches [`BATCH_BYTES`]
/// is included, so a batch is never empty.
fn batch_len(changes: &[Change], max_len: usize) -> usize {
    let mut len = 0;
    let mut bytes = 0;
    for change in changes.iter().take(max_len) {
        len += 1;
        bytes += change.value.as_ref().map_or(0, Bytes::len);
        if bytes >= BATCH_BYTES {
            break;
        }
    }
    len
}

impl Stream {
    /// Connects to NATS. The stream need not exist yet.
    pub(super) async fn connect(config: &config::JetStream) -> Result<Self, JetStreamError> {
        let mut options = ConnectOptions::new()
            .name("nomengate")
            .connection_timeout(REQUEST_TIMEOUT)
            .ping_interval(REQUEST_TIMEOUT)
            // Reconnects are limited because a client sends its queued writes whenever it gets
            // through, even long after they have timed out.
            .max_reconnects(config.servers.len() + EXTRA_RECONNECTS)
            .reconnect_delay_callback(|tries| Duration::from_millis(50 * tries.min(20) as u64));
        if let Some(user) = &config.user {
            options =
                options.user_and_password(user.account.clone(), user.password.expose().to_owned());
        }
        if let Some(path) = &config.credentials_file {
            options = options
                .credentials_file(path)
                .await
                .map_err(|error| JetStreamError::Credentials { path: path.clone(), error })?;
        }
        if let Some(tls) = &config.tls {
            let tls_client = TlsClient::load(tls).map_err(JetStreamError::Tls)?;
            options = options.require_tls(true).tls_client_config(tls_client.rustls_config());
            if let Some(server_name) = &tls.server_name {
                options = options.tls_server_name(server_name);
            }
        }
        let client = options.connect(&config.servers).await.map_err(JetStreamError::Connect)?;
        let context =
            jetstream::ContextBuilder::new().timeout(REQUEST_TIMEOUT).build(client.clone());
        Ok(Self { client, context, name: config.stream.clone(), replicas: config.replicas })
    }

    /// Sends a request and parses its JSON reply. An error in the reply becomes
    /// [`JetStreamError::Api`].
    async fn request(&self, subject: String, body: Bytes) -> Result<Value, JetStreamError> {
        let message = timeout(REQUEST_TIMEOUT, self.client.request(subject, body))
            .await
            .map_err(|_| JetStreamError::RequestTimeout)?
            .map_err(JetStreamError::Request)?;
        let reply: Value =
            serde_json::from_slice(&message.payload).map_err(JetStreamError::InvalidReply)?;
        if let Some(error) = reply.get("error") {
            return Err(JetStreamError::Api {
                code: ErrorCode(error["err_code"].as_u64().unwrap_or(0)),
                description: error["description"].as_str().unwrap_or("error").to_owned(),
            });
        }
        Ok(reply)
    }

    /// Calls an action of the JetStream API, such as `STREAM.CREATE`, on this stream.
    async fn call_api(&self, action: &str, body: Value) -> Result<Value, JetStreamError> {
        self.request(format!("$JS.API.{action}.{}", self.name), body.to_string().into()).await
    }

    /// Returns the stream's configuration and state, if it exists.
    pub(super) async fn info(&self) -> Result<Option<Value>, JetStreamError> {
        match self.request(format!("$JS.API.STREAM.INFO.{}", self.name), Bytes::new()).await {
            Ok(info) => Ok(Some(info)),
            Err(JetStreamError::Api { code: ErrorCode::STREAM_NOT_FOUND, .. }) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Sets the stream's configuration, and returns its info. `action` is `CREATE` or `UPDATE`.
    pub(super) async fn configure(
        &self,
        action: &str,
        description: &str,
    ) -> Result<Value, JetStreamError> {
        let subjects = [format!("{}.entry.*", self.name), format!("{}.beat", self.name)];
        let config = json!({
            "name": self.name,
            "description": description,
            "subjects": subjects,
            "storage": "file",
            "num_replicas": self.replicas,
            "max_msgs_per_subject": 1,
        });
        self.call_api(&format!("STREAM.{action}"), config).await
    }

    /// Creates the stream if it does not exist, and checks that it is a store with the configured
    /// replicas. Returns its description and its offset.
    pub(super) async fn open(&self) -> Result<(String, u64), JetStreamError> {
        let info = match self.info().await? {
            Some(info) => info,
            None => self.configure("CREATE", &new_description(0)).await?,
        };
        let replicas = &info["config"]["num_replicas"];
        if replicas.as_u64() != u64::try_from(self.replicas).ok() {
            return Err(JetStreamError::WrongReplicas {
                stream: self.name.clone(),
                found: replicas.clone(),
                configured: self.replicas,
            });
        }
        let description = info["config"]["description"].as_str().unwrap_or("").to_owned();
        match parse_offset(&description) {
            Some(offset) => Ok((description, offset)),
            None => Err(JetStreamError::NotAStore { stream: self.name.clone(), description }),
        }
    }

    /// Writes one message to a subject below the stream's name, and returns its sequence number.
    async fn publish(&self, subject: &str, payload: Bytes) -> Result<u64, JetStreamError> {
        let max_payload = self.client.server_info().max_payload;
        if payload.len() > max_payload {
            return Err(JetStreamError::PayloadTooLarge { max_payload });
        }
        let ack = self.request(format!("{}.{subject}", self.name), payload).await?;
        ack["seq"].as_u64().ok_or(JetStreamError::MissingSequence)
    }

    /// Writes a message that holds no change, and returns its sequence number.
    pub(super) async fn write_heartbeat(&self) -> Result<u64, JetStreamError> {
        self.publish("beat", Bytes::new()).await
    }

    /// Writes the changes, and returns the sequence number of the last. With no changes it writes a
    /// heartbeat.
    pub(super) async fn write(&self, changes: &[Change]) -> Result<u64, JetStreamError> {
        if changes.is_empty() {
            return self.write_heartbeat().await;
        }
        let max_batch_len = if changes.len() > MAX_SEQUENTIAL_WRITES { BATCH_SIZE } else { 1 };
        let mut last_sequence = 0;
        let mut remaining = changes;
        while !remaining.is_empty() {
            let (batch, tail) = remaining.split_at(batch_len(remaining, max_batch_len));
            remaining = tail;
            let writes = batch.iter().map(|Change { key, value }| async move {
                self.publish(&format!("entry.{key:032x}"), value.clone().unwrap_or_default()).await
            });
            // Past the task's budget, tokio would defer some of them and then send them in reverse.
            let sequences = unconstrained(try_join_all(writes)).await?;
            last_sequence = sequences.into_iter().fold(last_sequence, u64::max);
        }
        Ok(last_sequence)
    }

    /// Erases expired messages in place, since not even a tombstone can be written when NATS is
    /// full. It returns when reading fails, which a timeout does at the end of the stream.
    pub(super) async fn purge_expired(&self) -> Result<(), JetStreamError> {
        let now = jiff::Timestamp::now().as_millisecond();
        let mut reader = self.read_after(0).await?;
        loop {
            let (sequence, change) = reader.next().await?;
            if let Some(Change { value: Some(bytes), .. }) = change
                && let Some(StoreRecord::Message(record)) = StoreRecord::decode(&bytes)
                && record.expires.is_some_and(|expires| expires <= now)
            {
                self.erase(sequence).await;
            }
        }
    }

    /// Removes one message from the stream. Errors are ignored, since another gateway may have done
    /// it already.
    pub(super) async fn erase(&self, sequence: u64) {
        _ = self.call_api("STREAM.MSG.DELETE", json!({ "seq": sequence, "no_erase": true })).await;
    }

    /// Returns the subject for records that are not stored. The stream does not capture it.
    pub(super) fn broadcast_subject(&self) -> String {
        format!("{}.flash", self.name)
    }

    /// Creates a consumer that starts with the message after `sequence`.
    pub(super) async fn read_after(&self, sequence: u64) -> Result<Reader<'_>, JetStreamError> {
        let config = json!({
            "deliver_policy": "by_start_sequence",
            "opt_start_seq": sequence + 1,
            "ack_policy": "none",
            "mem_storage": true,
            "num_replicas": 1,
            "inactive_threshold": 30_000_000_000u64,
        });
        let consumer = self
            .call_api("CONSUMER.CREATE", json!({ "stream_name": self.name, "config": config }))
            .await?;
        let consumer_name = consumer["name"].as_str().unwrap_or("");
        let pull_subject = format!("$JS.API.CONSUMER.MSG.NEXT.{}.{consumer_name}", self.name);
        let inbox = self.client.new_inbox();
        let subscriber =
            self.client.subscribe(inbox.clone()).await.map_err(JetStreamError::Subscribe)?;
        Ok(Reader { stream: self, pull_subject, inbox, subscriber, outstanding: 0, delivered: 0 })
    }
}

impl Reader<'_> {
    /// Returns the next message's sequence number, and its change unless it is a heartbeat. After
    /// an error, a message may have been skipped.
    pub(super) async fn next(&mut self) -> Result<(u64, Option<Change>), JetStreamError> {
        if self.outstanding == 0 {
            let pull = self.stream.client.publish_with_reply(
                self.pull_subject.clone(),
                self.inbox.clone(),
                json!({ "batch": BATCH_SIZE }).to_string().into(),
            );
            let Ok(Ok(())) = timeout(REQUEST_TIMEOUT, pull).await else {
                return Err(JetStreamError::Pull);
            };
            self.outstanding = BATCH_SIZE;
        }
        let Ok(Some(message)) = timeout(REQUEST_TIMEOUT, self.subscriber.next()).await else {
            return Err(JetStreamError::ReadTimeout);
        };
        let message = jetstream::Message { message, context: self.stream.context.clone() };
        self.outstanding -= 1;
        self.delivered += 1;
        let sequence = match message.info() {
            Ok(info) if info.consumer_sequence == self.delivered => info.stream_sequence,
            _ => return Err(JetStreamError::SequenceGap),
        };
        let key = message
            .subject
            .rsplit_once(".entry.")
            .and_then(|(_, key)| u128::from_str_radix(key, 16).ok());
        let value = if message.payload.is_empty() {
            None
        } else {
            // The payload is a slice of a read buffer, which it would keep alive unless it is
            // copied.
            Some(Bytes::copy_from_slice(&message.payload))
        };
        Ok((sequence, key.map(|key| Change { key, value })))
    }
}
