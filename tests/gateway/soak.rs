//! Every listener busy while upstreams misbehave and the configuration reloads.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use crate::cip::{WHOIS, WHOIS_LISTENER};
use crate::doubles::relay::{Fault, Relay};
use crate::doubles::{Behavior, Double};
use crate::exactness::seeded;
use crate::smqp::durability::try_ask;
use crate::support::load::StopOnDrop;
use crate::support::smqp::{EMBEDDED, SMQP, SMQP_LISTENER, broker, publication, remote, route};
use crate::support::{
    CONTROL, Gateway, LISTENERS, PEOPLE, Protocol, client, entry, metric_sum, wait_until,
};

const NAMES: usize = 40;
/// The upstreams: three doubles, another gateway that speaks WHOIS++ and has a broker, and perhaps
/// an LDAP server.
const SITES: [&str; 5] = ["a", "b", "c", "d", "e"];

pub(crate) fn names() -> impl Iterator<Item = String> {
    (0..NAMES).map(|number| format!("name{number}x"))
}

/// Counts the answers that are exact, and those that have a fault.
struct Tally {
    sites: &'static [&'static str],
    counts: [AtomicUsize; 2],
}

impl Tally {
    fn add(&self, has_fault: bool) {
        self.counts[usize::from(has_fault)].fetch_add(1, Ordering::Relaxed);
    }

    /// Asserts that an answer is exact or has a fault. Each name is at every site, so an answer
    /// meant for another client shows in the aliases.
    fn check_answer(&self, name: &str, aliases: &str, has_fault: bool) {
        let found: Vec<&str> = aliases.split_whitespace().collect();
        let all: Vec<String> = self.sites.iter().map(|site| format!("{site}{name}")).collect();
        assert!(
            found.is_sorted_by(|a, b| a < b)
                && found.iter().all(|alias| all.iter().any(|expected| expected == alias))
                && (has_fault || found == all),
            "{name}: {aliases}"
        );
        self.add(has_fault);
    }
}

/// Sends queries until `stop` is set. The client's number selects SNQP, CCSO, CNRP, WHOIS++ or
/// SMQP.
fn run_client(gateway: &Gateway, number: usize, stop: &AtomicBool, tally: &Tally) {
    let mut rng = fastrand::Rng::with_seed(number as u64);
    let listener = number % 5;
    let mut conn =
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
                let answer = conn.send(client::name_request(*protocol, &name)).answer(*protocol);
                (answer.aliases(), !answer.faults.is_empty())
            }
            (_, 3) => {
                let reply = conn.send(format!("name={name}:hold\r\n")).until("% 226");
                (words_after(&reply, "\n Alias: "), reply.contains("\n% 5"))
            }
            _ => {
                let id = rng.u64(..).to_string();
                let reply =
                    try_ask(&mut session, &publication("/far", &id, "Timeout: 00:00:01\r\n", "x"))
                        .unwrap();
                let is_stored = reply.starts_with(&format!("200-OK\r\n200 {id} "));
                assert!(is_stored || reply.starts_with("503 "), "{id}: {reply}");
                tally.add(!is_stored);
                let reply = session.ask(&format!("FIND TOPIC /directory {name}"));
                (words_after(&reply, "/directory/"), !reply.starts_with("200-OK"))
            }
        };
        tally.check_answer(&name, &aliases, has_fault);
        std::thread::sleep(Duration::from_millis(2));
    }
}

#[test]
fn every_answer_is_exact_or_marked_and_nothing_leaks() {
    run(None);
}

