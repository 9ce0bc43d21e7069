//! The draft's exchanges, and what a broker does whichever store it has.

use std::net::TcpListener;

use crate::support::smqp::{EMBEDDED, HASH, PASSWORD, SMQP, Session, publication, remote, route};
use crate::support::{Gateway, RawClient, assert_contains, wait_until};

/// Starts a broker with the given topics and extra configuration. Clients connect to the first
/// gateway returned.
pub(crate) type Start<'a> = &'a dyn Fn(&str, &str) -> Vec<Gateway>;

/// Makes a test of each check, for brokers started by `$start`.
#[macro_export]
macro_rules! conformance_suite {
    ($start:expr) => {
        $crate::conformance_suite!($start; logins topics messages_and_their_parts subscriptions_outlive_a_session replies_and_receipts notifications_about_topics_and_subscribers order_timeouts_and_trash rights_and_quotas repeats_are_stored_once notify_port pending_messages_survive_reshaping a_suspension_stops_resends a_retry_during_a_suspension_does_not_count a_hung_subscriber_loses_its_session_and_keeps_its_backlog a_second_acknowledgement_is_not_credited_to_the_next_message unsubscribing_does_not_acknowledge);
    };
    ($start:expr; $($check:ident)*) => {
        $(#[test]
        fn $check() {
            $crate::smqp::conformance::$check(&$start);
        })*
    };
}

mod embedded {
    conformance_suite!(|topics, rest| vec![super::Gateway::broker(
        topics,
        &format!("{}\n{rest}", super::EMBEDDED)
    )]);
}

mod relayed {
    use super::*;

    conformance_suite!(|topics, rest| {
        let origin = Gateway::broker(topics, &format!("{EMBEDDED}\n{rest}"));
        vec![
            Gateway::smqp(&(remote("far", &[origin.address(SMQP)], "") + &route("/*", "far"))),
            origin,
        ]
    });
}

pub(crate) fn logins(start: Start<'_>) {
    let gateways = start("/a", "");
    let connect = || Session::connect(gateways[0].address(SMQP));
    let mut session = connect();
    for (login, expected) in [
        ("ann KERBEROS/5.0", "405 "),
        ("nobody CLEAR/1.0", "404 "),
        ("ann CLEAR/1.0", "200 OK\r\n"),
    ] {
        assert!(session.0.send(format!("LOGIN {login}\r\n")).until("").starts_with(expected));
    }
    session.play("PASSWORD ann wrong => 401 Unauthorized\nLIST TOPIC / => 401 …\nNOOP => 200 OK\nFROB => 400 …");
    session.0.send("login ANN clear/1.0\n").until("200 OK");
    let welcome = session.ask(&format!("pass ann {PASSWORD}"));
    assert!(
        welcome
            .starts_with("200-OK|200-Topic: /accounts/ann|200-Timeout: 01:00:00:00|200-Time: D20")
            && welcome.contains("Z|200 Guid: ann"),
        "{welcome}"
    );
    session.play("SET LOGIN NAME Ann Example => 200 OK\nSET LOGIN EMAIL a@example.org => 200 OK\nSET LOGIN ADDRESS 1 Main St => 200 OK\nSET LOGIN PHONE 555-0100 => 200 OK");
    assert!(session.0.send("SET LOGIN PASSWORD KERBEROS/4.0\r\n").until("").starts_with("405 "));
    assert_eq!(session.0.send("SET LOGIN PASS CLEAR/1.0\r\n").until(""), "200 OK\r\n");
    session.play(&format!(
        "PASS ann {PASSWORD} => 200 OK\nPASS ann new one => 200 OK\nQUIT => 200 OK"
    ));
    assert_eq!(session.0.rest_text(), "");
    let attempt = |password: &str| {
        let mut session = connect();
        session.0.send("LOGIN ann CLEAR/1.0\r\n").until("200 ");
        session.ask(&format!("PASS ann {password}"))
    };
    assert_contains(&attempt("new one"), "200-OK");
    assert_eq!(attempt(PASSWORD), "401 Unauthorized");
    wait_until("guessing is throttled", || attempt("guess").contains("too many failed logins"));
    assert!(
        gateways
            .iter()
            .all(|gateway| !gateway.log().contains("new one") && !gateway.log().contains(PASSWORD))
    );
}

