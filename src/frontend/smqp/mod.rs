//! The SMQP listener.

mod bridge;
mod commands;
mod port;

use std::future::{pending, poll_fn};
use std::pin::pin;

use port::Port;
use tokio::time::{Instant, sleep_until};

use super::{Ended, Session};
use crate::messaging::Relay;
use crate::net::Stream;
use crate::sync::Seldom;
use crate::wire::smqp::{Notice, Reply, greeting};

struct Conversation<'a> {
    session: &'a Session,
    main: Port,
    /// Where notifications go after SET NOTIFY PORT.
    side: Option<Box<Port>>,
    relay: Relay,
}

pub(crate) async fn serve(stream: Stream, session: Session, refusal: Option<Ended>) {
    let service = session.current();
    let mut main = Port::new(stream, &service);
    let name = refusal.map_or_else(
        || format!("nomengate at {}", service.directory.name),
        |ended| ended.to_string(),
    );
    main.lines.output.extend_from_slice(greeting(refusal.is_none(), &name).as_bytes());
    drop(service);
    if refusal.is_none() {
        let mut conversation = Conversation {
            session: &session,
            main,
            side: None,
            relay: Relay::new(session.peer.ip()),
        };
        let ended = session.converse(pin!(conversation.run())).await;
        main = conversation.main;
        match ended {
            Ended::Quit | Ended::Closed | Ended::TooLong(_) => {}
            Ended::Draining => {
                Notice::other("SERVER BYE".to_owned(), None).write(&mut main.lines.output)
            }
            Ended::Idle | Ended::Slow => {
                main.reply(&Reply::new(408, &format!("Request timeout: {ended}")))
            }
            Ended::Denied | Ended::Crowded => {
                main.reply(&Reply::new(401, &format!("Unauthorized: {ended}")))
            }
        }
    }
    main.lines.close(&session).await;
}

impl Conversation<'_> {
    async fn run(&mut self) -> Ended {
        let session = self.session;
        // An old process gives up its brokers' stores, so its clients must move to the new one.
        let mut leaving = session.after_grace(&session.entrance.retired);
        loop {
            if let Err(ended) = self.turn(&mut leaving).await {
                return ended;
            }
        }
    }

    /// Serves one command or passes on one notification.
    async fn turn(&mut self, leaving: &mut Seldom) -> Result<(), Ended> {
        let Self { session, main, side, relay } = self;
        let idle_until = (!relay.is_logged_in()).then(|| Instant::now() + session.idle_timeout());
        let on_side = async {
            match side {
                Some(side) => side.command(session).await,
                None => pending().await,
            }
        };
        let notice = poll_fn(|cx| {
            let service = session.entrance.service.load();
            relay.follow(&service.directory, session.client(&service));
            relay.poll_notice(cx)
        });
        let idle = async {
            match idle_until {
                Some(deadline) => Box::pin(sleep_until(deadline)).await,
                None => pending().await,
            }
        };
        let (command, is_on_side) = tokio::select! {
            biased;
            command = main.command(session) => (command?, false),
            command = on_side => match command {
                Ok(command) => (command, true),
                Err(_) => {
                    self.side = None;
                    return Ok(());
                }
            },
            notice = notice => {
                session.admitted()?;
                let port = self.side.as_deref_mut().unwrap_or(&mut self.main);
                notice.ok_or(Ended::Draining)?.write(&mut port.lines.output);
                return self.flush(false).await;
            }
            () = leaving => return Err(Ended::Draining),
            () = idle => return Err(Ended::Idle),
        };
        self.serve(command, is_on_side).await
    }

    /// A client that does not read holds up only its own session.
    async fn flush(&mut self, only_if_large: bool) -> Result<(), Ended> {
        if let Some(side) = &mut self.side
            && side.lines.flush(self.session).await.is_err()
        {
            self.side = None;
        }
        if only_if_large {
            self.main.lines.flush_if_large(self.session).await
        } else {
            self.main.lines.flush(self.session).await
        }
    }
}
