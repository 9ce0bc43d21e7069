//! The JetStream stream that holds a broker's records.
//!
//! Each key has one subject, which keeps only its last value. An empty message is a tombstone,
//! which deletes the key. Only features that nats-server 2.9 has are used.

use std::time::Duration;

use async_nats::jetstream::{self, Context, ErrorCode};
use async_nats::{Client, ConnectOptions, HeaderMap, header};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use futures_util::future::try_join_all;
use serde_json::{Value, json};
use tokio::task::unconstrained;
use tokio::time::timeout;

use crate::broker::store::error::JetStreamError;
use crate::broker::store::record::{Change, FORMAT, Id, StoreRecord};
use crate::config;
use crate::net::TlsClient;

/// The limit on every wait for NATS, and the interval of the client's pings.
pub(super) const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
/// How many messages are written concurrently, or asked for in one pull.
pub(super) const BATCH_SIZE: usize = 256;
/// A batch of writes ends at this size, since its requests share one [`REQUEST_TIMEOUT`].
const BATCH_BYTES: usize = 1 << 20;
/// The attempts beyond one for each configured server, since a cluster may have announced others.
const EXTRA_RECONNECTS: usize = 4;
/// Up to this many changes are sent one after another, so that a failure leaves only the first of
/// them.
const MAX_SEQUENTIAL_WRITES: usize = 64;

/// This is in the description of a stream that `copy-store` has filled. Only such a stream may take
/// the place of the one that a running gateway has been using.
const COPY_MARK: &str = "copied, ";

/// A NATS client, and the name of the stream that it works on.
pub(super) struct Stream {
    pub client: Client,
    pub context: Context,
    pub name: String,
    replicas: usize,
    may_create: bool,
}

fn description_prefix() -> String {
    format!("nomengate broker, format {FORMAT}, ")
}

