//! Opens connections.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

use super::{Cause, Driver, Failure, Link};
use crate::config::{Address, Pooling};
use crate::net::{Stream, TlsClient};

pub(crate) struct Dialer {
    pub driver: Box<dyn Driver>,
    pub tls: Option<TlsClient>,
    pub limits: Pooling,
}

impl Dialer {
    /// Whether a connection that `other` opened is as good as one of ours.
    pub(crate) fn is_like(&self, other: &Self) -> bool {
        self.driver.name() == other.driver.name()
            && self.tls == other.tls
            && self.limits == other.limits
    }

    pub(crate) async fn open(
        &self,
        address: &Address,
        socket: SocketAddr,
        deadline: Instant,
    ) -> Result<Arc<dyn Link>, Failure> {
        let stream = self.connect(address, socket, deadline).await?;
        self.driver.open(stream, address, &self.limits, deadline).await
    }

    pub(crate) async fn connect(
        &self,
        address: &Address,
        socket: SocketAddr,
        deadline: Instant,
    ) -> Result<Stream, Cause> {
        let connecting = async {
            let mut stream =
                TcpStream::connect(socket).await.map_err(|error| Cause::connect(&error))?;
            _ = stream.set_nodelay(true);
            let Some(tls) = &self.tls else { return Ok(Stream::Plain(stream)) };
            self.driver.before_tls(&mut stream).await?;
            let failed = |error| Cause::Connect(format!("TLS handshake failed ({error})"));
            tls.connect(&address.host, stream).await.map_err(failed)
        };
        let connect_by = deadline.min(Instant::now() + self.limits.connect_timeout);
        let stream = timeout_at(connect_by, connecting).await;
        stream.map_err(|_| Cause::Connect("Timed out connecting".to_owned()))?
    }
}
