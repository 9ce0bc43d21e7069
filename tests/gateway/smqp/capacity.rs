//! What a broker does when it runs out of room, and what it tells the operator.

use serde_json::{Value, json};

use super::durability::{restart, try_ask};
use crate::support::smqp::{EMBEDDED, Session, publication};
use crate::support::{CONTROL, Gateway, assert_contains, wait_until};

fn small_broker() -> Gateway {
    Gateway::broker("/a /b", &format!("{EMBEDDED}\nmax_bytes = \"64KiB\"\n{CONTROL}"))
}

/// Publishes messages of this size until one is refused. Returns the number stored, and the refusal.
pub(crate) fn fill(session: &mut Session, topic: &str, size: usize) -> (usize, String) {
    for count in 0..2000 {
        let cmuid = fastrand::u64(..).to_string();
        let reply = try_ask(session, &publication(topic, &cmuid, "", vec![b'x'; size])).unwrap();
        if !reply.starts_with("200") {
            return (count, reply);
        }
    }
    panic!("{topic} never filled");
}

fn list(gateway: &Gateway, what: &str) -> Value {
    serde_json::from_str(&gateway.ctl(&[what, "local", "--format", "json"])).unwrap()
}

#[test]
fn acknowledged_messages_make_room_and_owed_ones_stay() {
    let gateway = small_broker();
    let mut ann = gateway.log_in("ann");
    let mut bob = gateway.log_in("bob");
    bob.play("SET NOTIFY SUSPEND /b => 200…\nSUB MESSAGE /a => 200…\nSUB MESSAGE /b => 200…");
    ann.publish("/b", "", "the oldest, and owed");
    let mut ids = Vec::new();
    for _ in 0..200 {
        ids.push(ann.publish("/a", "", &"x".repeat(1024)));
        bob.receive();
    }
    let kept = gateway.metric("broker_messages", &[]);
    assert!(kept > 30.0 && gateway.metric("broker_bytes", &[]) <= 65_536.0);
    assert_eq!(gateway.metric("broker_dropped_messages_total", &[]), 201.0 - kept);
    assert_eq!(gateway.metric("broker_full", &[]), 0.0);
    ann.play(&format!("GET MESSAGE /a {} => 404 …", ids[0]));
    assert_contains(&ann.ask("LIST MESSAGE /a"), &ids[199]);
    bob.play("SET NOTIFY RESUME /b => 200…");
    assert_eq!(bob.receive().text(), "the oldest, and owed");
}

#[test]
fn a_dropped_message_is_still_a_duplicate() {
    let gateway = small_broker();
    let mut ann = gateway.log_in("ann");
    let first = try_ask(&mut ann, &publication("/a", "same", "", "x"));
    for _ in 0..100 {
        ann.publish("/b", "", &"x".repeat(1024));
    }
    let gateway = restart(gateway);
    let mut ann = gateway.log_in("ann");
    assert_eq!(try_ask(&mut ann, &publication("/a", "same", "", "x")), first);
    ann.play("COUNT MESSAGE /a => 200-OK|200 0");
}

#[test]
fn a_full_broker_says_so_until_its_backlog_is_taken() {
    let gateway = small_broker();
    gateway.log_in("bob").play("SUB MESSAGE /a => 200…");
    let (count, refusal) = fill(&mut gateway.log_in("ann"), "/a", 1024);
    assert_contains(&refusal, "414 Resource too large: the broker is full");
    wait_until("it is logged", || gateway.log().contains("broker is full"));
    assert_eq!(gateway.status()["upstreams"][0]["state"], "full");
    assert_eq!(gateway.metric("broker_full", &[]), 1.0);
    assert_eq!(gateway.metric("broker_refused_messages_total", &[]), 1.0);
    assert_eq!(gateway.metric("broker_backlog_messages", &[]), count as f64);
    wait_until("it ages", || gateway.metric("broker_backlog_age_seconds", &[]) >= 1.0);

    let topic = &list(&gateway, "topics")[0];
    assert_eq!([&topic["topic"], &topic["backlog"]], [&json!("/a"), &json!(count)]);
    let subscriber = &list(&gateway, "subscribers")[0];
    assert_eq!([&subscriber["name"], &subscriber["backlog"]], [&json!("bob"), &json!(count)]);
    assert_contains(&gateway.ctl(&["topics", "local"]), "BACKLOG");

    let mut bob = gateway.log_in("bob");
    for _ in 0..count {
        bob.receive();
    }
    wait_until("it has room", || gateway.status()["upstreams"][0]["state"] == "up");
    assert_eq!(gateway.metric("broker_backlog_messages", &[]), 0.0);
    assert_eq!(gateway.metric("broker_backlog_age_seconds", &[]), 0.0);
}

