//! Starting under a service manager, upgrading, and stopping.

use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use command_fds::{CommandFdExt, FdMapping};

use super::{replicas, upstream};
use crate::doubles::Behavior;
use crate::support::Protocol::{Ccso, Snqp};
use crate::support::load::under_load;
use crate::support::smqp::{EMBEDDED, broker, route};
use crate::support::{
    Gateway, LISTENERS, PEOPLE, Protocol, RawClient, Successor, TEST_TIMEOUT, assert_contains,
    binary, client, http, wait_until,
};

fn config(server: &str, upstream: (&str, &str)) -> String {
    format!("[server]\n{server}\n{LISTENERS}{PEOPLE}{}", Gateway::routed(&[upstream]))
}

fn wait_for_exit(gateway: &mut Gateway) {
    wait_until("it exits", || {
        gateway.process.try_wait().unwrap().is_some_and(|status| status.success())
    });
}

#[test]
fn an_idle_gateway_does_not_wait_out_its_drain_time() {
    let mut gateway = Gateway::run(Gateway::folder(&config("drain = \"1h\"", Gateway::FILE)));
    let _idle = Protocol::ALL.map(|protocol| gateway.connect(protocol));
    gateway.signal("TERM");
    wait_for_exit(&mut gateway);
}

#[test]
fn a_drain_finishes_running_queries_and_its_deadline_ends_the_rest_with_a_goodbye() {
    for (drain, finishes) in [("1h", true), ("300ms", false)] {
        let [double] = replicas(Ccso);
        double.set(Behavior::Hang);
        let far = upstream(Ccso, &[&double.address], "timeout = \"1h\"");
        let mut gateway =
            Gateway::run(Gateway::folder(&config(&format!("drain = \"{drain}\""), ("far", &far))));
        let mut conns = Protocol::ALL.map(|protocol| (protocol, gateway.connect(protocol)));
        for (protocol, conn) in &mut conns {
            conn.send(client::name_request(*protocol, "thorne"));
        }
        wait_until("all are running", || double.searches().len() == 3);
        gateway.signal("TERM");
        if finishes {
            wait_until("it accepts no more", || TcpStream::connect(gateway.address(Ccso)).is_err());
            assert_eq!(http(gateway.address("admin"), "GET /readyz", "").0, 503);
            double.set(Behavior::Normal);
        }
        for (protocol, mut conn) in conns {
            if finishes {
                assert_eq!(conn.answer(protocol).complete(), "far4");
            }
            assert_contains(
                &conn.rest_text(),
                protocol.of(["499 ", "475:", if finishes { "" } else { "HTTP/1.1 503 " }]),
            );
        }
        wait_for_exit(&mut gateway);
    }
}

#[test]
fn during_the_drain_delay_it_is_unready_but_still_serves() {
    let gateway = Gateway::run(Gateway::folder(&config("drain_delay = \"1h\"", Gateway::FILE)));
    gateway.signal("TERM");
    wait_until("it is unready", || http(gateway.address("admin"), "GET /readyz", "").0 == 503);
    assert_eq!(
        (gateway.find(Snqp, "thorne").complete().as_str(), gateway.get("/healthz").as_str()),
        ("file4", "ok\n")
    );
}

#[test]
fn a_binary_upgrade_under_load_fails_no_query_and_a_broken_binary_changes_nothing() {
    let origin = Gateway::origin();
    let folder = Gateway::folder(&config("pid_file = \"pid\"", ("far", &origin.upstream(Ccso))));
    let link = folder.path("nomengate");
    let pid_file = folder.path("pid");
    let install = |program: &std::ffi::OsStr| {
        _ = std::fs::remove_file(&link);
        symlink(program, &link).unwrap();
    };
    install(binary().get_program());
    let mut gateway = Gateway::spawn(
        Command::new(&link).args(["run", "--config"]).arg(folder.path("gateway.toml")),
        folder,
    );
    let _successor = Successor(pid_file.clone());
    let queries = under_load(&gateway.listeners(), "file4", || {
        install("/bin/false".as_ref());
        gateway.signal("USR2");
        wait_until("the upgrade has failed", || gateway.log().contains("upgrade failed"));
        install(binary().get_program());
        gateway.signal("USR2");
        wait_until("the upgrade is done", || gateway.log().contains("upgraded"));
    });
    println!("{queries} queries, none failed");
    wait_for_exit(&mut gateway);
    assert_eq!(
        format!("{}\n", gateway.status()["pid"]),
        std::fs::read_to_string(pid_file).unwrap()
    );
    assert_eq!(gateway.find(Ccso, "thorne").complete(), "file4");
}

#[test]
fn a_socket_from_the_service_manager_is_used_and_readiness_is_reported() {
    let socket = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap();
    let mut early = RawClient::connect(address);
    let listener = format!("[[listener]]\nprotocol = \"ccso\"\nlisten = \"{address}\"\n");
    let folder =
        Gateway::folder(&format!("{listener}{PEOPLE}{}", Gateway::routed(&[Gateway::FILE])));
    let manager = UnixDatagram::bind(folder.path("notify")).unwrap();
    manager.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
    let mut command = binary();
    command
        .args(["run", "--config"])
        .arg(folder.path("gateway.toml"))
        .env("LISTEN_FDS", "1")
        .env("NOTIFY_SOCKET", folder.path("notify"));
    command.fd_mappings(vec![FdMapping { parent_fd: socket.into(), child_fd: 3 }]).unwrap();
    let gateway = Gateway::spawn(&mut command, folder);
    assert_eq!(early.send("query thorne\n").answer(Ccso).complete(), "file4");
    let client = early.0.get_ref().local_addr().unwrap();
    wait_until("it has keepalive", || super::maintenance::has_keepalive(address, client));
    for (signal, expected) in
        [("", "READY=1"), ("HUP", "RELOADING=1"), ("", "READY=1"), ("TERM", "STOPPING=1")]
    {
        if !signal.is_empty() {
            gateway.signal(signal);
        }
        let mut message = [0; 256];
        let length = manager.recv(&mut message).unwrap();
        assert_contains(&String::from_utf8_lossy(&message[..length]), expected);
    }
}

#[test]
fn an_upgrade_hands_over_the_store_of_a_broker() {
    let gateway = Gateway::smqp(&format!(
        "[server]\npid_file = \"pid\"\n{}{}",
        broker("local", "/a", EMBEDDED),
        route("/*", "local")
    ));
    let _successor = Successor(gateway.folder.path("pid"));
    let mut ann = gateway.log_in("ann");
    ann.publish("/a", "", "before");
    gateway.signal("USR2");
    assert_eq!(ann.0.rest_text(), "NOTIFY SERVER BYE\r\n\r\n");
    gateway.log_in("ann").play("COUNT MESSAGE /a => 200-OK|200 1");
}
