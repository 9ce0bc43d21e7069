//! Dispatches a client's commands, and records each in the metrics and the access log.
//!
//! The listener itself answers NOOP, QUIT, SET NOTIFY PORT, redirected logins and directory
//! queries. Everything else is relayed to the brokers.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};

use super::{ClientConn, SmqpSession};
use crate::broker_client::Location;
use crate::frontend::{CloseReason, ListenerSnapshot};
use crate::net::Stream;
use crate::telemetry::{QueryStatus, log};
use crate::upstream::Request;
use crate::wire::smqp::{Command, Event, Reply};

const NOTIFY_CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

impl SmqpSession<'_> {
    /// Serves a command, or sends the error reply for an invalid one. The response goes to the
    /// connection that the command arrived on.
    pub(super) async fn serve_command(
        &mut self,
        command: Result<Command, Reply>,
        is_on_notify_conn: bool,
    ) -> Result<(), CloseReason> {
        let snapshot = self.conn.check_acl()?;
        let started_at = Instant::now();
        if command.is_err() {
            self.conn.record_invalid_request();
        }
        let logged_command = match &command {
            Ok(command) if snapshot.log.access => Some(command.to_string()),
            _ => None,
        };
        let is_quit = command == Ok(Command::Quit);
        let has_reply = command.as_ref().map_or(true, Command::has_reply);
        let starts_auth =
            matches!(command, Ok(Command::Login { .. } | Command::SetPassword { .. }));
        let event = match command {
            Ok(command) => self.dispatch(command, &snapshot).await,
            Err(reply) => Event::Reply(reply),
        };

        let client_conn = match self.notify_conn.as_deref_mut() {
            Some(notify_conn) if is_on_notify_conn => notify_conn,
            _ => &mut self.main_conn,
        };
        client_conn.decoder.opaque = matches!(event, Event::Line(_));
        match &event {
            Event::Line(challenge) => {
                client_conn.lines.output.extend_from_slice(challenge.as_bytes());
                client_conn.lines.output.extend_from_slice(b"\r\n");
            }
            // No blank line follows a reply that starts an authentication exchange.
            Event::Reply(reply) if starts_auth => reply.write(&mut client_conn.lines.output),
            Event::Reply(reply) if has_reply => client_conn.write_reply(reply),
            _ => {}
        }
        if let Event::Reply(reply) = &event {
            self.record_command(&snapshot, reply, logged_command, started_at.elapsed());
        }
        if is_quit { Err(CloseReason::Quit) } else { self.flush(true).await }
    }

    /// Applies the rate limit, and then answers the command or relays it.
    async fn dispatch(&mut self, command: Command, snapshot: &ListenerSnapshot) -> Event {
        self.relay.reconfigure(&snapshot.router, self.conn.client_info(snapshot));
        let is_rate_exempt = matches!(
            command,
            Command::Ack | Command::Quit | Command::Password { .. } | Command::Opaque(_)
        );
        if !is_rate_exempt && let Err(error) = self.conn.check_rate(snapshot) {
            return Event::Reply(Reply::new(503, &format!("Service unavailable: {error}")));
        }
        let reply = match &command {
            Command::Noop | Command::Quit => Reply::ok(),
            Command::Login { .. } if let Some(upstream_name) = &snapshot.config.smqp.redirect => {
                Box::pin(redirect(&command, upstream_name, snapshot)).await
            }
            Command::NotifyPort(port, address) if self.relay.is_logged_in() => {
                Box::pin(self.open_notify_conn(*port, *address, snapshot)).await
            }
            _ if self.is_directory_query(&command, snapshot) => {
                Box::pin(self.serve_directory_query(command, snapshot)).await
            }
            _ => return self.relay.serve(command).await,
        };
        Event::Reply(reply)
    }

    /// Serves SET NOTIFY PORT (§4.1.6.3.1). The listener connects only to the client's address, or
    /// to a network in `notify_allow`.
    async fn open_notify_conn(
        &mut self,
        port: u16,
        address: Option<IpAddr>,
        snapshot: &ListenerSnapshot,
    ) -> Reply {
        let client_ip = self.conn.peer.ip();
        let address = address.map_or(client_ip, |address| address.to_canonical());
        if snapshot.tls.is_some() {
            return Reply::new(405, "Not allowed: notifications would leave without TLS");
        }
        let allowed = &snapshot.config.smqp.notify_allow;
        if address != client_ip && !allowed.iter().any(|network| network.contains(&address)) {
            return Reply::new(401, "Unauthorized: notifications go only to your own address");
        }
        match timeout(NOTIFY_CONNECT_TIMEOUT, TcpStream::connect(SocketAddr::new(address, port)))
            .await
        {
            Ok(Ok(stream)) => {
                _ = crate::net::set_tcp_options((&stream).into());
                self.notify_conn = Some(Box::new(ClientConn::new(Stream::Plain(stream), snapshot)));
                Reply::ok()
            }
            Ok(Err(_)) => Reply::new(404, "Not found: nothing listens on that port"),
            Err(_) => Reply::new(408, "Request timeout"),
        }
    }

    /// Updates the metrics, and writes a line to the access log if `command` is given.
    fn record_command(
        &self,
        snapshot: &ListenerSnapshot,
        reply: &Reply,
        command: Option<String>,
        elapsed: Duration,
    ) {
        let status = match reply.code {
            500..=503 => QueryStatus::Failed,
            _ if reply.partial_lines().next().is_some() => QueryStatus::Partial,
            _ => QueryStatus::Complete,
        };
        snapshot.metrics.record_query(status, elapsed);
        if let Some(command) = command {
            tracing::info!(
                target: log::ACCESS,
                request_id = %log::next_request_id(),
                listener = %snapshot.config.name,
                client = %self.conn.peer,
                command,
                code = reply.code,
                outcome = %status.name(),
                milliseconds = elapsed.as_micros() as f64 / 1000.0,
                "command"
            );
        }
    }
}

/// Answers a LOGIN with a 311 that points to the server that the upstream's balancer picks.
async fn redirect(login: &Command, upstream_name: &str, snapshot: &ListenerSnapshot) -> Reply {
    let no_servers =
        || Reply::new(503, &format!("Service unavailable: {upstream_name} has no servers"));
    let Some(upstream) = snapshot.router.broker_upstream(upstream_name) else {
        return no_servers();
    };
    let Location::Remote(cluster) = &upstream.location else { return no_servers() };
    match cluster.pick_endpoint(&Request::new(login.to_string()), upstream.deadline()).await {
        Ok(server) => Reply {
            code: 311,
            lines: vec!["Redirect request".to_owned(), server.to_string()],
            messages: Vec::new(),
        },
        Err(kind) => Reply::new(503, &format!("Service unavailable: {}", upstream.fault(kind))),
    }
}
