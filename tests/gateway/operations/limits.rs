//! What a listener refuses, and that no client can exhaust the gateway.

use std::io::{ErrorKind, Write};
use std::process::Command;
use std::time::Duration;

use crate::support::Protocol::{Ccso, Cnrp, Snqp};
use crate::support::{
    Gateway, LISTENERS, PEOPLE, Protocol, RawClient, assert_contains, binary, client, wait_until,
};

fn config(extra_config: &str) -> String {
    let listeners = LISTENERS.replace("[[listener]]", &format!("[[listener]]\n{extra_config}"));
    format!("{listeners}{PEOPLE}{}", Gateway::routed(&[Gateway::FILE]))
}

fn limited(extra_config: &str) -> Gateway {
    Gateway::run(Gateway::folder(&config(extra_config)))
}

/// Sends `header` and a search that must succeed, and returns the open connection.
fn assert_served(gateway: &Gateway, protocol: Protocol, header: &str) -> RawClient {
    let mut conn = gateway.connect(protocol);
    assert_eq!(
        conn.send(header)
            .send(client::name_request(protocol, "thorne"))
            .answer(protocol)
            .complete(),
        "file4"
    );
    conn
}

#[track_caller]
fn assert_refused(gateway: &Gateway, protocol: Protocol, header: &str, words: [&str; 3]) {
    let reply =
        gateway.exchange(protocol, header.to_owned() + &client::name_request(protocol, "thorne"));
    assert!(reply.starts_with(protocol.of(words)) && !reply.contains("file4"), "{reply}");
}

const DENIED: [&str; 3] = ["520 ", "590:", "HTTP/1.1 403 "];
const TOO_MANY_CONNECTIONS: [&str; 3] = ["420 ", "475:", "HTTP/1.1 503 "];

#[test]
fn allow_and_deny_lists_refuse_in_each_protocol_and_reach_open_connections() {
    let gateway = limited("allow = [\"127.0.0.0/8\"]\ndeny = [\"127.0.0.2\"]");
    let open = Protocol::ALL.map(|protocol| assert_served(&gateway, protocol, ""));
    for extra_config in
        ["allow = [\"192.0.2.0/24\"]", "allow = [\"127.0.0.0/8\"]\ndeny = [\"127.0.0.1\"]"]
    {
        assert!(gateway.reload(&config(extra_config)));
        for protocol in Protocol::ALL {
            assert_refused(&gateway, protocol, "", DENIED);
        }
    }
    for (protocol, conn) in Protocol::ALL.into_iter().zip(open) {
        assert!(
            conn.finish(client::name_request(protocol, "thorne")).starts_with(protocol.of(DENIED))
        );
    }
    assert_eq!(gateway.metric("refusals_total", &["denied"]), 9.0);
}

#[test]
fn connections_are_limited_in_total_and_for_each_address() {
    let gateway = limited(
        "max_connections = 3\nmax_connections_per_address = 2\nproxy_protocol = [\"127.0.0.1\"]",
    );
    let from = |host: u8| format!("PROXY TCP4 192.0.2.{host} 192.0.2.200 40000 105\r\n");
    for protocol in Protocol::ALL {
        let open_are = |count| {
            wait_until("it has counted", || {
                gateway.metric("open_connections", &[&protocol.to_string()]) == count
            })
        };
        let first = assert_served(&gateway, protocol, &from(1));
        let _second = assert_served(&gateway, protocol, &from(1));
        assert_refused(&gateway, protocol, &from(1), TOO_MANY_CONNECTIONS);
        open_are(2.0);
        let _third = assert_served(&gateway, protocol, &from(2));
        assert_refused(&gateway, protocol, &from(3), TOO_MANY_CONNECTIONS);
        drop(first);
        open_are(2.0);
        assert_served(&gateway, protocol, &from(1));
    }
}

#[test]
fn queries_over_the_rate_are_refused_and_never_called_no_match() {
    let gateway =
        limited("rate = \"3/h\"\nrate_per_address = \"2/h\"\nproxy_protocol = [\"127.0.0.1\"]");
    for protocol in Protocol::ALL {
        let replies = [1, 1, 1, 2, 3].map(|host| {
            let header = format!(
                "PROXY TCP6 2001:db8:{host}::{} ::1 40000 105\r\n",
                host + gateway.metric("connections_total", &[]) as u8
            );
            gateway.exchange(protocol, header + &client::name_request(protocol, "thorne"))
        });
        assert_eq!(
            replies.each_ref().map(|reply| reply.contains("file4")),
            [true, true, false, true, false]
        );
        assert_contains(
            &replies[2],
            protocol.of(["\r\n651 Too many", "400:Too many", "HTTP/1.1 429 "]),
        );
        if protocol == Cnrp {
            client::save_document(replies[2].split_once("\r\n\r\n").unwrap().1);
        }
    }
}

