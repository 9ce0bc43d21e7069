//! Deliveries and notifications for an account that may read only some topics.

use crate::support::smqp::{EMBEDDED, HASH};
use crate::support::{Gateway, assert_contains};

fn start() -> Gateway {
    let rights = r#"subscribe = ["/pub/*", "!/pub/secret", "/real", "/alias"]"#;
    let eve = format!("accounts.eve = {{ password_hash = \"{}\", {rights} }}", *HASH);
    Gateway::broker("/pub/news /real /hidden", &format!("{EMBEDDED}\n{eve}"))
}

#[test]
fn a_denied_name_of_a_topic_does_not_block_a_permitted_one() {
    let gateway = start();
    let mut ann = gateway.log_in("ann");
    let mut eve = gateway.log_in("eve");
    ann.play("CREATE TOPIC /pub/secret > /real => 200 OK\nCREATE TOPIC /alias > /real => 200 OK");
    eve.play("SUB MESSAGE /pub/* => 200…\nSUB MESSAGE /alias => 200…");
    ann.publish("/real", "", "owed");
    assert_contains(&eve.receive().head, "NOTIFY MESSAGE /alias");
}

#[test]
fn an_open_session_gets_what_a_reload_or_a_rename_permits() {
    for is_renamed in [false, true] {
        let gateway = start();
        let mut ann = gateway.log_in("ann");
        let mut eve = gateway.log_in("eve");
        ann.play("CREATE TOPIC /pub/secret => 200 OK");
        eve.play("SUB MESSAGE /pub/* => 200…");
        ann.publish("/pub/secret", "", "withheld");
        ann.publish("/pub/news", "", "public");
        assert_eq!(eve.receive().text(), "public");
        if is_renamed {
            ann.play("SET TOPIC NAME /pub/secret /pub/open => 200…");
        } else {
            assert!(gateway.reload(&gateway.config().replace("\"!/pub/secret\", ", "")));
        }
        assert_eq!(eve.receive().text(), "withheld");
    }
}

#[test]
fn a_rename_does_not_reveal_a_hidden_name() {
    let gateway = start();
    let mut eve = gateway.log_in("eve");
    let mut ann = gateway.log_in("ann");
    ann.play("CREATE TOPIC /alias > /hidden => 200…");
    eve.play("SUB TOPIC /pub/* => 200…\nSUB MESSAGE /pub/news => 200…");
    ann.play("SET TOPIC NAME /pub/news /hidden/merger => 200…");
    assert_eq!(eve.reply(), "NOTIFY TOPIC /pub/news|ACTION: DELETED");
    for command in ["LIST SUB", "LIST TOPIC /"] {
        let reply = eve.ask(command);
        assert!(reply.starts_with("200") && !reply.contains("hidden"), "{reply}");
    }
    ann.play("SET TOPIC NAME /hidden/merger /pub/back => 200…");
    assert_eq!(eve.reply(), "NOTIFY TOPIC /pub/back|ACTION: ADDED");
}
