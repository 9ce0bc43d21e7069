//! The cache.

use crate::doubles::{Behavior, Double};
use crate::support::Protocol::{Ccso, Cnrp, Snqp};
use crate::support::{Gateway, Protocol, assert_contains, client, entry, people, wait_until};

fn cached(protocol: Protocol, cache_config: &str) -> (Gateway, Double) {
    let double = Double::of(protocol, people("far"));
    (
        Gateway::over(&[(
            "far",
            &format!("{}timeout = \"10s\"\ncache = {{ {cache_config} }}", double.upstream()),
        )]),
        double,
    )
}

const HOUR: &str = "ttl = \"1h\"";

#[test]
fn all_listeners_share_an_answer_even_an_empty_one() {
    for protocol in Protocol::ALL {
        let (gateway, double) = cached(protocol, HOUR);
        for listener in Protocol::ALL {
            assert_eq!(gateway.find(listener, "varga").complete(), "far1 far2 far3");
            assert_eq!(gateway.find(listener, "nobody").complete(), "");
            assert_eq!(
                gateway.find(listener, "wendy").records.len(),
                usize::from((listener, protocol) == (Ccso, Ccso))
            );
        }
        assert_eq!(double.searches().len(), 3, "{:?}", double.searches());
    }
}

#[test]
fn an_answer_expires_and_nothing_is_cached_unless_asked() {
    let (gateway, double) = cached(Ccso, "ttl = \"200ms\"");
    wait_until("it is asked again", || {
        gateway.find(Ccso, "thorne").complete() == "far4" && double.searches().len() == 2
    });
    let gateway = Gateway::over(&[("far", &double.upstream())]);
    for _ in 0..3 {
        gateway.find(Ccso, "thorne");
    }
    assert_eq!(double.searches().len(), 5);
}

#[test]
fn identical_queries_in_flight_are_sent_once_and_survive_the_first_caller() {
    let (gateway, double) = cached(Ccso, HOUR);
    double.set(Behavior::Hang);
    let mut first = gateway.connect(Snqp);
    first.send(client::name_request(Snqp, "thorne"));
    wait_until("it is sent", || double.searches().len() == 1);
    let mut others: Vec<_> = (0..8).map(|_| gateway.connect(Ccso)).collect();
    for conn in &mut others {
        conn.send("set verbose\nquery thorne\n").until("-100:");
    }
    gateway.get("/healthz");
    first.send("stop\n").until("251 ");
    double.set(Behavior::Normal);
    for conn in &mut others {
        assert_eq!(conn.answer(Ccso).complete(), "far4");
    }
    assert_eq!(double.searches().len(), 1);
}

#[test]
fn a_narrower_query_is_answered_from_a_broader_one_only_where_that_is_the_same() {
    let (gateway, double) = cached(Ccso, HOUR);
    gateway.ask(Ccso, "varga");
    gateway.ask(Ccso, "tho*");
    assert_eq!(gateway.ask(Ccso, "varga department=music return alias").complete(), "far2");
    assert_eq!(gateway.ask(Ccso, "thorne wendy").complete(), "far4");
    assert_eq!(
        gateway.ask(Snqp, "select * from People where Name = 'ilona varga'").complete(),
        "far3"
    );
    assert_eq!(gateway.find(Cnrp, "thorne").complete(), "far4");
    assert_eq!(double.searches().len(), 2, "{:?}", double.searches());
    let (gateway, double) = cached(Cnrp, HOUR);
    gateway.find(Cnrp, "varga");
    assert_eq!(gateway.find(Ccso, "varga ilona").complete(), "far1 far3");
    assert_eq!(double.searches().len(), 1);
    gateway.find(Cnrp, "varga ilona");
    assert_eq!(double.searches().len(), 2, "how a service ranks and matches cannot be imitated");
}

#[test]
fn an_answer_with_a_fault_is_not_cached() {
    for protocol in Protocol::ALL {
        let (gateway, double) = cached(protocol, HOUR);
        let error = [
            "660 Broken\r\n250 Done\r\n".into(),
            "502:Too many.\n".into(),
            crate::doubles::cnrp::response("<status code=\"3.2.0\"/>"),
        ];
        for behavior in [Behavior::CutAt("science"), Behavior::Reply(protocol.of(error))] {
            double.set(behavior);
            assert_eq!(gateway.find(Snqp, "varga").faults.len(), 1);
        }
        double.set(Behavior::Normal);
        assert_eq!(gateway.find(Snqp, "varga").complete(), "far1 far2 far3");
    }
}

/// A t-bound is written in whole minutes, so a reply from a minute's last second already meets it.
fn wait_for_time_in_this_minute() {
    wait_until("the minute has time left", || jiff::Timestamp::now().as_second() % 60 < 50);
}

