//! An upstream that fails is named in the answer, beside the records of the others.

use crate::doubles::{Behavior, ClosedPort, Double, cnrp};
use crate::support::Protocol::{Ccso, Cnrp, Snqp};
use crate::support::{
    AWKWARD, Gateway, Protocol, assert_contains, client, entry, people, wait_until,
};

const UNAVAILABLE: [&str; 3] = ["653", "475", "3.2.1"];
const ERROR: [&str; 3] = ["660", "502", "3.2.0"];
const REQUIREMENT: [&str; 3] = ["761", "515", "3.1.0"];
const FROM_FILE: &str = "file1 file2 file3";

/// Starts a gateway over `people.json` and this upstream, which has a short timeout.
fn beside_a_file(upstream: &str) -> Gateway {
    Gateway::over(&[
        Gateway::FILE,
        ("far", &format!("{upstream}description = \"Far away\"\ntimeout = \"400ms\"")),
    ])
}

/// Checks each listener, with and without a match elsewhere.
#[track_caller]
fn assert_missing(gateway: &Gateway, codes: [&str; 3], location: &str) {
    for listener in Protocol::ALL {
        for (word, expected) in [("varga", FROM_FILE), ("nobody", "")] {
            let answer = gateway.find(listener, word);
            assert_eq!(answer.aliases(), expected);
            assert!(
                answer.fault(listener.of(codes)).ends_with(&format!(" {location}/* Far away")),
                "{}",
                answer.raw
            );
            if listener == Ccso && expected.is_empty() {
                assert!(answer.raw.lines().last().unwrap().starts_with(codes[1]), "{}", answer.raw);
            }
        }
    }
}

#[test]
fn a_refused_upstream_is_named() {
    let port = ClosedPort::new();
    for protocol in Protocol::ALL {
        let gateway = beside_a_file(&port.upstream(protocol));
        assert_missing(&gateway, UNAVAILABLE, &format!("{protocol}://{}", port.address));
    }
}

#[test]
fn a_hung_upstream_is_named_at_the_deadline() {
    std::thread::scope(|scope| {
        for protocol in Protocol::ALL {
            scope.spawn(move || {
                let double = Double::of(protocol, people("far"));
                double.set(Behavior::Hang);
                let gateway = beside_a_file(&double.upstream());
                assert_missing(&gateway, UNAVAILABLE, &double.location());
                assert_contains(gateway.find(Snqp, "varga").fault("653"), "Timed out");
            });
        }
    });
}

#[test]
fn the_records_of_the_others_do_not_wait_for_a_hung_upstream() {
    let doubles = Protocol::ALL.map(|protocol| Double::of(protocol, people(&protocol.to_string())));
    let extra_config = doubles.each_ref().map(|double| double.upstream() + "timeout = \"1h\"");
    let gateway =
        Gateway::over(&[("a", &extra_config[0]), ("b", &extra_config[1]), ("c", &extra_config[2])]);
    for hung in &doubles {
        hung.set(Behavior::Hang);
        let mut conn = gateway.connect(Snqp);
        conn.send(client::name_request(Snqp, "thorne"));
        let early = conn.until(".") + &conn.until(".");
        assert!(!early.contains(&hung.location()), "{early}");
        hung.set(Behavior::Normal);
        assert_contains(&conn.until("250 "), &hung.location());
    }
}

#[test]
fn an_answer_cut_short_keeps_its_whole_records_and_is_marked() {
    for protocol in Protocol::ALL {
        let double = Double::of(protocol, people("far"));
        let gateway = beside_a_file(&double.upstream());
        for behavior in [Behavior::CutAt("science"), Behavior::StallAt("science")] {
            double.set(behavior);
            for listener in Protocol::ALL {
                let answer = gateway.find(listener, "varga");
                assert_contains(answer.fault(listener.of(UNAVAILABLE)), &double.location());
                let arrived = if protocol == Cnrp { "far2 far3" } else { "far1 far2" };
                assert_eq!(answer.aliases(), format!("{arrived} {FROM_FILE}"));
                assert_eq!(
                    answer.values("notes").iter().filter(|notes| **notes == AWKWARD).count(),
                    2
                );
            }
        }
        double.set(Behavior::CutAt("no such text"));
        assert_missing(&gateway, UNAVAILABLE, &double.location());
    }
}

