//! Opens connections: first TCP, then TLS if it is configured, then the protocol's own setup.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

use super::{Connection, Connector, UpstreamError, UpstreamErrorKind};
use crate::config::{Address, PoolConfig};
use crate::net::{Stream, TlsClient};

/// Everything that is needed to open a connection to any server of one upstream.
pub(crate) struct Dialer {
    pub connector: Box<dyn Connector>,
    pub tls: Option<TlsClient>,
    pub pool_config: PoolConfig,
}

impl Dialer {
    /// Returns true if both dialers open interchangeable connections, so that a pool can be kept
    /// across a reload.
    pub(crate) fn is_equivalent(&self, other: &Self) -> bool {
        self.connector.name() == other.connector.name()
            && self.tls == other.tls
            && self.pool_config == other.pool_config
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
            let mut stream = TcpStream::connect(socket)
                .await
                .map_err(|error| UpstreamErrorKind::connect(&error))?;
            _ = stream.set_nodelay(true);
            let Some(tls) = &self.tls else { return Ok(Stream::Plain(stream)) };
            self.connector.before_tls(&mut stream).await?;
            tls.connect(&address.host, stream).await.map_err(|error| {
                UpstreamErrorKind::Connect(format!("TLS handshake failed ({error})"))
            })
        };
        let connect_deadline = deadline.min(Instant::now() + self.pool_config.connect_timeout);
        match timeout_at(connect_deadline, connecting).await {
            Ok(result) => result,
            Err(_) => Err(UpstreamErrorKind::Connect("Timed out connecting".to_owned())),
        }
    }
}
