//! One LDAP session: reads requests, starts their operations, and sends the responses.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::future::poll_fn;
use std::sync::Arc;

use futures_util::FutureExt;
use rasn_ldap::{
    BindRequest, CompareRequest, Control, ExtendedRequest, LdapMessage, ProtocolOp, ResultCode,
    SearchRequest,
};
use tokio::task::{AbortHandle, JoinError, JoinSet};
use tokio::time::Instant;

use super::response::{PagedSearches, Response};
use super::{bind, search};
use crate::config::LdapAccount;
use crate::frontend::lines::LineConn;
use crate::frontend::{CloseReason, ConnInfo, ListenerSnapshot};
use crate::sync::{DeadlineTimer, PollOnWake};
use crate::wire::ldap::{
    MAX_REQUEST_BYTES, Operation, PAGED_RESULTS_OID, PagedResults, ReadError, START_TLS_OID,
    Status, WHO_AM_I_OID, read_request, write_extended, write_notice, write_result,
};

/// Further requests wait until one of this many operations has been answered.
const MAX_OPERATIONS: usize = 16;
/// This control asks that referral objects be treated as entries. There are none, so it is met.
const MANAGE_DSA_IT_OID: &str = "2.16.840.1.113730.3.4.2";
/// This extended operation changes a password (RFC 3062).
const PASSWORD_MODIFY_OID: &str = "1.3.6.1.4.1.4203.1.11.1";

/// Why a session stops reading requests.
pub(super) enum SessionEnd {
    Closed(CloseReason),
    /// The response to StartTLS is in the output buffer, and the handshake is next.
    StartTls,
}

impl From<CloseReason> for SessionEnd {
    fn from(reason: CloseReason) -> Self {
        Self::Closed(reason)
    }
}

pub(super) struct Session<'a> {
    lines: &'a mut LineConn,
    conn: &'a ConnInfo,
    is_tls: bool,
    /// The account that the client has bound as, as it was configured then.
    account: Option<LdapAccount>,
    /// A request that waits for earlier operations to end.
    waiting: Option<Box<LdapMessage>>,
    tasks: JoinSet<Response>,
    /// The message id and the kind of each task that has not been abandoned.
    running: Vec<(u32, Operation, AbortHandle)>,
    sending: VecDeque<Response>,
    paged_searches: PagedSearches,
    /// When the request that has begun to arrive must be whole.
    read_deadline: Option<Instant>,
    timer: DeadlineTimer,
    drain_signal: PollOnWake,
}

impl<'a> Session<'a> {
    pub(super) fn new(lines: &'a mut LineConn, conn: &'a ConnInfo, is_tls: bool) -> Self {
        Self {
            lines,
            conn,
            is_tls,
            account: None,
            waiting: None,
            tasks: JoinSet::new(),
            running: Vec::new(),
            sending: VecDeque::new(),
            paged_searches: PagedSearches::default(),
            read_deadline: None,
            timer: DeadlineTimer::default(),
            drain_signal: conn.drain_signal(),
        }
    }

    pub(super) async fn run(mut self) -> Result<Infallible, SessionEnd> {
        loop {
            while let Some(request) = self.next_request()? {
                self.dispatch(request).await?;
                self.lines.flush_if_large(self.conn).await?;
            }
            while let Some(finished) = self.tasks.try_join_next_with_id() {
                self.on_finished(finished);
            }
            if let Some(mut response) = self.sending.pop_front() {
                if response.write_part(self.lines) {
                    response.finish(&mut self.lines.output, &mut self.paged_searches);
                } else {
                    self.sending.push_back(response);
                    self.lines.flush_if_large(self.conn).await?;
                    // The client may have abandoned the search.
                    if self.wants_input() {
                        self.lines.fill().now_or_never().transpose()?;
                    }
                }
                self.lines.flush_if_large(self.conn).await?;
            } else if self.waiting.is_none() || !self.running.is_empty() {
                self.lines.flush(self.conn).await?;
                self.wait().await?;
            }
        }
    }

