//! The keys that only an SMQP listener has.

use ipnet::IpNet;

use super::reader::{Item, Table};
use crate::ir::Topic;

/// The SMQP keys of a `[[listener]]`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct SmqpConfig {
    /// If set, every LOGIN gets a 311 redirect to a server of this upstream.
    pub redirect: Option<String>,
    /// The networks that SET NOTIFY PORT may name, besides the client's own address.
    pub notify_allow: Vec<IpNet>,
    /// The topic under which clients can query directories.
    pub directory_topic: Option<Topic>,
    /// The size limit for one message, in bytes.
    pub max_message: usize,
}

/// Reads the SMQP keys of a listener. `redirect` must name one of `smqp_upstreams`.
pub(super) fn read_listener(table: &mut Table<'_>, smqp_upstreams: &[&str]) -> SmqpConfig {
    let directory_topic = table.get("directory_topic").and_then(|item| read_directory_topic(&item));
    SmqpConfig {
        redirect: table
            .get("redirect")
            .and_then(|item| item.reference("smqp upstream", smqp_upstreams)),
        notify_allow: table.networks("notify_allow"),
        directory_topic,
        max_message: table.size("max_message", 1 << 30, 1 << 20),
    }
}

fn read_directory_topic(item: &Item<'_>) -> Option<Topic> {
    let topic = item.topic().filter(|topic| !topic.names.is_empty() && !topic.wildcard);
    item.or_report(topic, "a topic such as \"/directory\"")
}
