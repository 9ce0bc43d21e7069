//! Logins and writes: where they go, and what never leaks from them.

use crate::ccso_examples::{shape, with_hero};
use crate::doubles::qi::CHALLENGE;
use crate::doubles::{Behavior, ClosedPort, Double, latin1};
use crate::support::Protocol::{Ccso, Snqp};
use crate::support::{
    Gateway, LISTENERS, Protocol, RawClient, assert_contains, entry, people, wait_until,
};

const RELATION: &str = r#"[relation.People]
attributes = ["Alias", "Name", "Surname", "Mail", "Notes", "Home_Phone", "Room", "Site"]
key = "Alias"
"#;
const MAPPING: &str = "map = { Mail = \"email\", Surname = { field = \"name\", words = \"1\" }, Site = { value = \"North\" } }\n";

fn over(upstreams: &[(&str, String)]) -> Gateway {
    let mapped: Vec<_> =
        upstreams.iter().map(|(name, rest)| (*name, format!("{rest}\n{MAPPING}"))).collect();
    let routed = Gateway::routed(
        &mapped.iter().map(|(name, rest)| (*name, rest.as_str())).collect::<Vec<_>>(),
    );
    Gateway::run(Gateway::folder(&format!(
        "[log]\naccess = true\nquery_values = true\nlevel = \"debug\"\n{LISTENERS}{RELATION}{routed}"
    )))
}

fn log_in(gateway: &Gateway, alias: &str, password: &str) -> RawClient {
    let mut conn = gateway.connect(Ccso);
    std::io::BufRead::read_until(
        &mut conn.send(format!("login {alias}\nclear {password}\n")).0,
        b'\n',
        &mut Vec::new(),
    )
    .unwrap();
    assert_contains(&conn.until(""), "200:");
    conn
}

#[test]
fn nothing_read_under_a_login_reaches_another_client() {
    let double = Double::of(Ccso, people("far"));
    let gateway = over(&[("far", double.upstream() + "connections = 1\ncache = { ttl = \"1h\" }")]);
    let assert_hidden = || {
        for listener in Protocol::ALL {
            assert_eq!(gateway.find(listener, "thorne").values("home_phone"), [""]);
        }
        assert_eq!(gateway.ask(Ccso, "thorne return home_phone").values("home_phone"), [""]);
    };
    for _ in 0..2 {
        let mut owner = log_in(&gateway, "far4", "sesame");
        assert_eq!(owner.send("query thorne\n").answer(Ccso).values("home_phone"), ["555-0199"]);
        assert_hidden();
        assert_eq!(owner.send("query thorne\n").answer(Ccso).values("home_phone"), ["555-0199"]);
        owner.send("logout\n").until("200:");
        assert_eq!(owner.send("query thorne\n").answer(Ccso).values("home_phone"), [""]);
        drop(log_in(&gateway, "far4", "sesame"));
        assert_hidden();
    }
    assert_eq!(double.accepted(), 1 + 4, "one pooled connection, and one for each login");
    assert!(!(gateway.log() + &gateway.get("/metrics")).contains("sesame"));
}

#[test]
fn a_login_goes_to_the_primary_of_the_upstream_that_has_the_alias() {
    let [other, primary, replica] =
        ["other", "far", "far"].map(|site| Double::of(Ccso, people(site)));
    let both = format!(
        "protocol = \"ccso\"\nservers = [\"{}\", {{ address = \"{}\", weight = 99 }}]",
        primary.address, replica.address
    );
    let gateway = over(&[("other", other.upstream()), ("far", both)]);
    assert_eq!(
        gateway.connect(Ccso).send("login far4\nlogout\nquit\n").rest()
            [..CHALLENGE.chars().count() + 5],
        latin1(&format!("301:{CHALLENGE}\n"))
    );
    let reply = log_in(&gateway, "far4", "sesame").finish(
        "change wen site=north make mail=\"w \\\"x\\\"\\ny\"\nchange alias=other4 make mail=x\n",
    );
    assert_eq!(reply, "200:1 entry changed.\n501:No matches in far, where you are logged in.\n");
    assert!(
        primary.searches().contains(&"change name=wen make email=\"w \\\"x\\\"\\ny\"".to_owned()),
        "{:?}",
        primary.searches()
    );
    assert!(
        other.searches().iter().chain(&replica.searches()).all(|line| line.starts_with("query"))
    );
}

#[test]
fn a_password_is_not_sent_on_a_guess() {
    let [one, two] = ["far", "far"].map(|site| Double::of(Ccso, people(site)));
    let port = ClosedPort::new();
    let twice = over(&[("one", one.upstream()), ("two", two.upstream())]);
    assert_contains(&twice.exchange(Ccso, "login far4\n"), "500:Login failed: several");
    assert_contains(&twice.exchange(Ccso, "login nobody\n"), "500:Login failed: no directory");
    assert_contains(
        &over(&[("one", one.upstream()), ("down", port.upstream(Ccso))])
            .exchange(Ccso, "login nobody\n"),
        "475:",
    );
    assert_contains(&Gateway::origin().exchange(Ccso, "login file4\n"), "517:");
}

