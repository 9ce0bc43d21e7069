//! Hands the listening sockets to a new binary. They never close, so no connection is refused.

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use command_fds::{CommandFdExt, FdMapping};
use tokio::io::AsyncReadExt;
use tokio::net::UnixStream;
use tokio::process::Command;

use super::socket::{NAMES_VARIABLE, Socket};

/// Tells the new process to write a byte to its standard input, a socket, once it is serving.
const SUCCESSOR_VARIABLE: &str = "NOMENGATE_UPGRADING";
const PATIENCE: Duration = Duration::from_secs(120);

/// How this process was started.
pub(crate) struct Program {
    /// As it was called, and not where links led, since the new binary may be behind the same link.
    path: PathBuf,
    arguments: Vec<OsString>,
}

impl Program {
    pub(crate) fn current() -> Self {
        let mut arguments = std::env::args_os();
        Self { path: arguments.next().unwrap_or_default().into(), arguments: arguments.collect() }
    }

    /// Returns the id of a new process that is serving.
    pub(super) async fn succeed(&self, sockets: Vec<Arc<Socket>>) -> io::Result<u32> {
        let (mut ours, theirs) = UnixStream::pair()?;
        let handed = sockets.iter().zip(3..).map(|(socket, child_fd)| {
            Ok(FdMapping { parent_fd: socket.listener.as_fd().try_clone_to_owned()?, child_fd })
        });
        let names: Vec<&str> = sockets.iter().map(|socket| socket.name.as_str()).collect();
        // The command is dropped at once, or its end of the socket would hide the child's exit.
        let mut child = Command::new(&self.path)
            .args(&self.arguments)
            .env("LISTEN_FDS", sockets.len().to_string())
            .env(NAMES_VARIABLE, names.join(":"))
            .env(SUCCESSOR_VARIABLE, "1")
            .stdin(OwnedFd::from(theirs.into_std()?))
            .fd_mappings(handed.collect::<io::Result<_>>()?)
            .map_err(io::Error::other)?
            .spawn()?;
        if let (Ok(Ok(_)), Some(id)) =
            (tokio::time::timeout(PATIENCE, ours.read_u8()).await, child.id())
        {
            return Ok(id);
        }
        _ = child.start_kill();
        Err(io::Error::other(format!(
            "{} did not start serving ({})",
            self.path.display(),
            child.wait().await?
        )))
    }
}

/// Tells the process that this one replaces, if any, that it can stop accepting.
pub(crate) fn release_predecessor() -> io::Result<()> {
    if std::env::var_os(SUCCESSOR_VARIABLE).is_some() {
        std::fs::File::from(io::stdin().as_fd().try_clone_to_owned()?).write_all(b"\n")?;
    }
    Ok(())
}
