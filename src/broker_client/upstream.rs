//! An upstream that holds topics, and how to open a session with it.
//!
//! A redirect is followed only to one of the upstream's servers or to an allowed network.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::tcp::TcpTransport;
use super::{BrokerClient, forward};
use crate::broker::{Broker, LocalTransport};
use crate::config::{self, Address, Credentials, UpstreamKind};
use crate::ir::{Fault, FaultKind, UpstreamId};
use crate::telemetry::UpstreamMetrics;
use crate::upstream::{Cluster, Request, SessionPermit, UpstreamError, UpstreamErrorKind};
use crate::wire::smqp::{Command, Event, Reply};

/// An upstream that holds topics: either remote SMQP servers or the built-in broker.
pub(crate) struct BrokerUpstream {
    pub config: config::Upstream,
    pub id: Arc<UpstreamId>,
    pub location: Location,
    pub metrics: UpstreamMetrics,
    /// Cancels the tasks that forward messages over the broker's links.
    stopped: CancellationToken,
}

/// Where an upstream's broker runs.
pub(crate) enum Location {
    /// It runs on the servers of this cluster.
    Remote(Arc<Cluster>),
    /// It runs in this process. The list has an upstream for each link, in the configured order.
    Local(Arc<Broker>, Vec<Arc<BrokerUpstream>>),
}

/// Why a broker did not serve a command.
#[derive(Clone, Debug)]
pub(crate) enum BrokerError {
    /// The broker failed or could not be reached, so a later attempt may succeed.
    Fault(Fault),
    /// The broker sent an error reply. A rejected login is not retried, because the broker would
    /// count that as password guessing.
    Rejected(Reply),
}

/// Why a 311 redirect was not followed.
#[derive(Debug, thiserror::Error)]
enum RedirectError {
    /// Only a remote upstream may redirect.
    #[error("not allowed")]
    NotRemote,
    /// The last line of the reply is not a socket address.
    #[error("it gives no IP address and port")]
    NoAddress,
    /// The target is neither one of the upstream's servers nor in an allowed network.
    #[error("{0} is not allowed")]
    NotAllowed(SocketAddr),
    /// This login has already been to the target.
    #[error("a loop through {0}")]
    Loop(SocketAddr),
    /// Following it would exceed `max_hops`.
    #[error("too many hops")]
    TooManyHops,
}

impl BrokerUpstream {
    pub(crate) fn new(config: &config::Upstream, location: Location) -> Arc<Self> {
        Arc::new(Self {
            config: config.clone(),
            id: Arc::new(config.id()),
            location,
            metrics: UpstreamMetrics::new(&config.name),
            stopped: CancellationToken::new(),
        })
    }

    /// Returns the built-in broker, or `None` if the upstream is remote.
    pub(crate) fn broker(&self) -> Option<&Arc<Broker>> {
        match &self.location {
            Location::Local(broker, _) => Some(broker),
            Location::Remote(_) => None,
        }
    }

    /// Returns whether both upstreams lead to the same broker, so that a session opened with one is
    /// valid for the other. This decides what survives a reload.
    pub(crate) fn is_same_broker(&self, other: &Self) -> bool {
        match (&self.location, &other.location) {
            (Location::Remote(cluster), Location::Remote(other_cluster)) => {
                Arc::ptr_eq(&cluster.generation, &other_cluster.generation)
            }
            (Location::Local(broker, _), Location::Local(other_broker, _)) => {
                Arc::ptr_eq(broker, other_broker)
            }
            _ => false,
        }
    }

    /// Returns whether the client's server is one that this upstream still gives sessions to.
    pub(crate) fn keeps_server_of(&self, client: &BrokerClient) -> bool {
        match (&self.location, client.server()) {
            (Location::Remote(cluster), Some(server)) => cluster.is_in_rotation(server),
            _ => true,
        }
    }

