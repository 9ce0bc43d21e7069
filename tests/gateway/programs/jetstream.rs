//! The broker on real nats-server nodes.

use std::io::BufRead;
use std::sync::atomic::{AtomicBool, Ordering};

use super::nats::{Node, await_open, store};
use crate::smqp::backup::{assert_is_restored, back_up_under_load};
use crate::smqp::durability::{Ledger, try_ask};
use crate::support::load::StopOnDrop;
use crate::support::smqp::{EMBEDDED, SMQP, SMQP_LISTENER, broker, publication, route};
use crate::support::tls::CertAuthority;
use crate::support::{
    CONTROL, Folder, Gateway, Output, RawClient, assert_contains, binary, http, wait_long_until,
    wait_until,
};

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
fn a_full_server_recovers_as_messages_expire() {
    let nodes = [Node::new(Folder::new(), "jetstream { store_dir: data, max_file_store: 2MB }")];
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
}

/// Stops the node, and starts it again with no data.
fn wipe(node: &mut Node) {
    node.program = None;
    std::fs::remove_dir_all(node.folder.path("data")).unwrap();
    node.start();
}

#[test]
fn a_lost_stream_is_refused_until_a_backup_is_restored() {
    let mut nodes = [Node::new(Folder::new(), "")];
    let running = Gateway::broker("/a", &format!("{}{CONTROL}", store(&nodes)));
    await_open(&running);
    let backup = back_up_under_load(&running);
    wipe(&mut nodes[0]);
    wait_long_until("it is noticed", || running.log().contains("NATS has lost the stream"));
    assert_contains(&running.exchange(SMQP, "LOGIN ann CLEAR/1.0\n"), "503 ");
    let starting = Gateway::broker("/a", &(store(&nodes) + "create = false"));
    wait_long_until("it refuses too", || starting.log().contains("NATS has no stream"));

    let file = backup.path.to_str().unwrap();
    let copy = running.folder.run(&["copy-store", "--from", file, "--to", "local"]);
    assert_eq!(copy.status, 0, "{}", copy.stderr);
    await_open(&starting);
    assert_is_restored(&starting, &backup);
}

#[test]
fn a_message_near_the_payload_limit_is_read_by_a_gateway_that_starts_later() {
    let nodes = [Node::new(Folder::new(), "")];
    let first = gateway(&nodes);
    let texts: Vec<String> =
        ('a'..='l').map(|letter| letter.to_string().repeat(1_040_000)).collect();
    first.log_in("bob").play("SUB MESSAGE /a => 200…");
    for text in &texts {
        first.log_in("ann").publish("/a", "", text);
    }
    let second = gateway(&nodes);
    let mut bob = second.log_in("bob");
    for text in &texts {
        assert!(bob.receive().text() == *text);
    }
}

#[test]
fn a_gateway_that_starts_while_a_topic_changes_deletes_nothing() {
    let nodes = [Node::new(Folder::new(), "")];
    let first = gateway(&nodes);
    let mut ann = first.log_in("ann");
    ann.play("CREATE TOPIC /plant => 200…\nCREATE TOPIC /plant/line => 200…");
    first.log_in("bob").play("SUB MESSAGE /plant/line => 200…");
    ann.publish("/plant/line", "", "kept");
    let ledger = &Ledger::default();
    let stop = &AtomicBool::new(false);
    std::thread::scope(|scope| {
        let _stop = StopOnDrop(stop);
        let publisher = first.log_in("ann");
        scope.spawn(move || ledger.publish(publisher, || !stop.load(Ordering::Relaxed)));
        scope.spawn(|| {
            while !stop.load(Ordering::Relaxed) {
                ann.play(
                    "SET TOPIC KEYWORD /plant (ONE) => 200…
                    SET TOPIC NAME /plant /works => 200…
                    SET TOPIC NAME /works /plant => 200…",
                );
            }
        });
        for _ in 0..5 {
            gateway(&nodes).log_in("ann").play("COUNT TOPIC /* => 200-OK|200 3");
        }
    });
    let last = gateway(&nodes);
    let mut bob = last.log_in("bob");
    assert_eq!(bob.receive().text(), "kept");
    bob.play("LIST SUB => 200-OK|200 /plant/line");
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

/// Replicas of nats-server 2.9 diverge if they restart after refusing such a write.
#[test]
fn only_a_stream_with_one_replica_gets_conditional_writes() {
    let is_conditional = |nodes: &[Node]| {
        let gateway = gateway(nodes);
        let mut ann = gateway.log_in("ann");
        let mut observer = RawClient::connect(nodes[0].client);
        observer
            .send("CONNECT {\"headers\":true}\r\nSUB nomengate.> 1\r\n")
            .until("MSG nomengate.beat");
        ann.play("SET TOPIC KEYWORD /a (ONE) => 200…");
        let mut lines = (&mut observer.0).split(b'\n').map(Result::unwrap);
        let write = lines.find(|line| line.windows(7).any(|part| part == b".entry.")).unwrap();
        write.starts_with(b"HMSG")
    };
    assert!(is_conditional(&[Node::new(Folder::new(), "")]));
    assert!(!is_conditional(&Node::cluster()));
}