#[test]
fn a_t_bound_forces_a_refresh_and_the_oldest_time_is_reported() {
    wait_for_time_in_this_minute();
    let (gateway, double) = cached(Snqp, HOUR);
    let ask = |bound: &str| {
        gateway.exchange(
            Snqp,
            format!("query {bound}\nselect * from People where Name = 'thorne*';\n.\n"),
        )
    };
    let now = ask("").split("through ").nth(1).unwrap().split('.').next().unwrap().to_owned();
    ask("01-Jan-2020 10:00 EST");
    assert_eq!(double.searches().len(), 1);
    assert_contains(&ask(&now), "far4");
    assert_eq!(double.searches().len(), 2, "a server that refuses t-bounds is asked without");
    double.set(Behavior::Reply(
        "250 All queries processed.  Current through 02-Feb-2026 08:30 PST.\r\n".into(),
    ));
    ask(&now);
    assert_contains(&ask(""), "Current through 02-Feb-2026 16:30 GMT.");
    let outer = Gateway::over(&[("inner", &gateway.upstream(Snqp))]);
    outer.exchange(Snqp, format!("query {now}\nselect * from People where Name = 'thorne*';\n.\n"));
    assert_eq!(double.searches().len(), 4, "the t-bound is passed on");
}

#[test]
fn a_stale_answer_is_opt_in_and_says_what_it_is() {
    for (cache_config, expected) in
        [("ttl = \"1ms\", stale = \"1h\"", "far4"), ("ttl = \"1ms\"", "")]
    {
        let (gateway, double) = cached(Ccso, cache_config);
        gateway.find(Snqp, "thorne");
        double.set(Behavior::CutAt("102"));
        wait_until("it has expired", || !gateway.find(Snqp, "thorne").faults.is_empty());
        let answer = gateway.find(Snqp, "thorne");
        assert_eq!(
            (answer.aliases().as_str(), answer.fault("653").starts_with("Stale answer")),
            (expected, !expected.is_empty())
        );
    }
}

#[test]
fn a_reload_keeps_the_cache_and_a_new_mapping_shows_at_once() {
    let (gateway, double) = cached(Ccso, HOUR);
    gateway.find(Ccso, "thorne");
    assert!(gateway.reload(&gateway.config().replace("10s", "9s")));
    assert_eq!(
        (gateway.find(Ccso, "thorne").values("notes"), double.searches().len()),
        (vec![""], 1)
    );
    assert!(
        gateway.reload(&gateway.config().replace("cache =", "map.Notes = \"department\"\ncache ="))
    );
    assert_eq!(gateway.find(Ccso, "thorne").values("notes"), ["music"]);
    let other = Double::of(Ccso, people("other"));
    assert!(gateway.reload(
        &gateway.config().replace(&double.address.to_string(), &other.address.to_string())
    ));
    assert_eq!(gateway.find(Ccso, "thorne").complete(), "other4");
}

#[test]
fn the_cache_stays_within_its_size() {
    let bulky = (0..300).map(|n| {
        entry(&[("alias", &format!("b{n}")), ("name", "bulk"), ("notes", &"x".repeat(1000))])
    });
    let double = Double::of(Ccso, bulky.collect());
    let gateway = Gateway::start(&format!(
        "[cache]\nsize = \"64KiB\"\n{}",
        Gateway::routed(&[("far", &format!("{}cache.{HOUR}", double.upstream()))])
    ));
    gateway.exchange(Ccso, (0..300).map(|n| format!("query alias=b{n}\n")).collect::<String>());
    assert!((20_000.0..=65_536.0).contains(&gateway.metric("cache_bytes", &[])));
}

#[test]
fn a_t_bound_passes_a_caching_gateway_and_rules_out_a_stale_answer() {
    wait_for_time_in_this_minute();
    let fresh = format!(
        "query {}\n{}",
        jiff::Timestamp::now().strftime("%d-%b-%Y %H:%M GMT"),
        "select * from People where Name = \"thorne wen\";\n.\n"
    );
    let (inner, double) = cached(Ccso, "ttl = \"1h\", stale = \"1h\"");
    for protocol in [Ccso, Cnrp] {
        let outer = Gateway::over(&[("inner", &inner.upstream(protocol))]);
        outer.exchange(Snqp, &fresh);
        let before = double.searches().len();
        assert_contains(&outer.exchange(Snqp, &fresh), "far4");
        assert_eq!(double.searches().len(), before + 1);
    }
    inner.exchange(Snqp, &fresh);
    drop(double);
    assert!(!inner.exchange(Snqp, &fresh).contains("far4"));
}