    fn operation_count(&self) -> usize {
        self.running.len() + self.sending.len()
    }

    fn wants_input(&self) -> bool {
        self.waiting.is_none() && !self.lines.at_eof
    }

    /// Waits for input or for the end of an operation.
    async fn wait(&mut self) -> Result<(), CloseReason> {
        let is_idle = self.running.is_empty() && self.lines.input.is_empty();
        if self.lines.at_eof && self.running.is_empty() {
            return Err(CloseReason::Closed);
        }
        let wants_input = self.wants_input();
        let time_limit = if is_idle {
            Some((Instant::now() + self.conn.idle_timeout(), CloseReason::IdleTimeout))
        } else if wants_input && !self.lines.input.is_empty() {
            let deadline =
                self.read_deadline.get_or_insert_with(|| Instant::now() + self.conn.read_timeout());
            Some((*deadline, CloseReason::ReadTimeout))
        } else {
            None
        };
        let timed_out = poll_fn(|cx| match time_limit {
            Some((deadline, reason)) => self.timer.poll(cx, deadline).map(|()| reason),
            None => std::task::Poll::Pending,
        });
        tokio::select! {
            biased;
            Some(finished) = self.tasks.join_next_with_id() => self.on_finished(finished),
            result = self.lines.fill(), if wants_input => result?,
            reason = timed_out => return Err(reason),
            () = &mut self.drain_signal, if is_idle => return Err(CloseReason::Draining),
        }
        Ok(())
    }

    fn on_finished(&mut self, finished: Result<(tokio::task::Id, Response), JoinError>) {
        let task_id = finished.as_ref().map_or_else(JoinError::id, |(task_id, _)| *task_id);
        let Some(index) = self.running.iter().position(|(.., task)| task.id() == task_id) else {
            return;
        };
        let (id, operation, _) = self.running.swap_remove(index);
        match finished {
            Ok((_, response)) => self.sending.push_back(response),
            Err(_) => {
                self.respond(id, operation, &Status::new(ResultCode::Other, "Internal error"))
            }
        }
    }

    /// Returns the next request that has arrived, unless it has to wait for earlier operations.
    fn next_request(&mut self) -> Result<Option<LdapMessage>, CloseReason> {
        self.lines.sniff(self.conn)?;
        let request = match self.waiting.take() {
            Some(request) => *request,
            None => match self.read_request()? {
                Some(request) => request,
                None => return Ok(None),
            },
        };
        self.read_deadline = None;
        let max_earlier = match &request.protocol_op {
            // §4.2.1 and §4.14.1: these change the session, so all that came before must have ended.
            ProtocolOp::BindRequest(_) => 0,
            ProtocolOp::ExtendedReq(extended)
                if *extended.request_name == *START_TLS_OID.as_bytes() =>
            {
                0
            }
            ProtocolOp::SearchRequest(_) | ProtocolOp::CompareRequest(_) => MAX_OPERATIONS - 1,
            _ => MAX_OPERATIONS,
        };
        if self.operation_count() > max_earlier {
            self.waiting = Some(Box::new(request));
            return Ok(None);
        }
        Ok(Some(request))
    }

    /// Takes a request from the input. Any search before it that cannot be decoded is refused.
    fn read_request(&mut self) -> Result<Option<LdapMessage>, CloseReason> {
        loop {
            match read_request(&mut self.lines.input) {
                Ok(request) => return Ok(request),
                Err(ReadError::TooLong) => return Err(CloseReason::TooLong(MAX_REQUEST_BYTES)),
                Err(ReadError::Malformed) => {
                    let message =
                        "The request is not valid LDAP, or its filter is nested too deeply";
                    return Err(self.protocol_error(message));
                }
                Err(ReadError::UndecodableSearch(id)) => {
                    self.conn.record_invalid_request();
                    self.read_deadline = None;
                    let status = Status::new(ResultCode::ProtocolError, "Unknown scope or filter");
                    self.respond(id, Operation::Search, &status);
                }
            }
        }
    }

