//! The life of a running server: reloads, upgrades and the end.

use std::io;
use std::path::Path;
use std::sync::Arc;

use sd_notify::NotifyState;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::spawn_blocking;
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::watch::{POLL, Watched};
use super::{Inherited, Loaded, Program, Server, upgrade};
use crate::config::{Problem, Problems};
use crate::router::Directory;
use crate::telemetry::log;

pub(crate) struct Signals {
    stop: [Signal; 2],
    reload: Signal,
    upgrade: Signal,
}

impl Signals {
    /// From now on, none of these signals kills the process.
    pub(crate) fn catch() -> io::Result<Self> {
        let stop = [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?];
        Ok(Self {
            stop,
            reload: signal(SignalKind::hangup())?,
            upgrade: signal(SignalKind::user_defined2())?,
        })
    }
}

async fn stopped([terminate, interrupt]: &mut [Signal; 2]) {
    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
}

/// Serves until told to stop, or until a new process has taken over and the last client has left.
/// Without a `program` there are no upgrades.
pub(crate) async fn supervise(
    mut server: Server,
    watched: Watched,
    mut signals: Signals,
    program: Option<Program>,
) -> io::Result<()> {
    server.write_pid_file()?;
    if let Err(error) = upgrade::release_predecessor() {
        server.remove_pid_file();
        return Err(io::Error::other(format!(
            "the process to be replaced was stopped meanwhile ({error})"
        )));
    }
    notify(&[NotifyState::Ready]);
    tracing::info!(pid = std::process::id(), version = %env!("CARGO_PKG_VERSION"), "ready");
    let successor = tokio::select! {
        () = stopped(&mut signals.stop) => None,
        id = server.attend(watched, &mut signals.reload, &mut signals.upgrade, program.as_ref()) => Some(id),
    };
    match successor {
        Some(successor) => {
            notify(&[NotifyState::MainPid(successor)]);
            tracing::info!(successor, "upgraded; serving only the connections already open");
            server.place_admin(None);
            server.directory.close_brokers();
            tokio::select! {
                () = stopped(&mut signals.stop) => {}
                _ = timeout(server.config.server.linger, server.retire()) => {}
            }
        }
        None => {
            notify(&[NotifyState::Stopping]);
            server.remove_pid_file();
        }
    }
    tracing::info!("draining");
    // A second signal does not wait.
    tokio::select! {
        () = stopped(&mut signals.stop) => {}
        () = server.drain() => {}
    }
    Ok(())
}

/// Does nothing unless systemd is listening.
fn notify(state: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(state) {
        tracing::warn!(%error, "cannot notify systemd");
    }
}

impl Server {
    /// Reloads on demand. Returns the id of the process that has taken over, once one has.
    async fn attend(
        &mut self,
        mut watched: Watched,
        reload: &mut Signal,
        upgrade: &mut Signal,
        program: Option<&Program>,
    ) -> u32 {
        let mut polls = interval(POLL);
        polls.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut last_seen = watched.clone();
        loop {
            tokio::select! {
                _ = reload.recv() => watched = self.reload().await,
                _ = polls.tick(), if self.config.server.watch => {
                    let known = watched.clone();
                    let Ok(seen) = spawn_blocking(move || known.again()).await else { continue };
                    // Only files that have been still for a whole poll are read.
                    if seen != watched && seen == last_seen {
                        watched = self.reload().await;
                    }
                    last_seen = seen;
                }
                _ = upgrade.recv() => {
                    let Some(program) = program else { continue };
                    match program.succeed(self.sockets().cloned().collect()).await {
                        Ok(successor) => return successor,
                        Err(error) => tracing::error!(%error, "upgrade failed; this process goes on serving"),
                    }
                }
            }
        }
    }

    /// Returns the files to watch from now on, whether or not they were valid.
    async fn reload(&mut self) -> Watched {
        if let Ok(now) = NotifyState::monotonic_usec_now() {
            notify(&[NotifyState::Reloading, now]);
        }
        let (path, earlier) = (self.config.path.clone(), Arc::clone(&self.directory));
        let lost = |error| {
            (
                Err(Problem::new(&self.config.path, None, format!("internal error: {error}"))
                    .into()),
                Watched::default(),
            )
        };
        let (loaded, watched) =
            spawn_blocking(move || load(&path, &earlier)).await.unwrap_or_else(lost);
        let before = self.config.server.clone();
        let outcome = loaded.map_err(|problems| problems.to_string()).and_then(|loaded| {
            self.apply(loaded, &mut Inherited::default()).map_err(|error| error.to_string())
        });
        self.console.note_reload(outcome.clone().err());
        match outcome {
            Ok(()) => {
                log::apply(self.config.log);
                tracing::info!("reloaded");
            }
            Err(error) => tracing::error!(error, "reload failed; the earlier configuration stays"),
        }
        if (before.workers, before.pid_file)
            != (self.config.server.workers, self.config.server.pid_file.clone())
        {
            tracing::warn!("`workers` and `pid_file` take effect at the next upgrade or restart");
        }
        notify(&[NotifyState::Ready]);
        watched
    }

    fn remove_pid_file(&self) {
        self.config.server.pid_file.iter().for_each(|file| _ = std::fs::remove_file(file));
    }

    fn write_pid_file(&self) -> io::Result<()> {
        let Some(file) = &self.config.server.pid_file else { return Ok(()) };
        // Renamed into place, so that no reader finds it empty.
        let draft = file.with_added_extension("new");
        let written = std::fs::write(&draft, format!("{}\n", std::process::id()))
            .and_then(|()| std::fs::rename(&draft, file));
        written.map_err(|error| {
            io::Error::other(format!("cannot write pid_file {}: {error}", file.display()))
        })
    }
}

fn load(path: &Path, earlier: &Directory) -> (Result<Loaded, Problems>, Watched) {
    let (config, watched) = Watched::read(path);
    let loaded = config.and_then(|config| Loaded::new(config, Some(earlier)));
    let torn = || {
        Problem::new(path, None, "a file changed while it was being read")
            .hint("it is read again once it is still")
    };
    (
        loaded.and_then(
            |loaded| if watched.again() == watched { Ok(loaded) } else { Err(torn().into()) },
        ),
        watched,
    )
}
