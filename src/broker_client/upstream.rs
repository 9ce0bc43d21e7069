//! One upstream that holds topics, and how to log in there.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::tcp::Socket;
use super::{Channel, forward};
use crate::broker::{Broker, Session};
use crate::config::{self, Address, Credentials, Repository};
use crate::ir::{Fault, FaultKind, Origin};
use crate::telemetry::UpstreamMetrics;
use crate::upstream::{Cause, Cluster, Failure, Request};
use crate::wire::smqp::{Command, Event, Reply};

pub(crate) struct Hub {
    pub settings: config::Upstream,
    pub origin: Arc<Origin>,
    pub reach: Reach,
    pub metrics: UpstreamMetrics,
    stopped: CancellationToken,
}

pub(crate) enum Reach {
    Remote(Arc<Cluster>),
    /// With a hub for each of its links.
    Local(Arc<Broker>, Vec<Arc<Hub>>),
}

/// Why a hub has not served.
#[derive(Clone, Debug)]
pub(crate) enum Setback {
    Fault(Fault),
    /// It turned the login down, so trying again would only count as guessing.
    Refusal(Reply),
}

impl Hub {
    pub(crate) fn new(settings: &config::Upstream, reach: Reach) -> Arc<Self> {
        let (origin, metrics) = (Arc::new(settings.origin()), UpstreamMetrics::new(&settings.name));
        Arc::new(Self {
            settings: settings.clone(),
            origin,
            reach,
            metrics,
            stopped: CancellationToken::new(),
        })
    }

    pub(crate) fn broker(&self) -> Option<&Arc<Broker>> {
        if let Reach::Local(broker, _) = &self.reach { Some(broker) } else { None }
    }

    /// Whether a session with `other` is as good as one with this.
    pub(crate) fn is_like(&self, other: &Self) -> bool {
        match (&self.reach, &other.reach) {
            (Reach::Remote(own), Reach::Remote(other)) => Arc::ptr_eq(&own.epoch, &other.epoch),
            (Reach::Local(own, _), Reach::Local(other, _)) => Arc::ptr_eq(own, other),
            _ => false,
        }
    }

    /// Opens a broker's store, and forwards over its links until [`Self::stop`].
    pub(crate) fn start(&self) {
        let (Reach::Local(broker, peers), Repository::Broker(settings)) =
            (&self.reach, &self.settings.repository)
        else {
            return;
        };
        broker.start(settings);
        for (link, peer) in settings.links.iter().zip(peers) {
            let work = forward::run(
                Arc::clone(broker),
                settings.domain.clone(),
                link.clone(),
                Arc::clone(peer),
            );
            tokio::spawn(self.stopped.clone().run_until_cancelled_owned(work));
        }
    }

    pub(crate) fn stop(&self) {
        self.stopped.cancel();
    }

    pub(crate) fn deadline(&self) -> Instant {
        Instant::now() + self.settings.timeout
    }

    pub(crate) fn fault(&self, cause: Cause) -> Fault {
        Failure::from(cause).to_fault(&self.origin)
    }

    pub(crate) fn to_fault(&self, setback: Setback) -> Fault {
        match setback {
            Setback::Fault(fault) => fault,
            Setback::Refusal(reply) if reply.code == 503 => {
                Fault::new(FaultKind::Unavailable, &reply.to_string(), &self.origin)
            }
            Setback::Refusal(reply) => {
                Fault::new(FaultKind::Error, &reply.to_string(), &self.origin)
            }
        }
    }

    /// Connects and sends the LOGIN, at the end of any redirects. Returns what it was answered with.
    pub(crate) async fn open(
        &self,
        login: &Command,
        client: IpAddr,
    ) -> Result<(Channel, Event), Fault> {
        let deadline = self.deadline();
        let opened = async {
            match &self.reach {
                Reach::Remote(cluster) => self.follow_redirects(cluster, login, deadline).await,
                Reach::Local(broker, _) => {
                    broker.ready(deadline).await.map_err(Cause::Connect)?;
                    let mut channel = Channel::new(Session::new(broker, client));
                    channel.exchange(login, deadline).await.map(|event| (channel, event))
                }
            }
        };
        opened.await.map_err(|cause| self.fault(cause))
    }

    /// A whole login by CLEAR.
    pub(crate) async fn log_in(
        &self,
        Credentials { account, password }: &Credentials,
        client: IpAddr,
    ) -> Result<(Channel, Reply), Setback> {
        let login = Command::Login { account: account.clone(), method: "CLEAR/1.0".to_owned() };
        let (mut channel, event) = self.open(&login, client).await.map_err(Setback::Fault)?;
        if let Event::Reply(reply) = event {
            self.accepted(reply)?;
        }
        let password =
            Command::Password { account: account.clone(), password: password.expose().to_owned() };
        let reply = channel
            .call(&password, self.deadline())
            .await
            .map_err(|cause| Setback::Fault(self.fault(cause)))?;
        Ok((channel, self.accepted(reply)?))
    }

    /// Sorts a reply to a step of a login.
    pub(crate) fn accepted(&self, reply: Reply) -> Result<Reply, Setback> {
        match reply.code {
            200 => Ok(reply),
            400..500 => Err(Setback::Refusal(reply)),
            _ => Err(Setback::Fault(self.to_fault(Setback::Refusal(reply)))),
        }
    }

    async fn follow_redirects(
        &self,
        cluster: &Arc<Cluster>,
        login: &Command,
        deadline: Instant,
    ) -> Result<(Channel, Event), Cause> {
        let (mut socket, seat) = cluster
            .open_session(&Request::new(login.to_string()), Socket::greeted, deadline)
            .await?;
        let mut visited = vec![seat.socket];
        socket.seat = Some(seat);
        loop {
            let mut channel = Channel::new(socket);
            let reply = match channel.exchange(login, deadline).await? {
                Event::Reply(reply) if reply.code == 311 => reply,
                event => return Ok((channel, event)),
            };
            drop(channel);
            let (address, target) = self
                .redirect_target(cluster, &reply, &visited)
                .map_err(|why| Cause::Refused(format!("Redirect not followed: {why}")))?;
            visited.push(target);
            socket = cluster.open_session_at(&address, target, Socket::greeted, deadline).await?;
        }
    }

    fn redirect_target(
        &self,
        cluster: &Cluster,
        reply: &Reply,
        visited: &[SocketAddr],
    ) -> Result<(Address, SocketAddr), String> {
        let Repository::Remote(remote) = &self.settings.repository else {
            return Err("not allowed".to_owned());
        };
        let target: SocketAddr = reply
            .lines
            .last()
            .and_then(|line| line.parse().ok())
            .ok_or("it gives no IP address and port")?;
        let target = SocketAddr::new(target.ip().to_canonical(), target.port());
        let is_allowed =
            remote.referrals.allow.iter().any(|network| network.contains(&target.ip()));
        let bare = || Address {
            host: target.ip().to_string(),
            port: target.port(),
            path: "/".to_owned(),
            tls: false,
        };
        match cluster.address_at(target).or_else(|| is_allowed.then(bare)) {
            None => Err(format!("{target} is not allowed")),
            _ if visited.contains(&target) => Err(format!("a loop through {target}")),
            _ if visited.len() > remote.referrals.max_hops => Err("too many hops".to_owned()),
            Some(address) => Ok((address, target)),
        }
    }
}
