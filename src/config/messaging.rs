//! Routes by topic, and the settings that only an SMQP listener has.

use ipnet::IpNet;

use super::broker::topic;
use super::reader::Table;
use super::route::Audience;
use crate::ir::Topic;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct TopicRoute {
    pub topic: Topic,
    pub audience: Audience,
    pub to: String,
    pub line: usize,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Messaging {
    /// Every LOGIN gets a 311 to a server of this upstream.
    pub redirect: Option<String>,
    /// Where SET NOTIFY PORT may lead, besides the client's own address.
    pub notify_allow: Vec<IpNet>,
    pub directory_topic: Option<Topic>,
    pub max_message: usize,
}

/// `farms` names the upstreams that are remote SMQP servers.
pub(crate) fn read_listener(table: &mut Table<'_>, farms: &[&str]) -> Messaging {
    let directory_topic = table.get("directory_topic").and_then(|item| {
        item.check(
            topic(&item).filter(|own| !own.names.is_empty() && !own.wildcard),
            "a topic such as \"/directory\"",
        )
    });
    Messaging {
        redirect: table
            .get("redirect")
            .and_then(|item| item.reference("smqp upstream", farms))
            .map(|at| farms[at].to_owned()),
        notify_allow: table.networks("notify_allow"),
        directory_topic,
        max_message: table
            .get("max_message")
            .and_then(|item| item.size(1 << 30))
            .unwrap_or(1 << 20),
    }
}
