//! Creates the control socket, and serves its connections.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{ControlReply, commands};
use crate::admin::AdminState;
use crate::config::Diagnostic;

const MAX_CONNECTIONS: usize = 32;
const MAX_REQUEST_BYTES: u64 = 4096;
/// The limit on reading a request, and on writing a reply.
const IO_TIMEOUT: Duration = Duration::from_secs(10);
const ACCEPT_BACKOFF: Duration = Duration::from_millis(100);

/// This asks the control loop to reload, and takes the warnings or the error back.
pub(crate) type ReloadRequest = oneshot::Sender<Result<Vec<String>, String>>;

/// A control socket that is being served. Dropping it removes its file, unless another process has
/// put its own there.
pub(crate) struct ControlSocket {
    pub path: PathBuf,
    inode: u64,
    _accept_task: AbortOnDropHandle<()>,
}

impl ControlSocket {
    /// Starts serving at `path`. Unless `may_take_over` is set, no other process may be serving there.
    pub(crate) fn open(
        path: &Path,
        may_take_over: bool,
        state: &Arc<AdminState>,
        reloads: &mpsc::Sender<ReloadRequest>,
    ) -> Result<Self, Diagnostic> {
        let error = |message: &str| {
            Diagnostic::new(path, None, format!("cannot use this as `control_socket`: {message}"))
        };
        if fs::symlink_metadata(path).is_ok_and(|metadata| !metadata.file_type().is_socket()) {
            return Err(error("it exists, and is not a socket").hint("choose another path"));
        }
        if !may_take_over && std::os::unix::net::UnixStream::connect(path).is_ok() {
            return Err(error("another process is serving it").hint("give each gateway its own"));
        }
        let (listener, inode) = bind(path).map_err(|cause| {
            error(&cause.to_string())
                .hint("its folder must be writable, and its path under 100 bytes")
        })?;
        let task = tokio::spawn(accept_loop(listener, Arc::clone(state), reloads.clone()));
        Ok(Self { path: path.to_owned(), inode, _accept_task: AbortOnDropHandle::new(task) })
    }

    /// Reports whether the file at the path is still this socket.
    pub(crate) fn is_in_place(&self) -> bool {
        fs::symlink_metadata(&self.path).is_ok_and(|metadata| metadata.ino() == self.inode)
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        if self.is_in_place() {
            _ = fs::remove_file(&self.path);
        }
    }
}

/// Returns the listener and the inode of its file. The socket listens only once it has its mode, and
/// is then renamed into place, so that an upgrade leaves no moment without one.
fn bind(path: &Path) -> io::Result<(UnixListener, u64)> {
    let temporary = path.with_added_extension("new");
    if fs::symlink_metadata(&temporary).is_ok_and(|metadata| metadata.file_type().is_socket()) {
        fs::remove_file(&temporary)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&SockAddr::unix(&temporary)?)?;
    fs::set_permissions(&temporary, Permissions::from_mode(0o600))?;
    socket.listen(128)?;
    socket.set_nonblocking(true)?;
    let inode = fs::metadata(&temporary)?.ino();
    fs::rename(&temporary, path)?;
    Ok((UnixListener::from_std(socket.into())?, inode))
}

async fn accept_loop(
    listener: UnixListener,
    state: Arc<AdminState>,
    reloads: mpsc::Sender<ReloadRequest>,
) {
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = Arc::clone(&permits).acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(ACCEPT_BACKOFF).await;
            continue;
        };
        let state = Arc::clone(&state);
        let reloads = reloads.clone();
        tokio::spawn(async move {
            _ = serve(stream, &state, &reloads).await;
            drop(permit);
        });
    }
}

async fn serve(
    mut stream: UnixStream,
    state: &AdminState,
    reloads: &mpsc::Sender<ReloadRequest>,
) -> io::Result<()> {
    let mut line = Vec::new();
    let mut reader = BufReader::new((&mut stream).take(MAX_REQUEST_BYTES));
    timeout(IO_TIMEOUT, reader.read_until(b'\n', &mut line)).await??;
    let reply: ControlReply = match serde_json::from_slice(&line) {
        Ok(request) => {
            commands::execute(request, state, reloads).await.map_err(|error| error.to_string())
        }
        Err(error) => Err(format!("the gateway does not understand the command: {error}")),
    };
    let mut bytes = serde_json::to_vec(&reply)?;
    bytes.push(b'\n');
    timeout(IO_TIMEOUT, stream.write_all(&bytes)).await?
}
