//! What the embedded store keeps through crashes, a full disk and an upgrade.

use std::collections::HashSet;
use std::io::{BufRead, Write};
use std::net::SocketAddr;
use std::sync::Mutex;

use crate::support::smqp::{EMBEDDED, SMQP, SMQP_LISTENER, Session, broker, publication, route};
use crate::support::{Folder, Gateway, assert_contains, wait_until};

pub(crate) fn restart(mut gateway: Gateway) -> Gateway {
    _ = gateway.process.kill();
    _ = gateway.process.wait();
    Gateway::run(std::mem::replace(&mut gateway.folder, Folder::new()))
}

/// Sends a request and returns the reply, or `None` if the connection is lost.
pub(crate) fn try_ask(session: &mut Session, request: &[u8]) -> Option<String> {
    session.0.0.get_mut().write_all(request).ok()?;
    let mut reply = String::new();
    while !reply.ends_with("\r\n\r\n") {
        if session.0.0.read_line(&mut reply).ok()? == 0 {
            return None;
        }
    }
    Some(reply)
}

/// Records which messages were acknowledged to publishers and which reached the subscriber.
#[derive(Default)]
pub(crate) struct Ledger {
    pub published: Mutex<HashSet<String>>,
    pub seen: Mutex<HashSet<String>>,
    completed: Mutex<HashSet<String>>,
}

impl Ledger {
    /// Publishes until the connection is lost or `should_continue` returns false.
    pub(crate) fn publish(&self, mut session: Session, should_continue: impl Fn() -> bool) {
        while should_continue() {
            let id = format!("m{}", fastrand::u64(..));
            let Some(reply) = try_ask(&mut session, &publication("/a", &id, "", &id)) else {
                return;
            };
            if reply.starts_with("200") {
                self.published.lock().unwrap().insert(id);
            }
        }
    }

    /// Receives and acknowledges messages until the connection is lost or a message says `end`.
    pub(crate) fn consume(&self, mut session: Session) {
        while let Some(notification) = session.try_notification() {
            let id = notification.text();
            if id == "end" {
                return;
            }
            assert!(!self.completed.lock().unwrap().contains(&id), "{id} was delivered again");
            self.seen.lock().unwrap().insert(id.clone());
            let Some(reply) = try_ask(&mut session, b"310 ACK\r\n\r\n") else { return };
            if reply == "310 ACK\r\n\r\n" {
                self.completed.lock().unwrap().insert(id);
            }
        }
    }

    pub(crate) fn count(&self) -> usize {
        self.published.lock().unwrap().len()
    }

    pub(crate) fn assert_nothing_is_lost(&self, address: SocketAddr) {
        Session::log_in(address, "ann").publish("/a", "", "end");
        self.consume(Session::log_in(address, "bob"));
        let published = self.published.lock().unwrap();
        let seen = self.seen.lock().unwrap();
        println!("{} acknowledged, {} delivered", published.len(), seen.len());
        assert_eq!(published.difference(&seen).count(), 0);
    }
}

#[test]
fn kill_9_loses_no_acknowledged_message_and_repeats_no_completed_one() {
    let mut gateway = Gateway::broker("/a", EMBEDDED);
    let ledger = &Ledger::default();
    gateway.log_in("bob").play("SUB MESSAGE /a => 200…");
    for round in 1..=8 {
        std::thread::scope(|scope| {
            let subscriber = gateway.log_in("bob");
            let before = ledger.count();
            scope.spawn(move || ledger.consume(subscriber));
            for publisher in [(); 4].map(|()| gateway.log_in("ann")) {
                scope.spawn(move || ledger.publish(publisher, || true));
            }
            wait_until("some are acknowledged", || ledger.count() > before + 10 * round);
            gateway.signal("KILL");
        });
        gateway = restart(gateway);
    }
    ledger.assert_nothing_is_lost(gateway.address(SMQP));
}

#[test]
fn a_full_disk_gives_an_error_and_leaves_the_store_whole() {
    let folder = Gateway::folder(&format!(
        "{SMQP_LISTENER}{}{}",
        broker("local", "/a", EMBEDDED),
        route("/*", "local")
    ));
    let gateway = Gateway::run_after("trap '' XFSZ; ulimit -f 8192", folder);
    let mut ann = gateway.log_in("ann");
    let replies = (0..200).map(|number| {
        try_ask(&mut ann, &publication("/a", &format!("c{number}"), "", vec![b'x'; 100_000]))
            .unwrap()
    });
    let (stored, refusal) =
        replies.enumerate().find(|(_, reply)| !reply.starts_with("200")).unwrap();
    assert!(stored > 0 && refusal.starts_with("503 "), "{stored} {refusal}");
    assert_contains(&refusal, "File too large");
    let expected = format!("200-OK|200 {stored}");
    wait_until("it serves again", || ann.ask("COUNT MESSAGE /a") == expected);
    let gateway = restart(gateway);
    let mut ann = gateway.log_in("ann");
    assert_eq!(ann.ask("COUNT MESSAGE /a"), expected);
    ann.publish("/a", "", "room again");
}

