//! qi behind two gateways, and beside another qi.

use super::drop_in::presenting;
use super::{exchange, serve};
use crate::doubles::latin1;
use crate::doubles::qi::{Charset, Qi, QiServer, fields};
use crate::support::Protocol::{Ccso, Snqp};
use crate::support::{Gateway, assert_contains, entry, people, wait_until};

const NAMES: [&str; 4] = ["Öztürk 明", "O\u{308}ztu\u{308}rk Ada", "öztürk Bea", "Öztürk Zoë"];

fn in_front_of(inner: &Gateway) -> String {
    let upstream = format!("protocol = \"ccso\"\nservers = [\"{}\"]\n", inner.address(Ccso));
    Gateway::routed(&[("far", &upstream)])
}

#[test]
fn an_entry_that_an_inner_gateway_finds_under_every_spelling_is_given_once() {
    let qi = serve(&NAMES);
    let inner = presenting(&Gateway::routed(&[("far", &qi.upstream())]), "");
    let outer = presenting(&in_front_of(&inner), "");
    for _ in 0..3 {
        assert_eq!(outer.ask(Ccso, "Öztürk").complete(), "p0 p1 p2 p3");
        assert_eq!(
            outer.ask(Snqp, "select * from People where Name = \"Öztürk *\";").complete(),
            "p0 p1 p2 p3"
        );
    }
}

#[test]
fn an_inner_gateway_tells_an_outer_one_that_the_index_may_have_missed() {
    let qi = serve(&NAMES);
    let inner = Gateway::start(&Gateway::routed(&[("far", &qi.upstream())]));
    let outer = Gateway::start(&in_front_of(&inner));
    outer.ask(Snqp, "select * from People where Name = \"Öz*\";").fault("761");
}

#[test]
fn each_line_is_read_in_its_own_character_set() {
    let qi = serve(&NAMES);
    let gateway = presenting(&Gateway::routed(&[("far", &qi.upstream())]), "");
    let query = "query Öztürk return alias\n";
    let replies = exchange(gateway.address(Ccso), &[&latin1(query), query.as_bytes()].concat());
    assert_eq!(String::from_utf8_lossy(&replies).matches("There were 4 matches").count(), 2);

    let qi = QiServer::start(super::named(&["Öztürk Ada"]), Charset::Latin1);
    let routed = Gateway::routed(&[("far", &qi.upstream())]);
    let gateway = presenting(&routed, "charset = \"us-ascii\"");
    assert!(exchange(gateway.address(Ccso), &latin1(query)).starts_with(b"102:There was 1 "));
}

#[test]
fn another_server_that_cannot_be_asked_for_a_hidden_field_is_reported() {
    let [far, other] = ["far", "other"].map(|site| QiServer::start(people(site), Charset::Latin1));
    let routed = Gateway::routed(&[("far", &far.upstream()), ("other", &other.upstream())]);
    let answer = presenting(&routed, "").ask(Ccso, "id=7741");
    assert_contains(answer.fault("515"), &other.location());
    assert_eq!(answer.aliases(), "far4");
}

#[test]
fn a_field_that_becomes_local_is_withheld_after_a_reload_or_once_it_is_listed_so() {
    for is_reloaded in [true, false] {
        let entries = vec![entry(&[("alias", "a"), ("name", "Quill"), ("department", "Music")])];
        let qi = QiServer::start(entries.clone(), Charset::Latin1);
        let gateway = presenting(&Gateway::routed(&[("far", &qi.upstream())]), "");
        assert_contains(&gateway.exchange(Ccso, "fields\nquery quill\n"), "Music");
        let mut fields = fields();
        fields[4].1 = "Lookup LocalPub Default".to_owned();
        qi.reinstall(&Qi { fields, entries });
        qi.close_connections();
        if is_reloaded {
            assert!(gateway.reload(&gateway.config()));
            wait_until("it is withheld", || {
                !gateway.exchange(Ccso, "query quill\n").contains("Music")
            });
        }
        let replies = gateway.exchange(Ccso, "fields\nquery quill\n");
        assert!(!replies.contains("department"), "{replies}");
    }
}

#[test]
fn a_notice_for_a_pooled_connection_reaches_no_client() {
    let qi = serve(&["Quill"]);
    let upstream = qi.upstream() + "lifetime = \"1h\"\nconnections = 1";
    let gateway = presenting(&Gateway::routed(&[("far", &upstream)]), "");
    let before = gateway.exchange(Ccso, "query quill\n");
    qi.announce_read_only();
    assert_eq!(gateway.exchange(Ccso, "query quill\n"), before);
}

#[test]
fn a_server_that_has_never_answered_gives_one_line_with_one_colon() {
    let qi = serve(&["Quill"]);
    qi.set_shut_off(true);
    let gateway = presenting(&Gateway::routed(&[("far", &qi.upstream())]), "");
    let reply = gateway.exchange(Ccso, "query quill\n");
    assert!(reply.starts_with("475:") && reply.matches(':').count() == 1, "{reply}");
}