/// `ldap` is the address and the further keys of an LDAP server that has site e.
pub(crate) fn run(ldap: Option<(SocketAddr, &str)>) {
    let seconds = std::env::var("NOMENGATE_SOAK_SECONDS").map_or(4, |value| value.parse().unwrap());
    let people = |site| {
        let person = |name: String| entry(&[("alias", &format!("{site}{name}")), ("name", &name)]);
        names().map(person).collect::<Vec<_>>()
    };
    let doubles = [0, 1, 2].map(|index| Double::of(Protocol::ALL[index], people(SITES[index])));
    // Each of these sites has two replicas, which are relays to one server.
    let replicated = |site, protocol, server, keys| {
        (site, protocol, [(); 2].map(|()| Relay::start(server, protocol, "0x")), keys)
    };
    let mut sites = Vec::new();
    for (index, protocol) in ["snqp", "ccso", "cnrp"].into_iter().enumerate() {
        sites.push(replicated(SITES[index], protocol, doubles[index].address, ""));
    }
    if let Some((address, keys)) = ldap {
        sites.push(replicated(SITES[4], "ldap", address, keys));
    }
    let start_far = || {
        let routes = Gateway::routed(&[Gateway::FILE])
            + &broker("local", "/far", EMBEDDED)
            + &route("/*", "local");
        let folder = Gateway::folder(&format!("{WHOIS_LISTENER}{SMQP_LISTENER}{PEOPLE}{routes}"));
        Gateway::run(folder.with("people.json", serde_json::to_string(&people(SITES[3])).unwrap()))
    };
    let mut far = start_far();
    let config = |far: &Gateway, variant: usize| {
        let extra_config = format!(
            "timeout = \"150ms\"\nidle_timeout = \"200ms\"\nmax_answer = \"192KiB\"\n{}\nconnections = {}\n{}",
            [
                "health = false",
                "health.interval = \"100ms\"",
                "try_timeout = \"50ms\"",
                "schema_ttl = \"200ms\""
            ][variant % 4],
            2 + variant % 7,
            ["", "cache = { ttl = \"300ms\" }\n"][variant % 2]
        );
        let pipeline = ["", "", "pipeline = 4"][variant % 3];
        let whois =
            format!("protocol = \"whois\"\nservers = [\"{}\"]\n{extra_config}", far.address(WHOIS));
        let mut upstreams = vec![(SITES[3], whois)];
        for (site, protocol, relays, keys) in &sites {
            let servers = relays.each_ref().map(|relay| relay.address.to_string());
            let pipeline = if ["snqp", "ccso"].contains(protocol) { pipeline } else { "" };
            let config = format!(
                "protocol = \"{protocol}\"\nservers = {servers:?}\n{keys}\n{extra_config}{pipeline}"
            );
            upstreams.push((*site, config));
        }
        upstreams.sort();
        let upstreams: Vec<_> =
            upstreams.iter().map(|(site, config)| (*site, config.as_str())).collect();
        let routed = Gateway::routed(&upstreams)
            + &remote("far", &[far.address(SMQP)], "timeout = \"1s\"\nhealth = false")
            + &route("/far", "far");
        format!(
            "{CONTROL}[log]\nlevel = \"info\"\n{LISTENERS}{WHOIS_LISTENER}{SMQP_LISTENER}directory_topic = \"/directory\"\n{PEOPLE}{routed}{}{}",
            broker("local", "", EMBEDDED),
            route("/*", "local")
        )
    };
    let gateway = &Gateway::run(Gateway::folder(&config(&far, 0)));
    let stop = &AtomicBool::new(false);
    let tally = &Tally { sites: &SITES[..=sites.len()], counts: Default::default() };
    drop(gateway.log_in("ann"));
    let levels = || {
        let metrics = gateway.get("/metrics");
        ["process_open_fds", "nomengate_tasks"].map(|name| metric_sum(&metrics, name, &[]))
    };
    let before = levels();
    let mut rng = seeded();
    let start_time = Instant::now();
    let mut warm_memory = 0;
    let mut events = 0;
    std::thread::scope(|scope| {
        let _stop = StopOnDrop(stop);
        for number in 0..10 {
            scope.spawn(move || run_client(gateway, number, stop, tally));
        }
        while start_time.elapsed().as_secs() < seconds {
            let double = &doubles[rng.usize(..3)];
            let (site, _, relays, _) = &sites[rng.usize(..sites.len())];
            let relay = &relays[rng.usize(..2)];
            let server = relay.address.to_string();
            match rng.u8(..20) {
                0 => double.set(Behavior::Hang),
                1 => double.set(Behavior::CutAt("name")),
                2 => double.set(Behavior::StallAt("x")),
                3 => double.set(Behavior::Reply("\u{1}garbage\r\n".to_owned())),
                4 => double.set(Behavior::Reply("-200:1: name: endless\n".repeat(10_000))),
                5 => double.close_connections(),
                6 => far.signal("STOP"),
                7 => {
                    far.signal("KILL");
                    far = start_far();
                    assert!(gateway.reload(&config(&far, rng.usize(..84))));
                }
                8 => relay.forget_connections(),
                9 => drop(gateway.ctl(&["drain", site, &server])),
                10 => drop(gateway.ctl(&["purge"]) + &gateway.ctl(&["reconnect", site])),
                11 => gateway.signal("USR1"),
                12..17 => relay.set(Fault::ALL[rng.usize(..Fault::ALL.len())]),
                _ => assert!(gateway.reload(&config(&far, rng.usize(..84)))),
            }
            std::thread::sleep(Duration::from_millis(rng.u64(10..200)));
            double.set(Behavior::Normal);
            relay.set(Fault::None);
            gateway.ctl(&["enable", site, &server]);
            far.signal("CONT");
            std::thread::sleep(Duration::from_millis(rng.u64(10..100)));
            events += 1;
            if start_time.elapsed().as_secs() < seconds / 2 {
                warm_memory = gateway.memory();
            }
        }
    });
    assert!(gateway.reload(&config(&far, 0)));
    wait_until("descriptors and tasks are back at their level", || {
        levels().iter().zip(before).all(|(now, then)| *now <= then)
    });
    let [exact, marked] = tally.counts.each_ref().map(|count| count.load(Ordering::Relaxed));
    println!(
        "{events} events, {exact} exact, {marked} marked; {warm_memory} KiB half-way, {} KiB at the end",
        gateway.memory()
    );
    assert!(exact > 0 && marked > 0 && gateway.memory() < warm_memory + (16 << 10));
}
