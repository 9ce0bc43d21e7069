//! Reloads and upgrades a running server, one at a time.
//!
//! SIGHUP, a changed file or the control socket reloads, and SIGUSR2 upgrades. A reload or an upgrade
//! that fails leaves the server running as it was.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use sd_notify::NotifyState;
use tokio::signal::unix::Signal;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, MissedTickBehavior, interval, interval_at};

use super::control::{ControlSocket, ReloadRequest};
use super::instance::Server;
use super::snapshot::Snapshot;
use super::socket::{InheritedFds, ListenError};
use super::upgrade::{self, SelfExec};
use crate::config::{Diagnostic, Diagnostics, FileStamps};
use crate::net::CertExpiry;
use crate::router::Router;
use crate::telemetry::log::{self, LogFile};

/// How often the configuration's files are checked for changes.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// How often the log is told of certificates that have expired.
const EXPIRY_INTERVAL: Duration = Duration::from_secs(3600);

/// Why a reload left the previous configuration running.
#[derive(Debug, thiserror::Error)]
enum ReloadError {
    /// The configuration, or a file that it names, could not be loaded.
    #[error(transparent)]
    Load(#[from] Diagnostics),
    /// The log file or the control socket could not be opened.
    #[error(transparent)]
    Open(#[from] Diagnostic),
    /// The socket for a new listener could not be opened.
    #[error(transparent)]
    Listen(#[from] ListenError),
}

/// The controller is the only task that changes the server's configuration.
pub(super) struct Controller<'a> {
    server: &'a mut Server,
    /// The files as they were at the last reload, whether or not they were valid.
    stamps: FileStamps,
    control_socket: Option<ControlSocket>,
    reload_sender: mpsc::Sender<ReloadRequest>,
    reload_requests: mpsc::Receiver<ReloadRequest>,
}

/// Reports a change of state. It does nothing unless systemd is listening.
pub(super) fn notify_systemd(state: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(state) {
        tracing::warn!(%error, "cannot notify systemd");
    }
}

impl<'a> Controller<'a> {
    /// Opens the control socket, if there is one.
    pub(super) fn new(server: &'a mut Server, stamps: FileStamps) -> Result<Self, Diagnostic> {
        let (reload_sender, reload_requests) = mpsc::channel(1);
        let mut controller =
            Self { server, stamps, control_socket: None, reload_sender, reload_requests };
        if let Some(path) = &controller.server.config.server.control_socket {
            let socket = controller.open_control_socket(path, upgrade::is_successor())?;
            controller.control_socket = Some(socket);
        }
        Ok(controller)
    }

    fn open_control_socket(
        &self,
        path: &Path,
        may_take_over: bool,
    ) -> Result<ControlSocket, Diagnostic> {
        ControlSocket::open(path, may_take_over, &self.server.admin_state, &self.reload_sender)
    }

    /// Handles reloads and upgrades. It returns only once a new process has taken over, with its
    /// pid.
    pub(super) async fn run(
        &mut self,
        reload: &mut Signal,
        upgrade: &mut Signal,
        self_exec: Option<&SelfExec>,
    ) -> u32 {
        let mut polls = interval(POLL_INTERVAL);
        polls.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut expiry_checks = interval_at(Instant::now() + EXPIRY_INTERVAL, EXPIRY_INTERVAL);
        let mut previous_poll = self.stamps.clone();
        loop {
            tokio::select! {
                _ = reload.recv() => drop(self.reload().await),
                Some(reply) = self.reload_requests.recv() => drop(reply.send(self.reload().await)),
                _ = polls.tick(), if self.server.config.server.watch => {
                    let files = self.stamps.clone();
                    let polled = spawn_blocking(move || files.restat()).await;
                    let Ok(current) = polled else { continue };
                    // Changed files are read only once they have stayed the same for a whole poll.
                    if current != self.stamps && current == previous_poll {
                        _ = self.reload().await;
                    }
                    previous_poll = current;
                }
                _ = expiry_checks.tick() => self.warn_of_expired_certificates(),
                _ = upgrade.recv() => {
                    if let Some(self_exec) = self_exec
                        && let Some(successor) = self.upgrade(self_exec).await
                    {
                        return successor;
                    }
                }
            }
        }
    }

    fn warn_of_expired_certificates(&self) {
        let view = self.server.admin_state.view.load();
        for warning in view.certificates.iter().filter_map(CertExpiry::warning) {
            tracing::warn!(notice = warning.to_string(), "configuration notice");
        }
    }

    /// Starts a new process, and returns its pid once it is serving.
    async fn upgrade(&mut self, self_exec: &SelfExec) -> Option<u32> {
        let server = &self.server;
        *server.admin_state.lock_upgrade() = true;
        let error = match self_exec
            .spawn_successor(server.sockets().cloned().collect(), &server.router)
            .await
        {
            Ok(successor) => return Some(successor),
            Err(error) => error,
        };
        *server.admin_state.lock_upgrade() = false;
        tracing::error!(%error, "upgrade failed; this process goes on serving");
        // The new process may have got as far as replacing the control socket.
        if let Some(socket) = self.control_socket.as_ref().filter(|socket| !socket.is_in_place()) {
            match self.open_control_socket(&socket.path, false) {
                Ok(socket) => self.control_socket = Some(socket),
                Err(error) => {
                    tracing::error!(error = error.to_string(), "the control socket is lost")
                }
            }
        }
        None
    }

    /// Reloads the configuration, and logs the result. Returns the warnings, or why it was refused.
    async fn reload(&mut self) -> Result<Vec<String>, String> {
        if let Ok(now) = NotifyState::monotonic_usec_now() {
            notify_systemd(&[NotifyState::Reloading, now]);
        }
        let path = self.server.config.path.clone();
        let previous_router = Arc::clone(&self.server.router);
        let snapshot = match spawn_blocking(move || load_snapshot(&path, &previous_router)).await {
            Ok((snapshot, stamps)) => {
                self.stamps = stamps;
                snapshot
            }
            Err(error) => {
                let message = format!("internal error: {error}");
                Err(Diagnostic::new(&self.server.config.path, None, message).into())
            }
        };
        let result = self.apply(snapshot).map_err(|error| error.to_string());
        match &result {
            Ok(_) => {
                self.server.admin_state.record_reload_success();
                tracing::info!("reloaded");
            }
            Err(error) => {
                self.server.admin_state.record_reload_failure(error.clone());
                tracing::error!(error, "reload failed; the earlier configuration stays");
            }
        }
        notify_systemd(&[NotifyState::Ready]);
        result
    }

    /// Applies a configuration whole or not at all, and returns its warnings.
    fn apply(
        &mut self,
        snapshot: Result<Snapshot, Diagnostics>,
    ) -> Result<Vec<String>, ReloadError> {
        let snapshot = snapshot?;
        let config = &snapshot.config;
        let previous = &self.server.config;
        let log_file = config.log_file.as_deref().map(LogFile::open).transpose()?;
        let current_path = self
            .control_socket
            .as_ref()
            .filter(|socket| socket.is_in_place())
            .map(|socket| &socket.path);
        let new_control_socket = match &config.server.control_socket {
            Some(path) if current_path != Some(path) => {
                Some(self.open_control_socket(path, false)?)
            }
            _ => None,
        };
        let mut log_config = config.log;
        // A level that was set through the control socket lasts until the configured one changes.
        if log_config.level == previous.log.level {
            log_config.level = log::level();
        }
        let needs_restart = previous.server.workers != config.server.workers
            || previous.server.pid_file != config.server.pid_file;
        let mut warnings: Vec<String> =
            snapshot.warnings().iter().map(ToString::to_string).collect();

        self.server.apply(snapshot, &mut InheritedFds::default())?;
        log::set_file(log_file);
        log::apply(log_config);
        if new_control_socket.is_some() || self.server.config.server.control_socket.is_none() {
            self.control_socket = new_control_socket;
        }
        if needs_restart {
            let warning = "`workers` and `pid_file` take effect at the next upgrade or restart";
            tracing::warn!("{warning}");
            warnings.push(warning.to_owned());
        }
        Ok(warnings)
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