#[test]
fn proxy_headers_count_only_from_listed_proxies_and_are_required_of_them() {
    let gateway = limited("proxy_protocol = [\"127.0.0.1\"]\ndeny = [\"192.0.2.66\"]");
    let version_2 = |command: u8, host: u8| {
        let addresses = [0x11, 0, 16, 192, 0, 2, host, 192, 0, 2, 200, 156, 64, 0, 105, 4, 0, 1, 0];
        [&b"\r\n\r\n\0\r\nQUIT\n"[..], &[0x20 | command], &addresses, b"status\n"].concat()
    };
    let ready = "200:Database ready.\n";
    assert_eq!(gateway.exchange(Ccso, version_2(1, 7)), ready);
    assert_eq!(gateway.exchange(Ccso, version_2(0, 66)), ready);
    assert_eq!(gateway.exchange(Ccso, "PROXY UNKNOWN\r\nstatus\n"), ready);
    assert!(gateway.exchange(Ccso, version_2(1, 66)).starts_with("590:"));
    for bad in ["status\n", "PROXY TCP4 nonsense\r\nstatus\n", "PROXY é\ré\n", &"P".repeat(200)] {
        let mut conn = gateway.connect(Ccso);
        assert!(
            std::io::Read::read(&mut conn.send(bad).0, &mut [0])
                .is_err_and(|e| e.kind() == ErrorKind::ConnectionReset)
                || conn.rest().is_empty()
        );
    }
    assert_eq!(gateway.metric("refusals_total", &["proxy_header"]), 4.0);
    let direct = limited("proxy_protocol = [\"192.0.2.1\"]\nallow = [\"192.0.2.7\"]");
    assert_refused(&direct, Ccso, "PROXY TCP4 192.0.2.7 192.0.2.200 40000 105\r\n", DENIED);
}

#[test]
fn idle_and_trickling_clients_are_closed_at_their_deadlines() {
    let gateway = limited("idle_timeout = \"300ms\"\nread_timeout = \"1h\"");
    for protocol in Protocol::ALL {
        assert_contains(
            &assert_served(&gateway, protocol, "").rest_text(),
            protocol.of(["421 Idle", "400:Idle", ""]),
        );
    }
    let gateway = limited("idle_timeout = \"1h\"\nread_timeout = \"300ms\"");
    let body = "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 9000\r\n\r\n";
    for (protocol, start) in
        [(Snqp, ""), (Snqp, "query\n"), (Ccso, ""), (Cnrp, "POST / HTTP/1.1\r\nA: "), (Cnrp, body)]
    {
        let mut conn = assert_served(&gateway, protocol, "");
        let mut writer = conn.send(start).0.get_ref().try_clone().unwrap();
        std::thread::spawn(move || {
            for () in (0..1500).map_while(|_| writer.write_all(b"x").ok()) {
                std::thread::sleep(Duration::from_millis(20));
            }
        });
        conn.until(protocol.of(["421 The request took", "400:The request took", "HTTP/1.1 408 "]));
    }
}

#[test]
fn a_client_that_pipelines_without_reading_holds_little_memory_and_is_closed() {
    let gateway = limited("read_timeout = \"3s\"");
    for protocol in Protocol::ALL {
        assert_served(&gateway, protocol, "");
    }
    let before = gateway.memory();
    let greedy = std::thread::scope(|scope| {
        let flood = |protocol| {
            let conn = gateway.connect(protocol);
            let requests = client::name_request(protocol, "varga").repeat(1000);
            conn.0.get_ref().set_write_timeout(Some(Duration::from_millis(500))).unwrap();
            assert!(
                (0..10_000).any(|_| conn.0.get_ref().write_all(requests.as_bytes()).is_err()),
                "it never stopped reading"
            );
            conn
        };
        Protocol::ALL
            .map(|protocol| scope.spawn(move || flood(protocol)))
            .map(|thread| thread.join().unwrap())
    });
    for protocol in Protocol::ALL {
        assert_served(&gateway, protocol, "");
    }
    wait_until("they are closed", || gateway.metric("open_connections", &[]) == 0.0);
    assert!(gateway.memory() < before + 8192, "{before} KiB, then {}", gateway.memory());
    drop(greedy);
}

#[test]
fn out_of_descriptors_it_neither_spins_nor_stops_accepting() {
    let folder = Gateway::folder(&config(""));
    let mut command = Command::new("sh");
    command
        .args(["-c", "ulimit -n 40 && exec \"$0\" run --config \"$1\""])
        .arg(binary().get_program())
        .arg(folder.path("gateway.toml"));
    let gateway = Gateway::spawn(&mut command, folder);
    let ticks = || {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", gateway.process.id())).unwrap();
        stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<u32>().unwrap()).sum::<u32>()
    };
    let idle_conns: Vec<_> = (0..60).map(|_| gateway.connect(Ccso)).collect();
    let mut last = gateway.connect(Ccso);
    wait_until("it has run out", || gateway.log().contains("cannot accept"));
    let before = ticks();
    wait_until("a second has passed", || gateway.log().matches("cannot accept").count() > 2);
    assert!(ticks() - before < 20, "{} ticks", ticks() - before);
    drop(idle_conns);
    assert_eq!(last.send("query thorne\n").answer(Ccso).complete(), "file4");
}
