//! Answers the commands that are the listener's own, and relays the rest.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};

use super::{Conversation, Port};
use crate::broker_client::Reach;
use crate::frontend::{Ended, Service};
use crate::net::Stream;
use crate::telemetry::{Outcome, log};
use crate::upstream::Request;
use crate::wire::smqp::{Command, Event, Reply};

const NOTIFY_CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

impl Conversation<'_> {
    pub(super) async fn serve(
        &mut self,
        command: Result<Command, Reply>,
        is_on_side: bool,
    ) -> Result<(), Ended> {
        let (service, began) = (self.session.admitted()?, Instant::now());
        let command = command.inspect_err(|_| self.session.note_invalid());
        let described =
            command.as_ref().ok().filter(|_| service.log.access).map(Command::to_string);
        let (is_quit, has_reply) =
            (command == Ok(Command::Quit), command.as_ref().map_or(true, Command::has_reply));
        let opens_exchange =
            matches!(command, Ok(Command::Login { .. } | Command::SetPassword { .. }));
        let event = match command {
            Ok(command) => self.answer(command, &service).await,
            Err(reply) => Event::Reply(reply),
        };
        let port = self.side.as_deref_mut().filter(|_| is_on_side).unwrap_or(&mut self.main);
        port.decoder.opaque = matches!(event, Event::Line(_));
        match &event {
            Event::Line(lines) => port.lines.output.extend([lines.as_bytes(), b"\r\n"].concat()),
            Event::Reply(reply) if opens_exchange => reply.write(&mut port.lines.output),
            Event::Reply(reply) if has_reply => port.reply(reply),
            _ => {}
        }
        if let Event::Reply(reply) = &event {
            self.report(&service, reply, described, began.elapsed());
        }
        if is_quit { Err(Ended::Quit) } else { self.flush(true).await }
    }

    async fn answer(&mut self, command: Command, service: &Service) -> Event {
        self.relay.follow(&service.directory, self.session.client(service));
        let is_free = matches!(
            command,
            Command::Ack | Command::Quit | Command::Password { .. } | Command::Opaque(_)
        );
        Event::Reply(match (&command, &service.settings.messaging.redirect) {
            _ if !is_free && let Err(over_rate) = self.session.charge(service) => {
                Reply::new(503, &format!("Service unavailable: {over_rate}"))
            }
            (Command::Noop | Command::Quit, _) => Reply::ok(),
            (Command::Login { .. }, Some(upstream)) => {
                Box::pin(redirect(&command, upstream, service)).await
            }
            (Command::NotifyPort(port, address), _) if self.relay.is_logged_in() => {
                Box::pin(self.open_side(*port, *address, service)).await
            }
            _ if self.is_for_directory(&command, service) => {
                Box::pin(self.ask_directory(command, service)).await
            }
            _ => return self.relay.serve(command).await,
        })
    }

    async fn open_side(&mut self, port: u16, address: Option<IpAddr>, service: &Service) -> Reply {
        let own = self.session.peer.ip();
        let address = address.map_or(own, |address| address.to_canonical());
        if service.tls.is_some() {
            return Reply::new(405, "Not allowed: notifications would leave without TLS");
        }
        if address != own
            && !service
                .settings
                .messaging
                .notify_allow
                .iter()
                .any(|network| network.contains(&address))
        {
            return Reply::new(401, "Unauthorized: notifications go only to your own address");
        }
        match timeout(NOTIFY_CONNECT_TIMEOUT, TcpStream::connect(SocketAddr::new(address, port)))
            .await
        {
            Ok(Ok(stream)) => {
                _ = stream.set_nodelay(true);
                self.side = Some(Box::new(Port::new(Stream::Plain(stream), service)));
                Reply::ok()
            }
            Ok(Err(_)) => Reply::new(404, "Not found: nothing listens on that port"),
            Err(_) => Reply::new(408, "Request timeout"),
        }
    }

    fn report(&self, service: &Service, reply: &Reply, command: Option<String>, took: Duration) {
        let outcome = match reply.code {
            500..=503 => Outcome::Failed,
            _ if reply.missing().next().is_some() => Outcome::Partial,
            _ => Outcome::Complete,
        };
        service.metrics.answered(outcome, took);
        if let Some(command) = command {
            tracing::info!(
                target: log::ACCESS,
                request_id = %log::next_request_id(),
                listener = %service.settings.name,
                client = %self.session.peer,
                command,
                code = reply.code,
                outcome = %outcome.name(),
                milliseconds = took.as_micros() as f64 / 1000.0,
                "command"
            );
        }
    }
}

async fn redirect(login: &Command, upstream: &str, service: &Service) -> Reply {
    let chosen = match service.directory.hub(upstream).map(|hub| (hub, &hub.reach)) {
        Some((hub, Reach::Remote(cluster))) => cluster
            .recommend(&Request::new(login.to_string()), hub.deadline())
            .await
            .map_err(|cause| hub.fault(cause).to_string()),
        _ => Err(format!("{upstream} has no servers")),
    };
    match chosen {
        Ok(server) => Reply {
            lines: vec!["Redirect request".to_owned(), server.to_string()],
            ..Reply::new(311, "")
        },
        Err(why) => Reply::new(503, &format!("Service unavailable: {why}")),
    }
}
