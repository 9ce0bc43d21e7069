//! The CCSO (Ph) frontend.
//!
//! Each request is one line, and requests are answered in order. A query's reply must state its
//! faults first, so it is written only when every upstream has answered.

mod account;
mod answer;
mod client;
mod drop_in;
mod fields;
mod help;
mod options;
mod pipeline;
mod query;

use std::pin::pin;
use std::sync::Arc;

use account::AuthState;
use bytes::Bytes;
use client::Client;
use drop_in::ServerOptions;
use options::Options;
use pipeline::{Pipeline, can_run_ahead};

use super::lines::LineConn;
use super::response_cache::CacheKey;
use super::window_size::WindowSize;
use super::{CloseReason, ConnInfo, ListenerSnapshot};
use crate::ir::{Query, Relation, Via};
use crate::net::Stream;
use crate::wire::ccso::{Argument, Command, ReplyWriter};
use crate::wire::{Charset, LineEndings, VIA_NAME, parse_via};

/// The protocol state of one CCSO connection.
struct CcsoSession<'a> {
    client: Client<'a>,
    conn: &'a ConnInfo,
    options: Options,
    /// These are the options of the upstream that the listener presents itself as, if it does.
    server_options: ServerOptions,
    auth: AuthState,
    /// The Via chain for the next query, if another gateway has sent one.
    via: Via,
    /// The character set for replies to the current request.
    charset: Charset,
}

/// Serves a CCSO connection until it closes. If `rejection` is set, it only sends that error.
pub(crate) async fn serve(stream: Stream, conn: ConnInfo, rejection: Option<CloseReason>) {
    let mut lines = LineConn::new(stream, LineEndings::Lf);
    let mut session = CcsoSession {
        client: Client::Direct(&mut lines),
        conn: &conn,
        options: Options::default(),
        server_options: ServerOptions::default(),
        auth: AuthState::Anonymous,
        via: Via::new(),
        charset: Charset::Auto,
    };
    let reason = match rejection {
        Some(reason) => reason,
        None => conn.run_until_aborted(pin!(session.serve_requests())).await,
    };
    match reason {
        CloseReason::Closed => {}
        CloseReason::Quit => session.reply().status(200, "Bye!"),
        CloseReason::TooLong(_) => session.reply().status(599, &format!("{reason}.")),
        CloseReason::IdleTimeout | CloseReason::ReadTimeout => {
            session.reply().status(400, &format!("{reason}."))
        }
        CloseReason::Denied => session.reply().status(590, &format!("{reason}.")),
        CloseReason::Draining | CloseReason::TooManyConnections => {
            session.reply().status(475, &format!("{reason}; try later."))
        }
    }
    drop(session);
    lines.close(&conn).await;
}