/// Returns the description for a new stream. Its random id tells the stream from a later one of the
/// same name. The offset is added to each sequence number, so that message ids go on from those of
/// a store that was copied here.
pub(super) fn new_description(copied_up_to: Option<u64>) -> String {
    let id = uuid::Uuid::new_v4().simple();
    let mark = if copied_up_to.is_some() { COPY_MARK } else { "" };
    format!("{}id {id}, {mark}offset {}", description_prefix(), copied_up_to.unwrap_or(0))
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
        if config.replicas > 1 && !client.is_server_compatible(2, 12, 0) {
            tracing::warn!(
                version = client.server_info().version,
                "this nats-server may lose a message when a node is killed; upgrade it to 2.12 or later"
            );
        }
        let context =
            jetstream::ContextBuilder::new().timeout(REQUEST_TIMEOUT).build(client.clone());
        Ok(Self {
            client,
            context,
            name: config.stream.clone(),
            replicas: config.replicas,
            may_create: config.may_create,
        })
    }

    /// Sends a request and parses its JSON reply. An error in the reply becomes
    /// [`JetStreamError::Api`].
    async fn request(
        &self,
        subject: String,
        body: Bytes,
        headers: Option<HeaderMap>,
    ) -> Result<Value, JetStreamError> {
        let request = async_nats::Request { payload: Some(body), headers, ..Default::default() };
        let message = timeout(REQUEST_TIMEOUT, self.client.send_request(subject, request))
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
    pub(super) async fn call_api(
        &self,
        action: &str,
        body: Value,
    ) -> Result<Value, JetStreamError> {
        self.request(format!("$JS.API.{action}.{}", self.name), body.to_string().into(), None).await
    }

    /// Returns the stream's configuration and state, if it exists.
    pub(super) async fn info(&self) -> Result<Option<Value>, JetStreamError> {
        match self.request(format!("$JS.API.STREAM.INFO.{}", self.name), Bytes::new(), None).await {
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

    /// Checks that the stream is a store with the configured replicas, and returns its description
    /// and its offset. `known` is the description that this gateway found before, if it has opened
    /// the stream already. Only if it has not is a missing stream created.
    pub(super) async fn open(&self, known: Option<&str>) -> Result<(String, u64), JetStreamError> {
        let lost = || JetStreamError::StreamLost { stream: self.name.clone() };
        let info = match self.info().await? {
            Some(info) => info,
            None if known.is_some() => return Err(lost()),
            None if self.may_create => {
                let info = self.configure("CREATE", &new_description(None)).await?;
                tracing::warn!(
                    stream = self.name,
                    "created an empty stream; if NATS had one before, its data is lost. Set `create = false` to refuse this in future"
                );
                info
            }
            None => return Err(JetStreamError::NoStream { stream: self.name.clone() }),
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
            Some(_)
                if known.is_some_and(|known| known != description)
                    && !description.contains(COPY_MARK) =>
            {
                Err(lost())
            }
            Some(offset) => Ok((description, offset)),
            None => Err(JetStreamError::NotAStore { stream: self.name.clone(), description }),
        }
    }

    /// Writes one message to a subject below the stream's name, and returns its sequence number.
    async fn publish(
        &self,
        subject: &str,
        payload: Bytes,
        headers: Option<HeaderMap>,
    ) -> Result<u64, JetStreamError> {
        let max_payload = self.client.server_info().max_payload;
        if payload.len() > max_payload {
            return Err(JetStreamError::PayloadTooLarge { max_payload });
        }
        let ack = self.request(format!("{}.{subject}", self.name), payload, headers).await?;
        ack["seq"].as_u64().ok_or(JetStreamError::MissingSequence)
    }

    /// Writes a message that holds no change, and returns its sequence number.
    pub(super) async fn write_heartbeat(&self) -> Result<u64, JetStreamError> {
        self.publish("beat", Bytes::new(), None).await
    }

    /// Writes the changes, and returns the sequence number of the last.
    pub(super) async fn write(&self, changes: &[Change]) -> Result<u64, JetStreamError> {
        let max_batch_len = if changes.len() > MAX_SEQUENTIAL_WRITES { BATCH_SIZE } else { 1 };
        let mut last_sequence = 0;
        let mut remaining = changes;
        while !remaining.is_empty() {
            let (batch, tail) = remaining.split_at(batch_len(remaining, max_batch_len));
            remaining = tail;
            let writes = batch.iter().map(|change| self.publish_change(change, None));
            // Past the task's budget, tokio would defer some of them and then send them in reverse.
            let sequences = unconstrained(try_join_all(writes)).await?;
            last_sequence = sequences.into_iter().fold(last_sequence, u64::max);
        }
        Ok(last_sequence)
    }

    async fn publish_change(
        &self,
        change: &Change,
        headers: Option<HeaderMap>,
    ) -> Result<u64, JetStreamError> {
        let subject = format!("entry.{:032x}", change.key);
        self.publish(&subject, change.value.clone().unwrap_or_default(), headers).await
    }

    /// Writes a change unless its key has been written after the sequence number `based_on`. Returns
    /// the change's sequence number, or `None` if it was refused.
    pub(super) async fn write_if_unchanged(
        &self,
        change: &Change,
        based_on: u64,
    ) -> Result<Option<u64>, JetStreamError> {
        let last_sequence = self.get(change.key).await?.map_or(0, |(sequence, _)| sequence);
        if last_sequence > based_on {
            return Ok(None);
        }
        // Replicas of nats-server 2.9 lose count of refused writes when they restart. They then number
        // messages differently, and can drop one. So the check above has to do for them.
        if self.replicas > 1 {
            return self.publish_change(change, None).await.map(Some);
        }
        let mut headers = HeaderMap::new();
        headers.insert(header::NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, last_sequence.to_string());
        match self.publish_change(change, Some(headers)).await {
            Ok(sequence) => Ok(Some(sequence)),
            Err(JetStreamError::Api { code: ErrorCode::STREAM_WRONG_LAST_SEQUENCE, .. }) => {
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    /// Asks the stream's leader for a key's sequence number and value. A tombstone's value is empty.
    pub(super) async fn get(&self, key: Id) -> Result<Option<(u64, Bytes)>, JetStreamError> {
        let subject = format!("{}.entry.{key:032x}", self.name);
        let reply = match self.call_api("STREAM.MSG.GET", json!({ "last_by_subj": subject })).await
        {
            Ok(reply) => reply,
            Err(JetStreamError::Api { code: ErrorCode::NO_MESSAGE_FOUND, .. }) => return Ok(None),
            Err(error) => return Err(error),
        };
        let message = &reply["message"];
        let sequence = message["seq"].as_u64().ok_or(JetStreamError::MissingSequence)?;
        let value = BASE64_STANDARD
            .decode(message["data"].as_str().unwrap_or(""))
            .map_err(|error| JetStreamError::InvalidReply(serde::de::Error::custom(error)))?;
        Ok(Some((sequence, value.into())))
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
}
