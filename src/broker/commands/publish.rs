//! The PUBLISH command: it validates a message, and then stores or broadcasts it.
//!
//! A guaranteed message is acknowledged only once it is durable. A duplicate gets the same reply as
//! the first message did.

use std::time::Duration;

use jiff::Timestamp;

use crate::broker::core::Broker;
use crate::broker::headers::{IN_REPLY_TO_HEADER, ORIGIN_HEADER, ROUTE_HEADER};
use crate::broker::reply::{CommandResult, unauthorized};
use crate::broker::state::AccountView;
use crate::broker::store::record::{
    DedupMarker, Id, MessageRecord, ROOT, StoreRecord, account_topic_id, content_hash, hash_id,
};
use crate::config;
use crate::wire::smqp::{
    Headers, Message, Publication, Reply, format_time, parse_time, parse_timeout,
};

/// These two limits leave room for the headers that brokers add, within what a gateway reads.
const MAX_HEADERS: usize = 64;
const MAX_HEADER_BYTES: usize = 8 << 10;
/// A peer may send this many more headers, since brokers have added some.
const EXTRA_PEER_HEADERS: usize = 8;
/// The allowance for what an encoded record holds beside its message.
const RECORD_OVERHEAD_BYTES: usize = 256;

/// Checks the values of the headers that SMQP defines.
fn check_headers(headers: &Headers) -> CommandResult<()> {
    /// Tells whether a header's value is valid.
    type Check<'a> = &'a dyn Fn(&str) -> bool;
    let is_positive = |text: &str| text.parse::<u64>().is_ok_and(|number| number > 0);
    let checks: [(&str, Check<'_>); 9] = [
        ("Name", &|name| name.chars().count() <= 128),
        ("Priority", &is_positive),
        ("Sequence", &is_positive),
        ("Created", &|time| parse_time(time).is_some()),
        ("Timeout", &|time| parse_timeout(time).is_some()),
        ("Depth", &|depth| depth.parse::<i32>().is_ok_and(|depth| depth >= -1)),
        ("Receipt", &|_| headers.flag("receipt").is_some()),
        ("Reply", &|_| headers.flag("reply").is_some()),
        ("Guarantee", &|_| headers.flag("guarantee").is_some()),
    ];
    for (name, is_valid) in checks {
        if headers.get(name).is_some_and(|value| !is_valid(value)) {
            return Err(Reply::bad_request(&format!("the value of {name} is not valid")));
        }
    }
    Ok(())
}

fn saturating_millis(duration: Duration) -> i64 {
    duration.as_millis().try_into().unwrap_or(i64::MAX)
}

/// Adds a duration to a time in milliseconds, without overflow.
pub(super) fn time_after(time: i64, duration: Duration) -> i64 {
    time.saturating_add(saturating_millis(duration))
}

/// Returns the record of a message that is received now. It expires after its `Timeout` header, or
/// else after the configured timeout.
pub(super) fn new_record(
    topic: Id,
    mut message: Message,
    config: &config::Broker,
) -> MessageRecord {
    let now = Timestamp::now();
    if message.headers.get("created").is_none() {
        message.headers.set("Created", format_time(now));
    }
    let timeout = message
        .headers
        .get("timeout")
        .and_then(parse_timeout)
        .unwrap_or(Some(config.message_timeout));
    let received = now.as_millisecond();
    MessageRecord {
        smuid: None,
        topic,
        in_trash: false,
        received,
        expires: timeout.map(|timeout| time_after(received, timeout)),
        dedup_key: None,
        dedup_window_ms: 0,
        receipt_to: None,
        message,
    }
}

impl AccountView<'_> {
    /// Returns the topic that a publication goes to. A reply goes to the account that its `Cmuid`
    /// names (§4.1.8.2), and gets a header that keeps that `Cmuid`.
    fn destination(&self, publication: &Publication, headers: &mut Headers) -> CommandResult<Id> {
        if !publication.is_reply {
            let id = self.find_permitted(&self.account.publish, &publication.topic)?;
            if id == ROOT {
                return Err(Reply::new(405, "Not allowed on the root"));
            }
            return Ok(self.state.tree.resolve(id));
        }
        if !self.account.may_reply || !self.allows(&self.account.subscribe, &publication.topic) {
            return Err(unauthorized());
        }
        let original_cmuid = headers
            .get("cmuid")
            .ok_or_else(|| Reply::bad_request("a reply needs the Cmuid of the message"))?
            .to_owned();
        let publisher_name = original_cmuid.split('/').next().unwrap_or("").to_lowercase();
        let publisher = self.config.account(&publisher_name)?;
        headers.set(IN_REPLY_TO_HEADER, original_cmuid);
        Ok(account_topic_id(&publisher.name))
    }

    /// Checks a message's headers and size, and that the account may send it as far as it asks.
    fn check_message(&self, message: &Message) -> CommandResult<()> {
        check_headers(&message.headers)?;
        let max_size = self.config.quotas.message_size;
        if message.parts.iter().map(|part| part.data.len()).sum::<usize>() > max_size {
            let text = format!("Entity too large: a message can have {max_size} bytes");
            return Err(Reply::new(413, &text));
        }
        let max_headers =
            if self.account.is_peer { MAX_HEADERS + EXTRA_PEER_HEADERS } else { MAX_HEADERS };
        let is_too_large = |headers: &Headers| {
            headers.0.len() > max_headers
                || headers.0.iter().any(|(name, value)| name.len() + value.len() > MAX_HEADER_BYTES)
        };
        if is_too_large(&message.headers)
            || message.parts.iter().any(|part| is_too_large(&part.headers))
        {
            let text = format!(
                "Entity too large: at most {MAX_HEADERS} headers of {MAX_HEADER_BYTES} bytes"
            );
            return Err(Reply::new(413, &text));
        }
        if message.parts.iter().any(|part| part.headers.get("content-type").is_none()) {
            return Err(Reply::bad_request("each part needs a Content-Type"));
        }
        if !self.account.may_forward && message.is_forwardable() {
            return Err(Reply::new(
                401,
                "Unauthorized: this account may not publish to other servers",
            ));
        }
        Ok(())
    }

    /// Checks a publication and returns its record, with the headers that only a broker may set
    /// removed or replaced.
    fn validate(&self, publication: &Publication, guid: &str) -> CommandResult<MessageRecord> {
        let account = self.account;
        self.check_message(&publication.message)?;
        let mut message = publication.message.clone();
        let topic = self.destination(publication, &mut message.headers)?;
        if !account.is_peer {
            message.headers.remove(ORIGIN_HEADER);
            message.headers.remove(ROUTE_HEADER);
        }
        message.headers.remove("Topic");
        message.headers.remove("Smuid");
        message.headers.set("Cmuid", format!("{}/{guid}/{}", account.name, publication.cmuid));
        let dedup_key = match message.headers.get(ORIGIN_HEADER) {
            Some(origin) => hash_id(&[b"origin", origin.as_bytes()]),
            None => hash_id(&[
                b"cmuid",
                account.name.as_bytes(),
                &topic.to_be_bytes(),
                publication.cmuid.as_bytes(),
            ]),
        };
        let wants_receipt = message.headers.flag("receipt") == Some(true) && !account.is_peer;
        Ok(MessageRecord {
            dedup_key: Some(dedup_key),
            dedup_window_ms: saturating_millis(self.config.duplicate_window),
            receipt_to: if wants_receipt { Some(account.name.clone()) } else { None },
            ..new_record(topic, message, self.config)
        })
    }
}

