//! Takes messages in, and notes what became of them.

use std::time::Duration;

use jiff::Timestamp;

use super::accounts::{Sight, unauthorized};
use super::entry::{Entry, Id, MessageEntry, ROOT, account_topic, content_id, done_key, id_of};
use super::mailbox::is_link;
use super::state::Held;
use super::{Broker, Served};
use crate::config;
use crate::wire::smqp::{
    Headers, Message, Part, Publication, Reply, parse_time, parse_timeout, write_time,
};

/// Set by a link: the first broker's id for the message, and the domains it has been through.
pub(crate) const ORIGIN_HEADER: &str = "X-Origin";
pub(crate) const ROUTE_HEADER: &str = "X-Route";
/// Set on a reply or a receipt: the `Cmuid` of the message that it is about.
pub(crate) const ANSWERS_HEADER: &str = "X-In-Reply-To";

/// These leave room for what brokers add, within what a gateway reads.
const MOST_HEADERS: usize = 64;
const MOST_HEADER_BYTES: usize = 8 << 10;
const ENTRY_OVERHEAD: usize = 256;
/// Marks the id of a receipt, which follows from its message so that every gateway gives it the same.
const RECEIPT_MARK: u64 = 1 << 61;
/// Every account may write to its own topic, so each gets only this share of the broker.
const ACCOUNT_SHARES: usize = 16;

fn check_headers(headers: &Headers) -> Served<()> {
    let is_positive = |text: &str| text.parse::<u64>().is_ok_and(|number| number > 0);
    type Check<'a> = &'a dyn Fn(&str) -> bool;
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
    let wrong =
        checks.iter().find(|(name, check)| headers.get(name).is_some_and(|value| !check(value)));
    wrong.map_or(Ok(()), |(name, _)| {
        Err(Reply::bad_request(&format!("the value of {name} is not valid")))
    })
}

fn after(now: i64, time: Duration) -> i64 {
    now.saturating_add(time.as_millis().try_into().unwrap_or(i64::MAX))
}

impl MessageEntry {
    fn new(topic: Id, mut message: Message, settings: &config::Broker) -> Self {
        let now = Timestamp::now();
        if message.headers.get("created").is_none() {
            message.headers.set("Created", write_time(now));
        }
        let timeout = message
            .headers
            .get("timeout")
            .and_then(parse_timeout)
            .unwrap_or(Some(settings.message_timeout));
        let received = now.as_millisecond();
        Self {
            smuid: None,
            topic,
            in_trash: false,
            received,
            expires: timeout.map(|own| after(received, own)),
            identity: None,
            repeat_window: 0,
            receipt_to: None,
            message,
        }
    }
}

impl Sight<'_> {
    /// Where a publication goes. A reply goes to the account that its `Cmuid` names (§4.1.8.2).
    fn destination(&self, publication: &Publication, headers: &mut Headers) -> Served<Id> {
        if !publication.is_reply {
            let id = self.find_for(&self.account.publish, &publication.topic)?;
            return if id == ROOT {
                Err(Reply::new(405, "Not allowed on the root"))
            } else {
                Ok(self.state.tree.actual(id))
            };
        }
        if !self.account.may_reply || !self.allows(&self.account.subscribe, &publication.topic) {
            return Err(unauthorized());
        }
        let original = headers
            .get("cmuid")
            .ok_or_else(|| Reply::bad_request("a reply needs the Cmuid of the message"))?
            .to_owned();
        let publisher =
            self.settings.account(&original.split('/').next().unwrap_or("").to_lowercase())?;
        headers.set(ANSWERS_HEADER, original);
        Ok(account_topic(&publisher.name))
    }

    fn check_quotas(&self, topic: Id, size: usize) -> Served<()> {
        let (quotas, queue) = (&self.settings.quotas, self.state.queues.get(&(topic, false)));
        let most_bytes = quotas.topic_bytes.min(if self.state.tree.get(topic).is_some() {
            usize::MAX
        } else {
            quotas.bytes / ACCOUNT_SHARES
        });
        let (count, bytes) = queue.map_or((0, 0), |own| (own.messages.len(), own.bytes));
        match (
            self.state.bytes + size > quotas.bytes,
            count >= quotas.topic_messages || bytes + size > most_bytes,
        ) {
            (true, _) => Err(Reply::new(414, "Resource too large: the broker is full")),
            (_, true) => Err(Reply::new(414, "Resource too large: the topic is full")),
            _ => Ok(()),
        }
    }

    fn admit(&self, publication: &Publication, guid: &str) -> Served<MessageEntry> {
        let (mut message, account) = (publication.message.clone(), self.account);
        check_headers(&message.headers)?;
        if message.parts.iter().map(|part| part.data.len()).sum::<usize>()
            > self.settings.quotas.message_size
        {
            return Err(Reply::new(
                413,
                &format!(
                    "Entity too large: a message can have {} bytes",
                    self.settings.quotas.message_size
                ),
            ));
        }
        let all_headers =
            || message.parts.iter().map(|part| &part.headers).chain([&message.headers]);
        let most = MOST_HEADERS + if account.is_peer { 8 } else { 0 };
        if all_headers().any(|own| {
            own.0.len() > most
                || own.0.iter().any(|(name, value)| name.len() + value.len() > MOST_HEADER_BYTES)
        }) {
            return Err(Reply::new(
                413,
                &format!(
                    "Entity too large: at most {MOST_HEADERS} headers of {MOST_HEADER_BYTES} bytes"
                ),
            ));
        }
        if message.parts.iter().any(|part| part.headers.get("content-type").is_none()) {
            return Err(Reply::bad_request("each part needs a Content-Type"));
        }
        if !account.may_forward && message.travels() {
            return Err(Reply::new(
                401,
                "Unauthorized: this account may not publish to other servers",
            ));
        }
        let topic = self.destination(publication, &mut message.headers)?;
        let forged = [ORIGIN_HEADER, ROUTE_HEADER].into_iter().filter(|_| !account.is_peer);
        forged.chain(["Topic", "Smuid"]).for_each(|name| message.headers.remove(name));
        message.headers.set("Cmuid", format!("{}/{guid}/{}", account.name, publication.cmuid));
        let identity = match message.headers.get(ORIGIN_HEADER) {
            Some(origin) => id_of(&[b"origin", origin.as_bytes()]),
            None => id_of(&[
                b"cmuid",
                account.name.as_bytes(),
                &topic.to_be_bytes(),
                publication.cmuid.as_bytes(),
            ]),
        };
        let receipt_to = (message.headers.flag("receipt") == Some(true) && !account.is_peer)
            .then(|| account.name.clone());
        Ok(MessageEntry {
            identity: Some(identity),
            repeat_window: after(0, self.settings.duplicate_window),
            receipt_to,
            ..MessageEntry::new(topic, message, self.settings)
        })
    }
}

