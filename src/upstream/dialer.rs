//! Opens connections: first TCP, then TLS if it is configured, then the protocol's own setup.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

use super::{Connection, Connector, UpstreamError, UpstreamErrorKind};
use crate::config::{Address, PoolConfig};
use crate::net::{self, Stream, TlsClient};

/// Everything that is needed to open a connection to any server of one upstream.
pub(crate) struct Dialer {
    pub connector: Box<dyn Connector>,
    pub tls: Option<TlsClient>,
    pub pool_config: PoolConfig,
    pub source_addresses: Vec<IpAddr>,
}

impl Dialer {
    /// Returns true if both dialers open interchangeable connections, so that a pool can be kept
    /// across a reload.
    pub(crate) fn is_equivalent(&self, other: &Self) -> bool {
        self.connector.name() == other.connector.name()
            && self.tls == other.tls
            && self.pool_config == other.pool_config
            && self.source_addresses == other.source_addresses
    }

    /// Opens a connection that is ready for requests.
    pub(crate) async fn open(
        &self,
        address: &Address,
        socket: SocketAddr,
        deadline: Instant,
    ) -> Result<Arc<dyn Connection>, UpstreamError> {
        let stream = self.connect(address, socket, deadline).await?;
        self.connector.open(stream, address, &self.pool_config, deadline).await
    }

    /// Opens a TCP or TLS stream within `connect_timeout`.
    pub(crate) async fn connect(
        &self,
        address: &Address,
        socket: SocketAddr,
        deadline: Instant,
    ) -> Result<Stream, UpstreamErrorKind> {
        let connecting = async {
            let mut stream = self.connect_tcp(socket).await?;
            let Some(tls) = &self.tls else { return Ok(Stream::Plain(stream)) };
            self.connector.before_tls(&mut stream).await?;
            tls.connect(&address.host, stream).await.map_err(|error| {
                let message = format!("TLS handshake failed ({error})");
                match error.kind() {
                    io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset => {
                        UpstreamErrorKind::ClosedAtSetup(message)
                    }
                    _ => UpstreamErrorKind::Connect(message),
                }
            })
        };
        let connect_deadline = deadline.min(Instant::now() + self.pool_config.connect_timeout);
        match timeout_at(connect_deadline, connecting).await {
            Ok(result) => result,
            Err(_) => Err(UpstreamErrorKind::ConnectTimedOut),
        }
    }

    async fn connect_tcp(&self, server: SocketAddr) -> Result<TcpStream, UpstreamErrorKind> {
        let error_kind = |error| UpstreamErrorKind::connect(&error);
        let socket = net::tcp_socket(server).map_err(error_kind)?;
        if !self.source_addresses.is_empty() {
            let mut sources = self.source_addresses.iter();
            let Some(source) = sources.find(|source| source.is_ipv4() == server.is_ipv4()) else {
                let message = format!("No source_address is of the family of {}", server.ip());
                return Err(UpstreamErrorKind::Connect(message));
            };
            socket.bind(SocketAddr::new(*source, 0)).map_err(|error| {
                UpstreamErrorKind::Local(format!("Cannot use source_address {source} ({error})"))
            })?;
        }
        match socket.connect(server).await {
            Ok(stream) => Ok(stream),
            // Over IPv4 this means that no local port is free. Over IPv6 it is also what a host
            // without an address of that family says.
            Err(error) if error.kind() == io::ErrorKind::AddrNotAvailable && server.is_ipv4() => {
                Err(UpstreamErrorKind::Local("The gateway has no free port".to_owned()))
            }
            Err(error) => Err(error_kind(error)),
        }
    }
}
