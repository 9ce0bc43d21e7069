//! A client's login and writes, over a dedicated connection to the primary server.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::dialect::Ccso;
use super::{relay, write};
use crate::backend::interface::{AuthSession, Relayed};
use crate::backend::remote::{RemoteBackend, Response};
use crate::ir::{Answer, LoginStep, Predicate, Query, Write, WriteReply};
use crate::upstream::{Cluster, PinnedConnection, Request, UpstreamError};
use crate::wire::ccso::{coded_lines, quote_value};

const OUTCOME_UNKNOWN: &str = "The outcome is unknown; look before you try again";

/// This session relays one client's commands. The server keeps the login with the connection.
struct CcsoSession {
    backend: Arc<RemoteBackend<Ccso>>,
    pinned: PinnedConnection,
}

pub(crate) fn open_session(
    backend: Arc<RemoteBackend<Ccso>>,
    pinned: PinnedConnection,
) -> Box<dyn AuthSession> {
    Box::new(CcsoSession { backend, pinned })
}

/// This guard invalidates the cache and the pooled connections when a write ends, even if its
/// caller has gone by then.
struct Invalidation<'a>(&'a Cluster);

impl Drop for Invalidation<'_> {
    fn drop(&mut self) {
        // In the other order, an old process could answer a request of the new generation.
        self.0.retire_processes();
        self.0.generation.advance();
    }
}

impl CcsoSession {
    fn deadline(&self) -> Instant {
        Instant::now() + self.backend.config.write_timeout
    }

    async fn call(&self, line: &[u8]) -> Result<WriteReply, UpstreamError> {
        let reply =
            self.pinned.call(&Request::new([line, b"\r\n"].concat()), self.deadline()).await?.tail;
        Ok(WriteReply(
            coded_lines(&reply).map(|(code, text)| (code, reply.slice_ref(text))).collect(),
        ))
    }

    /// Tells the client that the connection failed, and what that means for its command.
    fn error_reply(&self, code: i32, error: &UpstreamError, consequence: &str) -> WriteReply {
        let fault = error.to_fault(&self.backend.mapping.upstream_id);
        WriteReply::new(code, &format!("{consequence}: {fault}"))
    }

    async fn send_write(&self, write: &Write) -> Result<WriteReply, WriteReply> {
        let ctx = self.backend.ctx(Some(&self.pinned), self.deadline());
        let unchanged = |fault| WriteReply::new(475, &format!("Nothing was changed: {fault}"));
        let schema = self.backend.schema(&ctx).await.map_err(unchanged)?;
        let line = write::line(&schema.dialect, ctx.mapping, write)?;
        for option in write::options(write) {
            let reply = self
                .call(option.as_bytes())
                .await
                .map_err(|error| self.error_reply(475, &error, "Nothing was changed"))?;
            // A safeguard that the server does not have must stop the write.
            if reply.0.iter().any(|(code, _)| code.abs() >= 300) && !option.ends_with("=off") {
                return Err(reply);
            }
        }
        let _invalidation = Invalidation(ctx.cluster);
        let reply = self
            .call(&line)
            .await
            .map_err(|error| self.error_reply(400, &error, OUTCOME_UNKNOWN))?;
        Ok(write::unmap_fields(&schema.dialect, ctx.mapping, reply))
    }
}

impl AuthSession for CcsoSession {
    fn is_open(&self) -> bool {
        self.pinned.is_open()
    }

    fn login<'a>(&'a self, step: &'a LoginStep) -> BoxFuture<'a, WriteReply> {
        Box::pin(async move {
            let secret = |keyword: &str, text: &Bytes| [keyword.as_bytes(), text].concat();
            let line = match step {
                LoginStep::Begin { account, method } => {
                    let keyword =
                        method.map_or("login".to_owned(), |method| format!("xlogin {method}"));
                    let mut line = Vec::new();
                    self.backend
                        .config
                        .charset
                        .encode(&format!("{keyword} {}", quote_value(account, false)), &mut line);
                    line
                }
                LoginStep::ChallengeResponse(text) => secret("answer ", text),
                LoginStep::Password(text) => secret("clear ", text),
            };
            self.call(&line)
                .await
                .unwrap_or_else(|error| self.error_reply(475, &error, "Login failed"))
        })
    }

    fn write<'a>(&'a self, write: &'a Write) -> BoxFuture<'a, WriteReply> {
        Box::pin(
            async move { self.send_write(write).await.unwrap_or_else(|error_reply| error_reply) },
        )
    }

    fn relay_option(&self, line: Vec<u8>) -> BoxFuture<'_, Result<Bytes, WriteReply>> {
        Box::pin(async move {
            match self.pinned.call(&Request::new(line), self.deadline()).await {
                Ok(reply) => Ok(reply.tail),
                Err(error) => Err(self.error_reply(475, &error, "Nothing was changed")),
            }
        })
    }

    fn relay_write(&self, line: Vec<u8>) -> BoxFuture<'_, Result<Bytes, WriteReply>> {
        Box::pin(async move {
            let _invalidation = Invalidation(&self.backend.cluster);
            match self.pinned.call(&Request::new(line), self.deadline()).await {
                Ok(reply) => Ok(reply.tail),
                Err(error) => Err(self.error_reply(400, &error, OUTCOME_UNKNOWN)),
            }
        })
    }

    fn relay_search(&self, line: Vec<u8>, deadline: Instant) -> BoxFuture<'_, Relayed> {
        Box::pin(async move {
            let upstream_id = &self.backend.mapping.upstream_id;
            let result = self.pinned.call(&Request::new(line), deadline).await;
            relay::read_response(Response::new(result, upstream_id), upstream_id)
        })
    }

    fn search<'a>(
        &'a self,
        query: &'a Query,
        predicate: &'a Predicate,
        deadline: Instant,
    ) -> BoxFuture<'a, Answer> {
        Box::pin(self.backend.execute(
            self.backend.ctx(Some(&self.pinned), deadline),
            query,
            predicate,
        ))
    }
}
