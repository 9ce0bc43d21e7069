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

use super::guard::{self, Refusal};
use crate::config::{self, Address, Pooling};
use crate::net::Stream;
use crate::upstream::{Cause, Driver, Failure, Link, Outcome, Request};
use crate::wire::lines;

/// The extended request of RFC 4511 §4.14.1.
const START_TLS: &[u8] = b"\x30\x1d\x02\x01\x01\x77\x18\x80\x161.3.6.1.4.1.1466.20037";
const PAGING: &str = "1.2.840.113556.1.4.319";
const BUSY: u32 = 51;
const UNAVAILABLE: u32 = 52;

#[derive(Serialize, Deserialize)]
pub(crate) struct Search {
    pub base: String,
    pub scope: String,
    pub filter: String,
    pub attributes: Vec<String>,
    /// Keeps what one identity may see from being cached for another.
    pub bound_as: String,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Found {
    /// Its DN, and each attribute with its values. Values that are not text are left out.
    Entry(String, Vec<(String, Vec<String>)>),
    /// URLs of the same data.
    Referral(Vec<String>),
    Done(u32, String),
}

pub(crate) struct Connector {
    settings: config::Ldap,
    identity: String,
}

struct Connection {
    ldap: ldap3::Ldap,
    tasks: AbortOnDropHandle<()>,
    refusal: Arc<OnceLock<Refusal>>,
    page_size: i32,
    max_answer: usize,
}

impl Search {
    pub(crate) fn request(&self) -> Request {
        Request::new(serde_json::to_vec(self).unwrap_or_default())
    }
}

impl Found {
    pub(crate) fn all(reply: &[u8]) -> impl Iterator<Item = Self> {
        lines(reply).filter_map(|line| serde_json::from_slice(line).ok())
    }

    fn last(reply: &[u8]) -> Option<Self> {
        serde_json::from_slice(reply.trim_ascii_end().rsplit(|byte| *byte == b'\n').next()?).ok()
    }

