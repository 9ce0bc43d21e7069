//! The broker on real nats-server nodes.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

use super::{Program, free_address};
use crate::smqp::durability::{Ledger, try_ask};
use crate::support::load::StopOnDrop;
use crate::support::smqp::{EMBEDDED, SMQP, SMQP_LISTENER, broker, publication, route};
use crate::support::tls::CertAuthority;
use crate::support::{
    Folder, Gateway, Output, assert_contains, binary, http, wait_long_until, wait_until,
};

/// One nats-server node, which can be stopped and started again on the same data.
struct Node {
    client: SocketAddr,
    monitor: SocketAddr,
    folder: Folder,
    program: Option<Program>,
}

impl Node {
    fn new(folder: Folder, extra_config: &str) -> Self {
        let client = free_address();
        let monitor = free_address();
        let folder = folder.with("nats.conf", format!("listen: {client}\nhttp: {monitor}\nserver_name: n{}\njetstream {{ store_dir: data }}\n{extra_config}", client.port()));
        let mut node = Self { client, monitor, folder, program: None };
        node.start();
        node
    }

    fn start(&mut self) {
        self.program = Some(Program::serving(
            Command::new("/usr/sbin/nats-server")
                .current_dir(self.folder.path(""))
                .args(["-c", "nats.conf"]),
            self.client,
        ));
    }

    fn cluster() -> [Self; 3] {
        let cluster_addresses = [(); 3].map(|()| free_address());
        let routes = cluster_addresses.map(|address| format!("nats://{address}"));
        cluster_addresses.map(|address| {
            Self::new(
                Folder::new(),
                &format!("cluster {{ name: test, listen: {address}, routes: {routes:?} }}"),
            )
        })
    }