    /// Tells the client what it did wrong, and returns the reason with which to close.
    fn protocol_error(&mut self, message: &str) -> CloseReason {
        self.conn.record_invalid_request();
        write_notice(&mut self.lines.output, &Status::new(ResultCode::ProtocolError, message));
        CloseReason::Quit
    }

    fn respond(&mut self, id: u32, operation: Operation, status: &Status) {
        write_result(&mut self.lines.output, id, operation, status, None);
    }

    async fn dispatch(&mut self, request: LdapMessage) -> Result<(), SessionEnd> {
        let LdapMessage { message_id: id, protocol_op, controls, .. } = request;
        let Some(operation) = Operation::of(&protocol_op) else {
            match protocol_op {
                ProtocolOp::UnbindRequest(_) => return Err(CloseReason::Quit.into()),
                ProtocolOp::AbandonRequest(request) => self.abandon(request.0),
                _ => return Err(self.protocol_error("That message is not a request").into()),
            }
            return Ok(());
        };
        let snapshot = self.conn.check_acl()?;
        // §4.2.1: even a bind that fails ends the earlier one. So does a reload that changes the account.
        let accounts = &snapshot.config.ldap.accounts;
        let is_revoked = self.account.as_ref().is_some_and(|account| !accounts.contains(account));
        if operation == Operation::Bind || is_revoked {
            self.account = None;
        }
        let controls = controls.unwrap_or_default();
        if let Err(status) = check_controls(operation, &controls) {
            self.respond(id, operation, &status);
            return Ok(());
        }
        let result = match protocol_op {
            ProtocolOp::BindRequest(request) => self.serve_bind(id, &snapshot, &request).await,
            ProtocolOp::SearchRequest(request) => {
                self.start_search(id, snapshot, request, &controls)
            }
            ProtocolOp::CompareRequest(request) => self.start_compare(id, snapshot, request),
            ProtocolOp::ExtendedReq(request) => {
                return self.serve_extended(id, &snapshot, &request);
            }
            _ => Err(Status::new(ResultCode::UnwillingToPerform, "This directory is read-only")),
        };
        if let Err(status) = result {
            self.respond(id, operation, &status);
        }
        Ok(())
    }

    /// §4.11: an abandoned operation gets no response.
    fn abandon(&mut self, id: u32) {
        for (.., task) in self.running.extract_if(.., |(running_id, ..)| *running_id == id) {
            task.abort();
        }
        self.sending.retain(|response| response.id != id);
    }

    /// Charges an operation to the rate limits, and returns what its task needs.
    fn admit_operation(
        &self,
        id: u32,
        snapshot: Arc<ListenerSnapshot>,
    ) -> Result<search::OperationCtx, Status> {
        self.conn
            .check_rate(&snapshot)
            .map_err(|error| Status::new(ResultCode::Busy, error.to_string()))?;
        let refusal = self.access_error(&snapshot);
        Ok(search::OperationCtx { id, conn: self.conn.clone(), snapshot, refusal })
    }

    /// Returns why the client may not read anything under the base, if it may not.
    fn access_error(&self, snapshot: &ListenerSnapshot) -> Option<Status> {
        let config = &snapshot.config.ldap;
        if config.requires_tls && !self.is_tls {
            Some(Status::new(ResultCode::ConfidentialityRequired, "Use StartTLS first"))
        } else if config.requires_bind && self.account.is_none() {
            Some(Status::new(ResultCode::InsufficientAccessRights, "Bind with an account first"))
        } else {
            None
        }
    }

    async fn serve_bind(
        &mut self,
        id: u32,
        snapshot: &ListenerSnapshot,
        request: &BindRequest,
    ) -> Result<(), Status> {
        self.paged_searches = PagedSearches::default();
        self.account = Box::pin(bind::bind(self.conn, snapshot, request, self.is_tls)).await?;
        self.respond(id, Operation::Bind, &Status::SUCCESS);
        Ok(())
    }

