//! Answers that are too long to be held in memory at once.

use std::fmt::Write;

use crate::doubles::{Behavior, Double};
use crate::support::Protocol::{Ccso, Snqp};
use crate::support::{
    Gateway, LISTENERS, PEOPLE, Protocol, assert_contains, client, people, wait_until,
};

/// Builds a server's reply in which `count` people are called Long. Each has a note of two lines.
fn reply(protocol: Protocol, count: usize) -> String {
    let mut text = match protocol {
        Ccso => format!("102:There were {count} matches to your request.\n"),
        _ => "351 Partial response follows\r\n".to_owned(),
    };
    for n in 1..=count {
        let note = "x".repeat(n % 400);
        _ = match protocol {
            Ccso => write!(
                text,
                "-200:{n}: alias: a{n}\n-200:{n}: name: Long\n-200:{n}: notes: {n}{note}\n-200:{n}: : end\n"
            ),
            _ => write!(text, "\r\nAlias: a{n}\r\nName: Long\r\nNotes: {n}{note}\r\n : end\r\n"),
        };
    }
    text + if protocol == Ccso { "200:Ok.\n" } else { ".\r\n250 Done\r\n" }
}

fn replying_with(protocol: Protocol, text: String) -> Double {
    let double = Double::of(protocol, people("far"));
    double.set(Behavior::Reply(text));
    double
}

/// Asserts that the answer has exactly the first `count` records of [`reply`].
#[track_caller]
fn assert_first(answer: &client::Answer, count: usize) {
    let aliases: Vec<String> = (1..=count).map(|n| format!("a{n}")).collect();
    let notes: Vec<_> = (1..=count).map(|n| format!("{n}{}\nend", "x".repeat(n % 400))).collect();
    assert_eq!(answer.records.len(), count, "{:?}", answer.faults);
    assert!(answer.values("alias") == aliases && answer.values("notes") == notes);
}

#[test]
fn every_record_arrives_whole_once_and_in_order() {
    for upstream in [Ccso, Snqp] {
        let double = replying_with(upstream, reply(upstream, 3000));
        for extra_config in ["", "pipeline = 8", "cache = { ttl = \"1h\" }"] {
            let gateway = Gateway::over(&[("far", &(double.upstream() + extra_config))]);
            for listener in [Snqp, Ccso, Snqp] {
                let answer = gateway.find(listener, "long");
                assert_first(&answer, 3000);
                assert_eq!(answer.faults.len(), 0);
            }
        }
    }
}

#[test]
fn one_that_breaks_off_keeps_its_whole_records_and_says_so() {
    for upstream in [Ccso, Snqp] {
        let whole = reply(upstream, 3000);
        let double = replying_with(upstream, whole[..whole.find("a2500").unwrap() + 20].to_owned());
        let gateway = Gateway::over(&[("far", &(double.upstream() + "timeout = \"2s\""))]);
        let answer = gateway.find(Snqp, "long");
        assert_first(&answer, 2499);
        assert_contains(answer.fault("653"), "Timed out");
        double.set(Behavior::Reply(whole));
        let gateway = Gateway::over(&[("far", &(double.upstream() + "max_answer = \"400KiB\""))]);
        let answer = gateway.find(Snqp, "long");
        assert_first(&answer, answer.records.len().clamp(1000, 2000));
        assert_contains(answer.fault("660"), "max_answer");
    }
}

#[test]
fn a_count_that_the_entries_fall_short_of_is_a_fault() {
    let double = replying_with(Ccso, reply(Ccso, 3000).replacen("3000", "3001", 1));
    let answer = Gateway::over(&[("far", &double.upstream())]).find(Snqp, "long");
    assert_contains(answer.fault("660"), "Only 3000 of 3001");
}

#[test]
fn a_client_that_stops_reading_holds_neither_the_answer_in_memory_nor_the_connection() {
    let count = 80_000;
    let near = Double::of(Ccso, people("near"));
    let double = replying_with(Ccso, reply(Ccso, count));
    let far = double.upstream() + "connections = 1\ntimeout = \"20s\"";
    let gateway = Gateway::over(&[("far", &far), ("near", &near.upstream())]);
    let before = gateway.memory();
    let mut stalled = gateway.connect(Snqp);
    stalled.send(client::name_request(Snqp, "long"));
    wait_until("the reply is in", || gateway.metric("server_requests_total", &["far"]) == 2.0);
    double.set(Behavior::Normal);
    assert_eq!(gateway.find(Ccso, "thorne").complete(), "far4 near4");
    let grown = gateway.memory().saturating_sub(before);
    assert!(grown < 15_000, "{grown} KiB for a reply of 24 MB");
    assert_first(&stalled.answer(Snqp), count);
}

#[test]
fn without_a_temporary_folder_it_is_kept_in_memory() {
    let double = replying_with(Ccso, reply(Ccso, 3000));
    let routed = Gateway::routed(&[("far", &double.upstream())]);
    let folder = Gateway::folder(&format!("{LISTENERS}{PEOPLE}{routed}"));
    let gateway = Gateway::run_after("export TMPDIR=missing", folder);
    assert_first(&gateway.find(Snqp, "long"), 3000);
    wait_until("it is logged", || gateway.log().contains("cannot spool a long reply"));
}

#[test]
fn past_max_spool_an_answer_is_cut_with_a_fault_and_the_room_comes_back() {
    let double = replying_with(Ccso, reply(Ccso, 3000));
    let routed = Gateway::routed(&[("far", &double.upstream())]);
    let gateway = Gateway::run(Gateway::folder(&format!(
        "[server]\nmax_spool = \"500KiB\"\n{LISTENERS}{PEOPLE}{routed}"
    )));
    let answer = gateway.find(Snqp, "long");
    assert_first(&answer, answer.records.len().clamp(1000, 2999));
    assert_contains(answer.fault("660"), "max_spool");
    double.set(Behavior::Reply(reply(Ccso, 1500)));
    for _ in 0..3 {
        assert_first(&gateway.find(Snqp, "long"), 1500);
    }
}