#[test]
fn the_address_of_the_gateway_logs_nobody_in() {
    let double = Double::of(Ccso, people("far"));
    let gateway = over(&[("far", double.upstream())]);
    for (login, expected) in
        [("login far4\nemail wen", "301 529"), ("xlogin 64 far4", "529"), ("login trusted", "529")]
    {
        let reply =
            gateway.connect(Ccso).send(format!("{login}\nchange wen make mail=x\nquit\n")).rest();
        assert_eq!(shape(&reply), format!("{expected} 506 200"));
    }
}

#[test]
fn what_cannot_be_said_exactly_is_refused_and_names_come_back_as_ours() {
    let double = Double::of(Ccso, with_hero("far"));
    let gateway = over(&[("far", double.upstream() + "charset = \"latin1\"")]);
    for (write, expected) in [
        ("delete surname=varga", "-504:surname:"),
        ("delete site=north", "515:"),
        ("delete varga site=south", "501:"),
        ("delete varga room=1", "-504:room:"),
        ("change wen make surname=x", "-505:surname:"),
        ("change wen make notes=李", "512:"),
        ("change wen make age=3", "507:age:"),
        ("change wen", "599:"),
    ] {
        assert!(
            log_in(&gateway, "hero", "cape").finish(format!("{write}\n")).starts_with(expected),
            "{write}"
        );
    }
    assert_eq!(double.searches(), [""; 0]);
    assert_contains(
        &log_in(&gateway, "hero", "cape").finish("set addonly\nchange alias=far1 make mail=x\n"),
        "-521:Field has a value.",
    );
    log_in(&gateway, "hero", "cape").finish("change béla make notes=Émile\n");
    assert_eq!(gateway.find(Snqp, "béla").values("notes"), ["Émile"]);
}

#[test]
fn a_write_invalidates_the_cache_and_one_with_an_unknown_outcome_is_not_replayed() {
    let double = Double::of(Ccso, people("far"));
    let gateway = over(&[("far", double.upstream() + "cache = { ttl = \"1h\" }")]);
    let mail = || {
        let answers = [Snqp, Ccso, Ccso]
            .map(|protocol| gateway.find(protocol, "thorne").values("mail").concat());
        assert!(answers.iter().all(|answer| *answer == answers[0]), "{answers:?}");
        answers[0].clone()
    };
    assert_eq!(mail(), "");
    log_in(&gateway, "far4", "sesame").finish("change wen make mail=first\n");
    assert_eq!(mail(), "first");
    let mut conn = log_in(&gateway, "far4", "sesame");
    double.set(Behavior::CutAt("200"));
    assert_contains(
        &conn.send("change wen make mail=second\n").until(""),
        "400:The outcome is unknown",
    );
    double.set(Behavior::Normal);
    assert_eq!(
        (mail().as_str(), double.searches().iter().filter(|line| line.contains("second")).count()),
        ("second", 1)
    );
    assert_eq!(shape(conn.finish("change wen make mail=third\n").as_bytes()), "-506 506");
}

#[test]
fn a_login_whose_connection_was_closed_writes_nothing() {
    let double = Double::of(Ccso, people("far"));
    let gateway = over(&[("far", double.upstream())]);
    let mut conn = log_in(&gateway, "far4", "sesame");
    double.close_connections();
    wait_until("the login has ended", || conn.send("status\n").until("200:").starts_with("-506:"));
    assert!(
        conn.finish("change wen make mail=x\n").starts_with("506:") && double.searches().is_empty()
    );
}

#[test]
fn the_options_of_rfc_2378_take_effect() {
    let double =
        Double::of(Ccso, vec![entry(&[("alias", "a1"), ("name", "peña"), ("room", "B12")])]);
    let gateway = over(&[("far", double.upstream() + "local_fields = true")]);
    assert_contains(&gateway.exchange(Ccso, "query alias=a1 return room\n"), "room: B12");
    assert_contains(&gateway.exchange(Ccso, "set external\nquery alias=a1 return room\n"), "-508:");
    assert_contains(
        &gateway.exchange(Ccso, "set charset=us-ascii\nquery alias=a1 return name\n"),
        "name: pe=F1a\n",
    );
    assert_contains(
        &gateway.exchange(Ccso, "set nolog verbose\nquery private\n"),
        "-100:Searching 1 ",
    );
    wait_until("it is logged without its value", || gateway.log().contains("Name ~ ?"));
}

#[test]
fn a_write_whose_line_was_cut_off_is_not_made() {
    let double = Double::of(Ccso, people("far"));
    let gateway = over(&[("far", double.upstream())]);
    let reply = log_in(&gateway, "far4", "sesame").finish("change wen make mail=half@exam");
    assert_contains(&reply, "599:The line has no ending");
    assert_contains(&gateway.exchange(Ccso, "query wen return mail"), "-508:");
}