    fn start_compare(
        &mut self,
        id: u32,
        snapshot: Arc<ListenerSnapshot>,
        request: CompareRequest,
    ) -> Result<(), Status> {
        let context = self.admit_operation(id, snapshot)?;
        let task = self.tasks.spawn(context.compare(request));
        self.running.push((id, Operation::Compare, task));
        Ok(())
    }

    fn start_search(
        &mut self,
        id: u32,
        snapshot: Arc<ListenerSnapshot>,
        request: SearchRequest,
        controls: &[Control],
    ) -> Result<(), Status> {
        let control =
            controls.iter().find(|control| *control.control_type == *PAGED_RESULTS_OID.as_bytes());
        let malformed =
            || Status::new(ResultCode::ProtocolError, "The paged results control is malformed");
        let paging =
            control.map(|control| PagedResults::read(control).ok_or_else(malformed)).transpose()?;
        if let Some(paging) = paging.as_ref().filter(|paging| !paging.cookie.is_empty()) {
            let response = self.paged_searches.resume(id, &request, paging)?;
            if let Some(refusal) = self.access_error(&snapshot) {
                return Err(refusal);
            }
            self.sending.push_back(response);
            return Ok(());
        }
        let context = self.admit_operation(id, snapshot)?;
        let task = self.tasks.spawn(context.search(request, paging.map(|paging| paging.size)));
        self.running.push((id, Operation::Search, task));
        Ok(())
    }

    fn serve_extended(
        &mut self,
        id: u32,
        snapshot: &ListenerSnapshot,
        request: &ExtendedRequest,
    ) -> Result<(), SessionEnd> {
        let out = &mut self.lines.output;
        let (code, message) = match str::from_utf8(&request.request_name) {
            Ok(WHO_AM_I_OID) => {
                let identity = self
                    .account
                    .as_ref()
                    .map(|account| bind::identity(account, &snapshot.config.ldap));
                write_extended(
                    out,
                    id,
                    &Status::SUCCESS,
                    None,
                    Some(&identity.unwrap_or_default()),
                );
                return Ok(());
            }
            Ok(START_TLS_OID) if self.is_tls => {
                (ResultCode::OperationsError, "TLS has started already")
            }
            Ok(START_TLS_OID) if snapshot.tls.is_none() => {
                (ResultCode::ProtocolError, "This listener has no `tls`")
            }
            // What was sent in the clear must not be taken for a request under TLS.
            Ok(START_TLS_OID) if !self.lines.input.is_empty() => {
                return Err(self.protocol_error("Wait for the response to StartTLS").into());
            }
            Ok(START_TLS_OID) => {
                write_extended(out, id, &Status::SUCCESS, Some(START_TLS_OID), None);
                return Err(SessionEnd::StartTls);
            }
            Ok(PASSWORD_MODIFY_OID) => {
                (ResultCode::UnwillingToPerform, "This directory is read-only")
            }
            _ => (ResultCode::ProtocolError, "Unsupported extended operation"),
        };
        self.respond(id, Operation::Extended, &Status::new(code, message));
        Ok(())
    }
}

/// §4.1.11: an operation fails if it has a critical control that is not supported.
fn check_controls(operation: Operation, controls: &[Control]) -> Result<(), Status> {
    for control in controls.iter().filter(|control| control.criticality) {
        let oid = String::from_utf8_lossy(&control.control_type);
        if oid != MANAGE_DSA_IT_OID && (oid != PAGED_RESULTS_OID || operation != Operation::Search)
        {
            let message =
                format!("The control {} is not supported", crate::ir::text::one_line(&oid));
            return Err(Status::new(ResultCode::UnavailableCriticalExtension, message));
        }
    }
    Ok(())
}
