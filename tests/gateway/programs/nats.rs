//! Runs real nats-server nodes. `NOMENGATE_NATS_SERVER` names another program than Debian's.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use super::{Program, free_address};
use crate::support::{Folder, Gateway, wait_long_until};

const DEBIAN_SERVER: &str = "/usr/sbin/nats-server";

/// One nats-server node, which can be stopped and started again on the same data.
pub(super) struct Node {
    pub client: SocketAddr,
    monitor: SocketAddr,
    pub folder: Folder,
    pub program: Option<Program>,
}

impl Node {
    pub(super) fn new(folder: Folder, extra_config: &str) -> Self {
        let client = free_address();
        let monitor = free_address();
        let folder = folder.with("nats.conf", format!("listen: {client}\nhttp: {monitor}\nserver_name: n{}\njetstream {{ store_dir: data }}\n{extra_config}", client.port()));
        let mut node = Self { client, monitor, folder, program: None };
        node.start();
        node
    }

    pub(super) fn start(&mut self) {
        self.program = Some(Program::serving(
            Command::new(
                std::env::var("NOMENGATE_NATS_SERVER").unwrap_or(DEBIAN_SERVER.to_owned()),
            )
            .current_dir(self.folder.path(""))
            .args(["-c", "nats.conf"]),
            self.client,
        ));
    }

    pub(super) fn cluster() -> [Self; 3] {
        let cluster_addresses = [(); 3].map(|()| free_address());
        let routes = cluster_addresses.map(|address| format!("nats://{address}"));
        cluster_addresses.map(|address| {
            Self::new(
                Folder::new(),
                &format!("cluster {{ name: test, listen: {address}, routes: {routes:?} }}"),
            )
        })
    }

    pub(super) fn leads_the_stream(&self) -> bool {
        let mut stream = TcpStream::connect(self.monitor).unwrap();
        let mut reply = String::new();
        stream
            .write_all(b"GET /jsz?streams=true HTTP/1.0\r\n\r\n")
            .and_then(|()| stream.read_to_string(&mut reply))
            .unwrap();
        let report: serde_json::Value =
            serde_json::from_str(reply.split_once("\r\n\r\n").unwrap().1).unwrap();
        report["account_details"][0]["stream_detail"][0]["cluster"]["leader"]
            == format!("n{}", self.client.port())
    }
}

/// Returns the configuration that makes a broker store its data on these nodes.
pub(super) fn store(nodes: &[Node]) -> String {
    format!(
        "servers = {:?}\nreplicas = {}\n",
        nodes.iter().map(|node| format!("nats://{}", node.client)).collect::<Vec<_>>(),
        nodes.len()
    )
}

pub(super) fn await_open(gateway: &Gateway) {
    wait_long_until("the store is open", || gateway.metric("broker_up", &[]) == 1.0);
}
