//! Listening sockets. Each is either bound here, or inherited from systemd or from the process
//! that this one replaces. Both pass sockets by systemd's `LISTEN_FDS` protocol.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use listenfd::ListenFd;
use tokio::net::TcpListener;

use crate::config::{Diagnostic, Position};
use crate::net;

/// This variable names the listener of each inherited socket, with colons between the names.
pub(super) const FD_NAMES_VARIABLE: &str = "LISTEN_FDNAMES";

/// A listening TCP socket. It outlives reloads for as long as a listener has its address.
pub(super) struct ListenSocket {
    pub listener: TcpListener,
    pub bound: SocketAddr,
    /// The address as written in the configuration, where the port may be 0.
    configured: SocketAddr,
    /// The name of the listener that it was opened for.
    pub name: String,
    pub is_inherited: bool,
}

/// A listener's socket could not be opened. It prints as a diagnostic about the `listen` key.
#[derive(Debug, thiserror::Error)]
#[error("{diagnostic}")]
pub(crate) struct ListenError {
    pub address: SocketAddr,
    pub error: io::Error,
    diagnostic: Box<Diagnostic>,
}

impl ListenError {
    pub(super) fn new(address: SocketAddr, error: io::Error, position: &Position) -> Self {
        let hint = match error.kind() {
            io::ErrorKind::AddrInUse => {
                "another listener or program has that port; stop it, or change `listen`"
            }
            io::ErrorKind::PermissionDenied => {
                "ports below 1024 need systemd socket activation or CAP_NET_BIND_SERVICE"
            }
            _ => "`listen` must be an address of this machine",
        };
        let diagnostic =
            position.diagnostic(format!("cannot listen on {address}: {error}")).hint(hint);
        Self { address, error, diagnostic: Box::new(diagnostic) }
    }
}

impl ListenSocket {
    /// Takes the inherited socket for this address, or else binds a new one.
    pub(super) fn open(
        configured: SocketAddr,
        name: &str,
        inherited: &mut InheritedFds,
    ) -> io::Result<Arc<Self>> {
        let inherited = inherited.take(configured, name);
        let is_inherited = inherited.is_some();
        let listener = match inherited {
            Some(listener) => {
                listener.set_nonblocking(true)?;
                net::set_tcp_options(socket2::SockRef::from(&listener))?;
                TcpListener::from_std(listener)?
            }
            None => net::listen(configured)?,
        };
        Ok(Arc::new(Self {
            bound: listener.local_addr()?,
            listener,
            configured,
            name: name.to_owned(),
            is_inherited,
        }))
    }

    /// Returns whether the listener `name`, configured at `address`, can reuse this socket.
    /// Listeners on port 0 all have the same address, so their names tell them apart.
    pub(super) fn is_for(&self, address: SocketAddr, name: &str) -> bool {
        self.bound == address
            || (self.configured == address && (address.port() != 0 || self.name == name))
    }
}

/// The listening sockets that this process was started with, and that no listener has taken yet.
#[derive(Default)]
pub(crate) struct InheritedFds(Vec<InheritedSocket>);

/// One inherited socket, with the address that it is bound to and the name that came with it.
struct InheritedSocket {
    listener: std::net::TcpListener,
    bound: SocketAddr,
    name: String,
}

impl InheritedSocket {
    /// Returns whether the listener `name`, configured at `address`, can use this socket.
    fn is_for(&self, address: SocketAddr, name: &str) -> bool {
        // systemd binds `ListenStream=105` as [::]:105, which accepts IPv4 as well.
        let is_dual_stack = self.bound.is_ipv6() && self.bound.ip().is_unspecified();
        let same_ip =
            self.bound.ip() == address.ip() || (is_dual_stack && address.ip().is_unspecified());
        let same_port = match address.port() {
            0 => self.name == name,
            port => self.bound.port() == port,
        };
        same_ip && same_port
    }
}

impl InheritedFds {
    /// Takes over the sockets that `LISTEN_FDS` announces. This changes the environment, so it must
    /// be called before any thread is started.
    pub(crate) fn from_environment() -> io::Result<Self> {
        let names = std::env::var(FD_NAMES_VARIABLE).unwrap_or_default();
        let mut names = names.split(':');
        let mut fds = ListenFd::from_env();
        let mut sockets = Vec::new();
        for index in 0..fds.len() {
            let name = names.next().unwrap_or("");
            if let Some(listener) = fds.take_tcp_listener(index)? {
                let bound = listener.local_addr()?;
                sockets.push(InheritedSocket { listener, bound, name: name.to_owned() });
            }
        }
        Ok(Self(sockets))
    }

    /// Removes and returns the socket for the listener `name` at `address`, if there is one.
    fn take(&mut self, address: SocketAddr, name: &str) -> Option<std::net::TcpListener> {
        let index = self.0.iter().position(|socket| socket.is_for(address, name))?;
        Some(self.0.remove(index).listener)
    }
}

impl Drop for InheritedFds {
    fn drop(&mut self) {
        for socket in &self.0 {
            let address = socket.bound;
            tracing::warn!(%address, "closing an inherited socket that no listener uses");
        }
    }
}
