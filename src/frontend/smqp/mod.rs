//! The SMQP frontend, which runs one client's session.
//!
//! A session does one thing at a time: it serves a command or delivers a notification. Commands go
//! first. Most of them are passed to the [`SmqpRelay`], which talks to the brokers.

mod client_conn;
mod commands;
mod directory;

use std::future::{pending, poll_fn};
use std::pin::pin;

use client_conn::ClientConn;
use futures_util::FutureExt;
use tokio::time::{Instant, sleep_until};

use super::{CloseReason, ConnInfo};
use crate::messaging::SmqpRelay;
use crate::net::Stream;
use crate::sync::PollOnWake;
use crate::wire::smqp::{Notification, Reply, greeting};

/// The protocol state of one client.
struct SmqpSession<'a> {
    conn: &'a ConnInfo,
    /// The connection that the client opened.
    main_conn: ClientConn,
    /// The connection that notifications go to after SET NOTIFY PORT. It accepts commands too.
    notify_conn: Option<Box<ClientConn>>,
    relay: SmqpRelay,
    /// This wakes an idle session after a reload, which may have removed its server.
    reloaded: PollOnWake,
}

/// Serves a connection until it closes. If there is a `rejection`, the client gets only a
/// "Not Available" greeting that gives the reason.
pub(crate) async fn serve(stream: Stream, conn: ConnInfo, rejection: Option<CloseReason>) {
    let snapshot = conn.snapshot();
    let mut main_conn = ClientConn::new(stream, &snapshot);
    let banner = match rejection {
        Some(reason) => reason.to_string(),
        None => format!("nomengate at {}", snapshot.router.name),
    };
    main_conn.lines.output.extend_from_slice(greeting(rejection.is_none(), &banner).as_bytes());
    drop(snapshot);
    if rejection.is_none() {
        let mut session = SmqpSession {
            conn: &conn,
            main_conn,
            notify_conn: None,
            relay: SmqpRelay::new(conn.peer.ip()),
            reloaded: conn.reload_signal(),
        };
        let reason = conn.run_until_aborted(pin!(session.run())).await;
        main_conn = session.main_conn;
        match reason {
            CloseReason::Quit | CloseReason::Closed | CloseReason::TooLong(_) => {}
            CloseReason::Draining => Notification::other("SERVER BYE".to_owned(), None)
                .write(&mut main_conn.lines.output),
            CloseReason::IdleTimeout | CloseReason::ReadTimeout => {
                main_conn.write_reply(&Reply::new(408, &format!("Request timeout: {reason}")))
            }
            CloseReason::Denied | CloseReason::TooManyConnections => {
                main_conn.write_reply(&Reply::new(401, &format!("Unauthorized: {reason}")))
            }
        }
    }
    main_conn.lines.close(&conn).await;
}

impl SmqpSession<'_> {
    /// Runs the session, and returns why it ended.
    async fn run(&mut self) -> CloseReason {
        let conn = self.conn;
        // In an upgrade the old process gives up its brokers' stores, so its clients must move to
        // the new process as soon as it stops accepting.
        let mut shutdown = conn.shutdown_signal(&conn.listener.accept_stopped);
        loop {
            if let Err(reason) = self.step(&mut shutdown).await {
                return reason;
            }
        }
    }

    /// Serves one command or delivers one notification.
    async fn step(&mut self, shutdown: &mut PollOnWake) -> Result<(), CloseReason> {
        let Self { conn, main_conn, notify_conn, relay, reloaded } = self;
        // A client that has logged in may wait for notifications indefinitely.
        let idle_deadline =
            if relay.is_logged_in() { None } else { Some(Instant::now() + conn.idle_timeout()) };
        let notify_conn_command = async {
            match notify_conn {
                Some(notify_conn) => notify_conn.read_command(conn).await,
                None => pending().await,
            }
        };
        let next_notification = poll_fn(|cx| {
            while reloaded.poll_unpin(cx).is_ready() {
                *reloaded = conn.reload_signal();
            }
            let snapshot = conn.listener.snapshot.load();
            relay.reconfigure(&snapshot.router, conn.client_info(&snapshot));
            relay.poll_notification(cx)
        });
        let idle = async {
            match idle_deadline {
                Some(deadline) => Box::pin(sleep_until(deadline)).await,
                None => pending().await,
            }
        };
        let (command, is_on_notify_conn) = tokio::select! {
            biased;
            command = main_conn.read_command(conn) => (command?, false),
            command = notify_conn_command => match command {
                Ok(command) => (command, true),
                Err(_) => {
                    self.notify_conn = None;
                    return Ok(());
                }
            },
            notification = next_notification => {
                conn.check_acl()?;
                let client_conn = self.notify_conn.as_deref_mut().unwrap_or(&mut self.main_conn);
                let notification = notification.ok_or(CloseReason::Draining)?;
                notification.write(&mut client_conn.lines.output);
                self.flush(false).await?;
                return if notification.is_unacknowledged_bye() { Err(CloseReason::Quit) } else { Ok(()) };
            }
            () = shutdown => return Err(CloseReason::Draining),
            () = idle => return Err(CloseReason::IdleTimeout),
        };
        self.serve_command(command, is_on_notify_conn).await
    }

    /// Flushes both connections. A client that does not read blocks only its session.
    ///
    /// If the notification connection fails, it is dropped and the session continues.
    /// `only_if_large` lets small replies on the main connection wait for the next read.
    async fn flush(&mut self, only_if_large: bool) -> Result<(), CloseReason> {
        if let Some(notify_conn) = &mut self.notify_conn
            && notify_conn.lines.flush(self.conn).await.is_err()
        {
            self.notify_conn = None;
        }
        if only_if_large {
            self.main_conn.lines.flush_if_large(self.conn).await
        } else {
            self.main_conn.lines.flush(self.conn).await
        }
    }
}
