//! Queries that a client sends ahead, and requests that the gateway batches by itself.

use std::io::Read;
use std::time::Duration;

use crate::doubles::{Behavior, Double};
use crate::exactness::seeded;
use crate::support::Protocol::{Ccso, Snqp};
use crate::support::{Gateway, assert_contains, client, entry, people, wait_until};

/// With this, every answer counts as quick, so each lets one more query run at once.
const PATIENT: &str = "timeout = \"10m\"";

#[test]
fn pipelined_ph_queries_run_at_once_and_another_command_waits_for_them() {
    let server = Double::of(Ccso, people("site"));
    let gateway = Gateway::over(&[("site", &(server.upstream() + PATIENT))]);
    let mut client = gateway.connect(Ccso);
    client.send("query wen\r\n".repeat(2));
    for _ in 0..2 {
        client.answer(Ccso);
    }
    server.set(Behavior::Hang);
    client.send("query thorne\r\nquery ilona\r\nquery alias=site2\r\nset echo=on\r\nquery wen\r\n");
    wait_until("three more are asked", || server.searches().len() == 5);
    server.set(Behavior::Normal);
    for aliases in ["site4", "site1 site3", "site2"] {
        assert_eq!(client.answer(Ccso).complete(), aliases);
    }
    client.until("200:");
    assert_contains(&client.until("200:"), "-101:query wen");
}

#[test]
fn any_mix_of_commands_gets_the_replies_that_it_gets_one_at_a_time() {
    let commands: [&[u8]; 12] = [
        b"query thorne",
        b"query varga return name",
        b"ph nobody",
        b"query \"varga ilona k\"",
        b"query b\xe9la",
        "query béla".as_bytes(),
        b"query shoesize=9",
        b"query moss",
        b"set echo=on",
        b"set echo=off",
        b"status",
        b"query alias=site2",
    ];
    let server = Double::of(Ccso, people("site"));
    // The reply for these is long enough to be sent in parts.
    let mosses: Vec<_> = (0..900)
        .map(|number| entry(&[("alias", &format!("m{number}")), ("name", "Moss")]))
        .collect();
    for keys in ["", "present_as = \"site\""] {
        let listener = format!(
            "[[listener]]\nprotocol = \"ccso\"\nname = \"ph\"\nlisten = \"127.0.0.1:0\"\n{keys}"
        );
        let gateway =
            Gateway::with_listener(&listener, &[("site", &server.upstream()), Gateway::FILE]);
        gateway.replace("people.json", serde_json::to_string(&mosses).unwrap());
        assert!(gateway.reload(&gateway.config()));
        let mut rng = seeded();
        let lines: Vec<Vec<u8>> =
            (0..150).map(|_| [rng.choice(commands).unwrap(), b"\r\n"].concat()).collect();
        // An empty line is no query, so it keeps each query from running beside the next.
        let [together, in_turn] = [lines.concat(), lines.join(&b"\r\n"[..])].map(|requests| {
            gateway.connect("ph").send([&requests[..], b"quit\r\n"].concat()).rest()
        });
        assert!(together == in_turn && together.len() > 200_000, "{keys}");
    }
}

#[test]
fn the_queries_of_an_snqp_block_run_at_once_and_are_answered_in_order() {
    let server = Double::of(Ccso, people("site"));
    let gateway = Gateway::over(&[("site", &(server.upstream() + PATIENT))]);
    let select = |number| format!("select Alias from People where Alias = \"site{number}\";\r\n");
    let mut client = gateway.connect(Snqp);
    client.send(format!("query\r\n{}.\r\n", select(2).repeat(3))).until("250 ");
    server.set(Behavior::Hang);
    client.send(format!(
        "query\r\n{}{}select nothing;\r\n{}.\r\n",
        select(3),
        select(1),
        select(4)
    ));
    wait_until("all are asked", || server.searches().len() == 6);
    server.set(Behavior::Normal);
    let reply = client.until("250 ");
    let positions = ["site3", "site1", "\n700 ", "site4"].map(|part| reply.find(part).unwrap());
    assert!(positions.is_sorted() && reply.matches("\n352 ").count() == 3, "{reply}");
}

/// Starts a server that knows everyone. It answers only the first line of each read if it `drops_input`.
fn everyone(drops_input: bool) -> Double {
    Double::start(Ccso, move |conn| {
        let mut input = vec![0; 1 << 16];
        loop {
            let length = conn.reader.read(&mut input)?;
            if length == 0 {
                return Ok(());
            }
            for line in String::from_utf8_lossy(&input[..length]).lines().take(if drops_input {
                1
            } else {
                length
            }) {
                let mut reply = String::new();
                if let Some(name) =
                    line.split("name=").nth(1).and_then(|rest| rest.split(' ').next())
                {
                    if name.starts_with("slow") {
                        std::thread::sleep(Duration::from_millis(30));
                    }
                    reply = format!(
                        "102:There was 1 match.\n-200:1: alias: {name}\n-200:1: name: {name}\n"
                    );
                } else if line.starts_with("fields") {
                    for (id, field) in [(1, "alias"), (2, "name")] {
                        reply += &format!(
                            "-200:{id}:{field}:max 64 Indexed Lookup Public Default\n-200:{id}:{field}:Text.\n"
                        );
                    }
                }
                conn.send(reply + "200:Ok.\n")?;
            }
        }
    })
}

/// Whether batching starts depends on the machine's speed, and every answer must be right either way.
#[test]
fn every_reply_belongs_to_its_query_when_some_are_slow_or_the_server_drops_input() {
    for drops_input in [false, true] {
        let server = everyone(drops_input);
        let gateway = Gateway::over(&[("site", &server.upstream())]);
        let mut client = gateway.connect(Ccso);
        for round in 0..1200 {
            // The slow queries begin only after enough quick ones for batching to start.
            let kind = |index| {
                if round >= 900 && round % 25 == 0 && index == 1 { "slow" } else { "quick" }
            };
            let names = [0, 1, 2, 3].map(|index| format!("{}{round}x{index}", kind(index)));
            client.send(names.each_ref().map(|name| client::name_request(Ccso, name)).concat());
            for name in names {
                assert_eq!(client.answer(Ccso).complete(), name);
            }
        }
        let batched = gateway.metric("upstream_batched_requests_total", &[]);
        println!("{batched} requests were batched");
        assert!(!drops_input || batched == 0.0);
    }
}

#[test]
fn a_slow_server_answers_a_long_pipeline_as_it_would_one_query_at_a_time() {
    let server = everyone(false);
    let gateway = Gateway::over(&[(
        "site",
        &(server.upstream() + "connections = 1\nqueue = 0\nhealth = false\ntimeout = \"590ms\""),
    )]);
    wait_until("the schema is known", || gateway.find(Ccso, "quick").faults.is_empty());
    let mut client = gateway.connect(Ccso);
    client.send(client::name_request(Ccso, "slow").repeat(20));
    for _ in 0..20 {
        assert_eq!(client.answer(Ccso).complete(), "slow");
    }
}
