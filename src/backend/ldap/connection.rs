//! A bound connection to an LDAP server, which runs one search at a time in its caller's task.

use bytes::{Bytes, BytesMut};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::Mutex;
use tokio::task::unconstrained;
use tokio::time::{Instant, timeout_at};

use super::messages::{Outcome, Response, bind_request, read_response, search_request};
use super::ranges::ValueRange;
use super::search::{ADMIN_LIMIT, LdapItem, LdapSearch, status_text};
use crate::config;
use crate::net::Stream;
use crate::sync::TimeSlice;
use crate::upstream::{CallResult, Connection, Request, UpstreamError, UpstreamErrorKind};
use crate::wire::ldap::ber;

const READ_SIZE: usize = 4096;
/// The read buffer is released after a message that is longer than this.
const MAX_RETAINED_BUFFER: usize = 16 * READ_SIZE;
/// Message ids are signed numbers of 32 bits.
const MAX_MESSAGE_ID: u32 = i32::MAX as u32;

pub(super) struct LdapConnection(Mutex<Session>);

struct Session {
    stream: Stream,
    input: BytesMut,
    /// The id of the latest request.
    message_id: u32,
    /// How many more bytes may arrive for that request.
    bytes_left: usize,
    /// This is false while a search runs, so that one which broke off leaves the connection unusable.
    is_ready: bool,
    page_size: u32,
    max_answer: usize,
}

fn malformed() -> UpstreamErrorKind {
    UpstreamErrorKind::Rejected(
        "The reply is not valid LDAP, or an entry has too many values".to_owned(),
    )
}

impl LdapConnection {
    pub(super) async fn bind(
        stream: Stream,
        config: &config::Ldap,
        max_answer: usize,
    ) -> Result<Self, UpstreamErrorKind> {
        let mut session = Session {
            stream,
            input: BytesMut::new(),
            message_id: 1,
            bytes_left: 0,
            is_ready: true,
            page_size: config.page_size.try_into().unwrap_or(0),
            max_answer,
        };
        let (dn, password) = config
            .bind
            .as_ref()
            .map_or(("", ""), |bind| (bind.account.as_str(), bind.password.expose()));
        let exchange = async {
            session.send(&bind_request(session.message_id, dn, password)).await?;
            session.receive().await
        };
        let Ok(Response::Bound(Outcome { code, text, .. })) = exchange.await else {
            let message = "The server closed the connection, or does not speak LDAP";
            return Err(UpstreamErrorKind::ClosedAtSetup(message.to_owned()));
        };
        // A server that takes no anonymous bind may still take anonymous searches.
        if code != 0 && config.bind.is_some() {
            return Err(UpstreamErrorKind::Rejected(format!(
                "Bind failed: {}",
                status_text(code, &text)
            )));
        }
        Ok(Self(Mutex::new(session)))
    }
}

impl Session {
    async fn send(&mut self, request: &[u8]) -> Result<(), UpstreamErrorKind> {
        self.bytes_left = self.max_answer;
        self.stream.write_all(request).await.map_err(|_| UpstreamErrorKind::Closed)?;
        self.stream.flush().await.map_err(|_| UpstreamErrorKind::Closed)
    }

    /// Reads the next response to the latest request.
    async fn receive(&mut self) -> Result<Response, UpstreamErrorKind> {
        loop {
            if let Some((header_len, content_len)) =
                ber::lengths(&self.input).ok_or_else(malformed)?
            {
                let length = header_len + content_len;
                if length > self.bytes_left {
                    return Err(UpstreamErrorKind::TooLarge(self.max_answer));
                }
                if length <= self.input.len() {
                    self.bytes_left -= length;
                    let response = read_response(&self.input.split_to(length), self.message_id);
                    if length > MAX_RETAINED_BUFFER {
                        self.input = BytesMut::from(&self.input[..]);
                    }
                    return response.ok_or_else(malformed);
                }
            }
            self.input.reserve(READ_SIZE);
            if !self.stream.read_buf(&mut self.input).await.is_ok_and(|count| count > 0) {
                return Err(UpstreamErrorKind::Closed);
            }
        }
    }

    /// Runs a search, and then fetches the remaining values of each attribute that came in ranges.
    async fn search_whole(
        &mut self,
        search: &LdapSearch,
        out: &mut Vec<u8>,
    ) -> Result<(), UpstreamErrorKind> {
        self.search(search, out).await?;
        if memchr::memmem::find(out, b";range=").is_none() {
            return Ok(());
        }
        let mut whole = Vec::new();
        let mut used_bytes = out.len();
        for mut item in LdapItem::all(out) {
            if let LdapItem::Entry(dn, attributes) = &mut item {
                for (name, values) in attributes {
                    self.complete_range(dn, name, values, &mut used_bytes).await?;
                }
            }
            item.write(&mut whole);
        }
        *out = whole;
        Ok(())
    }

