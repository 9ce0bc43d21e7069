//! How the upstream layer opens and checks LDAP connections.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use sha2::{Digest, Sha256};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

use super::connection::LdapConnection;
use super::search::{
    ADMIN_LIMIT, BUSY, LdapItem, LdapSearch, REFERRAL, SIZE_LIMIT, TIME_LIMIT, UNAVAILABLE,
    status_text,
};
use crate::config::{self, Address, PoolConfig};
use crate::net::Stream;
use crate::upstream::{Connection, Connector, Request, UpstreamError, UpstreamErrorKind};
use crate::wire::ldap::{ber, relayed_faults};

/// This is the StartTLS request of RFC 4511 §4.14.1.
const START_TLS: &[u8] = b"\x30\x1d\x02\x01\x01\x77\x18\x80\x161.3.6.1.4.1.1466.20037";
const START_TLS_REFUSED: &str = "StartTLS was refused";

/// This connector opens LDAP connections and checks their health.
pub(crate) struct LdapConnector {
    config: config::Ldap,
    identity: String,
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
            let bound =
                timeout_at(deadline, LdapConnection::bind(stream, &self.config, config.max_answer))
                    .await;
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
