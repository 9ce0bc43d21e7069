//! What each backend sends, and when the gateway or the upstream decides whether a record matches.

use crate::doubles::{Behavior, Double, cnrp, qi};
use crate::support::Protocol::{Ccso, Cnrp, Snqp};
use crate::support::{
    AWKWARD, Gateway, LISTENERS, Protocol, assert_contains, entry, people, wait_until,
};

fn with_attributes(attributes: &str, upstream: &str) -> Gateway {
    let relation = format!("[relation.People]\nattributes = [{attributes}]\nkey = \"Alias\"\n");
    Gateway::run(Gateway::folder(&format!(
        "{LISTENERS}{relation}{}",
        Gateway::routed(&[("only", upstream)])
    )))
}

#[test]
fn text_stays_text_between_all_protocols() {
    for protocol in Protocol::ALL {
        let double = Double::of(protocol, people("far"));
        let gateway = Gateway::over(&[("far", &(double.upstream() + "health = false"))]);
        for listener in Protocol::ALL {
            let answer = gateway.find(listener, "varga BÉLA");
            let source = format!("{}/alias=far2", double.location());
            let expected = [
                ("alias", "far2"),
                ("name", "Varga Béla"),
                ("department", "music"),
                ("notes", AWKWARD),
                ("source", &source),
            ];
            assert_eq!(answer.records, [entry(&expected)]);
        }
        // A CNRP service is asked for both forms of the accent at once.
        let max_connections = if protocol == Protocol::Cnrp { 2 } else { 1 };
        assert!(double.accepted() <= max_connections, "{protocol} connections are kept alive");
    }
}

#[test]
fn qi_is_sent_words_and_asked_only_for_what_is_needed() {
    let double = Double::of(Ccso, people("far"));
    let gateway = Gateway::over(&[("far", &double.upstream())]);
    let sql = "select Email from People where Name = \"varga il*k\" and Notes <> \"x\"";
    assert_eq!(gateway.ask(Snqp, sql).values("email"), ["iv@example.edu"]);
    assert_eq!(
        double.searches(),
        ["query name=varga name=il* name=*k return alias name email notes"]
    );
}

#[test]
fn only_a_ph_client_finds_people_by_nickname() {
    let double = Double::of(Ccso, people("far"));
    let gateway = Gateway::over(&[("far", &double.upstream())]);
    assert_eq!(
        Protocol::ALL.map(|listener| gateway.find(listener, "wendy").complete()),
        ["", "far4", ""]
    );
}