    pub(super) fn read(tag: StructureTag) -> Option<Self> {
        let text = |tag: StructureTag| String::from_utf8(tag.expect_primitive()?).ok();
        let (is_referral, mut parts) = (tag.id == 19, tag.expect_constructed()?.into_iter());
        if is_referral {
            return parts.map(text).collect::<Option<_>>().map(Self::Referral);
        }
        let (dn, mut values) = (text(parts.next()?)?, Vec::new());
        for attribute in parts.next()?.expect_constructed()? {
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

/// ldap3 knows the name of each code.
pub(crate) fn wording(code: u32, text: &str) -> String {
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

fn next_page(result: &LdapResult) -> Result<Vec<u8>, Cause> {
    let Some(control) = result.ctrls.iter().map(|own| &own.1).find(|own| own.ctype == PAGING)
    else {
        return Ok(Vec::new());
    };
    let cookie = || {
        Some(
            guard::elements(guard::elements(control.val.as_ref()?)?.first()?.1)?.get(1)?.1.to_vec(),
        )
    };
    cookie().ok_or_else(|| Cause::Garbled("a paging control".to_owned()))
}

impl Connection {
    async fn search(&self, search: &Search, out: &mut Vec<u8>) -> Result<(), Cause> {
        let scope = [("base", Scope::Base), ("one", Scope::OneLevel)]
            .into_iter()
            .find(|(name, _)| *name == search.scope)
            .map_or(Scope::Subtree, |(_, scope)| scope);
        let lost = |error| match (error, self.refusal.get()) {
            (LdapError::FilterParsing, _) => Cause::Refused("The filter is not valid".to_owned()),
            (_, Some(Refusal::TooLarge)) => Cause::TooLarge(self.max_answer),
            (_, Some(Refusal::Malformed)) => Cause::Refused(
                "The reply is not valid LDAP, or an entry has too many values".to_owned(),
            ),
            (_, Some(Refusal::Closing) | None) => Cause::Closed,
        };
        let (mut cookie, mut size) =
            (Vec::new(), if search.scope == "base" { 0 } else { self.page_size });
        loop {
            let mut ldap = self.ldap.clone();
            // Otherwise nothing is found under a base that is an alias.
            ldap.with_search_options(SearchOptions::new().deref(DerefAliases::Finding));
            if size > 0 {
                ldap.with_controls(PagedResults { size, cookie });
            }
            let mut stream = ldap
                .streaming_search(&search.base, scope, &search.filter, &search.attributes)
                .await
                .map_err(lost)?;
            while let Some(entry) = stream.next().await.map_err(lost)? {
                Found::read(entry.0)
                    .ok_or_else(|| Cause::Garbled("an entry".to_owned()))?
                    .write(out);
                if out.len() > self.max_answer {
                    return Err(Cause::TooLarge(self.max_answer));
                }
            }
            let result = stream.finish().await;
            cookie = next_page(&result)?;
            // A server may forbid paging, or pages of this size.
            if result.rc == 11 && out.is_empty() && std::mem::take(&mut size) > 0 {
                continue;
            }
            if result.rc != 0 || cookie.is_empty() || size == 0 {
                (!result.refs.is_empty()).then(|| Found::Referral(result.refs).write(out));
                Found::Done(result.rc, result.text).write(out);
                return Ok(());
            }
        }
    }
}

impl Link for Connection {
    fn call<'a>(&'a self, request: &'a Request, deadline: Instant) -> BoxFuture<'a, Outcome> {
        Box::pin(async move {
            let (search, mut out) = (
                serde_json::from_slice(&request.bytes)
                    .map_err(|error| Cause::Refused(error.to_string()))?,
                Vec::new(),
            );
            match timeout_at(deadline, self.search(&search, &mut out))
                .await
                .unwrap_or(Err(Cause::TimedOut))
            {
                Ok(()) => Ok(Bytes::from(out).into()),
                Err(cause) => Err(Failure { cause, received: Bytes::from(out).into() }),
            }
        })
    }

    fn is_open(&self) -> bool {
        !self.tasks.is_finished()
    }
}

impl Connector {
    pub(crate) fn new(settings: &config::Ldap) -> Self {
        let bind = settings
            .bind
            .as_ref()
            .map(|own| (&own.account, Sha256::digest(own.password.expose()).to_vec()));
        Self {
            identity: format!("ldap {:?}", (bind, settings.starttls, settings.page_size)),
            settings: settings.clone(),
        }
    }

    async fn bind(&self, stream: Stream, max_answer: usize) -> Result<Connection, Cause> {
        let (ours, theirs) = UnixStream::pair()
            .and_then(|(ours, theirs)| Ok((ours, theirs.into_std()?)))
            .map_err(|error| Cause::connect(&error))?;
        let opened = LdapConnAsync::with_settings(
            LdapConnSettings::new().set_std_stream(StdStream::Unix(theirs)),
            "ldapi:///",
        )
        .await;
        let (driver, mut ldap) = opened.map_err(|error| Cause::Connect(error.to_string()))?;
        let refusal = Arc::<OnceLock<_>>::default();
        let said = Arc::clone(&refusal);
        let tasks = AbortOnDropHandle::new(tokio::spawn(async move {
            _ = tokio::join!(driver.drive(), guard::relay(stream, ours, max_answer, &said))
        }));
        let (dn, password) = self
            .settings
            .bind
            .as_ref()
            .map_or(("", ""), |own| (own.account.as_str(), own.password.expose()));
        let result = ldap.simple_bind(dn, password).await.map_err(|_| {
            Cause::Connect("The server closed the connection, or does not speak LDAP".to_owned())
        })?;
        // A server that takes no anonymous bind may still take anonymous searches.
        if result.rc != 0 && self.settings.bind.is_some() {
            return Err(Cause::Refused(format!(
                "Bind failed: {}",
                wording(result.rc, &result.text)
            )));
        }
        Ok(Connection {
            ldap,
            tasks,
            refusal,
            page_size: self.settings.page_size.try_into().unwrap_or(0),
            max_answer,
        })
    }
}

/// Reads no byte past the response, so that none can be taken for protected by TLS.
async fn start_tls(stream: &mut TcpStream) -> Option<()> {
    stream.write_all(START_TLS).await.ok()?;
    let mut response = Vec::new();
    while guard::lengths(&response)?.is_none_or(|(header, length)| response.len() < header + length)
    {
        response.push(stream.read_u8().await.ok().filter(|_| response.len() < 4096)?);
    }
    let (_, operation) = *guard::elements(guard::elements(&response)?.first()?.1)?.get(1)?;
    (guard::elements(operation)?.first()? == &(0x0a, &[0][..])).then_some(())
}

impl Driver for Connector {
    fn name(&self) -> &str {
        &self.identity
    }

    fn before_tls<'a>(&'a self, stream: &'a mut TcpStream) -> BoxFuture<'a, Result<(), Cause>> {
        Box::pin(async move {
            if self.settings.starttls {
                start_tls(stream)
                    .await
                    .ok_or_else(|| Cause::Connect("StartTLS was refused".to_owned()))
            } else {
                Ok(())
            }
        })
    }

    fn open<'a>(
        &'a self,
        stream: Stream,
        _: &'a Address,
        limits: &'a Pooling,
        deadline: Instant,
    ) -> BoxFuture<'a, Result<Arc<dyn Link>, Failure>> {
        Box::pin(async move {
            Ok(Arc::new(
                timeout_at(deadline, self.bind(stream, limits.max_answer))
                    .await
                    .map_err(|_| Cause::TimedOut)??,
            ) as _)
        })
    }

    fn busy(&self, reply: &[u8]) -> Option<String> {
        if let Found::Done(code @ (BUSY | UNAVAILABLE), text) = Found::last(reply)? {
            Some(wording(code, &text))
        } else {
            None
        }
    }

    fn probe(&self) -> Request {
        super::read_entry(&self.settings, &self.settings.base, "(objectClass=*)", "1.1")
    }

    fn judge_probe(&self, reply: &[u8]) -> Result<(), Cause> {
        match Found::last(reply) {
            Some(Found::Done(0 | 10, _)) => Ok(()),
            Some(Found::Done(code, text)) => Err(Cause::Refused(wording(code, &text))),
            _ => Err(Cause::Closed),
        }
    }
}
