//! Connections and listening sockets.

use std::io;
use std::net::SocketAddr;

use tokio::net::{TcpListener, TcpSocket, TcpStream};

pub(crate) type Stream = TcpStream;

pub(crate) fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    // Accepted sockets inherit this. Replies are written whole, so Nagle's algorithm only delays.
    socket.set_nodelay(true)?;
    socket.bind(address)?;
    socket.listen(4096)
}
