//! Forwards a broker's messages that have a `Depth` to a linked broker (§2.3).
//!
//! The link is a durable subscriber: a message is acknowledged only after the linked broker has
//! replied to it.

use std::future::poll_fn;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use super::{BrokerClient, BrokerUpstream};
use crate::broker::{Broker, LocalTransport, ORIGIN_HEADER, ROUTE_HEADER};
use crate::config::BrokerLink;
use crate::ir::{Fault, Topic};
use crate::upstream::UpstreamErrorKind;
use crate::wire::smqp::{Command, Message, Notification, Publication};

const INITIAL_BACKOFF: Duration = Duration::from_millis(100);
const MAX_BACKOFF: Duration = Duration::from_secs(10);

/// Forwards messages over one link until the task is cancelled. After any failure it backs off and
/// opens both sessions again.
pub(crate) async fn run(
    broker: Arc<Broker>,
    domain: String,
    link: BrokerLink,
    upstream: Arc<BrokerUpstream>,
) {
    let mut backoff = INITIAL_BACKOFF;
    loop {
        let mut local = BrokerClient::new(LocalTransport::for_link(&broker, &link.name));
        let mut remote = None;
        while let Some(notification) = poll_fn(|cx| local.poll_notification(cx)).await {
            if let Notification::Message { topic, message } = &notification
                && let Ok(topic) = Topic::parse(topic)
                && link.topics.allows(&topic)
            {
                let command = forwarded(topic, message, &domain);
                if let Err(fault) = send(&command, &mut remote, &link, &upstream).await {
                    if backoff == INITIAL_BACKOFF {
                        tracing::warn!(
                            link = upstream.config.name,
                            %fault,
                            "cannot forward; messages wait"
                        );
                    }
                    backoff = MAX_BACKOFF.min(2 * backoff);
                    break;
                }
            }
            backoff = INITIAL_BACKOFF;
            if notification.needs_ack() {
                let result = local.call(&Command::Ack, upstream.deadline()).await;
                if !result.is_ok_and(|reply| reply.code == 310) {
                    break;
                }
            }
        }
        drop(local);
        tokio::time::sleep(backoff).await;
    }
}

/// Builds the publication for the next hop.
///
/// Only the first broker prefixes the topic with its domain, so that the topic has the same name on
/// every broker that the message reaches.
fn forwarded(mut topic: Topic, message: &Message, domain: &str) -> Command {
    let mut message = message.clone();
    let headers = &mut message.headers;
    let smuid = headers.get("smuid").unwrap_or_default().to_owned();
    if headers.get(ORIGIN_HEADER).is_none() {
        topic.names.insert(0, domain.to_owned());
        headers.set(ORIGIN_HEADER, smuid.clone());
    }
    let route = match headers.get(ROUTE_HEADER) {
        Some(route) => format!("{route},{domain}"),
        None => domain.to_owned(),
    };
    headers.set(ROUTE_HEADER, route);
    let depth: i32 = headers.get("depth").and_then(|depth| depth.parse().ok()).unwrap_or(1);
    headers.set("Depth", (depth - 1).max(-1).to_string());
    Command::Publish(Publication {
        is_reply: false,
        topic,
        cmuid: smuid.replace('/', "-"),
        message,
    })
}

/// Publishes to the linked broker, and first logs in there if `remote` holds no session.
///
/// A message that the linked broker will never accept is logged and skipped, so that it cannot
/// block the others.
async fn send(
    command: &Command,
    remote: &mut Option<BrokerClient>,
    link: &BrokerLink,
    upstream: &BrokerUpstream,
) -> Result<(), Fault> {
    if let Some(client) = remote
        && poll_fn(|cx| Poll::Ready(client.poll_revoked(cx).is_ready())).await
    {
        *remote = None;
    }
    let client = match remote {
        Some(client) => client,
        None => {
            let (client, _) = upstream
                .log_in(&link.credentials, Ipv4Addr::UNSPECIFIED.into())
                .await
                .map_err(|error| upstream.to_fault(error))?;
            remote.insert(client)
        }
    };
    let reply =
        client.call(command, upstream.deadline()).await.map_err(|kind| upstream.fault(kind))?;
    if reply.code >= 500 || matches!(reply.code, 408 | 414) {
        return Err(upstream.fault(UpstreamErrorKind::busy(reply.to_string())));
    }
    if !reply.is_ok() {
        tracing::warn!(
            link = upstream.config.name,
            %command,
            %reply,
            "the linked broker refused a message"
        );
    }
    Ok(())
}
