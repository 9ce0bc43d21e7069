//! Which upstreams a query reaches.

use crate::doubles::{ClosedPort, Double};
use crate::support::Protocol::{Ccso, Cnrp, Snqp};
use crate::support::{Gateway, Protocol, assert_contains, people};

/// Starts a gateway that routes what `rule` matches to a qi double, and all else to the file.
fn with_rule(rule: &str) -> (Gateway, Double) {
    let double = Double::of(Ccso, people("far"));
    let special = format!(
        "[upstream.far]\n{}[[route]]\nrelation = \"People\"\n{rule}\nto = [\"far\"]\n",
        double.upstream()
    );
    (Gateway::start(&(special + &Gateway::routed(&[Gateway::FILE]))), double)
}

#[test]
fn a_route_by_value_matches_only_when_the_query_requires_the_value() {
    let (gateway, _double) = with_rule("when = { Department = \"mus*\" }");
    let ask = |more: &str| {
        gateway.ask(Snqp, &format!("select * from People where Name = 'thorne*' {more}")).complete()
    };
    assert_eq!(ask("and Department = 'MUSIC'"), "far4");
    assert_eq!(ask("and Department in ('musi*', 'museum')"), "far4");
    assert_eq!(ask("and Department = 'mu*'"), "file4");
    assert_eq!(ask("and Department in ('music', 'law')"), "file4");
    assert_eq!(ask("and Department <> 'museum'"), "file4");
    assert_eq!(ask(""), "file4");
    assert_eq!(gateway.ask(Ccso, "thorne department=music").complete(), "far4");
}

#[test]
fn routes_go_by_listener_and_by_client_network() {
    for (rule, expected) in [
        ("listeners = [\"ccso\"]", ["file4", "far4", "file4"]),
        ("clients = [\"127.0.0.0/8\"]", ["far4"; 3]),
        ("clients = \"192.0.2.7\"", ["file4"; 3]),
    ] {
        let (gateway, _double) = with_rule(rule);
        assert_eq!(
            Protocol::ALL.map(|listener| gateway.find(listener, "thorne").complete()),
            expected
        );
    }
}

#[test]
fn a_query_that_no_route_takes_is_not_told_there_is_no_match() {
    let gateway =
        Gateway::start(&(Gateway::routed(&[Gateway::FILE]) + "when = { Department = \"music\" }"));
    for (listener, code) in Protocol::ALL.into_iter().zip(["761", "515", "3.1.0"]) {
        assert_contains(gateway.find(listener, "thorne").fault(code), "No route");
    }
}

#[test]
fn each_relation_has_its_own_routes_and_mapping() {
    let config = r#"
        [[listener]]
        protocol = "snqp"
        listen = "127.0.0.1:0"
        [[listener]]
        protocol = "ccso"
        listen = "127.0.0.1:0"
        relation = "Units"
        [relation.People]
        attributes = ["Alias", "Name"]
        [relation.Units]
        attributes = ["Unit"]
        [upstream.file]
        protocol = "file"
        path = "people.json"
        map = { Unit = "department" }
        [[route]]
        relation = "People"
        to = ["file"]
        [[route]]
        relation = "Units"
        to = ["file"]"#;
    let gateway = Gateway::run(Gateway::folder(config));
    assert_eq!(gateway.find(Snqp, "thorne").complete(), "file4");
    assert_eq!(gateway.ask(Ccso, "name=soil").values("unit"), ["soil science"]);
}

#[test]
fn constraints_spare_an_upstream_that_cannot_match() {
    let port = ClosedPort::new();
    for constraint in ["\"Astronomy\"", "[\"Astronomy\", \"Law\"]", "\"Astro*\""] {
        let down = format!("{}constraints.Department = {constraint}", port.upstream(Ccso));
        let gateway = Gateway::over(&[Gateway::FILE, ("down", &down)]);
        let ask =
            |condition: &str| gateway.ask(Snqp, &format!("select * from People where {condition}"));
        assert_eq!(ask("Department = 'mus*'").complete(), "file2 file4");
        ask("Department = 'a*'").fault("653");
        ask("Department <> 'music'").fault("653");
        ask("Department = 'music' or Name = 'x'").fault("653");
    }
}

#[test]
fn a_constraint_supplies_the_value_that_the_upstream_has_no_field_for() {
    let folder = Gateway::folder(&format!(
        "{}{}{}",
        crate::support::LISTENERS,
        crate::support::PEOPLE,
        Gateway::routed(&[(
            "guests",
            "protocol = \"file\"\npath = \"guests.csv\"\nconstraints.Department = \"Guests\""
        )])
    ));
    let gateway = Gateway::run(folder.with("guests.csv", "alias,name\ng1,Ode\n"));
    assert_eq!(gateway.ask(Ccso, "ode department=guests").values("department"), ["Guests"]);
}

#[test]
fn source_selects_among_the_upstreams_of_the_route_and_dials_nothing_else() {
    let double = Double::of(Ccso, people("far"));
    let stranger = Double::of(Ccso, people("x"));
    let port = ClosedPort::new();
    let gateway = Gateway::over(&[
        Gateway::FILE,
        ("far", &double.upstream()),
        ("down", &port.upstream(Snqp)),
    ]);
    let ask = |source: &str, more: &str| {
        gateway.ask(
            Snqp,
            &format!("compare ccso\nselect * from People where Source = \"{source}\" {more}"),
        )
    };
    let far = double.location();
    let thorne = "and Name = 'thorne'";
    assert_eq!(ask(&far, thorne).complete(), "far4");
    assert_eq!(ask(&format!("{far}/*"), thorne).complete(), "far4");
    assert_eq!(ask(&format!("{far}/alias=far2"), "").complete(), "far2");
    assert_eq!(ask("file://file:0/alias=file3", "").complete(), "file3");
    assert_contains(
        ask(&format!("{}/*", stranger.location()), thorne).fault("761"),
        "not among the upstreams",
    );
    assert_eq!(stranger.accepted(), 0);
    assert_eq!(gateway.ask(Ccso, &format!("thorne source={far}/*")).complete(), "far4");
    let hint =
        format!("<commonname>thorne</commonname><property name=\"x-source\">{far}</property>");
    assert_eq!(gateway.ask(Cnrp, &hint).complete(), "far4");
}
