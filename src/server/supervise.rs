//! Drives a running server from signals and file changes, and keeps systemd informed.
//!
//! SIGHUP or a changed file reloads, SIGUSR2 upgrades, and SIGTERM or SIGINT drains. A reload or an
//! upgrade that fails leaves the server running as it was.

use std::io;
use std::path::Path;
use std::sync::Arc;

use sd_notify::NotifyState;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::spawn_blocking;
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::instance::Server;
use super::snapshot::Snapshot;
use super::socket::{InheritedFds, ListenError};
use super::upgrade::{self, SelfExec};
use super::watch::{FileStamps, POLL_INTERVAL};
use crate::config::{Diagnostic, Diagnostics};
use crate::router::Router;
use crate::telemetry::log;

/// The signals that control the process.
pub(crate) struct Signals {
    stop: StopSignals,
    reload: Signal,
    upgrade: Signal,
}

/// The two signals that ask for a shutdown.
struct StopSignals {
    terminate: Signal,
    interrupt: Signal,
}

/// Why a reload left the previous configuration running.
#[derive(Debug, thiserror::Error)]
enum ReloadError {
    /// The configuration, or a file that it names, could not be loaded.
    #[error(transparent)]
    Load(#[from] Diagnostics),
    /// The socket for a new listener could not be opened.
    #[error(transparent)]
    Listen(#[from] ListenError),
}

impl Signals {
    /// Installs the handlers. From then on, none of these signals kills the process.
    pub(crate) fn install() -> io::Result<Self> {
        Ok(Self {
            stop: StopSignals {
                terminate: signal(SignalKind::terminate())?,
                interrupt: signal(SignalKind::interrupt())?,
            },
            reload: signal(SignalKind::hangup())?,
            upgrade: signal(SignalKind::user_defined2())?,
        })
    }
}

impl StopSignals {
    async fn recv(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}

/// Serves until told to stop, or until a new process has taken over and the last client has left.
/// Without a `self_exec` there are no upgrades.
pub(crate) async fn supervise(
    mut server: Server,
    stamps: FileStamps,
    mut signals: Signals,
    self_exec: Option<SelfExec>,
) -> io::Result<()> {
    server.write_pid_file()?;
    if let Err(error) = upgrade::notify_parent_ready() {
        server.remove_pid_file();
        return Err(io::Error::other(format!(
            "the process to be replaced was stopped meanwhile ({error})"
        )));
    }
    notify_systemd(&[NotifyState::Ready]);
    tracing::info!(pid = std::process::id(), version = %env!("CARGO_PKG_VERSION"), "ready");
    let successor = tokio::select! {
        () = signals.stop.recv() => None,
        pid = server.control_loop(
            stamps,
            &mut signals.reload,
            &mut signals.upgrade,
            self_exec.as_ref(),
        ) => Some(pid),
    };
    match successor {
        Some(successor) => {
            notify_systemd(&[NotifyState::MainPid(successor)]);
            tracing::info!(successor, "upgraded; serving only the connections already open");
            server.set_admin_listener(None);
            server.router.close_brokers();
            tokio::select! {
                () = signals.stop.recv() => {}
                _ = timeout(server.config.server.linger, server.stop_accepting_and_wait()) => {}
            }
        }
        None => {
            notify_systemd(&[NotifyState::Stopping]);
            server.remove_pid_file();
        }
    }
    tracing::info!("draining");
    // A second signal cuts the drain short.
    tokio::select! {
        () = signals.stop.recv() => {}
        () = server.drain() => {}
    }
    Ok(())
}

/// Reports a change of state. It does nothing unless systemd is listening.
fn notify_systemd(state: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(state) {
        tracing::warn!(%error, "cannot notify systemd");
    }
}

impl Server {
    /// Handles reloads and upgrades. It returns only once a new process has taken over, with its
    /// pid.
    async fn control_loop(
        &mut self,
        mut stamps: FileStamps,
        reload: &mut Signal,
        upgrade: &mut Signal,
        self_exec: Option<&SelfExec>,
    ) -> u32 {
        let mut polls = interval(POLL_INTERVAL);
        polls.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut previous_poll = stamps.clone();
        loop {
            tokio::select! {
                _ = reload.recv() => stamps = self.reload().await,
                _ = polls.tick(), if self.config.server.watch => {
                    let files = stamps.clone();
                    let polled = spawn_blocking(move || files.restat()).await;
                    let Ok(current) = polled else { continue };
                    // Changed files are read only once they have stayed the same for a whole poll.
                    if current != stamps && current == previous_poll {
                        stamps = self.reload().await;
                    }
                    previous_poll = current;
                }
                _ = upgrade.recv() => {
                    let Some(self_exec) = self_exec else { continue };
                    match self_exec.spawn_successor(self.sockets().cloned().collect()).await {
                        Ok(successor) => return successor,
                        Err(error) => {
                            tracing::error!(%error, "upgrade failed; this process goes on serving");
                        }
                    }
                }
            }
        }
    }

    /// Reloads the configuration, and logs the result. Returns the files to watch from now on,
    /// whether or not they were valid.
    async fn reload(&mut self) -> FileStamps {
        if let Ok(now) = NotifyState::monotonic_usec_now() {
            notify_systemd(&[NotifyState::Reloading, now]);
        }
        let path = self.config.path.clone();
        let previous_router = Arc::clone(&self.router);
        let loading = spawn_blocking(move || load_snapshot(&path, &previous_router));
        let (snapshot, stamps) = match loading.await {
            Ok(loaded) => loaded,
            Err(error) => {
                let message = format!("internal error: {error}");
                (
                    Err(Diagnostic::new(&self.config.path, None, message).into()),
                    FileStamps::default(),
                )
            }
        };
        let previous = self.config.server.clone();
        match self.apply_reloaded(snapshot) {
            Ok(()) => {
                self.admin_state.record_reload_success();
                log::apply(self.config.log);
                tracing::info!("reloaded");
            }
            Err(error) => {
                let error = error.to_string();
                self.admin_state.record_reload_failure(error.clone());
                tracing::error!(error, "reload failed; the earlier configuration stays");
            }
        }
        let current = &self.config.server;
        if previous.workers != current.workers || previous.pid_file != current.pid_file {
            tracing::warn!("`workers` and `pid_file` take effect at the next upgrade or restart");
        }
        notify_systemd(&[NotifyState::Ready]);
        stamps
    }

    fn apply_reloaded(
        &mut self,
        snapshot: Result<Snapshot, Diagnostics>,
    ) -> Result<(), ReloadError> {
        self.apply(snapshot?, &mut InheritedFds::default())?;
        Ok(())
    }

    fn remove_pid_file(&self) {
        if let Some(file) = &self.config.server.pid_file {
            _ = std::fs::remove_file(file);
        }
    }

    fn write_pid_file(&self) -> io::Result<()> {
        let Some(file) = &self.config.server.pid_file else { return Ok(()) };
        // The file is renamed into place, so that no reader finds it empty.
        let temporary = file.with_added_extension("new");
        let written = std::fs::write(&temporary, format!("{}\n", std::process::id()))
            .and_then(|()| std::fs::rename(&temporary, file));
        written.map_err(|error| {
            io::Error::other(format!("cannot write pid_file {}: {error}", file.display()))
        })
    }
}

/// Loads the configuration and its files, and blocks while it does. The result is rejected if a
/// file changed meanwhile, since it could mix old and new contents.
fn load_snapshot(path: &Path, previous: &Router) -> (Result<Snapshot, Diagnostics>, FileStamps) {
    let (config, stamps) = FileStamps::load_config(path);
    let snapshot = config.and_then(|config| Snapshot::new(config, Some(previous)));
    if snapshot.is_ok() && stamps.restat() != stamps {
        let diagnostic = Diagnostic::new(path, None, "a file changed while it was being read")
            .hint("it is read again once it is still");
        return (Err(diagnostic.into()), stamps);
    }
    (snapshot, stamps)
}