#[test]
fn a_removed_account_pins_no_message() {
    let gateway = small_broker();
    gateway.log_in("bob").play("SUB MESSAGE /a => 200…\nSUB MESSAGE /b => 200…");
    let mut ann = gateway.log_in("ann");
    ann.publish("/b", "", "for bob");
    fill(&mut ann, "/a", 1024);
    assert!(gateway.reload(&gateway.config().replace("accounts.bob", "accounts.carl")));
    ann.play(
        "COUNT SUBSCRIBER /a => 200-OK|200 0\nREMOVE TOPIC /b => 200-OK|200 0 messages pending",
    );
    ann.publish("/a", "", &"x".repeat(10_000));
    assert_eq!(list(&gateway, "subscribers")[0]["kind"], "removed");
    wait_until("the topic is gone", || list(&gateway, "topics").as_array().unwrap().len() == 1);
}

#[test]
fn a_removed_virtual_topic_is_not_kept_for_other_subscribers_of_its_actual_one() {
    let gateway = small_broker();
    gateway.log_in("bob").play("SUB MESSAGE /b => 200…");
    let mut ann = gateway.log_in("ann");
    ann.publish("/b", "", "for bob");
    ann.play("CREATE TOPIC /a/v > /b => 200…\nSUB MESSAGE /a/v => 200…");
    ann.receive();
    ann.play("REMOVE TOPIC /a => 200…");
    wait_until("the subscription is gone", || !ann.ask("LIST SUB").contains("/v"));
    assert_eq!(gateway.log_in("bob").receive().text(), "for bob");
}

#[test]
fn what_an_account_without_the_right_awaits_is_dropped_last() {
    let gateway = small_broker();
    gateway.log_in("bob").play("SUB MESSAGE /b => 200…");
    let config = gateway.config();
    assert!(gateway.reload(&config.replace("subscribe = \"/*\"", "subscribe = \"/a\"")));
    let mut ann = gateway.log_in("ann");
    ann.publish("/b", "", "for bob");
    assert_eq!(gateway.metric("broker_backlog_messages", &[]), 0.0);
    for _ in 0..100 {
        ann.publish("/a", "", &"x".repeat(1024));
    }
    ann.play("COUNT MESSAGE /b => 200-OK|200 1");
    for _ in 0..100 {
        ann.publish("/b", "", &"x".repeat(1024));
    }
    ann.play("COUNT MESSAGE /a => 200-OK|200 0");
}

#[test]
fn the_file_shrinks_when_its_messages_go() {
    let gateway = Gateway::broker("/a /b", EMBEDDED);
    let mut ann = gateway.log_in("ann");
    gateway.log_in("bob").play("SUB MESSAGE /b => 200…");
    for _ in 0..40 {
        ann.publish("/a", "", &"x".repeat(1_000_000));
    }
    ann.publish("/b", "", "kept");
    let size = || std::fs::metadata(gateway.folder.path("broker.db")).unwrap().len();
    assert!(size() > 40_000_000);
    ann.play("REMOVE TOPIC /a => 200…");
    wait_until("it is small", || size() < 10_000_000);
    assert_eq!(gateway.log_in("bob").receive().text(), "kept");
}
