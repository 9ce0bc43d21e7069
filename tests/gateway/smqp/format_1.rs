//! A store of format 1, written by the release that introduced the format, opens whole.
//!
//! `make.py` beside the fixtures shows what they hold. Most messages have their cmuid as their text.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use crate::support::smqp::{EMBEDDED, PASSWORD, SMQP, SMQP_LISTENER, Session, route};
use crate::support::{Folder, Gateway, assert_contains, wait_until};

/// The id that each message got when it was published, by its cmuid.
type Ids<'a> = HashMap<&'a str, u64>;

pub(crate) fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1").join(name)
}

#[test]
fn an_embedded_store_opens_whole() {
    let folder = Folder::new().with("broker.db", std::fs::read(fixture("embedded.db")).unwrap());
    assert_opens_whole(folder, EMBEDDED, "embedded.ids");
}

/// Starts a gateway in `folder` on a copy of a fixture, and checks all that the store holds.
/// `store` is the configuration that names the copy.
pub(crate) fn assert_opens_whole(folder: Folder, store: &str, ids_file: &str) {
    let settings = std::fs::read_to_string(fixture("broker.toml")).unwrap();
    let ids = std::fs::read_to_string(fixture(ids_file)).unwrap();
    let ids: Ids<'_> = ids
        .lines()
        .map(|line| line.split_once(' ').unwrap())
        .map(|(cmuid, id)| (cmuid, id.parse().unwrap()))
        .collect();

    let peer = settings.replace("north", "south").replace("ann = {", "ann = { peer = true,");
    let south =
        Gateway::smqp(&format!("{}[upstream.local]\n{peer}{EMBEDDED}", route("/*", "local")));
    let config = format!(
        "[admin]\nlisten = \"127.0.0.1:0\"\n{SMQP_LISTENER}{}[upstream.local]\n{settings}{store}\n\
         [upstream.local.links.south]\nservers = [\"{}\"]\naccount = \"ann\"\npassword_file = \"secret\"",
        route("/*", "local"),
        south.address(SMQP)
    );
    let gateway = Gateway::run(folder.with("gateway.toml", config).with("secret", PASSWORD));
    wait_until("the store is open", || gateway.metric("broker_up", &[]) == 1.0);

    topics_are_kept(&gateway);
    messages_keep_their_ids(&gateway, &ids);
    repeats_are_recognised(&gateway, &ids);
    new_ids_are_above_the_old(&gateway, &ids);
    the_link_resumes(&south);
    subscribers_get_what_they_are_owed(&gateway, &ids);
    replies_and_receipts_arrive(&gateway, &ids);
    headers_parts_and_priorities_are_kept(&gateway, &ids);
    topics_and_subscribers_are_still_watched(&gateway);
}

