//! LDAP connections. A search and its results are passed as JSON, so that they can be pooled,
//! retried and cached like the bytes of any other protocol.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use ldap3::asn1::StructureTag;
use ldap3::controls::PagedResults;
use ldap3::{
    DerefAliases, LdapConnAsync, LdapConnSettings, LdapError, LdapResult, Scope, SearchOptions,
    StdStream,
};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio::time::{Instant, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use super::ranges::ValueRange;
use super::validate::{self, BerError};
use crate::config::{self, Address, PoolConfig};
use crate::net::Stream;
use crate::upstream::{
    CallResult, Connection, Connector, Request, UpstreamError, UpstreamErrorKind,
};
use crate::wire::ldap::{ber, relayed_faults};
use crate::wire::lines;

/// This is the StartTLS request of RFC 4511 §4.14.1.
const START_TLS: &[u8] = b"\x30\x1d\x02\x01\x01\x77\x18\x80\x161.3.6.1.4.1.1466.20037";
const START_TLS_REFUSED: &str = "StartTLS was refused";
const PAGING: &str = "1.2.840.113556.1.4.319";
const TIME_LIMIT: u32 = 3;
const SIZE_LIMIT: u32 = 4;
pub(super) const REFERRAL: u32 = 10;
const ADMIN_LIMIT: u32 = 11;
const BUSY: u32 = 51;
const UNAVAILABLE: u32 = 52;

/// This is a search request. Its JSON form is the cache key.
#[derive(Serialize, Deserialize)]
pub(crate) struct LdapSearch {
    pub base: String,
    pub scope: String,
    pub filter: String,
    pub attributes: Vec<String>,
    /// This asks for at most so many entries. Zero leaves the limit to the server.
    pub size_limit: i32,
    /// The bind DN is part of the cache key, so that one identity never gets the results of
    /// another.
    pub bound_as: String,
}

/// This is one message of a search's response. A reply has one on each line.
#[derive(Serialize, Deserialize)]
pub(crate) enum LdapItem {
    /// An entry has its DN, and each attribute with its values. Values that are not text are left
    /// out.
    Entry(String, Vec<(String, Vec<String>)>),
    /// A referral has URLs that all lead to the same data.
    Referral(Vec<String>),
    /// The last message has the result code and its text.
    Done(u32, String),
}

/// This connector opens LDAP connections and checks their health.
pub(crate) struct LdapConnector {
    config: config::Ldap,
    identity: String,
}

/// This is a bound connection. Its tasks drive ldap3 and validate what the server sends.
struct LdapConnection {
    ldap: ldap3::Ldap,
    tasks: AbortOnDropHandle<()>,
    ber_error: Arc<OnceLock<BerError>>,
    page_size: i32,
    max_answer: usize,
}

impl LdapSearch {
    /// Makes a search that reads some attributes of the entry at `dn`.
    pub(super) fn of_entry(config: &config::Ldap, dn: &str, attributes: &[&str]) -> Self {
        Self {
            base: dn.to_owned(),
            scope: "base".to_owned(),
            filter: "(objectClass=*)".to_owned(),
            attributes: attributes.iter().map(|name| (*name).to_owned()).collect(),
            size_limit: 0,
            bound_as: config.bind.as_ref().map(|bind| bind.account.clone()).unwrap_or_default(),
        }
    }

    /// Makes a search for the DN of any one entry that the gateway serves and that passes `filters`.
    pub(super) fn of_any_entry(config: &config::Ldap, filters: &str) -> Self {
        Self {
            scope: config.scope.to_owned(),
            filter: format!("(&{}{filters})", config.filter),
            size_limit: 1,
            ..Self::of_entry(config, &config.base, &["1.1"])
        }
    }

    pub(crate) fn request(&self) -> Request {
        Request::new(serde_json::to_vec(self).unwrap_or_default())
    }
}

impl LdapItem {
    pub(crate) fn all(reply: &[u8]) -> impl Iterator<Item = Self> {
        lines(reply).filter_map(|line| serde_json::from_slice(line).ok())
    }

    fn last(reply: &[u8]) -> Option<Self> {
        serde_json::from_slice(reply.trim_ascii_end().rsplit(|byte| *byte == b'\n').next()?).ok()
    }

    /// Converts an entry or a referral from BER. Returns `None` if it is malformed.
    pub(super) fn read(tag: StructureTag) -> Option<Self> {
        let text = |tag: StructureTag| String::from_utf8(tag.expect_primitive()?).ok();
        let is_referral = tag.id == 19;
        let mut children = tag.expect_constructed()?.into_iter();
        if is_referral {
            return children.map(text).collect::<Option<_>>().map(Self::Referral);
        }
        let dn = text(children.next()?)?;
        let mut values = Vec::new();
        for attribute in children.next()?.expect_constructed()? {
            let [name, all] = <[_; 2]>::try_from(attribute.expect_constructed()?).ok()?;
            values.push((
                text(name)?,
                all.expect_constructed()?.into_iter().filter_map(text).collect(),
            ));
        }
        Some(Self::Entry(dn, values))
    }

    fn write(&self, out: &mut Vec<u8>) {
        _ = serde_json::to_writer(&mut *out, self);
        out.push(b'\n');
    }
}

/// Describes a result. The name of its code is cut from ldap3's text, which has no accessor for it.
pub(crate) fn status_text(code: u32, text: &str) -> String {
    let result = LdapResult {
        rc: code,
        matched: String::new(),
        text: String::new(),
        refs: Vec::new(),
        ctrls: Vec::new(),
    }
    .to_string();
    let name = result.split(['(', ')']).nth(1).unwrap_or("error");
    format!("{name} ({code}){}{text}", if text.is_empty() { "" } else { ": " })
}

/// Returns the cookie of the next page (RFC 2696), which is empty after the last page.
fn next_page(result: &LdapResult) -> Result<Vec<u8>, UpstreamErrorKind> {
    let Some(control) =
        result.ctrls.iter().map(|control| &control.1).find(|control| control.ctype == PAGING)
    else {
        return Ok(Vec::new());
    };
    let cookie = || {
        // The control's value is a sequence of an estimated size and the cookie.
        let (_, sequence) = *ber::elements(control.val.as_ref()?)?.first()?;
        let (_, cookie) = *ber::elements(sequence)?.get(1)?;
        Some(cookie.to_vec())
    };
    cookie().ok_or_else(|| UpstreamErrorKind::Protocol("a paging control".to_owned()))
}

impl LdapConnection {
    /// Runs a search, and then fetches the remaining values of each attribute that came in ranges.
    async fn search_whole(
        &self,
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
        &self,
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

    async fn search(
        &self,
        search: &LdapSearch,
        out: &mut Vec<u8>,
    ) -> Result<(), UpstreamErrorKind> {
        let scope = match search.scope.as_str() {
            "base" => Scope::Base,
            "one" => Scope::OneLevel,
            _ => Scope::Subtree,
        };
        let error_kind = |error| match (error, self.ber_error.get()) {
            (LdapError::FilterParsing, _) => {
                UpstreamErrorKind::Rejected("The filter is not valid".to_owned())
            }
            (_, Some(BerError::TooLarge)) => UpstreamErrorKind::TooLarge(self.max_answer),
            (_, Some(BerError::Malformed)) => UpstreamErrorKind::Rejected(
                "The reply is not valid LDAP, or an entry has too many values".to_owned(),
            ),
            (_, Some(BerError::Closing) | None) => UpstreamErrorKind::Closed,
        };
        let mut cookie = Vec::new();
        let mut size =
            if search.scope == "base" || search.size_limit > 0 { 0 } else { self.page_size };
        loop {
            let mut ldap = self.ldap.clone();
            // Otherwise nothing is found under a base that is an alias.
            let options = SearchOptions::new().deref(DerefAliases::Finding);
            ldap.with_search_options(options.sizelimit(search.size_limit));
            if size > 0 {
                ldap.with_controls(PagedResults { size, cookie });
            }
            let mut stream = ldap
                .streaming_search(&search.base, scope, &search.filter, &search.attributes)
                .await
                .map_err(error_kind)?;
            while let Some(entry) = stream.next().await.map_err(error_kind)? {
                LdapItem::read(entry.0)
                    .ok_or_else(|| UpstreamErrorKind::Protocol("an entry".to_owned()))?
                    .write(out);
                if out.len() > self.max_answer {
                    return Err(UpstreamErrorKind::TooLarge(self.max_answer));
                }
            }
            let result = stream.finish().await;
            cookie = next_page(&result)?;
            // A server may forbid paging, or pages of this size.
            if result.rc == ADMIN_LIMIT && out.is_empty() && size > 0 {
                size = 0;
                continue;
            }
            if result.rc != 0 || cookie.is_empty() || size == 0 {
                if !result.refs.is_empty() {
                    LdapItem::Referral(result.refs).write(out);
                }
                LdapItem::Done(result.rc, result.text).write(out);
                return Ok(());
            }
        }
    }
}

impl Connection for LdapConnection {
    fn call<'a>(&'a self, request: &'a Request, deadline: Instant) -> BoxFuture<'a, CallResult> {
        Box::pin(async move {
            let search = serde_json::from_slice(&request.bytes)
                .map_err(|error| UpstreamErrorKind::Rejected(error.to_string()))?;
            let mut out = Vec::new();
            match timeout_at(deadline, self.search_whole(&search, &mut out))
                .await
                .unwrap_or(Err(UpstreamErrorKind::TimedOut))
            {
                Ok(()) => Ok(Bytes::from(out).into()),
                Err(kind) => Err(UpstreamError { kind, partial_body: Bytes::from(out).into() }),
            }
        })
    }

    fn is_open(&self) -> bool {
        !self.tasks.is_finished()
    }
}

impl LdapConnector {
    pub(crate) fn new(config: &config::Ldap) -> Self {
        let bind = config
            .bind
            .as_ref()
            .map(|bind| (&bind.account, Sha256::digest(bind.password.expose()).to_vec()));
        Self {
            identity: format!("ldap {:?}", (bind, config.starttls, config.page_size)),
            config: config.clone(),
        }
    }

    /// Binds over a socket pair, so that the validator can stand between ldap3 and the server.
    async fn bind(
        &self,
        stream: Stream,
        max_answer: usize,
    ) -> Result<LdapConnection, UpstreamErrorKind> {
        let (ours, theirs) = UnixStream::pair()
            .and_then(|(ours, theirs)| Ok((ours, theirs.into_std()?)))
            .map_err(|error| UpstreamErrorKind::connect(&error))?;
        let opened = LdapConnAsync::with_settings(
            LdapConnSettings::new().set_std_stream(StdStream::Unix(theirs)),
            "ldapi:///",
        )
        .await;
        let (driver, mut ldap) =
            opened.map_err(|error| UpstreamErrorKind::Connect(error.to_string()))?;
        let ber_error = Arc::<OnceLock<_>>::default();
        let relay_error = Arc::clone(&ber_error);
        let tasks = AbortOnDropHandle::new(tokio::spawn(async move {
            _ = tokio::join!(
                driver.drive(),
                validate::relay(stream, ours, max_answer, &relay_error)
            )
        }));
        let (dn, password) = self
            .config
            .bind
            .as_ref()
            .map_or(("", ""), |bind| (bind.account.as_str(), bind.password.expose()));
        let result = ldap.simple_bind(dn, password).await.map_err(|_| {
            UpstreamErrorKind::ClosedAtSetup(
                "The server closed the connection, or does not speak LDAP".to_owned(),
            )
        })?;
        // A server that takes no anonymous bind may still take anonymous searches.
        if result.rc != 0 && self.config.bind.is_some() {
            return Err(UpstreamErrorKind::Rejected(format!(
                "Bind failed: {}",
                status_text(result.rc, &result.text)
            )));
        }
        Ok(LdapConnection {
            ldap,
            tasks,
            ber_error,
            page_size: self.config.page_size.try_into().unwrap_or(0),
            max_answer,
        })
    }
}

/// Requests StartTLS, and returns whether it was granted. It reads no byte past the response, so
/// that bytes sent before the TLS handshake cannot be mistaken for encrypted ones.
async fn start_tls(stream: &mut TcpStream) -> std::io::Result<bool> {
    stream.write_all(START_TLS).await?;
    let mut response = Vec::new();
    loop {
        match ber::lengths(&response) {
            Some(Some((header, length))) if response.len() >= header + length => {
                return Ok(result_code(&response) == Some(0));
            }
            Some(_) if response.len() < 4096 => response.push(stream.read_u8().await?),
            _ => return Ok(false),
        }
    }
}

/// Returns the result code of a response, which is the ENUMERATED that starts its operation.
fn result_code(response: &[u8]) -> Option<u8> {
    let (_, message) = *ber::elements(response)?.first()?;
    let (_, operation) = *ber::elements(message)?.get(1)?;
    match ber::elements(operation)?.first()? {
        (0x0a, [code]) => Some(*code),
        _ => None,
    }
}

impl Connector for LdapConnector {
    fn name(&self) -> &str {
        &self.identity
    }

    fn before_tls<'a>(
        &'a self,
        stream: &'a mut TcpStream,
    ) -> BoxFuture<'a, Result<(), UpstreamErrorKind>> {
        Box::pin(async move {
            if self.config.starttls {
                match start_tls(stream).await {
                    Ok(true) => Ok(()),
                    Ok(false) => Err(UpstreamErrorKind::Connect(START_TLS_REFUSED.to_owned())),
                    Err(_) => Err(UpstreamErrorKind::ClosedAtSetup(START_TLS_REFUSED.to_owned())),
                }
            } else {
                Ok(())
            }
        })
    }

    fn open<'a>(
        &'a self,
        stream: Stream,
        _: &'a Address,
        config: &'a PoolConfig,
        deadline: Instant,
    ) -> BoxFuture<'a, Result<Arc<dyn Connection>, UpstreamError>> {
        Box::pin(async move {
            let bound = timeout_at(deadline, self.bind(stream, config.max_answer)).await;
            let connection = bound.map_err(|_| UpstreamErrorKind::TimedOut)??;
            Ok(Arc::new(connection) as _)
        })
    }

    fn retryable_error(&self, reply: &[u8]) -> Option<String> {
        // A gateway that lacks one of its upstreams has still answered.
        if let LdapItem::Done(code @ (BUSY | UNAVAILABLE), text) = LdapItem::last(reply)?
            && relayed_faults(&text).is_none()
        {
            Some(status_text(code, &text))
        } else {
            None
        }
    }

    fn is_error_reply(&self, _: &Request, reply: &[u8]) -> bool {
        match LdapItem::last(reply) {
            Some(LdapItem::Done(code, text)) => {
                ![0, TIME_LIMIT, SIZE_LIMIT, REFERRAL, ADMIN_LIMIT].contains(&code)
                    && relayed_faults(&text).is_none()
            }
            _ => false,
        }
    }

    fn probe(&self) -> Request {
        LdapSearch::of_entry(&self.config, &self.config.base, &["1.1"]).request()
    }

    fn check_probe(&self, reply: &[u8]) -> Result<(), UpstreamErrorKind> {
        match LdapItem::last(reply) {
            Some(LdapItem::Done(0 | REFERRAL, _)) => Ok(()),
            Some(LdapItem::Done(code, text)) => {
                Err(UpstreamErrorKind::Rejected(status_text(code, &text)))
            }
            _ => Err(UpstreamErrorKind::Closed),
        }
    }
}
