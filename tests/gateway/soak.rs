//! Every listener busy while upstreams misbehave and the configuration reloads.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use crate::cip::{WHOIS, WHOIS_LISTENER};
use crate::doubles::{Double, Mood};
use crate::exactness::seeded;
use crate::support::load::StopOnDrop;
use crate::support::smqp::{EMBEDDED, SMQP_LISTENER, broker, route};
use crate::support::{Gateway, LISTENERS, PEOPLE, Protocol, client, entry, metric_sum, wait_until};

const NAMES: usize = 40;
const SITES: [&str; 3] = ["a", "b", "c"];

/// Each name is at every site, so an answer meant for another client shows in the aliases.
fn judge(name: &str, aliases: &str, has_fault: bool, counts: &[AtomicUsize; 2]) {
    let (found, all): (Vec<&str>, _) =
        (aliases.split_whitespace().collect(), SITES.map(|site| format!("{site}{name}")));
    assert!(
        found.is_sorted_by(|a, b| a < b)
            && found.iter().all(|own| all.iter().any(|right| right == own))
            && (has_fault || found == all),
        "{name}: {aliases}"
    );
    counts[usize::from(has_fault)].fetch_add(1, Ordering::Relaxed);
}

fn keep_asking(gateway: &Gateway, listener: usize, stop: &AtomicBool, counts: &[AtomicUsize; 2]) {
    let mut rng = fastrand::Rng::with_seed(listener as u64);
    let mut wire =
        gateway.connect(Protocol::ALL.get(listener).map_or(WHOIS.to_owned(), ToString::to_string));
    let mut session = gateway.log_in("ann");
    while !stop.load(Ordering::Relaxed) {
        let name = format!("name{}x", rng.usize(..NAMES));
        let words_after = |text: &str, start: &str| {
            text.split(start)
                .skip(1)
                .map(|rest| rest.split(char::is_whitespace).next().unwrap())
                .collect::<Vec<_>>()
                .join(" ")
        };
        let (aliases, has_fault) = match (Protocol::ALL.get(listener), listener) {
            (Some(protocol), _) => {
                let answer = wire.send(client::name_request(*protocol, &name)).answer(*protocol);
                (answer.aliases(), !answer.faults.is_empty())
            }
            (_, 3) => {
                let reply = wire.send(format!("name={name}:hold\r\n")).until("% 226");
                (words_after(&reply, "\n Alias: "), reply.contains("\n% 5"))
            }
            _ => {
                let reply = session.ask(&format!("FIND TOPIC /directory {name}"));
                (words_after(&reply, "/directory/"), !reply.starts_with("200-OK"))
            }
        };
        judge(&name, &aliases, has_fault, counts);
        std::thread::sleep(Duration::from_millis(2));
    }
}

#[test]
fn every_answer_is_exact_or_marked_and_nothing_leaks() {
    let seconds = std::env::var("NOMENGATE_SOAK_SECONDS").map_or(4, |own| own.parse().unwrap());
    let people = |site| {
        (0..NAMES)
            .map(|number| {
                entry(&[
                    ("alias", &format!("{site}name{number}x")),
                    ("name", &format!("name{number}x")),
                ])
            })
            .collect()
    };
    let doubles = [0, 1, 2].map(|at| Double::of(Protocol::ALL[at], people(SITES[at])));
    let config = |connections: usize| {
        let settings = format!(
            "timeout = \"150ms\"\nidle_timeout = \"200ms\"\nmax_answer = \"64KiB\"\nhealth = false\nconnections = {connections}"
        );
        let upstreams = doubles.each_ref().map(|own| own.upstream() + &settings);
        let routed = Gateway::routed(&[0, 1, 2].map(|at| (SITES[at], upstreams[at].as_str())));
        format!(
            "[log]\nlevel = \"info\"\n{LISTENERS}{WHOIS_LISTENER}{SMQP_LISTENER}directory_topic = \"/directory\"\n{PEOPLE}{routed}{}{}",
            broker("local", "", EMBEDDED),
            route("/*", "local")
        )
    };
    let (gateway, stop, counts) = (
        &Gateway::run(Gateway::folder(&config(4))),
        &AtomicBool::new(false),
        &[0, 0].map(AtomicUsize::new),
    );
    drop(gateway.log_in("ann"));
    let levels = || {
        let metrics = gateway.get("/metrics");
        ["process_open_fds", "nomengate_tasks"].map(|name| metric_sum(&metrics, name, &[]))
    };
    let (before, mut rng, began, mut warm_memory, mut events) =
        (levels(), seeded(), Instant::now(), 0, 0);
    std::thread::scope(|scope| {
        let _stop = StopOnDrop(stop);
        (0..10).for_each(|number| {
            _ = scope.spawn(move || keep_asking(gateway, number % 5, stop, counts))
        });
        while began.elapsed().as_secs() < seconds {
            let double = &doubles[rng.usize(..3)];
            match rng.u8(..7) {
                0 => double.set(Mood::Hang),
                1 => double.set(Mood::CutAt("name")),
                2 => double.set(Mood::StallAt("x")),
                3 => double.set(Mood::Say("\u{1}garbage\r\n".to_owned())),
                4 => double.set(Mood::Say("-200:1: name: endless\n".repeat(10_000))),
                5 => double.close_connections(),
                _ => assert!(gateway.reload(&config(rng.usize(2..9)))),
            }
            std::thread::sleep(Duration::from_millis(rng.u64(10..200)));
            double.set(Mood::Normal);
            std::thread::sleep(Duration::from_millis(rng.u64(10..100)));
            (events, warm_memory) = (
                events + 1,
                if began.elapsed().as_secs() < seconds / 2 {
                    gateway.memory()
                } else {
                    warm_memory
                },
            );
        }
    });
    wait_until("descriptors and tasks are back at their level", || {
        levels().iter().zip(before).all(|(now, then)| *now <= then)
    });
    let [exact, marked] = counts.each_ref().map(|own| own.load(Ordering::Relaxed));
    println!(
        "{events} events, {exact} exact, {marked} marked; {warm_memory} KiB half-way, {} KiB at the end",
        gateway.memory()
    );
    assert!(exact > 0 && marked > 0 && gateway.memory() < warm_memory + (16 << 10));
}
