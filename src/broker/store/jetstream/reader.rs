//! Reads the stream in order.
//!
//! A subject keeps only its last message, so a reader that is behind skips a message that has been
//! replaced. The replacement lies ahead of it, at or before the stream's end at that moment.

use async_nats::{Subscriber, jetstream};
use bytes::Bytes;
use futures_util::StreamExt;
use serde_json::json;
use tokio::time::timeout;

use super::stream::{BATCH_SIZE, REQUEST_TIMEOUT, Stream};
use crate::broker::store::error::JetStreamError;
use crate::broker::store::record::Change;

/// A reader has a pull consumer that nothing else uses.
pub(super) struct Reader<'a> {
    stream: &'a Stream,
    pull_subject: String,
    inbox: String,
    subscriber: Subscriber,
    /// How many messages of the current pull have yet to arrive.
    outstanding: usize,
    /// How many messages have arrived, which must match the consumer's sequence number.
    delivered: u64,
    last_sequence: u64,
    /// Whether anything was skipped just before the last message.
    pub has_just_skipped: bool,
}

impl Stream {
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
        Ok(Reader {
            stream: self,
            pull_subject,
            inbox,
            subscriber,
            outstanding: 0,
            delivered: 0,
            last_sequence: sequence,
            has_just_skipped: false,
        })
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
        self.has_just_skipped = sequence != self.last_sequence + 1;
        self.last_sequence = sequence;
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
        Ok((sequence, key.map(|key| Change::new(key, value))))
    }
}
