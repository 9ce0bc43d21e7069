//! Three gateways on three NATS nodes, with starts, kills and changes to topics under load, compared
//! with a simple model.
//!
//! Each worker has an account and a subtree of its own, so its model is sequential. A command whose
//! outcome is unknown is repeated until it is known. `NOMENGATE_SEED` and `NOMENGATE_SOAK_SECONDS`
//! change the run.
//!
//! `NOMENGATE_KILL_NODES=1` also kills and restarts NATS nodes. That run needs nats-server 2.12 or later,
//! named by `NOMENGATE_NATS_SERVER`: with 2.9.10, it now and then finds a message missing from the stream.

use std::collections::{BTreeMap, BTreeSet};
use std::io::BufRead;
use std::net::{SocketAddr, TcpStream};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use super::nats::{Node, await_open, store};
use crate::smqp::durability::try_ask;
use crate::support::load::StopOnDrop;
use crate::support::smqp::{HASH, PASSWORD, SMQP, Session, publication};
use crate::support::{Gateway, RawClient};

const WORKERS: usize = 4;
const MAX_TOPICS: usize = 8;
const PAUSE: Duration = Duration::from_millis(20);

/// A client that goes to any gateway which answers.
struct Client<'a> {
    account: String,
    addresses: &'a Mutex<[SocketAddr; 3]>,
    session: Option<Session>,
}

impl Client<'_> {
    fn try_log_in(&self) -> Option<Session> {
        let address = self.addresses.lock().unwrap()[fastrand::usize(..3)];
        let mut session = Session(RawClient::over(TcpStream::connect(address).ok()?));
        session.0.0.read_line(&mut String::new()).ok()?;
        let account = &self.account;
        let login = format!("LOGIN {account} CLEAR/1.0\r\nPASS {account} {PASSWORD}\r\n");
        let welcome = try_ask(&mut session, login.as_bytes())?;
        welcome.starts_with("200 OK\r\n200-OK").then_some(session)
    }

    /// Repeats a request until its outcome is known. Returns the reply, and whether it was repeated.
    fn ask(&mut self, request: &[u8]) -> (String, bool) {
        let start = Instant::now();
        let mut was_sent = false;
        loop {
            assert!(start.elapsed().as_secs() < 90, "no gateway answers");
            if let Some(mut session) = self.session.take().or_else(|| self.try_log_in()) {
                if let Some(reply) = try_ask(&mut session, request)
                    && !reply.starts_with(['5', 'N'])
                {
                    self.session = Some(session);
                    return (reply, was_sent);
                }
                was_sent = true;
            }
            std::thread::sleep(PAUSE);
        }
    }

    /// Runs a command that must take effect. A repeat may find that it has done so already.
    fn run(&mut self, command: &str) {
        let (reply, is_repeat) = self.ask(format!("{command}\r\n\r\n").as_bytes());
        let was_done = is_repeat && (reply.starts_with("404 ") || reply.starts_with("409 "));
        assert!(reply.starts_with("200") || was_done, "{command}: {reply}");
    }
}

/// What a worker expects of its subtree, in which each topic is `PARENT/line`.
#[derive(Default)]
struct Model {
    /// The keyword of each parent topic that exists.
    parents: BTreeMap<String, String>,
    /// The messages that the worker's account is owed, whether or not their topic still exists.
    owed: BTreeSet<String>,
    /// The id that each of them was given.
    ids: Vec<String>,
    changes: usize,
}

fn work(worker: usize, seed: u64, addresses: &Mutex<[SocketAddr; 3]>, stop: &AtomicBool) -> Model {
    let mut random = fastrand::Rng::with_seed(seed + worker as u64);
    let mut client = Client { account: "ann".to_owned(), addresses, session: None };
    let mut model = Model::default();
    for step in 0.. {
        if stop.load(Ordering::Relaxed) {
            break;
        }
        let new_parent = format!("/w{worker}/p{step}");
        let parent = random.choice(model.parents.keys()).cloned();
        match (random.u32(..100), parent) {
            (0..84, Some(parent)) => {
                let text = format!("m{worker}x{step}");
                let (reply, _) =
                    client.ask(&publication(&format!("{parent}/line"), &text, "", &text));
                assert!(reply.starts_with("200"), "{parent}: {reply}");
                model.owed.insert(text);
                model.ids.extend(reply.split_whitespace().last().map(str::to_owned));
                std::thread::sleep(PAUSE / 4);
                continue;
            }
            (84..90, Some(parent)) => {
                client.run(&format!("SET TOPIC KEYWORD {parent} (K{step})"));
                model.parents.insert(parent, format!("K{step}"));
            }
            (90..96, Some(parent)) => {
                client.run(&format!("SET TOPIC NAME {parent} {new_parent}"));
                let keyword = model.parents.remove(&parent).unwrap();
                model.parents.insert(new_parent, keyword);
            }
            (draw, Some(parent)) if draw == 96 || model.parents.len() == MAX_TOPICS => {
                client.run(&format!("REMOVE TOPIC {parent}"));
                model.parents.remove(&parent);
            }
            _ => {
                client.run(&format!("CREATE TOPIC {new_parent} (NEW)"));
                client.run(&format!("CREATE TOPIC {new_parent}/line"));
                // The subscriber leaves before anything is published, so all its messages wait.
                let mut subscriber =
                    Client { account: format!("w{worker}"), addresses, session: None };
                subscriber.run(&format!("SUB MESSAGE {new_parent}/line"));
                model.parents.insert(new_parent, "NEW".to_owned());
                client.session = None;
            }
        }
        model.changes += 1;
    }
    model
}