#[test]
fn a_store_of_another_format_or_none_is_refused_and_left_alone() {
    let config = format!(
        "{SMQP_LISTENER}{}{}",
        broker("local", "/a", &format!("{EMBEDDED}\ntimeout = \"200ms\"")),
        route("/*", "local")
    );
    let newer = Gateway::folder(&config);
    let database = redb::Database::create(newer.path("broker.db")).unwrap();
    let transaction = database.begin_write().unwrap();
    transaction
        .open_table(redb::TableDefinition::<&str, u64>::new("meta"))
        .unwrap()
        .insert("format", 99)
        .unwrap();
    transaction.commit().unwrap();
    drop(database);
    assert_contains(
        &Gateway::run(newer).exchange(SMQP, "LOGIN ann CLEAR/1.0\n"),
        "it has format 99",
    );
    let gateway = Gateway::run(Gateway::folder(&config).with("broker.db", "my notes"));
    assert_contains(&gateway.exchange(SMQP, "LOGIN ann CLEAR/1.0\n"), "503 ");
    assert_eq!(std::fs::read(gateway.folder.path("broker.db")).unwrap(), b"my notes");
}

#[test]
fn a_store_that_was_damaged_after_a_clean_stop_is_refused() {
    let mut gateway = Gateway::broker("/a", &format!("{EMBEDDED}\ntimeout = \"1s\""));
    gateway.log_in("ann").publish("/a", "", "pay 100");
    // The store is closed cleanly when its broker leaves the configuration.
    let config = gateway.config();
    assert!(gateway.reload(&config.replace("broker.db", "other.db")));
    let path = gateway.folder.path("broker.db");
    wait_until("it is closed", || redb::Database::builder().open_read_only(&path).is_ok());
    let mut bytes = std::fs::read(&path).unwrap();
    for at in memchr::memmem::find_iter(&bytes.clone(), b"pay 100") {
        bytes[at + 4] = b'9';
    }
    std::fs::write(&path, bytes).unwrap();
    gateway.replace("gateway.toml", config);
    gateway = restart(gateway);
    assert_contains(&gateway.exchange(SMQP, "LOGIN ann CLEAR/1.0\n").to_lowercase(), "corrupt");
}

#[test]
fn a_subscriber_that_never_acknowledges_and_many_topics_cost_little() {
    let gateway = Gateway::broker("/a", EMBEDDED);
    let mut ann = gateway.log_in("ann");
    let mut bob = gateway.log_in("bob");
    bob.play("SUB MESSAGE /a => 200…");
    ann.publish("/a", "", "never acknowledged");
    let series = gateway.get("/metrics").lines().count();
    let memory = gateway.memory();
    for _ in 0..1500 {
        ann.0.send(publication("/a", "c", "Guarantee: no\r\n", vec![b'x'; 100_000]));
    }
    for hundred in 0..100 {
        ann.0.send(
            (0..100)
                .map(|number| format!("COUNT MESSAGE /t{hundred}/u{number}\r\n"))
                .collect::<String>(),
        );
        for _ in 0..100 {
            assert!(ann.reply().starts_with("404 "));
        }
    }
    assert!(gateway.memory() < memory + (50 << 10), "{memory} {}", gateway.memory());
    assert_eq!(gateway.get("/metrics").lines().count(), series);
}

#[test]
fn a_longer_duplicate_window_drops_nothing_that_was_acknowledged() {
    let gateway = Gateway::broker("/a", &format!("{EMBEDDED}\nduplicate_window = \"300ms\""));
    let mut ann = gateway.log_in("ann");
    try_ask(&mut ann, &publication("/a", "same", "", "one"));
    wait_until("the window is over", || {
        try_ask(&mut ann, &publication("/a", "same", "", "two")).unwrap().starts_with("200")
    });
    gateway.replace("gateway.toml", gateway.config().replace("300ms", "1h"));
    restart(gateway).log_in("ann").play("COUNT MESSAGE /a => 200-OK|200 2");
}
