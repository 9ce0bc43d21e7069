//! Takes a running server from "ready" to its exit, and keeps systemd informed.
//!
//! SIGTERM or SIGINT drains. Until then the [`Controller`] handles reloads and upgrades.

use std::io;
use std::path::Path;
use std::time::Duration;

use futures_util::future::join_all;
use sd_notify::NotifyState;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::controller::{Controller, notify_systemd};
use super::init;
use super::instance::Server;
use super::signals::{Signals, StopSignals};
use super::upgrade::{self, SelfExec};
use crate::config::FileStamps;
use crate::telemetry::log;

/// The gateway says that it is ready once its servers have been checked, or after this long.
const FIRST_CHECKS_TIMEOUT: Duration = Duration::from_millis(500);

/// Serves until told to stop, or until a new process has taken over and the last client has left.
/// Without a `self_exec` there are no upgrades.
pub(crate) async fn supervise(
    mut server: Server,
    stamps: FileStamps,
    mut signals: Signals,
    self_exec: Option<SelfExec>,
) -> io::Result<()> {
    let _log_task = AbortOnDropHandle::new(tokio::spawn(async move {
        while signals.reopen_log.recv().await.is_some() {
            log::reopen_file();
        }
    }));
    let checks =
        server.router.shared.clusters.iter().map(|cluster| cluster.wait_for_first_checks());
    _ = timeout(FIRST_CHECKS_TIMEOUT, join_all(checks)).await;
    let pid_file = server.config.server.pid_file.clone();
    let mut controller = Controller::new(&mut server, stamps).map_err(io::Error::other)?;
    if let Some(file) = &pid_file {
        write_pid_file(file)?;
    }
    let remove_pid_file = || pid_file.as_ref().map(std::fs::remove_file);
    if let Err(error) = upgrade::notify_parent_ready() {
        remove_pid_file();
        return Err(io::Error::other(format!(
            "the process to be replaced was stopped meanwhile ({error})"
        )));
    }
    notify_systemd(&[NotifyState::Ready]);
    tracing::info!(pid = std::process::id(), version = %env!("CARGO_PKG_VERSION"), "ready");
    let successor = tokio::select! {
        () = signals.stop.recv() => None,
        pid = controller.run(&mut signals.reload, &mut signals.upgrade, self_exec.as_ref()) => Some(pid),
    };
    drop(controller);
    let Some(successor) = successor else {
        notify_systemd(&[NotifyState::Stopping]);
        remove_pid_file();
        drain(server, &mut signals.stop).await;
        return Ok(());
    };
    notify_systemd(&[NotifyState::MainPid(successor)]);
    if !init::is_process_one() {
        linger(server, successor, &mut signals.stop).await;
        return Ok(());
    }
    let mut successors = tokio::spawn(init::stand_by(successor)?);
    let mut lingering = std::pin::pin!(linger(server, successor, &mut signals.stop));
    tokio::select! {
        () = &mut lingering => successors.await?,
        result = &mut successors => {
            // If the successors have failed, the container must end at once, so that it is restarted.
            result??;
            lingering.await;
            Ok(())
        }
    }
}

/// Serves the connections that are already open for up to `linger`, and then drains.
async fn linger(mut server: Server, successor: u32, stop: &mut StopSignals) {
    tracing::info!(successor, "upgraded; serving only the connections already open");
    server.set_admin_listener(None);
    server.router.close_brokers();
    tokio::select! {
        () = stop.recv() => {}
        _ = timeout(server.config.server.linger, server.stop_accepting_and_wait()) => {}
    }
    drain(server, stop).await;
}

/// Drains the server. A further signal cuts that short.
async fn drain(server: Server, stop: &mut StopSignals) {
    tracing::info!("draining");
    tokio::select! {
        () = stop.recv() => {}
        () = server.drain() => {}
    }
}

fn write_pid_file(file: &Path) -> io::Result<()> {
    // The file is renamed into place, so that no reader finds it empty.
    let temporary = file.with_added_extension("new");
    let written = std::fs::write(&temporary, format!("{}\n", std::process::id()))
        .and_then(|()| std::fs::rename(&temporary, file));
    written.map_err(|error| {
        io::Error::other(format!("cannot write pid_file {}: {error}", file.display()))
    })
}