    /// Appends the values that follow a range, and then takes the range out of `name`. The name is
    /// left as it is if the server does not give them. `used_bytes` counts all replies of the search.
    async fn complete_range(
        &mut self,
        dn: &str,
        name: &mut String,
        values: &mut Vec<String>,
        used_bytes: &mut usize,
    ) -> Result<(), UpstreamErrorKind> {
        let Some(ValueRange { attribute, first: 0, mut next }) = ValueRange::parse(name) else {
            return Ok(());
        };
        while let Some(first) = next {
            let wanted = format!("{attribute};range={first}-*");
            let mut reply = Vec::new();
            self.search(
                &LdapSearch::of_entry(&config::Ldap::default(), dn, &[&wanted]),
                &mut reply,
            )
            .await?;
            *used_bytes += reply.len();
            if *used_bytes > self.max_answer {
                return Err(UpstreamErrorKind::TooLarge(self.max_answer));
            }
            let Some(LdapItem::Entry(_, parts)) = LdapItem::all(&reply).next() else {
                return Ok(());
            };
            let found = parts.iter().find_map(|(name, part)| {
                Some((ValueRange::parse(name).filter(|range| range.first == first)?, part))
            });
            let Some((range, part)) = found else { return Ok(()) };
            values.extend_from_slice(part);
            next = range.next;
        }
        *name = attribute.to_owned();
        Ok(())
    }

    /// Runs a search to its last page, and appends its items to `out`.
    async fn search(
        &mut self,
        search: &LdapSearch,
        out: &mut Vec<u8>,
    ) -> Result<(), UpstreamErrorKind> {
        let mut page_size =
            if search.scope == "base" || search.size_limit > 0 { 0 } else { self.page_size };
        let mut cookie = Vec::new();
        loop {
            self.message_id = self.message_id % MAX_MESSAGE_ID + 1;
            let request = search_request(self.message_id, search, page_size, &cookie)
                .ok_or_else(|| UpstreamErrorKind::Rejected("The filter is not valid".to_owned()))?;
            self.send(&request).await?;
            let outcome = self.read_page(out).await?;
            cookie = outcome.cookie;
            // A server may forbid paging, or pages of this size.
            if outcome.code == ADMIN_LIMIT && out.is_empty() && page_size > 0 {
                page_size = 0;
            } else if outcome.code != 0 || cookie.is_empty() || page_size == 0 {
                if !outcome.referrals.is_empty() {
                    LdapItem::Referral(outcome.referrals).write(out);
                }
                LdapItem::Done(outcome.code, outcome.text).write(out);
                return Ok(());
            }
        }
    }

    async fn read_page(&mut self, out: &mut Vec<u8>) -> Result<Outcome, UpstreamErrorKind> {
        let mut slice = TimeSlice::default();
        loop {
            match self.receive().await? {
                Response::Item(item) => item.write(out),
                Response::Done(outcome) => return Ok(outcome),
                Response::Disconnection => return Err(UpstreamErrorKind::Closed),
                Response::Bound(_) => return Err(malformed()),
            }
            if out.len() > self.max_answer {
                return Err(UpstreamErrorKind::TooLarge(self.max_answer));
            }
            slice.step().await;
        }
    }
}

impl Connection for LdapConnection {
    fn call<'a>(&'a self, request: &'a Request, deadline: Instant) -> BoxFuture<'a, CallResult> {
        Box::pin(async move {
            let search = serde_json::from_slice(&request.bytes)
                .map_err(|error| UpstreamErrorKind::Rejected(error.to_string()))?;
            let mut out = Vec::new();
            let exchange = async {
                let mut session = self.0.lock().await;
                if !std::mem::take(&mut session.is_ready) {
                    return Err(UpstreamErrorKind::Closed);
                }
                session.search_whole(&search, &mut out).await?;
                session.is_ready = true;
                Ok(())
            };
            match timeout_at(deadline, exchange).await.unwrap_or(Err(UpstreamErrorKind::TimedOut)) {
                Ok(()) => Ok(Bytes::from(out).into()),
                Err(kind) => Err(UpstreamError { kind, partial_body: Bytes::from(out).into() }),
            }
        })
    }

    fn is_open(&self) -> bool {
        let Ok(mut session) = self.0.try_lock() else { return true };
        let Session { stream, input, is_ready, .. } = &mut *session;
        // No task reads an idle socket, so a notice of disconnection or a close is first seen here.
        if !input.is_empty() || unconstrained(stream.read_u8()).now_or_never().is_some() {
            *is_ready = false;
        }
        *is_ready
    }
}