fn topics_are_kept(gateway: &Gateway) {
    gateway.log_in("ann").play(
        "LIST TOPIC / => 200-OK|200-/dead|200-/files|200-/jobs|200-/later|200-/news|200-/outbound|200-/real|200 /virtual > /real
        FIND TOPIC /news => 200-OK|200 /news (DAILY,CAMPUS NEWS)
        FIND TOPIC /news/* => 200-OK|200-/news/arts (MUSIC)|200-/news/arts/Opera (SINGING,STAGE)|200 /news/sport (GAMES)
        GET TOPIC KEYWORDS /virtual => 200-OK|200 ALIAS
        COUNT MESSAGE /news/draft => 404 …
        COUNT MESSAGE /news/closed => 404 …",
    );
}

fn messages_keep_their_ids(gateway: &Gateway, ids: &Ids<'_>) {
    let mut ann = gateway.log_in("ann");
    ann.play("COUNT MESSAGE /* => 200-OK|200 11\nCOUNT MESSAGE /accounts/ann => 200-OK|200 2");
    for (topic, cmuid) in [
        ("/dead", "ignored"),
        ("/dead/Trash", "ignored"),
        ("/later", "early"),
        ("/news/arts/Opera", "question"),
        ("/news/sport", "renamed"),
        ("/real", "virtual"),
    ] {
        let id = ids[cmuid];
        assert_eq!(ann.ask(&format!("LIST MESSAGE {topic}")), format!("200-OK|200 {id}"));
        let message = ann.0.send(format!("GET MESSAGE {topic} {id}\r\n\r\n")).until(".\r\n");
        assert!(message.ends_with(&format!("\r\n\r\n{cmuid}\r\n.\r\n")), "{message}");
        assert_eq!(ann.0.until(""), "\r\n");
    }
}

/// The duplicate window is still open, because the stores were written with the clock set ahead.
fn repeats_are_recognised(gateway: &Gateway, ids: &Ids<'_>) {
    let mut ann = gateway.log_in("ann");
    for (topic, cmuid) in [("/jobs", "plain"), ("/files", "deleted")] {
        let part = format!("Content-Type: text/plain\r\nContent-Length: {}", cmuid.len());
        assert_eq!(
            ann.ask(&format!("PUB MESSAGE {topic} {cmuid}\r\n\r\n{part}\r\n\r\n{cmuid}\r\n.")),
            format!("200-OK|200 {cmuid} {}", ids[cmuid])
        );
    }
    ann.play("COUNT MESSAGE /jobs => 200-OK|200 3\nCOUNT MESSAGE /files => 200-OK|200 1");
}

fn new_ids_are_above_the_old(gateway: &Gateway, ids: &Ids<'_>) {
    let id: u64 = gateway.log_in("ann").publish("/outbound", "", "new").parse().unwrap();
    assert!(ids.values().all(|old| id > *old), "{id} is not above {ids:?}");
}

/// The peer is new, so it would take the message that was already forwarded if that came again.
fn the_link_resumes(south: &Gateway) {
    let mut bob = south.log_in("bob");
    wait_until("the peer has the topic", || {
        bob.ask("SUB MESSAGE /north.example/outbound").starts_with("200")
    });
    assert_eq!(bob.receive().text(), "waiting");
    bob.assert_quiet();
}

/// Receives the next message, and checks its topic, id and text.
#[track_caller]
fn assert_receives(session: &mut Session, topic: &str, cmuid: &str, ids: &Ids<'_>) {
    let message = session.receive();
    assert_eq!(message.text(), cmuid);
    assert_contains(&message.head, &format!("NOTIFY MESSAGE {topic}\r\n"));
    assert_eq!(message.header("Smuid"), format!("north.example/{}", ids[cmuid]));
}

fn subscribers_get_what_they_are_owed(gateway: &Gateway, ids: &Ids<'_>) {
    // Bob has acknowledged the question, and his subscription to /later has not begun.
    let mut bob = gateway.log_in("bob");
    assert_receives(&mut bob, "/news/sport", "renamed", ids);
    assert_receives(&mut bob, "/virtual", "virtual", ids);
    assert_receives(&mut bob, "/news/closed", "owed", ids);
    bob.assert_quiet();
    bob.play("LIST SUB => 200-OK|200-/later|200-/news/*|200 /virtual");

    // Cat has changed her password, and has let the message in /dead go to the trash.
    let mut cat = Session::connect(gateway.address(SMQP));
    for (password, expected) in [(PASSWORD, "401 "), ("new moon", "200-OK")] {
        cat.0.send("LOGIN cat CLEAR/1.0\r\n").until("200 ");
        assert_contains(&cat.ask(&format!("PASS cat {password}")), expected);
    }
    assert_receives(&mut cat, "/news/arts/Opera", "question", ids);
    cat.assert_quiet();
    cat.play("LIST SUB => 200-OK|200-/dead|200 /news/arts/Opera");
}

/// The question's receipt is in the store and is not made again. The other is for a delivery that
/// [`subscribers_get_what_they_are_owed`] has completed.
fn replies_and_receipts_arrive(gateway: &Gateway, ids: &Ids<'_>) {
    let mut ann = gateway.log_in("ann");
    ann.play("SUB MESSAGE /accounts/ann => 200…");
    let messages = [(); 3].map(|()| ann.receive());
    ann.assert_quiet();
    let mut found = messages.each_ref().map(|message| {
        let (_, about) = message.header("X-In-Reply-To").rsplit_once('/').unwrap();
        format!("{about}: {}", message.text())
    });
    found.sort();
    assert_eq!(found, ["owed: Delivered to bob", "question: Delivered to bob", "question: answer"]);
    let answer = messages.iter().find(|message| message.text() == "answer").unwrap();
    assert_eq!(answer.header("Smuid"), format!("north.example/{}", ids["answer"]));
    ann.play("UNSUB MESSAGE /accounts/ann => 200…");
}

fn headers_parts_and_priorities_are_kept(gateway: &Gateway, ids: &Ids<'_>) {
    let mut ann = gateway.log_in("ann");
    ann.play("SUB MESSAGE /jobs => 200…");
    for cmuid in ["two", "ten", "plain"] {
        assert_receives(&mut ann, "/jobs", cmuid, ids);
    }
    ann.play("SUB MESSAGE /files => 200…");
    let message = ann.receive();
    let binary = [&Vec::from_iter(0..=255)[..], b"\r\n.\r\n"].concat();
    assert_eq!(message.parts, [b"menu".to_vec(), binary]);
    for lines in [
        "Name: Café menu\r\nCreated: D20260815T08341245Z\r\nSequence: 34\r\nX-Colour: green\r\n",
        &format!("Smuid: north.example/{}\r\n", ids["parts"]),
        "Content-Type: text/plain\r\n",
        "Content-Type: application/octet-stream\r\n",
    ] {
        assert_contains(&message.head, lines);
    }
    ann.assert_quiet();
}

fn topics_and_subscribers_are_still_watched(gateway: &Gateway) {
    let mut ann = gateway.log_in("ann");
    let mut dan = gateway.log_in("dan");
    ann.play("UNSUB MESSAGE /files => 200…");
    assert_eq!(dan.reply(), "NOTIFY SUB /files|COUNT: 0");
    ann.play("CREATE TOPIC /news/weather => 200 OK");
    assert_eq!(dan.reply(), "NOTIFY TOPIC /news/weather|ACTION: ADDED");
}