impl CcsoSession<'_> {
    async fn serve_requests(&mut self) -> CloseReason {
        let mut window_size = WindowSize::ONE;
        while let Client::Direct(lines) = &mut self.client {
            let line = match lines.read_request_line(self.conn).await {
                Ok(line) => line,
                Err(reason) => return reason,
            };
            // A login has one connection at its server, and a Via chain is for one query.
            let is_independent = matches!(self.auth, AuthState::Anonymous) && self.via.is_empty();
            let result =
                if is_independent && lines.has_line_where(can_run_ahead) && can_run_ahead(&line) {
                    let pipeline = Pipeline {
                        lines,
                        conn: self.conn,
                        options: &mut self.options,
                        server_options: &self.server_options,
                        window_size: &mut window_size,
                    };
                    Box::pin(pipeline.run(line)).await
                } else {
                    self.serve_request(line).await
                };
            if let Err(reason) = result {
                return reason;
            }
        }
        CloseReason::Closed
    }

    fn reply(&mut self) -> ReplyWriter<'_> {
        ReplyWriter { out: self.client.output(), charset: self.charset }
    }

    async fn serve_request(&mut self, line: Bytes) -> Result<(), CloseReason> {
        let snapshot = self.conn.check_acl()?;
        let (text, charset) = self.options.decode(&line, snapshot.config.charset);
        self.charset = charset;
        if let Some(name) = &snapshot.config.present_as
            && let Some(relation) = &snapshot.config.relation
            && let Some(presented) = snapshot.router.presented(name, relation)
        {
            return Box::pin(self.serve_as_upstream(&snapshot, relation, presented, line.clone()))
                .await;
        }

        let vary = self.cache_vary();
        let cache_key = vary.as_ref().map(|vary| CacheKey {
            snapshot: &snapshot,
            client: self.conn.peer,
            vary,
            request: &line,
        });
        if let Some(hit) = cache_key.as_ref().and_then(CacheKey::lookup) {
            if self.check_rate(&snapshot) {
                self.client.output().extend_from_slice(hit.serve());
            }
            return Ok(());
        }

        let command = match Command::parse(&text) {
            Ok(Some(command)) => command,
            Ok(None) => return Ok(()),
            Err(error) => {
                self.conn.record_invalid_request();
                self.reply().status(599, &format!("Syntax error: {error}."));
                return Ok(());
            }
        };
        let Some(relation) = &snapshot.config.relation else {
            self.reply().status(475, "This listener has no relation.");
            return Ok(());
        };
        if self.options.echo {
            self.reply().status(-101, &text);
        }
        self.revalidate_login(&snapshot, &command.keyword);
        match &*command.keyword {
            keyword if account::COMMANDS.contains(&keyword) => {
                if self.client.is_line_unterminated() {
                    self.reply().status(599, "The line has no ending; nothing was done.");
                    return Ok(());
                }
                let raw_arguments = line.slice_ref(Command::after_keyword(&line));
                self.client.flush(self.conn).await?;
                let reply =
                    Box::pin(self.handle_account(&snapshot, relation, &command, raw_arguments))
                        .await;
                self.reply().upstream_reply(&reply);
            }
            "query" | "ph" => {
                self.handle_query(&snapshot, relation, &command.arguments, cache_key.as_ref())
                    .await?
            }
            "quit" | "exit" | "stop" => return Err(CloseReason::Quit),
            _ => self.handle_local(&snapshot, relation, &command),
        }
        Ok(())
    }

    /// Returns the session state that affects the reply to a query, for the response cache's key.
    /// Returns `None` in a state whose replies are not cached.
    fn cache_vary(&self) -> Option<[u8; 3]> {
        let Options { echo, verbose, external, no_log, .. } = self.options;
        let is_anonymous = matches!(self.auth, AuthState::Anonymous);
        if !is_anonymous || !self.via.is_empty() || echo || verbose {
            return None;
        }
        Some([self.charset as u8, external.into(), no_log.into()])
    }

    /// Charges a query to the rate limits. If it exceeds them, writes the error and returns false.
    fn check_rate(&mut self, snapshot: &ListenerSnapshot) -> bool {
        if let Err(error) = self.conn.check_rate(snapshot) {
            self.reply().status(400, &format!("{error}."));
            return false;
        }
        true
    }

    /// Answers the commands that need no upstream.
    fn handle_local(
        &mut self,
        snapshot: &ListenerSnapshot,
        relation: &Relation,
        command: &Command,
    ) {
        let mut reply = ReplyWriter { out: self.client.output(), charset: self.charset };
        let arguments = &command.arguments;
        match &*command.keyword {
            "fields" => fields::describe(&mut reply, relation, arguments, is_writable(snapshot)),
            "siteinfo" => write_siteinfo(&mut reply, snapshot, relation),
            "status" if snapshot.config.read_only => {
                reply.status(201, "Database ready, read-only.")
            }
            "status" => reply.status(200, "Database ready."),
            "set" => self.options.set(&mut reply, arguments),
            "help" => help::help(&mut reply, arguments),
            "id" => self.identify(arguments),
            keyword => self.reject_keyword(keyword),
        }
    }

    fn reject_keyword(&mut self, keyword: &str) {
        self.conn.record_invalid_request();
        self.reply().status(598, &format!("{keyword}:Command not recognized."));
    }

    /// Answers `id`, by which another gateway also sends the Via chain of its next query.
    fn identify(&mut self, arguments: &[Argument<'_>]) {
        if let [Argument { field: Some(name), value, .. }] = arguments
            && name == VIA_NAME
        {
            self.via = parse_via(value);
        } else {
            let id: Vec<&str> = arguments.iter().map(|argument| &*argument.value).collect();
            tracing::debug!(client = %self.conn.peer, ?id, "client identified itself");
        }
        self.reply().status(200, "Thanks.");
    }

    /// Executes a query and writes its reply, which is stored under `cache_key` if it is cacheable.
    async fn handle_query(
        &mut self,
        snapshot: &ListenerSnapshot,
        relation: &Arc<Relation>,
        arguments: &[Argument<'_>],
        cache_key: Option<&CacheKey<'_>>,
    ) -> Result<(), CloseReason> {
        let via = std::mem::take(&mut self.via);
        if !self.check_rate(snapshot) {
            return Ok(());
        }
        let (query, columns) = match query::translate(relation, arguments) {
            Ok(translated) => translated,
            Err(errors) => {
                self.conn.record_invalid_request();
                for error in &errors {
                    self.reply().status(-error.code(), &error.to_string());
                }
                self.reply().status(500, "Did not understand query.");
                return Ok(());
            }
        };
        let latin1 = self.charset == Charset::Latin1;
        let is_from_gateway = !via.is_empty();
        let query =
            Query { via, latin1, is_from_gateway, external: self.options.external, ..query };
        let (mut plan, mut query_log) = self.conn.plan(snapshot, query, self.options.no_log);
        if self.options.verbose {
            self.reply()
                .status(-100, &format!("Searching {} data repositories.", plan.sub_queries.len()));
        }
        // Earlier pipelined replies must not wait for this query's upstreams. The flush also leaves
        // the output buffer to this reply alone, so that it can be cached from there.
        self.client.flush(self.conn).await?;

        let login = match &self.auth {
            AuthState::LoggedIn(login) => Some(login),
            AuthState::Anonymous | AuthState::Challenged(_) => None,
        };
        let result = plan.execute(snapshot.config.max_records, login).await;
        query_log.record(&result);
        let log_fields = query_log.finish();
        let mut result = match result {
            Ok(result) => result,
            Err(error) => {
                self.reply().status(502, &format!("{error}."));
                return Ok(());
            }
        };

        answer::write_head(&mut self.reply(), &result.faults, result.records.len());
        if !result.records.is_empty() {
            for (index, record) in result.records.into_iter().enumerate() {
                answer::write_entry(
                    &mut self.reply(),
                    index + 1,
                    &record,
                    &columns,
                    is_from_gateway,
                );
                if self.client.should_flush() {
                    // The buffer will no longer hold the whole reply, so it must not be cached.
                    result.validators = None;
                    self.client.flush_if_large(self.conn).await?;
                }
            }
            self.reply().ok();
        }
        if let Some(cache_key) = cache_key
            && let Some(validators) = result.validators
        {
            cache_key.insert(self.client.output(), validators, log_fields);
        }
        Ok(())
    }
}

/// Returns whether clients of this listener can log in and write.
fn is_writable(snapshot: &ListenerSnapshot) -> bool {
    !snapshot.config.read_only && snapshot.router.has_accounts()
}

/// Answers `siteinfo`. A configured item replaces the built-in one of the same name.
fn write_siteinfo(reply: &mut ReplyWriter<'_>, snapshot: &ListenerSnapshot, relation: &Relation) {
    let mut items = vec![("version", concat!("nomengate ", env!("CARGO_PKG_VERSION")))];
    if relation.find("email").is_some() {
        items.extend([("mailfield", "email"), ("mailbox", "email")]);
    }
    if is_writable(snapshot) {
        items.push(("authenticate", "128:256"));
    }
    let configured = &snapshot.config.siteinfo;
    items.retain(|(name, _)| configured.iter().all(|(configured_name, _)| configured_name != name));
    items.extend(configured.iter().map(|(name, value)| (name.as_str(), value.as_str())));
    for (index, (name, value)) in items.iter().enumerate() {
        reply.status(-200, &format!("{}:{name}:{value}", index + 1));
    }
    reply.ok();
}
