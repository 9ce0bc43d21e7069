//! Shares the list of drained servers between the processes of an upgrade.
//!
//! A new process gets the list in its environment. It sends each later change back over its standard
//! input, which is a socket, because the old process may serve its open connections for an hour more.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::fd::AsFd;
use std::sync::Weak;

use socket2::SockRef;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::net::UnixStream;

use super::upgrade::is_successor;
use crate::router::Router;

pub(super) const VARIABLE: &str = "NOMENGATE_DRAINED";
const MAX_LINE_BYTES: u64 = 1 << 20;

/// This has each upstream's name, with its drained addresses.
type Drains = BTreeMap<String, BTreeSet<String>>;

pub(super) fn to_json(router: &Router) -> String {
    let mut drains = Drains::new();
    for cluster in &router.shared.clusters {
        let addresses = cluster.drained_addresses();
        if !addresses.is_empty() {
            drains.insert(cluster.name.clone(), addresses);
        }
    }
    serde_json::to_string(&drains).unwrap_or_default()
}

fn apply(json: &str, router: &Router) {
    let Ok(mut drains) = serde_json::from_str::<Drains>(json) else { return };
    for cluster in &router.shared.clusters {
        cluster.set_drained_addresses(drains.remove(&cluster.name).unwrap_or_default());
    }
}

/// Drains the servers that were drained in the process that this one replaces.
pub(super) fn inherit(router: &Router) {
    apply(&std::env::var(VARIABLE).unwrap_or_default(), router);
}

/// Sends the list to the process that this one has replaced, if that is still there.
pub(super) fn tell_predecessor(router: &Router) {
    if is_successor() {
        let stdin = io::stdin();
        let descriptor = stdin.as_fd();
        let socket = SockRef::from(&descriptor);
        _ = socket
            .set_nonblocking(true)
            .and_then(|()| socket.send((to_json(router) + "\n").as_bytes()));
    }
}

/// Applies each list that the successor sends, and passes it on to any earlier process.
pub(super) async fn follow_successor(successor: UnixStream, router: Weak<Router>) -> Option<()> {
    let mut reader = BufReader::new(successor);
    loop {
        let mut line = String::new();
        (&mut reader)
            .take(MAX_LINE_BYTES)
            .read_line(&mut line)
            .await
            .ok()
            .filter(|length| *length > 0)?;
        let router = router.upgrade()?;
        apply(&line, &router);
        tell_predecessor(&router);
    }
}