impl Broker {
    pub(super) async fn publish(
        &self,
        account: &str,
        guid: &str,
        publication: &Publication,
    ) -> Served {
        let (settings, Publication { topic, cmuid, message, .. }) =
            (self.settings.load_full(), publication);
        if settings.account(account).is_ok_and(|own| own.is_peer && own.publish.allows(topic)) {
            if message
                .headers
                .get(ROUTE_HEADER)
                .is_some_and(|route| route.split(',').any(|own| own == settings.domain))
            {
                return Ok(Reply::listing([format!("{cmuid} 0")]));
            }
            self.ensure_topic(topic).await?;
        }
        let mut entry = self.look(account, |sight| sight.admit(publication, guid))?;
        let most = self.store.get().map_or(usize::MAX, |store| store.largest_entry());
        if entry.message.size() + ENTRY_OVERHEAD > most {
            return Err(Reply::new(
                413,
                &format!("Entity too large: the store takes {most} bytes, with the headers"),
            ));
        }
        if !message.is_guaranteed() {
            // It has no place in the store's order, so its id is random and above any that has.
            let smuid = uuid::Uuid::new_v4().as_u64_pair().1 >> 2 | 1 << 62;
            entry.message.headers.set("Smuid", format!("{}/{smuid}", settings.domain));
            self.store
                .get()
                .zip(Entry::Message(entry).put(0).value)
                .into_iter()
                .for_each(|(store, bytes)| store.flash(bytes));
            return Ok(Reply::ok());
        }
        let (identity, received) = (entry.identity.unwrap_or_default(), entry.received);
        let content = content_id(&entry.message);
        let first = || {
            self.state()
                .seen
                .get(&identity)
                .map(|(seen, _)| *seen)
                .filter(|seen| seen.is_recent(received, &settings))
        };
        if first().is_none() {
            self.look(account, |sight| sight.check_quotas(entry.topic, entry.message.size()))?;
            self.commit(vec![Entry::Message(entry).put(uuid::Uuid::now_v7().as_u128())]).await?;
        }
        match first() {
            Some(first) if first.content == content => {
                Ok(Reply::listing([format!("{cmuid} {}", first.smuid)]))
            }
            // Acknowledging it would lose it.
            Some(_) => {
                Err(Reply::new(409, "Conflict: that cmuid was just used for another message"))
            }
            None => Err(Reply::new(503, "Service unavailable: the outcome is unknown")),
        }
    }

    /// Records that an account is done with a message: it was delivered, or else it goes in the trash.
    pub(super) async fn settle(&self, account: &str, held: &Held, delivered: bool) -> Served<()> {
        let (settings, mut changes) = (self.settings.load_full(), Vec::new());
        let derived = |kind: &str| id_of(&[kind.as_bytes(), &held.key.to_be_bytes()]);
        {
            let state = self.state();
            let is_first = !state.messages.contains_key(&derived("receipt")) && !is_link(account);
            if let Some(publisher) = held.receipt_to.as_ref().filter(|_| delivered && is_first) {
                let mut receipt = Message {
                    parts: vec![Part::new("text/plain", format!("Delivered to {account}"))],
                    ..Message::default()
                };
                receipt.headers.set("Name", "Receipt");
                receipt.headers.set("Cmuid", format!("{account}/receipt/{}", held.smuid));
                receipt
                    .headers
                    .set(ANSWERS_HEADER, held.message.headers.get("cmuid").unwrap_or(""));
                changes.push(
                    Entry::Message(MessageEntry {
                        smuid: Some(held.smuid | RECEIPT_MARK),
                        ..MessageEntry::new(account_topic(publisher), receipt, &settings)
                    })
                    .put(derived("receipt")),
                );
            }
            if !delivered
                && state.is_owed(account, held)
                && !state.messages.contains_key(&derived("trash"))
            {
                let copy = MessageEntry::new(held.topic, Message::clone(&held.message), &settings);
                let expires = Some(after(copy.received, settings.trash_timeout));
                changes.push(
                    Entry::Message(MessageEntry {
                        smuid: Some(held.smuid),
                        in_trash: true,
                        expires,
                        ..copy
                    })
                    .put(derived("trash")),
                );
            }
            if state.messages.contains_key(&held.key) {
                changes.push(
                    Entry::Done { message: held.key, account: account.to_owned() }
                        .put(done_key(held.key, account)),
                );
            }
        }
        self.commit(changes).await
    }
}
