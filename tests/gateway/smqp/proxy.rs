//! One session over several brokers, failover, and links between brokers.

use crate::doubles::{Behavior, ClosedPort, Double};
use crate::support::smqp::{
    EMBEDDED, HASH, PASSWORD, SMQP, SMQP_LISTENER, Session, broker, publication, remote, route,
};
use crate::support::{Gateway, Protocol, assert_contains, wait_until};

/// Returns a proxy and its two brokers. /stocks is on the first broker, and all else on the second.
/// Each also has a topic that a route hides.
fn two_brokers_behind_a_proxy() -> (Gateway, Gateway, Gateway) {
    let market = Gateway::broker("/stocks/acme /stray", EMBEDDED);
    let other = Gateway::broker("/news /stocks/hidden", EMBEDDED);
    let upstreams = remote("market", &[market.address(SMQP)], "")
        + &remote("other", &[other.address(SMQP)], "");
    (
        Gateway::smqp(&(upstreams + &route("/stocks/*", "market") + &route("/*", "other"))),
        market,
        other,
    )
}

#[test]
fn listings_are_merged_and_say_when_a_broker_is_missing() {
    let (gateway, market, other) = two_brokers_behind_a_proxy();
    let mut ann = gateway.log_in("ann");
    ann.publish("/stocks/acme", "", "1");
    ann.publish("/news", "", "2");
    other.log_in("ann").publish("/stocks/hidden", "", "not routed there");
    market.log_in("ann").play("COUNT MESSAGE /stocks/acme => 200-OK|200 1");
    ann.play(
        "LIST TOPIC / => 200-OK|200-/news|200 /stocks
        FIND TOPIC /* => 200-OK|200-/news|200-/stocks|200 /stocks/acme
        COUNT TOPIC /* => 200-OK|200 3
        COUNT MESSAGE /* => 200-OK|200 2
        SUB TOPIC /* => 200-OK|200-/news|200 /stocks/acme
        UNSUB * => 200-OK|200-TOPIC /stocks/*|200 TOPIC /*
        REMOVE MESSAGE /accounts/ann 3 => 405 …
        SET TOPIC NAME /news /stocks/news => 405 …",
    );
    assert!(
        Session::connect(gateway.address(SMQP))
            .0
            .send("LOGIN ann MD5/1.0\r\n")
            .until("")
            .starts_with("405 ")
    );
    let missing = format!(
        "200-Partial: 653 Connection refused with smqp://{}/* market",
        market.address(SMQP)
    );
    drop(market);
    ann.play(&format!("LIST TOPIC / => {missing}|200 /news\nCOUNT MESSAGE /* => {missing}|200 1\nLIST TOPIC /stocks => 503 …"));
    gateway.log_in("bob").play("COUNT MESSAGE /news => 200-OK|200 1");
    drop(other);
    ann.play("LIST TOPIC / => 503 …");
    assert_eq!(gateway.metric("requests_total", &["partial"]), 2.0);
}

#[test]
fn notifications_come_one_at_a_time_and_a_reply_finds_its_publisher() {
    let (gateway, market, other) = two_brokers_behind_a_proxy();
    let mut bob = gateway.log_in("bob");
    bob.play("SUB MESSAGE /stocks/* => 200…\nSUB MESSAGE /news => 200…\nSUB MESSAGE /accounts/bob => 200-OK|200 /accounts/bob");
    let mut trader = market.log_in("ann");
    let mut editor = other.log_in("ann");
    trader.play("SUB MESSAGE /accounts/ann => 200…");
    trader.publish("/stocks/acme", "", "quote");
    let quote = bob.notification();
    editor.publish("/news", "", "story");
    bob.assert_quiet();
    bob.play("310 ACK => 310 ACK");
    assert_eq!(bob.notification().text(), "story");
    market.log_in("bob").assert_quiet();
    assert_eq!(other.log_in("bob").notification().text(), "story");
    bob.play("310 ACK => 310 ACK");
    let reply =
        |topic: &str, to: &str, id: &str| format!("PUB REPLY {topic} {id}\r\nCmuid: {to}\r\n.");
    bob.ask(&reply("/stocks/acme", quote.header("Cmuid"), "r1"));
    let answer = trader.receive();
    trader.ask(&reply("/accounts/ann", answer.header("Cmuid"), "r2"));
    let again = bob.receive();
    bob.ask(&reply("/accounts/bob", again.header("Cmuid"), "r3"));
    assert!(trader.receive().header("Cmuid").ends_with("/r3"));
}

#[test]
fn a_session_moves_to_a_replica_with_its_subscriptions() {
    let [first, second] = [(); 2].map(|()| Gateway::broker("/a /b", EMBEDDED));
    let servers = format!(
        "[upstream.farm]\nprotocol = \"smqp\"\nservers = [\"{}\", {{ address = \"{}\", backup = true }}]\n",
        first.address(SMQP),
        second.address(SMQP)
    );
    let gateway = Gateway::smqp(&(servers + &route("/*", "farm")));
    let mut bob = gateway.log_in("bob");
    bob.play("SUB MESSAGE /a => 200…\nSUB MESSAGE /b => 200…\nSET NOTIFY SUSPEND /b => 200 OK");
    first.log_in("ann").publish("/a", "", "unacknowledged");
    bob.notification();
    second.log_in("ann").publish("/b", "", "suspended");
    second.log_in("ann").publish("/a", "", "from the replica");
    drop(first);
    bob.play("310 ACK => 503 …");
    assert_eq!(bob.receive().text(), "from the replica");
    bob.assert_quiet();
}

/// Starts an SMQP double that accepts any login, and performs the KERBEROS exchange of §4.1.1.
pub(crate) fn lenient(on_login: impl Fn() -> String + Send + Sync + 'static) -> Double {
    Double::start(Protocol::Snqp, move |conn| {
        conn.send("SMQP/1.0\r\n")?;
        loop {
            let line = conn.line()?;
            match line.split(' ').next().unwrap() {
                "LOGIN" if line.contains("KERBEROS") => {
                    conn.send("200-OK\r\n200-+ AmFYig==\r\n")?
                }
                "LOGIN" => conn.send(on_login())?,
                "BAcA" => conn.send("+ or//EoAADZI\r\n")?,
                "DiAF" => conn.send("200 OK\r\n")?,
                "NOOP" => conn.send("200 OK\r\n\r\n")?,
                "PASS" => conn.answer(&line, b"200-OK\r\n200 Topic: /accounts/ann\r\n\r\n")?,
                "PUB" | "COUNT" => conn.answer(&line, b"200-OK\r\n200 7\r\n\r\n")?,
                _ => {}
            }
        }
    })
}

#[test]
fn a_publish_with_an_unknown_outcome_is_an_error_and_is_not_sent_again() {
    let server = lenient(|| "200 OK\r\n".to_owned());
    let gateway = Gateway::smqp(&(remote("far", &[server.address], "") + &route("/*", "far")));
    let mut ann = gateway.log_in("ann");
    server.set(Behavior::CutAt("200 7"));
    ann.0.send(publication("/a", "once", "", "x"));
    assert!(ann.reply().starts_with("503 Service unavailable: The outcome is unknown."));
    server.set(Behavior::Normal);
    wait_until("the session is back", || ann.ask("COUNT MESSAGE /a") == "200-OK|200 7");
    assert_eq!(server.searches().iter().filter(|line| line.starts_with("PUB")).count(), 1);
}

#[test]
fn another_login_method_is_relayed_to_a_single_upstream() {
    let server = lenient(String::new);
    let gateway = Gateway::smqp(&(remote("far", &[server.address], "") + &route("/*", "far")));
    let mut ann = Session::connect(gateway.address(SMQP));
    assert_eq!(
        ann.0.send("LOGIN ann KERBEROS/5.0\r\n").until("200-+"),
        "200-OK\r\n200-+ AmFYig==\r\n"
    );
    assert_eq!(ann.0.send("BAcA\r\n").until(""), "+ or//EoAADZI\r\n");
    ann.play("DiAF => 200 OK\nCOUNT MESSAGE /a => 200-OK|200 7");
    server.close_connections();
    assert_eq!(ann.0.rest_text(), "NOTIFY SERVER BYE\r\n\r\n");
}

#[test]
fn a_reload_reroutes_an_open_session_and_limits_speak_smqp() {
    let two = broker("one", "/a", EMBEDDED) + &broker("two", "/a/b", "path = \"two.db\"");
    let gateway = Gateway::smqp(&format!("max_connections = 1\n{two}{}", route("/*", "one")));
    let mut ann = gateway.log_in("ann");
    assert_contains(&gateway.exchange(SMQP, ""), "SMQP/1.0 Not Available. Too many connections");
    ann.play("LIST TOPIC /a => 200 OK");
    let config = gateway.config();
    gateway.replace("gateway.toml", config.replace("to = [\"one\"]", "to = [\"two\"]"));
    wait_until("the route has changed", || ann.ask("LIST TOPIC /a") == "200-OK|200 /a/b");
    ann.0.send("PUB MESSAGE /a c\r\nContent-Type: text/plain\r\nContent-Length: 999999999\r\n\r\n");
    assert!(ann.0.rest_text().starts_with("413 "));
}

#[test]
fn depth_forwards_around_a_ring_of_brokers_once() {
    let port = ClosedPort::new();
    let config = |domain: &str, next: std::net::SocketAddr| {
        let conn = format!(
            "accounts.peer = {{ password_hash = \"{}\", publish = \"/*\", peer = true }}",
            *HASH
        );
        let link = format!(
            "links.next = {{ servers = [\"{next}\"], account = \"peer\", password_file = \"secret\" }}"
        );
        format!(
            "{SMQP_LISTENER}{}{}",
            broker(
                "local",
                "/news /north/news",
                &format!("{EMBEDDED}\ndomain = \"{domain}\"\n{conn}\n{link}")
            ),
            route("/*", "local")
        )
    };
    let start = |domain, next| {
        Gateway::run(Gateway::folder(&config(domain, next)).with("secret", format!("{PASSWORD}\n")))
    };
    let north = start("north", port.address);
    let south = start("south", north.address(SMQP));
    let east = start("east", south.address(SMQP));
    let mut ann = north.log_in("ann");
    for (depth, text) in [("0", "stays"), ("1", "one hop"), ("-1", "all round")] {
        ann.publish("/news", &format!("Depth: {depth}\r\n"), text);
    }
    north.replace("gateway.toml", config("north", east.address(SMQP)));
    for (gateway, expected) in [(&east, &["one hop", "all round"][..]), (&south, &["all round"])] {
        let mut bob = gateway.log_in("bob");
        bob.play("SUB MESSAGE /north/news => 200…");
        for text in expected {
            assert_eq!(bob.receive().text(), *text);
        }
        bob.assert_quiet();
    }
    ann.play("SUB MESSAGE /north/news => 200…");
    south.log_in("ann").publish("/news", "Depth: 1\r\n", "behind it");
    wait_until("the link has caught up", || ann.ask("COUNT MESSAGE /south/news") == "200-OK|200 1");
    ann.play("COUNT MESSAGE /north/news => 200-OK|200 0");
}

#[test]
fn a_subscriber_whose_topic_is_routed_elsewhere_is_told_to_come_back() {
    let gateway = Gateway::smqp(&(broker("one", "/a", EMBEDDED) + &route("/*", "one")));
    let mut bob = gateway.log_in("bob");
    bob.play("SUB MESSAGE /a => 200…");
    assert!(
        gateway.reload(
            &gateway
                .config()
                .replace("upstream.one", "upstream.two")
                .replace("\"one\"", "\"two\"")
                .replace("broker.db", "two.db")
        )
    );
    assert_eq!(bob.0.rest_text(), "NOTIFY SERVER BYE\r\n\r\n");
}

#[test]
fn a_server_may_put_a_blank_line_after_each_message_that_it_returns() {
    let server = Double::start(crate::support::Protocol::Snqp, |conn| {
        conn.send("SMQP/1.0 Ready.\r\n")?;
        let message = |id| {
            format!(
                "Smuid: far/{id}\r\n\r\nContent-Type: text/plain\r\nContent-Length: 1\r\n\r\nx\r\n.\r\n\r\n"
            )
        };
        loop {
            match conn.line()?.split(' ').next() {
                Some("GET") => {
                    conn.send(format!("200 OK\r\n{}", [1, 2, 3].map(message).concat()))?
                }
                Some("") => {}
                Some("LOGIN") => conn.send("200 OK\r\n")?,
                _ => conn.send("200-OK\r\n200 Guid: g\r\n\r\n")?,
            }
        }
    });
    let gateway =
        Gateway::smqp(&(remote("far", &[server.address], "health = false") + &route("/*", "far")));
    let reply = gateway.log_in("ann").0.finish("GET MESSAGE /t 1-3\r\nGET MESSAGE /t 1-3\r\n");
    assert_eq!(reply.matches("Smuid: far/").count(), 6, "{reply}");
}