impl Broker {
    pub(super) async fn publish(
        &self,
        account: &str,
        guid: &str,
        publication: &Publication,
    ) -> CommandResult {
        let config = self.config.load_full();
        let Publication { topic, cmuid, message, .. } = publication;
        let is_from_peer = config
            .account(account)
            .is_ok_and(|account| account.is_peer && account.publish.allows(topic));
        if is_from_peer {
            // A message that has come round in a loop is acknowledged and dropped.
            if let Some(route) = message.headers.get(ROUTE_HEADER)
                && route.split(',').any(|domain| domain == config.domain)
            {
                return Ok(Reply::listing([format!("{cmuid} 0")]));
            }
            self.ensure_topic(topic).await?;
        }
        let mut record = self.with_view(account, |view| view.validate(publication, guid))?;
        let max_size = self.store.get().map_or(usize::MAX, |store| store.max_record_size());
        if record.message.size() + RECORD_OVERHEAD_BYTES > max_size {
            let text =
                format!("Entity too large: the store takes {max_size} bytes, with the headers");
            return Err(Reply::new(413, &text));
        }

        if !message.is_guaranteed() {
            // It has no place in the store's order, so its id is random and above any that has.
            let smuid = uuid::Uuid::new_v4().as_u64_pair().1 >> 2 | 1 << 62;
            record.message.headers.set("Smuid", format!("{}/{smuid}", config.domain));
            if let Some(store) = self.store.get() {
                store.broadcast(StoreRecord::Message(record).encode());
            }
            return Ok(Reply::ok());
        }

        let dedup_key = record.dedup_key.unwrap_or_default();
        let received = record.received;
        let content_hash = content_hash(&record.message);
        if self.first_published(dedup_key, received, &config).is_none() {
            self.store_message(record).await?;
        }
        // The mirror decides which message was the first, since another may have been committed
        // just before this one.
        match self.first_published(dedup_key, received, &config) {
            Some(first) if first.content_hash == content_hash => {
                Ok(Reply::listing([format!("{cmuid} {}", first.smuid)]))
            }
            // This message is not kept, so acknowledging it would lose it.
            Some(_) => {
                Err(Reply::new(409, "Conflict: that cmuid was just used for another message"))
            }
            None => Err(Reply::new(503, "Service unavailable: the outcome is unknown")),
        }
    }

    /// Returns the marker of the first message with this dedup key, if it is within the window at
    /// the time `now`.
    fn first_published(
        &self,
        dedup_key: Id,
        now: i64,
        config: &config::Broker,
    ) -> Option<DedupMarker> {
        let marker = self.state().last_accepted(dedup_key)?;
        if marker.is_within_window(now, config) { Some(marker) } else { None }
    }
}
