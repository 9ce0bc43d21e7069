//! A client's login and writes, over a connection of its own to the primary server.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::{Ccso, write};
use crate::backend::Account;
use crate::backend::remote::RemoteBackend;
use crate::ir::{Answer, LoginStep, Predicate, Query, Verdict, Write};
use crate::upstream::{Epoch, Failure, Pinned, Request};
use crate::wire::ccso::{coded_lines, quoted};

struct CcsoAccount {
    backend: Arc<RemoteBackend<Ccso>>,
    pinned: Pinned,
}

pub(crate) fn open(backend: Arc<RemoteBackend<Ccso>>, pinned: Pinned) -> Box<dyn Account> {
    Box::new(CcsoAccount { backend, pinned })
}

/// Invalidates the cache when a write ends, even if its caller has gone by then.
struct Invalidation<'a>(&'a Epoch);

impl Drop for Invalidation<'_> {
    fn drop(&mut self) {
        self.0.advance();
    }
}

impl CcsoAccount {
    fn deadline(&self) -> Instant {
        Instant::now() + self.backend.settings.write_timeout
    }

    async fn call(&self, line: &[u8]) -> Result<Verdict, Failure> {
        let reply =
            self.pinned.call(&Request::new([line, b"\r\n"].concat()), self.deadline()).await?.rest;
        Ok(Verdict(coded_lines(&reply).map(|(code, text)| (code, reply.slice_ref(text))).collect()))
    }

    fn lost(&self, code: i32, failure: &Failure, consequence: &str) -> Verdict {
        let fault = failure.to_fault(&self.backend.peer(None, Instant::now()).binding.origin);
        Verdict::new(code, &format!("{consequence}: {fault}"))
    }

    async fn send_write(&self, write: &Write) -> Result<Verdict, Verdict> {
        let peer = self.backend.peer(Some(&self.pinned), self.deadline());
        let unchanged = |fault| Verdict::new(475, &format!("Nothing was changed: {fault}"));
        let learnt = self.backend.learnt(peer).await.map_err(unchanged)?;
        let line = write::line(&learnt.dialect, peer.binding, write)?;
        for option in write::options(write) {
            let verdict = self
                .call(option.as_bytes())
                .await
                .map_err(|f| self.lost(475, &f, "Nothing was changed"))?;
            // A safeguard that the server does not have must stop the write.
            if verdict.0.iter().any(|(code, _)| code.abs() >= 300) && !option.ends_with("=off") {
                return Err(verdict);
            }
        }
        let _invalidation = Invalidation(&peer.cluster.epoch);
        let unknown = "The outcome is unknown; look before you try again";
        let verdict =
            self.call(&line).await.map_err(|failure| self.lost(400, &failure, unknown))?;
        Ok(write::in_our_names(&learnt.dialect, peer.binding, verdict))
    }
}

impl Account for CcsoAccount {
    fn is_open(&self) -> bool {
        self.pinned.is_open()
    }

    fn login<'a>(&'a self, step: &'a LoginStep) -> BoxFuture<'a, Verdict> {
        Box::pin(async move {
            let secret = |keyword: &str, text: &Bytes| [keyword.as_bytes(), text].concat();
            let line = match step {
                LoginStep::Begin { account, method } => {
                    let keyword =
                        method.map_or("login".to_owned(), |method| format!("xlogin {method}"));
                    let mut line = Vec::new();
                    self.backend
                        .settings
                        .charset
                        .encode(&format!("{keyword} {}", quoted(account, false)), &mut line);
                    line
                }
                LoginStep::Answer(text) => secret("answer ", text),
                LoginStep::Password(text) => secret("clear ", text),
            };
            self.call(&line)
                .await
                .unwrap_or_else(|failure| self.lost(475, &failure, "Login failed"))
        })
    }

    fn write<'a>(&'a self, write: &'a Write) -> BoxFuture<'a, Verdict> {
        Box::pin(async move { self.send_write(write).await.unwrap_or_else(|refusal| refusal) })
    }

    fn search<'a>(
        &'a self,
        query: &'a Query,
        predicate: &'a Predicate,
        deadline: Instant,
    ) -> BoxFuture<'a, Answer> {
        Box::pin(self.backend.answer(
            self.backend.peer(Some(&self.pinned), deadline),
            query,
            predicate,
        ))
    }
}