#[test]
fn an_error_or_nonsense_from_an_upstream_is_named() {
    let cases = [
        (Ccso, "502:Too many entries to print.\n".to_owned()),
        (Ccso, "102:There were 2 matches to your request.\n200:Ok.\n".into()),
        (Ccso, "SSH-2.0-OpenSSH\n".into()),
        (Snqp, "751 Resolver broke\r\n250 All queries processed\r\n".into()),
        (Snqp, "557 Too many responses to list\r\n".into()),
        (Cnrp, cnrp::response("<status code=\"5.2.0\">Broken</status>")),
        (Cnrp, cnrp::response("<resource><commonname>")),
        (Cnrp, "HTTP/1.1 500 Oops\r\nContent-Length: 0\r\n\r\n".into()),
        (Cnrp, "HTTP/1.1 200 OK\r\nContent-Length: 7\r\n\r\n<html/>".into()),
    ];
    for (protocol, reply) in cases {
        let double = Double::of(protocol, people("far"));
        double.set(Behavior::Reply(reply));
        assert_missing(&beside_a_file(&double.upstream()), ERROR, &double.location());
    }
}

#[test]
fn a_requirement_that_is_not_met_is_named_without_asking() {
    let double =
        cnrp::start(people("far"), cnrp::Style { needs_department: true, ..Default::default() });
    let gateway = beside_a_file(&double.upstream());
    assert_missing(&gateway, REQUIREMENT, &double.location());
    assert_eq!(double.searches().len(), 0);
    let sql = "select * from People where Name = \"Varga Béla\" and Department = \"music\"";
    assert_eq!(gateway.ask(Snqp, sql).complete(), "far2 file2");
}

#[test]
fn too_many_matches_is_a_fault_and_the_query_is_not_split() {
    let crowd = (0..30).map(|n| {
        entry(&[("alias", &format!("s{n}")), ("name", "stone"), ("department", ["a", "b"][n % 2])])
    });
    let double = Double::of(Ccso, crowd.collect());
    let gateway = Gateway::over(&[("campus", &double.upstream())]);
    let answer =
        gateway.ask(Snqp, "select * from People where Name = 'stone' and Department in ('a', 'b')");
    assert_contains(answer.fault("660"), "Too many entries");
    assert_eq!(double.searches().len(), 1);
}

#[test]
fn an_answer_over_the_size_limit_is_a_fault() {
    for protocol in Protocol::ALL {
        let bulky = (0..20).map(|n| {
            entry(&[("alias", &format!("b{n}")), ("name", "bulk"), ("notes", &"x".repeat(900))])
        });
        let double = Double::of(protocol, bulky.collect());
        let gateway = Gateway::over(&[("big", &(double.upstream() + "max_answer = \"4KiB\""))]);
        assert_contains(gateway.find(Snqp, "bulk").fault("660"), "max_answer");
        assert_eq!(gateway.find(Snqp, "nobody").complete(), "");
    }
}

#[test]
fn faults_pass_through_a_second_gateway_in_any_protocol() {
    let port = ClosedPort::new();
    let inner = beside_a_file(&port.upstream(Ccso));
    for protocol in Protocol::ALL {
        let outer = Gateway::over(&[("inner", &inner.upstream(protocol))]);
        assert_missing(&outer, UNAVAILABLE, &format!("ccso://{}", port.address));
    }
}

#[test]
fn the_next_caller_never_gets_an_abandoned_answer() {
    for protocol in Protocol::ALL {
        let double = Double::of(protocol, people("far"));
        let gateway =
            Gateway::over(&[("far", &(double.upstream() + "connections = 1\ntimeout = \"1s\""))]);
        for by_timeout in [true, false] {
            double.set(Behavior::Hang);
            let asked = double.searches().len();
            let mut conn = gateway.connect(Snqp);
            conn.send(client::name_request(Snqp, "varga"));
            wait_until("the search is sent", || double.searches().len() > asked);
            _ = if by_timeout { conn.until("653 ") } else { conn.send("stop\r\n").until("251 ") };
            double.set(Behavior::Normal);
            assert_eq!(gateway.find(Ccso, "thorne").complete(), "far4");
        }
    }
}

#[test]
fn a_connection_that_sends_a_flood_of_blank_lines_is_not_used_again() {
    for (blank_lines, new_connections) in [(3, 0), (10_000, 1)] {
        let double = Double::of(Snqp, people("far"));
        let gateway =
            Gateway::over(&[("far", &(double.upstream() + "health = false\nconnections = 1"))]);
        double.set(Behavior::Reply(format!(
            "250 All queries processed\r\n{}",
            "\n".repeat(blank_lines)
        )));
        gateway.find(Snqp, "thorne");
        let accepted = double.accepted();
        double.set(Behavior::Normal);
        assert_eq!(gateway.find(Snqp, "thorne").complete(), "far4");
        assert_eq!(double.accepted() - accepted, new_connections);
    }
}

#[test]
fn a_connection_closed_while_idle_costs_no_read() {
    for protocol in Protocol::ALL {
        let double = Double::of(protocol, people("far"));
        let gateway = Gateway::over(&[("far", &double.upstream())]);
        let mut conn = gateway.connect(Ccso);
        for _ in 0..30 {
            conn.send("query thorne\n");
            assert_eq!(client::read_answer(Ccso, &conn.until("200:")).complete(), "far4");
            double.close_connections();
        }
    }
}