    fn leads_the_stream(&self) -> bool {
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
fn store(nodes: &[Node]) -> String {
    format!(
        "servers = {:?}\nreplicas = {}\n",
        nodes.iter().map(|node| format!("nats://{}", node.client)).collect::<Vec<_>>(),
        nodes.len()
    )
}

fn await_open(gateway: &Gateway) {
    wait_long_until("the store is open", || gateway.metric("broker_up", &[]) == 1.0);
}

fn gateway(nodes: &[Node]) -> Gateway {
    let gateway = Gateway::broker("/a", &store(nodes));
    await_open(&gateway);
    gateway
}

mod conformance {
    use super::*;

    thread_local!(static NODES: std::cell::RefCell<Vec<Node>> = const { std::cell::RefCell::new(Vec::new()) });

    crate::conformance_suite!(|topics, rest| NODES.with_borrow_mut(|nodes| {
        nodes.push(Node::new(Folder::new(), ""));
        vec![Gateway::broker(topics, &(store(nodes) + rest))]
    }));
}

#[test]
fn a_subscriber_gets_messages_from_either_gateway_and_resumes_at_either() {
    let nodes = [Node::new(Folder::new(), "")];
    let gateways = [gateway(&nodes), gateway(&nodes)];
    let mut ann = gateways[0].log_in("ann");
    let mut bob = gateways[1].log_in("bob");
    bob.play("SUB MESSAGE /a => 200…");
    ann.0.send(publication("/a", "c", "Guarantee: no\r\n", "fleeting"));
    assert_eq!(bob.notification().text(), "fleeting");
    for number in 0..10 {
        ann.publish("/a", "", &number.to_string());
        assert_eq!(bob.receive().text(), number.to_string());
        bob = gateways[number % 2].log_in("bob");
    }
    let [first, again] = [0, 1]
        .map(|at| try_ask(&mut gateways[at].log_in("ann"), &publication("/a", "same", "", "x")));
    assert_eq!(first, again);
}

#[test]
fn losing_the_leader_and_then_a_gateway_loses_nothing_and_no_quorum_is_a_503() {
    let mut nodes = Node::cluster();
    let [one, two] = [gateway(&nodes), gateway(&nodes)];
    let ledger = &Ledger::default();
    let stop = &AtomicBool::new(false);
    two.log_in("bob").play("SUB MESSAGE /a => 200…");
    let await_progress = || {
        let before = ledger.count();
        wait_long_until("more are acknowledged", || ledger.count() > before + 100);
    };
    let leader = std::thread::scope(|scope| {
        let _stop = StopOnDrop(stop);
        for session in [&one, &one, &two, &two].map(|gateway| gateway.log_in("ann")) {
            scope.spawn(move || ledger.publish(session, || !stop.load(Ordering::Relaxed)));
        }
        await_progress();
        let leader = nodes.iter().position(Node::leads_the_stream).unwrap();
        nodes[leader].program = None;
        await_progress();
        one.signal("KILL");
        await_progress();
        leader
    });
    await_open(&two);
    ledger.assert_nothing_is_lost(two.address(SMQP));
    let mut ann = two.log_in("ann");
    nodes[(leader + 1) % 3].program = None;
    let mut publish = || try_ask(&mut ann, &publication("/a", "later", "", "x")).unwrap();
    assert!(publish().starts_with("503 "));
    wait_until("it is known to be down", || two.metric("broker_up", &[]) == 0.0);
    assert!(publish().starts_with("503 "));
    assert_eq!(http(two.address("admin"), "GET /readyz", "").0, 200);
    nodes[(leader + 1) % 3].start();
    wait_long_until("service resumes", || publish().starts_with("200"));
}

#[test]
fn an_embedded_store_is_copied_over_tls_with_a_password() {
    let authority = CertAuthority::new("Example CA");
    let secured = "tls { cert_file: server.pem, key_file: server.key }\nauthorization { user: gateway, password: sesame }";
    let nodes = [Node::new(
        authority.issue("nats.example.edu", 2099).save(Folder::new(), "server"),
        secured,
    )];
    let old = Gateway::broker("/a", EMBEDDED);
    let mut ann = old.log_in("ann");
    let mut bob = old.log_in("bob");
    bob.play("SUB MESSAGE /a => 200…");
    // More than are sent to NATS at once, each with a mark that must come after it.
    for _ in 0..300 {
        ann.publish("/a", "", "done");
        bob.receive();
    }
    let ids: Vec<String> =
        (0..100).map(|number| ann.publish("/a", "", &number.to_string())).collect();
    bob.receive();
    let extra_config = store(&nodes)
        + "user = \"gateway\"\npassword_file = \"secret\"\ntls = { ca = \"ca.pem\", server_name = \"nats.example.edu\" }";
    let folder = Gateway::folder(&format!(
        "{SMQP_LISTENER}{}{}",
        broker("local", "", &extra_config),
        route("/*", "local")
    ))
    .with("secret", "sesame")
    .with("ca.pem", authority.pem());
    let copy = || {
        Output::of(
            binary()
                .args(["copy-store", "--to", "local", "--from"])
                .arg(old.folder.path("broker.db"))
                .arg("--config")
                .arg(folder.path("gateway.toml")),
        )
    };
    assert_contains(&copy().stderr, "no gateway has open");
    old.signal("KILL");
    let before = std::fs::read(old.folder.path("broker.db")).unwrap();
    wait_until("it is copied", || copy().stderr.contains("verified 703 of 703"));
    assert!(std::fs::read(old.folder.path("broker.db")).unwrap() == before);
    assert_contains(&copy().stderr, "exists already");
    let new = Gateway::run(folder);
    let next = new.log_in("bob").receive();
    assert!(
        next.text() == "1" && next.header("Smuid").ends_with(&format!("/{}", ids[1])),
        "{next:?}"
    );
    assert!(
        new.log_in("ann").publish("/a", "", "new").parse::<u64>().unwrap()
            > ids[99].parse().unwrap()
    );
}

#[test]
fn a_full_server_recovers_as_messages_expire_and_a_new_stream_is_noticed() {
    let mut nodes =
        [Node::new(Folder::new(), "jetstream { store_dir: data, max_file_store: 2MB }")];
    let gateway = gateway(&nodes);
    let mut ann = gateway.log_in("ann");
    let mut publish = |size| {
        try_ask(
            &mut ann,
            &publication(
                "/a",
                &fastrand::u64(..).to_string(),
                "Timeout: 00:00:03\r\n",
                vec![b'x'; size],
            ),
        )
        .unwrap()
    };
    assert!(publish(1_048_570).starts_with("413 "));
    wait_until("it is full", || publish(600_000).starts_with("503 "));
    wait_long_until("there is room again", || publish(600_000).starts_with("200"));
    nodes[0].program = None;
    std::fs::remove_dir_all(nodes[0].folder.path("data")).unwrap();
    nodes[0].start();
    wait_long_until("the topic is there, and empty", || {
        ann.ask("COUNT MESSAGE /a") == "200-OK|200 0"
    });
}

#[test]
fn a_write_that_timed_out_does_not_land_when_nats_is_back_much_later() {
    let mut nodes = [Node::new(Folder::new(), "")];
    let gateway = gateway(&nodes);
    let mut ann = gateway.log_in("ann");
    nodes[0].program = None;
    assert!(try_ask(&mut ann, &publication("/a", "late", "", "x")).unwrap().starts_with("503 "));
    wait_until("it has given up", || gateway.log().contains("cannot connect to NATS"));
    nodes[0].start();
    await_open(&gateway);
    gateway.log_in("ann").play("COUNT MESSAGE /a => 200-OK|200 0");
}