pub(crate) fn topics(start: Start<'_>) {
    start("/info/news/wire /weather", "")[0].log_in("ann").play(
        "CREATE TOPIC /stocks (STOCKS,TICKERS) => 200 OK
        CREATE TOPIC /stocks/acme (ACME,STOCKS,BIG BLUE) => 200 OK
        CREATE TOPIC /stocks/floral (FLOWERS,BLUE CARNATIONS) => 200 OK
        CREATE TOPIC /STOCKS/Acme => 409 …
        CREATE TOPIC /news (WIRE) > /info/news/wire => 200 OK
        CREATE TOPIC /other > /news => 405 …
        CREATE TOPIC /other > /nowhere => 404 …
        CREATE TOPIC /other > /other => 409 …
        CREATE TOPIC /stocks/Trash => 405 …
        CREATE TOPIC /accounts/ann => 40…
        CREATE TOPIC /9lives => 400 …
        CREATE TOPIC /aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa => 402 …
        LIST TOPIC / => 200-OK|200-/info|200-/news > /info/news/wire|200-/stocks|200 /weather
        COUNT TOPIC /stocks => 200-OK|200 2
        COUNT TOPIC /info/* => 200-OK|200 2
        COUNT TOPIC /nowhere => 404 …
        FIND TOPIC /stocks => 200-OK|200 /stocks (STOCKS,TICKERS)
        FIND TOPIC /stocks big => 200-OK|200 /stocks/acme (ACME,STOCKS,BIG BLUE)
        FIND TOPICS /stocks/* BLUE => 200-OK|200-/stocks/acme (ACME,STOCKS,BIG BLUE)|200 /stocks/floral (FLOWERS,BLUE CARNATIONS)
        SET TOPIC KEYWORD /stocks/acme (BLUE,ACME) => 200 OK
        SET TOPIC NAME /stocks/acme /stocks/acme => 409 …
        SET TOPIC NAME /stocks/acme /stocks/old/acme => 200 OK
        GET TOPIC KEY /stocks/old/acme => 200-OK|200 BLUE,ACME
        GET TOPIC KEYWORDS /stocks/acme => 404 …
        REM TOPIC /stocks/old => 200-OK|200 0 messages pending
        LIST TOPIC /stocks/* => 200-OK|200 /stocks/floral",
    );
}

pub(crate) fn messages_and_their_parts(start: Start<'_>) {
    let gateways = start("/quotes/acme", "");
    let mut ann = gateways[0].log_in("ann");
    let mut bob = gateways[0].log_in("bob");
    bob.play("SUB MESSAGE /quotes/acme => 200-OK|200 /quotes/acme");
    let head = "Priority: 1\r\nCreated: D20260815T08341245Z\r\nName: A quote\r\nReply: NO\r\nTimeout: 00:01:00\r\nSequence: 34\r\n";
    let plain = "Content-Type: text/plain\r\nContent-Length: 5\r\n\r\n24.567\r\n";
    let first = ann.ask(&format!("PUB MESSAGE /quotes/acme A004\r\n{head}\r\n{plain}."));
    let first = first.strip_prefix("200-OK|200 A004 ").unwrap();
    let got = bob.receive();
    assert!(got.head.starts_with(&format!("NOTIFY MESSAGE /quotes/acme\r\n{head}")), "{got:?}");
    assert!(
        got.header("Smuid").ends_with(&format!("/{first}"))
            && got.header("Cmuid").starts_with("ann/ann")
            && got.header("Cmuid").ends_with("/A004")
    );
    assert_eq!((got.header("Content-Length"), got.text().as_str()), ("6", "24.567"));
    ann.ask(&format!("PUBLISH MESS /quotes/acme A005\r\n{plain}\r\nContent-Type: text/html\r\nContent-Length: 8\r\n\r\n<b>1</b>\r\n."));
    assert_eq!(bob.receive().parts, [&b"24.567"[..], b"<b>1</b>"]);
    let binary = [b"\r\n.\r\n\r\nQUIT\r\n.\n", &Vec::from_iter(0..=255)[..], b"\r\n.\r\n"]
        .concat()
        .repeat(300);
    ann.0.send(publication("/quotes/acme", "A006", "", &binary));
    let last = ann.reply().rsplit(' ').next().unwrap().to_owned();
    assert_eq!(bob.receive().parts, [binary]);
    ann.0.send(publication("/quotes/acme", "A007", "Guar: NO\r\n", "fleeting"));
    assert_eq!(bob.receive().text(), "fleeting");
    for (part, code) in [("Content-Length: 1\r\n\r\nlonger", "400 "), ("\r\ndata", "410 ")] {
        assert!(
            ann.ask(&format!(
                "PUB MESSAGE /quotes/acme B\r\nContent-Type: image/png\r\n{part}\r\n."
            ))
            .starts_with(code)
        );
    }
    ann.play("COUNT MESSAGE /quotes/acme => 200-OK|200 3\nCOUNT MESS /quotes/* => 200-OK|200 3\nCOUNT SUB /quotes/acme => 200-OK|200 1\nGET MESSAGE /quotes/acme 0 => 404 …");
    let listed = ann.ask("LIST MESSAGES /quotes/acme");
    assert!(
        listed.starts_with(&format!("200-OK|200 {first}")) && listed.ends_with(&last),
        "{listed}"
    );
    let one =
        ann.0.send(format!("GET MESSAGE /quotes/acme 0,{first}-{first}\r\n\r\n")).until(".\r\n")
            + &ann.0.until("");
    assert!(
        one.starts_with("200 OK\r\nTopic: /quotes/acme\r\nPriority: 1\r\n")
            && one.ends_with("\r\n\r\n24.567\r\n.\r\n\r\n"),
        "{one}"
    );
    ann.play("REMOVE MESSAGE /quotes/acme * => 200-OK|200 3 messages removed");
    assert!(ann.ask("PUB MESSAGE /quotes/acme C\r\nContent-Type: text/plain\r\nContent-Length: 99\r\n\r\nshort\r\n.").starts_with("400 "));
    bob.play("COUNT MESSAGE /quotes/acme => 200-OK|200 0");
}

pub(crate) fn subscriptions_outlive_a_session(start: Start<'_>) {
    let gateways = start("/q/a /q/b /w", "");
    let mut ann = gateways[0].log_in("ann");
    gateways[0].log_in("bob").play(
        "SUB MESSAGE /* => 510 Maximum quantity exceeded
        SUBSCRIBE MESSAGE /q/* => 200-OK|200-/q/a|200 /q/b
        SUB MESS /w D20990101T000000Z => 200-OK|200 /w
        SUB MESSAGE /nowhere => 404 …
        QUIT => 200 OK",
    );
    ann.play("CREATE TOPIC /q/new => 200 OK");
    for (topic, text) in [("/w", "too early"), ("/q/a", "one"), ("/q/new", "two")] {
        ann.publish(topic, "", text);
    }
    let mut bob = gateways[0].log_in("bob");
    assert_eq!([bob.receive().text(), bob.notification().text()], ["one", "two"]);
    let mut bob = gateways[0].log_in("bob");
    assert_eq!(bob.receive().text(), "two");
    bob.play("LIST SUBSCRIPTIONS => 200-OK|200-/q/*|200 /w\nSET NOTIFY SUSPEND /q/a => 200 OK");
    ann.publish("/q/a", "", "held");
    ann.publish("/q/b", "", "passes");
    assert_eq!(bob.receive().text(), "passes");
    bob.assert_quiet();
    bob.play("SET NOTIFY RES => 200 OK");
    assert_eq!(bob.receive().text(), "held");
    bob.play(
        "SUB TOPIC /w => 200-OK|200 /w
        SUB SUB /w => 200-OK|200 /w
        SUB SERVER TIMEOUT => 200 OK
        UNSUB MESSAGE /q/* => 200-OK|200 MESSAGE /q/*
        UNSUB MESSAGE /q/a => 404 …
        UNSUB * => 200-OK|200-MESSAGE /w|200-TOPIC /w|200 SUB /w
        310 ACK => 400 …",
    );
}

pub(crate) fn replies_and_receipts(start: Start<'_>) {
    let gateways = start("/a", "");
    let mut ann = gateways[0].log_in("ann");
    let mut bob = gateways[0].log_in("bob");
    ann.play(
        "SUB MESSAGE /accounts/ann => 200-OK|200 /accounts/ann\nSUB MESSAGE /accounts/bob => 401 …",
    );
    bob.play("SUB MESSAGE /a => 200…\nSUB MESSAGE /accounts/bob => 200…");
    ann.publish("/a", "Receipt: yes\r\nReply: yes\r\n", "question");
    let reply = |topic: &str, to: &str, text: &str| {
        format!(
            "PUB REPLY {topic} R1\r\nCmuid: {to}\r\nContent-Type: text/plain\r\nContent-Length: {}\r\n\r\n{text}\r\n.",
            text.len()
        )
    };
    let question = bob.receive();
    assert_eq!(ann.receive().header("X-In-Reply-To"), question.header("Cmuid"));
    assert!(
        bob.ask(&reply("/a", question.header("Cmuid"), "answer")).starts_with("200-OK|200 R1 ")
    );
    let answer = ann.receive();
    assert!(
        answer.head.starts_with("NOTIFY MESSAGE /accounts/ann\r\n") && answer.text() == "answer"
    );
    ann.ask(&reply("/accounts/ann", answer.header("Cmuid"), "thanks"));
    assert_eq!(bob.receive().text(), "thanks");
}

pub(crate) fn notifications_about_topics_and_subscribers(start: Start<'_>) {
    let gateways = start("/q", "");
    let mut ann = gateways[0].log_in("ann");
    let mut bob = gateways[0].log_in("bob");
    bob.play("SUB TOPIC /q/* => 200 OK\nSUB SUBSCRIBER /q => 200…\nSUB SERVER TIMEOUT => 200 OK");
    for (command, expected) in [
        ("CREATE TOPIC /q/a", "NOTIFY TOPIC /q/a|ACTION: ADDED"),
        ("SET TOPIC KEYWORD /q/a X", "NOTIFY TOPIC /q/a|ACTION: KEYWORDS (X)"),
        ("SET TOPIC NAME /q/a /q/b", "NOTIFY TOPIC /q/a|ACTION: RENAME /q/b"),
        ("REMOVE TOPIC /q/b", "NOTIFY TOPIC /q/b|ACTION: DELETED"),
        ("SUB MESSAGE /q", "NOTIFY SUB /q|COUNT: 1"),
    ] {
        ann.ask(command);
        assert_eq!(bob.reply(), expected);
    }
    let origin = gateways.last().unwrap();
    let config = origin.config();
    origin
        .replace("gateway.toml", config.replace("topics =", "message_timeout = \"1h\"\ntopics ="));
    assert_eq!(bob.reply(), "NOTIFY SERVER TIMEOUT 00:01:00:00");
    gateways[0].signal("TERM");
    assert_eq!(bob.0.rest_text(), "NOTIFY SERVER BYE\r\n\r\n");
}

pub(crate) fn order_timeouts_and_trash(start: Start<'_>) {
    let gateways = start("/a /brief /dead", "retry = \"1s\"\nmax_retries = 1");
    let mut ann = gateways[0].log_in("ann");
    let mut bob = gateways[0].log_in("bob");
    for (headers, text) in
        [("", "plain"), ("Pri: 10\r\n", "ten"), ("Priority: 2\r\nTimeout: -1\r\n", "two")]
    {
        ann.publish("/a", headers, text);
    }
    bob.play("SUB MESSAGE /a => 200…");
    assert_eq!([(); 3].map(|()| bob.receive().text()), ["two", "ten", "plain"]);
    ann.publish("/brief", "Timeout: 00:00:00:00:10\r\n", "gone");
    wait_until("it expires", || ann.ask("COUNT MESSAGE /brief") == "200-OK|200 0");
    bob.play("SUB MESSAGE /dead => 200…");
    ann.publish("/dead", "", "ignored");
    assert_eq!([(); 2].map(|()| bob.notification().text()), ["ignored"; 2]);
    wait_until("it is in the trash", || ann.ask("COUNT MESSAGE /dead/Trash") == "200-OK|200 1");
}

pub(crate) fn rights_and_quotas(start: Start<'_>) {
    let eve = format!(
        "accounts.eve = {{ password_hash = \"{}\", subscribe = [\"/pub/*\", \"!/pub/secret\"], publish = \"/pub/in\" }}",
        *HASH
    );
    let gateways = start(
        "/pub/in /pub/secret/x /hidden",
        &format!(
            "{eve}\nmax_topic_messages = 1\nmax_message = \"1KiB\"\nmax_topics = 6\nmax_subscriptions = 1"
        ),
    );
    let mut ann = gateways[0].log_in("ann");
    let mut eve = gateways[0].log_in("eve");
    ann.play("CREATE TOPIC /pub/leak > /hidden => 200 OK\nCREATE TOPIC /more => 414 …");
    eve.play(
        "LIST TOPIC / => 200-OK|200 /pub
        FIND TOPIC /hidden => 404 …
        SUB MESSAGE /pub/secret/x => 401 …
        SUB MESSAGE /pub/leak => 401 …
        CREATE TOPIC /pub/mine => 401 …
        SUB MESSAGE /pub/* => 200-OK|200 /pub/in
        SUB MESSAGE /pub/in => 414 …",
    );
    for topic in ["/pub/secret/x", "/hidden", "/pub/in"] {
        ann.publish(topic, "", topic);
    }
    assert_eq!(eve.receive().text(), "/pub/in");
    // A message fills its topic only while somebody is owed it.
    gateways[0].log_in("bob").play("SUB MESSAGE /pub/in => 200…");
    eve.0.send(publication("/accounts/eve", "many", &"X-A: b\r\n".repeat(70), "x"));
    assert!(eve.reply().starts_with("413 "));
    for (topic, size, code) in
        [("/pub", 1, "401 "), ("/pub/in", 1, "414 "), ("/pub/in", 2000, "413 ")]
    {
        eve.0.send(publication(topic, "c", "", vec![b'x'; size]));
        assert!(eve.reply().starts_with(code));
    }
}

pub(crate) fn repeats_are_stored_once(start: Start<'_>) {
    let gateways = start("/a", "");
    let send = |account, text| {
        let mut session = gateways[0].log_in(account);
        session.0.send(publication("/a", "same", "", text));
        session.reply()
    };
    assert_eq!(send("ann", "x"), send("ann", "x"));
    assert!(send("ann", "y").starts_with("409 "));
    assert_ne!(send("bob", "x"), send("ann", "x"));
    gateways[0].log_in("ann").play("COUNT MESSAGE /a => 200-OK|200 2");
}

pub(crate) fn notify_port(start: Start<'_>) {
    let gateways = start("/a", "");
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut bob = gateways[0].log_in("bob");
    let port = listener.local_addr().unwrap().port();
    bob.play(&format!("SET NOTIFY PORT {port} 127.0.0.2 => 401 …\nSET NOTIFY PORT {port} => 200 OK\nSUB MESSAGE /a => 200…"));
    let mut side = Session(RawClient::over(listener.accept().unwrap().0));
    bob.publish("/a", "", "aside");
    assert_eq!(side.receive().text(), "aside");
    bob.assert_quiet();
}

pub(crate) fn pending_messages_survive_reshaping(start: Start<'_>) {
    let gateways = start("/old/x/gone /old/y /new /real", "");
    let mut ann = gateways[0].log_in("ann");
    let mut bob = gateways[0].log_in("bob");
    ann.play("CREATE TOPIC /v > /real => 200…");
    bob.play("SUB MESSAGE /old/* => 200…\nSUB MESSAGE /v => 200…\nSUB MESSAGE /v/* => 405…\nQUIT => 200…");
    ann.publish("/old/x", "", "moved");
    ann.publish("/v", "", "virtual");
    ann.publish("/old/x/gone", "", "removed");
    ann.play("REMOVE TOPIC /old/x/gone => 200…");
    ann.play("SET TOPIC NAME /old/x /new/x => 200…\nSET TOPIC NAME /old/y /new/y => 200…\nREMOVE TOPIC /v => 409…");
    let mut bob = gateways[0].log_in("bob");
    assert_eq!([(); 3].map(|()| bob.receive().text()), ["moved", "virtual", "removed"]);
    wait_until("the removed topic is gone", || {
        bob.ask("LIST SUB") == "200-OK|200-/new/x|200-/old/*|200 /v"
    });
    ann.play("REMOVE TOPIC /v => 200…");
    for (headers, code) in [
        ("Name: open|Sequence: 1", "200"),
        ("sequence: 1|Name: open", "200"),
        ("Name: shut|Sequence: 1", "409"),
        ("Name: open|Sequence: 1|Depth: 1", "409"),
    ] {
        ann.0.send(publication("/real", "door", &(headers.replace('|', "\r\n") + "\r\n"), "x"));
        assert!(ann.reply().starts_with(code), "{headers}");
    }
}

pub(crate) fn a_suspension_stops_resends(start: Start<'_>) {
    let gateways = start("/s/a /s/b", "retry = \"1s\"\nmax_retries = 1");
    let mut ann = gateways[0].log_in("ann");
    let mut bob = gateways[0].log_in("bob");
    bob.play("SUB MESSAGE /s/* => 200…");
    ann.publish("/s/a", "", "kept");
    bob.notification();
    bob.play("SET NOTIFY SUSPEND /s/a => 200…");
    ann.publish("/s/b", "", "other");
    // Nothing else may follow, since a late acknowledgement would be credited to it.
    assert!(bob.0.until("").starts_with("NOTIFY SERVER BYE"));
    let mut bob = gateways[0].log_in("bob");
    assert_eq!([(); 2].map(|()| bob.receive().text()), ["kept", "other"]);
}

pub(crate) fn a_retry_during_a_suspension_does_not_count(start: Start<'_>) {
    let gateways = start("/a", "retry = \"1s\"\nmax_retries = 2");
    let mut bob = gateways[0].log_in("bob");
    bob.play("SUB MESSAGE /a => 200…");
    gateways[0].log_in("ann").publish("/a", "", "kept");
    bob.notification();
    bob.play("SET NOTIFY SUSPEND /a => 200…");
    // Nothing shows that a retry was left out, so the test can only let its time pass.
    std::thread::sleep(std::time::Duration::from_millis(1500));
    bob.0.send("SET NOTIFY RESUME /a\r\n\r\n");
    assert_contains(&bob.0.rest_text(), "NOTIFY SERVER BYE");
    assert_eq!(gateways[0].log_in("bob").receive().text(), "kept");
}

pub(crate) fn a_hung_subscriber_loses_its_session_and_keeps_its_backlog(start: Start<'_>) {
    let gateways = start("/a", "retry = \"1s\"\nmax_retries = 1");
    let mut ann = gateways[0].log_in("ann");
    let mut bob = gateways[0].log_in("bob");
    bob.play("SUB MESSAGE /a => 200…");
    for text in ["one", "two", "three"] {
        ann.publish("/a", "", text);
    }
    assert_eq!([(); 2].map(|()| bob.notification().text()), ["one"; 2]);
    let rest = bob.0.rest_text();
    assert!(rest.starts_with("NOTIFY SERVER BYE") && !rest.contains("two"), "{rest}");
    ann.play("COUNT MESSAGE /a/Trash => 200-OK|200 1");
    let mut bob = gateways[0].log_in("bob");
    assert_eq!([(); 2].map(|()| bob.receive().text()), ["two", "three"]);
}

pub(crate) fn a_second_acknowledgement_is_not_credited_to_the_next_message(start: Start<'_>) {
    let gateways = start("/a", "retry = \"1s\"");
    let mut bob = gateways[0].log_in("bob");
    bob.play("SUB MESSAGE /a => 200…");
    for text in ["one", "two"] {
        gateways[0].log_in("ann").publish("/a", "", text);
    }
    assert_eq!([(); 2].map(|()| bob.notification().text()), ["one"; 2]);
    bob.play("310 ACK => 310 ACK");
    assert!(bob.0.rest_text().starts_with("NOTIFY SERVER BYE"));
    assert_eq!(gateways[0].log_in("bob").receive().text(), "two");
}

pub(crate) fn unsubscribing_does_not_acknowledge(start: Start<'_>) {
    let gateways = start("/a", "");
    let mut bob = gateways[0].log_in("bob");
    bob.play("SUB MESSAGE /a => 200…");
    gateways[0].log_in("ann").publish("/a", "", "unread");
    bob.notification();
    bob.play("UNSUB MESSAGE /a => 200…\nQUIT => 200…");
    let mut bob = gateways[0].log_in("bob");
    bob.play("SUB MESSAGE /a => 200…");
    assert_eq!(bob.receive().text(), "unread");
}