#[test]
fn a_field_that_can_be_searched_but_not_read_is_left_to_the_server() {
    let double = Double::of(Ccso, people("far"));
    let gateway = with_attributes(r#""Alias", "Name", "Id", "Home_Phone""#, &double.upstream());
    let ask =
        |condition: &str| gateway.ask(Snqp, &format!("select * from People where {condition}"));
    assert_eq!(ask("Id = '7741'").values("id"), [""]);
    assert_eq!(ask("Name = 'thorne wen' and (Id = '1' or Id = '7741')").complete(), "far4");
    assert_eq!(
        ask("Id = '7741' or Name = 'ilona varga' or Name = 'thorne*'").complete(),
        "far3 far4"
    );
    assert_contains(ask("Name = 'thorne wen' and Id <> '7741'").fault("761"), "Id is hidden");
    assert_contains(
        ask("Name = 'thorne wen' and Home_Phone = '5'").fault("761"),
        "Home_Phone is hidden",
    );
}

#[test]
fn fields_for_local_hosts_are_withheld_unless_the_operator_opts_in() {
    let double =
        Double::of(Ccso, vec![entry(&[("alias", "a1"), ("name", "moss"), ("room", "B12")])]);
    let attributes = r#""Alias", "Name", "Room""#;
    let guarded = with_attributes(attributes, &double.upstream());
    assert_eq!(guarded.find(Ccso, "moss").values("room"), [""]);
    guarded.ask(Ccso, "moss room=b12").fault("515");
    let open = with_attributes(attributes, &(double.upstream() + "local_fields = true"));
    assert_eq!(open.ask(Ccso, "moss room=b12").values("room"), ["B12"]);
}

#[test]
fn an_upstream_without_the_attribute_is_skipped_but_a_broken_mapping_is_a_fault() {
    let double = Double::of(Ccso, people("far"));
    let gateway = with_attributes(
        r#""Alias", "Name", "Fax", "Pager""#,
        &(double.upstream() + "map.Pager = \"bleeper\""),
    );
    assert_eq!(gateway.ask(Ccso, "varga fax=1").complete(), "");
    assert_contains(
        gateway.ask(Ccso, "varga pager=1").fault("515"),
        "\"bleeper\", which does not exist",
    );
    assert_eq!(double.searches().len(), 0);
    assert_eq!(gateway.ask(Ccso, "thorne return alias").complete(), "far4");
    let shown = gateway.ask(Ccso, "thorne return alias pager");
    assert_contains(shown.fault("515"), "bleeper");
    assert_eq!(shown.aliases(), "far4");
}

#[test]
fn a_schema_that_changed_is_learnt_again() {
    let entries = people("far");
    let renamed = qi::fields().into_iter().filter(|(name, _)| name != "www").collect();
    let before = qi::Qi { fields: qi::fields(), entries: entries.clone() };
    let after = qi::Qi { fields: renamed, entries };
    let asked = std::sync::atomic::AtomicBool::new(false);
    let double = Double::start(Ccso, move |conn| {
        loop {
            let line = conn.line()?;
            let qi = if asked.swap(true, std::sync::atomic::Ordering::SeqCst) {
                &after
            } else {
                &before
            };
            conn.send(qi.reply(&line))?;
        }
    });
    let gateway = Gateway::over(&[("far", &double.upstream())]);
    wait_until("the answer is complete", || gateway.find(Ccso, "thorne").aliases() == "far4");
}

#[test]
fn a_cnrp_client_keeps_the_ranking_of_a_cnrp_service() {
    let double = cnrp::start(people("far"), cnrp::Style { published: true, ..Default::default() });
    let gateway = Gateway::over(&[("far", &double.upstream())]);
    assert_eq!(gateway.find(Cnrp, "varga").values("alias"), ["far3", "far2", "far1"]);
}

#[test]
fn what_a_cnrp_service_is_asked_depends_on_how_it_matches() {
    let double = Double::of(Cnrp, Vec::new());
    for (matching, value, sent) in [
        ("words", "varga il*", Some("varga")),
        ("words", "varg*", None),
        ("substring", "v*arga il*", Some("arga il")),
        ("exact", "varga béla", Some("varga béla")),
        ("exact", "varga *", None),
    ] {
        let gateway =
            Gateway::over(&[("far", &format!("{}matching = \"{matching}\"", double.upstream()))]);
        let count_before = double.searches().len();
        let answer = gateway.ask(Snqp, &format!("select * from People where Name = \"{value}\""));
        match sent {
            Some(name) => assert_contains(
                &double.searches()[count_before..].concat(),
                &format!("<commonname>{name}</"),
            ),
            None => assert_contains(answer.fault("761"), "name"),
        }
    }
}

#[test]
fn a_missed_id_is_no_match_only_where_that_is_sure() {
    let double = Double::of(
        Cnrp,
        vec![
            entry(&[("alias", "AB12"), ("name", "x")]),
            entry(&[("alias", "cd34"), ("name", "y")]),
        ],
    );
    let gateway = Gateway::over(&[("far", &double.upstream())]);
    let ask = |gateway: &Gateway, id: &str| {
        gateway.ask(Snqp, &format!("select * from People where Alias = '{id}'"))
    };
    assert_eq!(["AB12", "CD34", "56"].map(|id| ask(&gateway, id).complete()), ["AB12", "cd34", ""]);
    assert_eq!(ask(&gateway, "ab12").complete(), "AB12");
    ask(&gateway, "ef56").fault("761");
    gateway.ask(Ccso, "alias=56").fault("515");
    assert_eq!(gateway.ask(Cnrp, "<id>ab12</id>").complete(), "");
    assert_eq!(
        ask(&Gateway::over(&[("far", &(double.upstream() + "plain_ids = true"))]), "ef56")
            .complete(),
        ""
    );
}

#[test]
fn a_query_with_very_many_words_is_refused_or_planned_at_once() {
    let double = Double::of(Ccso, people("far"));
    let gateway = Gateway::over(&[(
        "far",
        &(double.upstream() + "map.Notes = { fields = [\"department\", \"www\"] }"),
    )]);
    for (count, cause) in [(500, "more than 16 requests"), (5000, "at most 512 words")] {
        assert_contains(
            gateway.ask(Ccso, &format!("notes={}", "ab,".repeat(count))).fault("515"),
            cause,
        );
    }
}

#[test]
fn an_entry_that_hides_a_field_which_must_be_tested_is_not_dropped_in_silence() {
    let double = Double::of(Ccso, people("far"));
    double.set(Behavior::Reply(
        "-200:1: name: Thorne\n-503:1: email: You may not view this field.\n200:Ok.\n".into(),
    ));
    let gateway = Gateway::over(&[("far", &double.upstream())]);
    let ask = |condition: &str| {
        gateway.ask(Snqp, &format!("select * from People where Name = 'thorne'{condition}"))
    };
    assert_eq!((ask("").records.len(), ask("").faults.len()), (1, 0));
    for condition in ["Email = 'wt*'", "Email <> 'wt'", "Email in ('a', 'b')"] {
        let answer = ask(&format!(" and {condition}"));
        assert_contains(answer.fault("761"), "hide their email");
        assert_eq!(answer.records.len(), 0);
    }
    assert_eq!(ask(" and Email = 'wt*' and Notes = 'none'").complete(), "");
    // A Ph client's terms go as typed, so the server's verdict on them stands.
    assert_eq!(gateway.ask(Ccso, "thorne email=wü").values("name"), ["Thorne"]);
}
