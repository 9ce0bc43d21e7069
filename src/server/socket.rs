//! Listening sockets: bound here, or handed down by systemd or by the process that this one replaces.

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use listenfd::ListenFd;
use tokio::net::TcpListener;

use crate::config::Problem;
use crate::net;

/// Names the listener of each socket that is handed down in an upgrade, separated by colons.
pub(crate) const NAMES_VARIABLE: &str = "LISTEN_FDNAMES";

pub(crate) struct Socket {
    pub listener: TcpListener,
    pub bound: SocketAddr,
    /// As written in the configuration, where the port may be 0.
    configured: SocketAddr,
    pub name: String,
}

#[derive(Debug, thiserror::Error)]
#[error("{problem}")]
pub(crate) struct ListenError {
    pub address: SocketAddr,
    pub error: io::Error,
    problem: Box<Problem>,
}

impl ListenError {
    pub(super) fn new(address: SocketAddr, error: io::Error, file: &Path, line: usize) -> Self {
        let hint = match error.kind() {
            io::ErrorKind::AddrInUse => {
                "another listener or program has that port; stop it, or change `listen`"
            }
            io::ErrorKind::PermissionDenied => {
                "ports below 1024 need systemd socket activation or CAP_NET_BIND_SERVICE"
            }
            _ => "`listen` must be an address of this machine",
        };
        let problem =
            Problem::new(file, Some(line), format!("cannot listen on {address}: {error}"))
                .hint(hint);
        Self { address, error, problem: Box::new(problem) }
    }
}

impl Socket {
    pub(crate) fn open(
        configured: SocketAddr,
        name: &str,
        inherited: &mut Inherited,
    ) -> io::Result<Arc<Self>> {
        let listener = match inherited.take(configured, name) {
            Some(handed) => {
                handed.set_nonblocking(true)?;
                socket2::SockRef::from(&handed).set_tcp_nodelay(true)?;
                TcpListener::from_std(handed)?
            }
            None => net::listen(configured)?,
        };
        Ok(Arc::new(Self {
            bound: listener.local_addr()?,
            listener,
            configured,
            name: name.to_owned(),
        }))
    }

    /// Listeners on port 0 all have the same address, so their names tell them apart.
    pub(crate) fn is_for(&self, address: SocketAddr, name: &str) -> bool {
        self.bound == address
            || (self.configured == address && (address.port() != 0 || self.name == name))
    }
}

#[derive(Default)]
pub(crate) struct Inherited(Vec<(std::net::TcpListener, SocketAddr, String)>);

impl Inherited {
    /// Changes the environment, so it must be called before any thread is started.
    pub(crate) fn from_environment() -> io::Result<Self> {
        let names = std::env::var(NAMES_VARIABLE).unwrap_or_default();
        let (mut handed, mut sockets) = (ListenFd::from_env(), Vec::new());
        for (at, name) in (0..handed.len()).zip(names.split(':').chain(std::iter::repeat(""))) {
            if let Some(socket) = handed.take_tcp_listener(at)? {
                let address = socket.local_addr()?;
                sockets.push((socket, address, name.to_owned()));
            }
        }
        Ok(Self(sockets))
    }

    fn take(&mut self, wanted: SocketAddr, wanted_name: &str) -> Option<std::net::TcpListener> {
        let at = self.0.iter().position(|(_, own, name)| {
            // systemd binds `ListenStream=105` as [::]:105, which takes IPv4 as well.
            let everywhere =
                own.is_ipv6() && own.ip().is_unspecified() && wanted.ip().is_unspecified();
            let same_port =
                if wanted.port() == 0 { name == wanted_name } else { own.port() == wanted.port() };
            same_port && (own.ip() == wanted.ip() || everywhere)
        })?;
        Some(self.0.remove(at).0)
    }
}

impl Drop for Inherited {
    fn drop(&mut self) {
        for (_, address, _) in &self.0 {
            tracing::warn!(%address, "closing an inherited socket that no listener uses");
        }
    }
}