fn assert_matches(gateway: &Gateway, worker: usize, model: &Model) {
    let mut ann = gateway.log_in("ann");
    ann.play(&format!("COUNT TOPIC /w{worker}/* => 200-OK|200 {}", 2 * model.parents.len()));
    for (parent, keyword) in &model.parents {
        ann.play(&format!("GET TOPIC KEY {parent} => 200-OK|200 {keyword}"));
        ann.play(&format!("COUNT SUBSCRIBER {parent}/line => 200-OK|200 1"));
    }
    let mut subscriber = gateway.log_in(&format!("w{worker}"));
    let mut owed = model.owed.clone();
    while !owed.is_empty() {
        let Some(notification) = subscriber.try_notification() else { panic!("lost: {owed:?}") };
        assert!(owed.remove(&notification.text()), "not owed: {notification:?}");
        assert_eq!(subscriber.ask("310 ACK"), "310 ACK");
    }
    subscriber.assert_quiet();
}

#[test]
fn every_acknowledged_message_and_subscription_is_there_at_the_end() {
    let setting =
        |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let seed: u64 = setting("NOMENGATE_SEED", 1);
    let duration = Duration::from_secs(setting("NOMENGATE_SOAK_SECONDS", 15));
    let kills_nodes = setting("NOMENGATE_KILL_NODES", 0) == 1;
    let mut random = fastrand::Rng::with_seed(seed);
    let mut nodes = Node::cluster();
    let mut config = store(&nodes);
    let mut topics = String::new();
    for worker in 0..WORKERS {
        config += &format!(
            "accounts.w{worker} = {{ password_hash = \"{}\", subscribe = \"/*\" }}\n",
            *HASH
        );
        topics += &format!("/w{worker} ");
    }
    let start = || Gateway::broker(&topics, &config);
    let mut gateways = [(); 3].map(|()| start());
    gateways.iter().for_each(await_open);
    let addresses = &Mutex::new(gateways.each_ref().map(|gateway| gateway.address(SMQP)));
    let stop = &AtomicBool::new(false);
    let mut kills = [0, 0];
    let models = std::thread::scope(|scope| {
        let stop_on_drop = StopOnDrop(stop);
        let workers: Vec<_> = (0..WORKERS)
            .map(|worker| scope.spawn(move || work(worker, seed, addresses, stop)))
            .collect();
        let started = Instant::now();
        while started.elapsed() < duration {
            std::thread::sleep(Duration::from_millis(random.u64(200..1500)));
            let index = random.usize(..3);
            if kills_nodes && kills[0] > 2 * kills[1] + 1 {
                nodes[index].program = None;
                std::thread::sleep(Duration::from_millis(random.u64(..2000)));
                nodes[index].start();
                kills[1] += 1;
            } else {
                gateways[index].signal("KILL");
                gateways[index] = start();
                addresses.lock().unwrap()[index] = gateways[index].address(SMQP);
                await_open(&gateways[index]);
                kills[0] += 1;
            }
        }
        drop(stop_on_drop);
        workers.into_iter().map(|worker| worker.join().unwrap()).collect::<Vec<_>>()
    });
    // One gateway is new, so that what only the others remember does not count.
    gateways[0] = start();
    gateways.iter().for_each(await_open);
    std::thread::scope(|scope| {
        for (worker, model) in models.iter().enumerate() {
            let gateway = &gateways[worker % 3];
            scope.spawn(move || assert_matches(gateway, worker, model));
        }
    });
    let messages: usize = models.iter().map(|model| model.owed.len()).sum();
    let ids: BTreeSet<_> = models.iter().flat_map(|model| &model.ids).collect();
    assert_eq!(ids.len(), messages, "the nodes number their messages differently");
    let changes: usize = models.iter().map(|model| model.changes).sum();
    println!("{messages} messages, {changes} changes, {kills:?} gateways and nodes killed");
    assert!(messages > 100 && changes > 10);
}
