//! The broker's memory, and the cost of its commands, as its backlog and its idle sessions grow.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::proxies::{Proxy, cheap_hash, folder};

const PUBLISHERS: usize = 128;
const ROUNDS: usize = 5;
const REPEATS: usize = 200;

struct Session(BufReader<TcpStream>);

impl Session {
    /// Logs in, as soon as the store is open.
    async fn log_in(address: SocketAddr, account: &str) -> Self {
        let start = Instant::now();
        loop {
            let mut session = Self(BufReader::new(TcpStream::connect(address).await.unwrap()));
            session.0.get_ref().set_nodelay(true).unwrap();
            session.read_until("\r\n").await;
            session.send(&format!("LOGIN {account} CLEAR/1.0\r\n")).await;
            if session.read_until("\r\n").await.starts_with("200") {
                session.ask(&format!("PASS {account} bench")).await;
                return session;
            }
            assert!(start.elapsed().as_secs() < 300, "the store did not open");
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }

    async fn send(&mut self, text: &str) {
        self.0.write_all(text.as_bytes()).await.unwrap();
    }

    async fn read_until(&mut self, end: &str) -> String {
        let mut text = String::new();
        while !text.ends_with(end) {
            assert!(self.0.read_line(&mut text).await.unwrap() > 0, "closed after: {text}");
        }
        text
    }

    /// Sends a command that must succeed, and returns its reply.
    async fn ask(&mut self, command: &str) -> String {
        self.send(&format!("{command}\r\n\r\n")).await;
        let reply = self.read_until("\r\n\r\n").await;
        assert!(reply.starts_with("200") || reply.starts_with("310"), "{reply}");
        reply
    }

    /// Publishes 1 KiB, and returns the message's id.
    async fn publish(&mut self, topic: &str) -> String {
        let reply = self.ask(&publication(topic, "")).await;
        reply.split_whitespace().last().unwrap().to_owned()
    }

    async fn read_message(&mut self) {
        self.read_until("\r\n.\r\n\r\n").await;
    }
}

fn publication(topic: &str, headers: &str) -> String {
    let cmuid = fastrand::u64(..);
    format!(
        "PUB MESSAGE {topic} c{cmuid}\r\n{headers}\r\nContent-Type: text/plain\r\nContent-Length: 1024\r\n\r\n{:1024}\r\n.",
        ""
    )
}

/// Returns the gateway's CPU time for one run of an operation, in microseconds: the median of rounds.
async fn cost(gateway: &Proxy, mut operation: impl AsyncFnMut()) -> f64 {
    let mut costs = Vec::new();
    for _ in 0..ROUNDS {
        let before = gateway.cpu();
        for _ in 0..REPEATS {
            operation().await;
        }
        costs.push((gateway.cpu() - before) / REPEATS as f64);
    }
    costs.sort_by(f64::total_cmp);
    costs[ROUNDS / 2]
}

/// Figures with their names, which are compared at two sizes.
type Figures = Vec<(&'static str, f64)>;

fn print_table(headings: [&str; 2], small: &Figures, large: &Figures) {
    println!("| | {} | {} | ratio |\n| --- | --- | --- | --- |", headings[0], headings[1]);
    for ((name, small), (_, large)) in small.iter().zip(large) {
        println!("| {name} | {small:.0} | {large:.0} | {:.2} |", large / small);
    }
    println!();
}

fn start_broker(store: &str) -> Proxy {
    let hash = cheap_hash();
    let mut config = format!(
        "[upstream.local]\nprotocol = \"broker\"\n{store}\ntopics = [\"/big\", \"/other\", \"/quiet/a\"]\nmax_bytes = \"2GiB\"\nmax_topic_messages = 2000000\n"
    );
    for account in ["ann", "bob", "idle"] {
        config += &format!(
            "accounts.{account} = {{ password_hash = \"{hash}\", publish = \"/*\", subscribe = \"/*\" }}\n"
        );
    }
    Proxy::gateway("smqp", &(config + "[[route]]\ntopic = \"/*\"\nto = \"local\"\n"))
}

/// Builds a backlog in an empty store, measures at that size, and restarts the gateway.
async fn measure_backlog(store: &str, count: usize) -> Figures {
    let gateway = start_broker(store);
    let mut bob = Session::log_in(gateway.address, "bob").await;
    for command in ["SET NOTIFY SUSPEND /big", "SUB MESSAGE /big", "SUB MESSAGE /other"] {
        bob.ask(command).await;
    }
    let address = gateway.address;
    let publishers = (0..PUBLISHERS).map(|first| async move {
        let mut session = Session::log_in(address, "ann").await;
        let mut ids = Vec::new();
        for _ in (first..count).step_by(PUBLISHERS) {
            ids.push(session.publish("/big").await);
        }
        ids
    });
    let ids = join_all(publishers).await.concat();
    let mut ann = Session::log_in(address, "ann").await;
    let publish = cost(&gateway, async || _ = ann.publish("/big").await).await;
    let deliver = cost(&gateway, async || {
        ann.publish("/other").await;
        bob.read_message().await;
        bob.ask("310 ACK").await;
    })
    .await;
    let get = cost(&gateway, async || {
        ann.send(&format!("GET MESSAGE /big {}\r\n\r\n", ids[fastrand::usize(..count)])).await;
        assert!(ann.read_until("\r\n").await.starts_with("200"));
        ann.read_message().await;
    })
    .await;
    let subscribe = cost(&gateway, async || {
        bob.ask("SUB MESSAGE /quiet/a").await;
        bob.ask("UNSUB MESSAGE /quiet/a").await;
    })
    .await;
    let count_cost = cost(&gateway, async || _ = ann.ask("COUNT MESSAGE /big").await).await;
    let expected = ann.ask("COUNT MESSAGE /big").await;
    let running = gateway.memory("VmHWM") / 1024.0;
    drop(gateway);

    let start = Instant::now();
    let gateway = start_broker(store);
    let mut ann = Session::log_in(gateway.address, "ann").await;
    let restart = start.elapsed().as_secs_f64() * 1000.0;
    assert_eq!(ann.ask("COUNT MESSAGE /big").await, expected);
    Session::log_in(gateway.address, "bob").await.read_message().await;
    vec![
        ("Peak MiB, running", running),
        ("Peak MiB, after a restart", gateway.memory("VmHWM") / 1024.0),
        ("Restart after `kill -9`, ms", restart),
        ("Publish to the suspended topic, µs", publish),
        ("Publish and delivery on another topic, µs", deliver),
        ("`GET` of one id, µs", get),
        ("Unrelated `SUB` and `UNSUB`, µs", subscribe),
        ("`COUNT`, µs", count_cost),
    ]
}

async fn measure_idle_sessions(count: usize) -> Figures {
    let gateway = start_broker("path = \"broker.db\"");
    let mut idle = Vec::new();
    for _ in 0..count {
        idle.push(Session::log_in(gateway.address, "idle").await);
    }
    let mut ann = Session::log_in(gateway.address, "ann").await;
    let subscribe = cost(&gateway, async || {
        ann.ask("SUB MESSAGE /quiet/*").await;
        ann.ask("UNSUB MESSAGE /quiet/*").await;
    })
    .await;
    // A publish that is not guaranteed has no reply, so another command marks its end.
    let request = publication("/other", "Guarantee: no\r\n") + "\r\n\r\nNOOP";
    let publish = cost(&gateway, async || _ = ann.ask(&request).await).await;
    vec![("Wildcard `SUB` and `UNSUB`, µs", subscribe), ("Publish with no guarantee, µs", publish)]
}

pub(crate) async fn embedded() {
    let mut figures = Vec::new();
    for count in [100_000, 1_000_000] {
        let folder = folder();
        let store = format!("path = {:?}", folder.path().join("broker.db"));
        figures.push(measure_backlog(&store, count).await);
    }
    print_table(["100,000 messages", "1,000,000"], &figures[0], &figures[1]);
    let few = measure_idle_sessions(500).await;
    print_table(["500 idle sessions", "5,000"], &few, &measure_idle_sessions(5000).await);
}

pub(crate) async fn jetstream() {
    let mut figures = Vec::new();
    for count in [100_000, 1_000_000] {
        let nats = Proxy::nats();
        let store = format!("servers = [\"nats://{}\"]", nats.address);
        figures.push(measure_backlog(&store, count).await);
    }
    print_table(["100,000 messages", "1,000,000"], &figures[0], &figures[1]);
}