    /// Opens a built-in broker's store, and forwards over its links until [`Self::stop`] is called.
    /// It does nothing for a remote upstream.
    pub(crate) fn start(&self) {
        let Location::Local(broker, link_upstreams) = &self.location else { return };
        let UpstreamKind::Broker(broker_config) = &self.config.kind else { return };
        broker.start(broker_config);
        for (link, link_upstream) in broker_config.links.iter().zip(link_upstreams) {
            let forwarder = forward::run(
                Arc::clone(broker),
                broker_config.domain.clone(),
                link.clone(),
                Arc::clone(link_upstream),
            );
            tokio::spawn(self.stopped.clone().run_until_cancelled_owned(forwarder));
        }
    }

    /// Stops forwarding over the links. The broker itself keeps running.
    pub(crate) fn stop(&self) {
        self.stopped.cancel();
    }

    /// Returns the deadline for an operation that starts now.
    pub(crate) fn deadline(&self) -> Instant {
        Instant::now() + self.config.timeout
    }

    /// Converts a connection-level error into a fault that names this upstream.
    pub(crate) fn fault(&self, kind: UpstreamErrorKind) -> Fault {
        UpstreamError::from(kind).to_fault(&self.id)
    }

    /// Converts a broker's error into a fault that names this upstream.
    pub(crate) fn to_fault(&self, error: BrokerError) -> Fault {
        match error {
            BrokerError::Fault(fault) => fault,
            BrokerError::Rejected(reply) => {
                let kind =
                    if reply.code == 503 { FaultKind::Unavailable } else { FaultKind::Error };
                Fault::new(kind, &reply.to_string(), &self.id)
            }
        }
    }

    /// Connects, sends the LOGIN command and follows any redirects. Returns the session and the
    /// final response to the LOGIN.
    pub(crate) async fn open(
        &self,
        login: &Command,
        client_ip: IpAddr,
    ) -> Result<(BrokerClient, Event), Fault> {
        let deadline = self.deadline();
        let opening = async {
            match &self.location {
                Location::Remote(cluster) => self.open_remote(cluster, login, deadline).await,
                Location::Local(broker, _) => {
                    broker
                        .ready(deadline)
                        .await
                        .map_err(|error| UpstreamErrorKind::Connect(error.to_string()))?;
                    let mut client = BrokerClient::new(LocalTransport::new(broker, client_ip));
                    let event = client.exchange(login, deadline).await?;
                    Ok((client, event))
                }
            }
        };
        opening.await.map_err(|kind| self.fault(kind))
    }

    /// Connects and logs in with the CLEAR method. Returns the session and the reply to PASS.
    pub(crate) async fn log_in(
        &self,
        Credentials { account, password }: &Credentials,
        client_ip: IpAddr,
    ) -> Result<(BrokerClient, Reply), BrokerError> {
        let login = Command::Login { account: account.clone(), method: "CLEAR/1.0".to_owned() };
        let (mut client, event) = self.open(&login, client_ip).await.map_err(BrokerError::Fault)?;
        if let Event::Reply(reply) = event {
            self.check_reply(reply)?;
        }
        let password =
            Command::Password { account: account.clone(), password: password.expose().to_owned() };
        let reply = client
            .call(&password, self.deadline())
            .await
            .map_err(|kind| BrokerError::Fault(self.fault(kind)))?;
        Ok((client, self.check_reply(reply)?))
    }

    /// Classifies a reply received while a session is set up. A 4xx is a rejection, and any other
    /// code but 200 is a fault.
    pub(crate) fn check_reply(&self, reply: Reply) -> Result<Reply, BrokerError> {
        match reply.code {
            200 => Ok(reply),
            400..500 => Err(BrokerError::Rejected(reply)),
            _ => Err(BrokerError::Fault(self.to_fault(BrokerError::Rejected(reply)))),
        }
    }

