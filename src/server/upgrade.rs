//! Hands the listening sockets to a new binary. They never close, so no connection is refused.
//!
//! The old process starts its successor with the sockets, and keeps accepting until the successor
//! says that it is serving. If it never does, the old process carries on.

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd, RawFd};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use command_fds::{CommandFdExt, FdMapping};
use tokio::io::AsyncReadExt;
use tokio::net::UnixStream;
use tokio::process::Command;
use tokio::time::timeout;

use super::drains;
use super::init::is_process_one;
use super::socket::{FD_NAMES_VARIABLE, ListenSocket};
use crate::router::Router;

/// This variable tells the new process to write a byte to its standard input, which is a socket,
/// once it is serving.
const SUCCESSOR_VARIABLE: &str = "NOMENGATE_UPGRADING";
/// How long the new process may take to start serving.
const STARTUP_TIMEOUT: Duration = Duration::from_secs(120);
/// Inherited sockets start at this descriptor, after the three standard streams.
const FIRST_INHERITED_FD: RawFd = 3;

/// The command line of this process, which an upgrade runs again.
pub(crate) struct SelfExec {
    /// The path as it was typed, with symbolic links unresolved, since the new binary may be behind
    /// the same link.
    path: PathBuf,
    arguments: Vec<OsString>,
}

impl SelfExec {
    pub(crate) fn current() -> Self {
        let mut arguments = std::env::args_os();
        let path = PathBuf::from(arguments.next().unwrap_or_default());
        Self { path, arguments: arguments.collect() }
    }

    /// Starts a new process with `sockets`, waits until it is serving, and returns its pid.
    pub(super) async fn spawn_successor(
        &self,
        sockets: Vec<Arc<ListenSocket>>,
        router: &Arc<Router>,
    ) -> io::Result<u32> {
        let (mut parent_end, child_end) = UnixStream::pair()?;
        let mut fd_mappings = Vec::new();
        for (socket, child_fd) in sockets.iter().zip(FIRST_INHERITED_FD..) {
            let parent_fd = socket.listener.as_fd().try_clone_to_owned()?;
            fd_mappings.push(FdMapping { parent_fd, child_fd });
        }
        let names: Vec<&str> = sockets.iter().map(|socket| socket.name.as_str()).collect();
        let mut command = Command::new(&self.path);
        if is_process_one() {
            command.process_group(0);
        }
        let mut child = command
            .args(&self.arguments)
            .env("LISTEN_FDS", sockets.len().to_string())
            .env(FD_NAMES_VARIABLE, names.join(":"))
            .env(SUCCESSOR_VARIABLE, "1")
            .env(drains::VARIABLE, drains::to_json(router))
            .stdin(OwnedFd::from(child_end.into_std()?))
            .fd_mappings(fd_mappings)
            .map_err(io::Error::other)?
            .spawn()?;
        // The command's copy of `child_end` would hide the child's exit.
        drop(command);
        if let Ok(Ok(_)) = timeout(STARTUP_TIMEOUT, parent_end.read_u8()).await
            && let Some(pid) = child.id()
        {
            tokio::spawn(drains::follow_successor(parent_end, Arc::downgrade(router)));
            return Ok(pid);
        }
        _ = child.start_kill();
        let status = child.wait().await?;
        Err(io::Error::other(format!("{} did not start serving ({status})", self.path.display())))
    }
}

/// Reports whether this process was started by an upgrade.
pub(super) fn is_successor() -> bool {
    std::env::var_os(SUCCESSOR_VARIABLE).is_some()
}

/// Tells the process that this one replaces, if any, that it can stop accepting.
pub(super) fn notify_parent_ready() -> io::Result<()> {
    if is_successor() {
        let mut parent = std::fs::File::from(io::stdin().as_fd().try_clone_to_owned()?);
        parent.write_all(b"\n")?;
    }
    Ok(())
}
