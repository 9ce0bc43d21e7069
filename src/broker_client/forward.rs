//! Forwards a broker's messages that have a `Depth` to a linked broker (§2.3).
//!
//! The link is a durable subscriber: a message is acknowledged only when the peer has it.

use std::future::poll_fn;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use super::{Channel, Hub};
use crate::broker::{Broker, ORIGIN_HEADER, ROUTE_HEADER, Session};
use crate::config::BrokerLink;
use crate::ir::{Fault, Topic};
use crate::upstream::Cause;
use crate::wire::smqp::{Command, Message, Notice, Publication};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

pub(crate) async fn run(broker: Arc<Broker>, domain: String, link: BrokerLink, peer: Arc<Hub>) {
    let mut pause = FIRST_PAUSE;
    loop {
        let mut local = Channel::new(Session::for_link(&broker, &link.name));
        let mut remote = None;
        while let Some(notice) = poll_fn(|cx| local.poll_notice(cx)).await {
            let onward = match &notice {
                Notice::Message { topic, message } => Topic::parse(topic)
                    .ok()
                    .filter(|own| link.topics.allows(own))
                    .map(|own| onward(own, message, &domain)),
                Notice::Other { .. } => None,
            };
            if let Some(command) = onward
                && let Err(fault) = send(&command, &mut remote, &link, &peer).await
            {
                if pause == FIRST_PAUSE {
                    tracing::warn!(
                        link = peer.settings.name,
                        %fault,
                        "cannot forward; messages wait"
                    );
                }
                pause = LONGEST_PAUSE.min(2 * pause);
                break;
            }
            pause = FIRST_PAUSE;
            if notice.needs_ack()
                && !local
                    .call(&Command::Ack, peer.deadline())
                    .await
                    .is_ok_and(|reply| reply.code == 310)
            {
                break;
            }
        }
        drop(local);
        tokio::time::sleep(pause).await;
    }
}

/// Only the first broker puts its domain before the topic, so that each has one name everywhere.
fn onward(mut topic: Topic, message: &Message, domain: &str) -> Command {
    let mut message = message.clone();
    let headers = &mut message.headers;
    let smuid = headers.get("smuid").unwrap_or_default().to_owned();
    if headers.get(ORIGIN_HEADER).is_none() {
        topic.names.insert(0, domain.to_owned());
        headers.set(ORIGIN_HEADER, smuid.clone());
    }
    headers.set(
        ROUTE_HEADER,
        headers.get(ROUTE_HEADER).map_or(domain.to_owned(), |route| format!("{route},{domain}")),
    );
    let depth: i32 = headers.get("depth").and_then(|own| own.parse().ok()).unwrap_or(1);
    headers.set("Depth", (depth - 1).max(-1).to_string());
    Command::Publish(Publication {
        is_reply: false,
        topic,
        cmuid: smuid.replace('/', "-"),
        message,
    })
}

/// A message that the peer will never take is logged and passed over, so that it cannot block the rest.
async fn send(
    command: &Command,
    remote: &mut Option<Channel>,
    link: &BrokerLink,
    peer: &Hub,
) -> Result<(), Fault> {
    let channel = match remote {
        Some(channel) => channel,
        None => remote.insert(
            peer.log_in(&link.credentials, Ipv4Addr::UNSPECIFIED.into())
                .await
                .map_err(|setback| peer.to_fault(setback))?
                .0,
        ),
    };
    match channel.call(command, peer.deadline()).await.map_err(|cause| peer.fault(cause))? {
        reply if reply.is_ok() => {}
        reply if reply.code >= 500 || matches!(reply.code, 408 | 414) => {
            return Err(peer.fault(Cause::Busy(reply.to_string())));
        }
        reply => {
            tracing::warn!(
                link = peer.settings.name,
                %command,
                %reply,
                "the linked broker refused a message"
            )
        }
    }
    Ok(())
}