    /// Sends the LOGIN to one server of the cluster after another, until one does not fail it.
    async fn open_remote(
        &self,
        cluster: &Arc<Cluster>,
        login: &Command,
        deadline: Instant,
    ) -> Result<(BrokerClient, Event), UpstreamErrorKind> {
        let hash_key = Request::new(login.to_string());
        let server_count = cluster.addrs().len();
        let mut failed_servers = Vec::new();
        let mut last_result = None;
        loop {
            let opened = cluster
                .open_session(&hash_key, &failed_servers, TcpTransport::handshake, deadline)
                .await;
            let (transport, permit) = match opened {
                Ok(session) => session,
                Err(kind) => return last_result.unwrap_or(Err(kind)),
            };
            let socket = permit.socket;
            // Half of the time is kept for another server, in case this one hangs.
            let now = Instant::now();
            let share = if failed_servers.len() + 1 < server_count { 2 } else { 1 };
            let own_deadline = now + deadline.saturating_duration_since(now) / share;
            let result =
                self.follow_redirects(cluster, transport, permit, login, own_deadline).await;
            let kind = match &result {
                Ok((_, Event::Reply(reply))) if reply.code >= 500 => {
                    UpstreamErrorKind::busy(reply.to_string())
                }
                Ok(_) => return result,
                Err(kind) => kind.clone(),
            };
            cluster.record_session_failure(socket, &kind);
            failed_servers.push(socket);
            last_result = Some(result);
        }
    }

    /// Sends the LOGIN, and again to each server that it is redirected to.
    async fn follow_redirects(
        &self,
        cluster: &Cluster,
        mut transport: TcpTransport,
        permit: SessionPermit,
        login: &Command,
        deadline: Instant,
    ) -> Result<(BrokerClient, Event), UpstreamErrorKind> {
        let mut visited = vec![permit.socket];
        transport.permit = Some(permit);
        loop {
            let mut client = BrokerClient::new(transport);
            let reply = match client.exchange(login, deadline).await? {
                Event::Reply(reply) if reply.code == 311 => reply,
                event => return Ok((client, event)),
            };
            drop(client);
            let (address, target) =
                self.redirect_target(cluster, &reply, &visited).map_err(|error| {
                    UpstreamErrorKind::Rejected(format!("Redirect not followed: {error}"))
                })?;
            visited.push(target);
            let permit = cluster.permit_at(target);
            if permit.is_none() && cluster.address_at(target).is_some() {
                return Err(UpstreamErrorKind::Rejected(format!(
                    "Redirect not followed: {target} is drained or full"
                )));
            }
            transport = cluster
                .open_session_at(&address, target, TcpTransport::handshake, deadline)
                .await?;
            transport.permit = permit;
        }
    }

    /// Reads the target of a 311 reply, and checks that it may be followed.
    fn redirect_target(
        &self,
        cluster: &Cluster,
        reply: &Reply,
        visited: &[SocketAddr],
    ) -> Result<(Address, SocketAddr), RedirectError> {
        let UpstreamKind::Remote(remote) = &self.config.kind else {
            return Err(RedirectError::NotRemote);
        };
        let target: SocketAddr = reply
            .lines
            .last()
            .and_then(|line| line.parse().ok())
            .ok_or(RedirectError::NoAddress)?;
        let target = SocketAddr::new(target.ip().to_canonical(), target.port());
        let is_allowed =
            remote.referrals.allow.iter().any(|network| network.contains(&target.ip()));
        let address = match cluster.address_at(target) {
            Some(address) => address,
            None if is_allowed => Address {
                host: target.ip().to_string(),
                port: target.port(),
                path: "/".to_owned(),
                tls: false,
            },
            None => return Err(RedirectError::NotAllowed(target)),
        };
        if visited.contains(&target) {
            return Err(RedirectError::Loop(target));
        }
        if visited.len() > remote.referrals.max_hops {
            return Err(RedirectError::TooManyHops);
        }
        Ok((address, target))
    }
}
