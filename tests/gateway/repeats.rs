//! The response cache: a repeated request gets exactly what the upstream cache would give, although
//! its rendered reply is reused.

use crate::doubles::{Behavior, Double};
use crate::support::Protocol::{Ccso, Cnrp, Snqp};
use crate::support::{
    Gateway, LISTENERS, PEOPLE, Protocol, assert_contains, client, people, wait_until,
};

const HOUR: &str = "cache = { ttl = \"1h\" }";
const MOVED: &str = "-200:1: alias: moved\n-200:1: name: Thorne\n200:Ok.\n";

/// Runs one search three times, and asserts that the answers agree. The first fills the upstream
/// cache, the second is made from it, and the third reuses the second's reply.
#[track_caller]
fn find_three_times(gateway: &Gateway, listener: Protocol) -> String {
    let answers = [(); 3].map(|()| gateway.find(listener, "thorne").complete());
    assert!(answers.iter().all(|answer| *answer == answers[0]), "{answers:?}");
    answers[0].clone()
}

#[test]
fn each_repeat_is_counted_and_logged() {
    let double = Double::of(Ccso, people("far"));
    let routed = Gateway::routed(&[("far", &(double.upstream() + HOUR))]);
    let gateway = Gateway::start(&format!("[log]\naccess = true\nquery_values = true\n{routed}"));
    assert_eq!([Ccso, Cnrp].map(|listener| find_three_times(&gateway, listener)), ["far4", "far4"]);
    gateway
        .exchange(Ccso, format!("set nolog\n{}", client::name_request(Ccso, "thorne").repeat(2)));
    wait_until("all are logged", || gateway.log().matches("records=1").count() == 8);
    assert_eq!(gateway.log().matches("thorne").count(), 6);
    for name in ["requests_total", "upstream_queries_total", "request_duration_seconds_count"] {
        assert_eq!(gateway.metric(name, &[]), 8.0, "{name}");
    }
    assert_eq!(gateway.metric("cache_lookups_total", &["hit"]), 7.0);
}

#[test]
fn a_newer_reply_an_expiry_or_a_reload_ends_it() {
    // A bound of this minute would be met by a reply that was cached in its last second.
    let later = jiff::Timestamp::now() + jiff::SignedDuration::from_mins(2);
    let bound = later.strftime("%d-%b-%Y %H:%M GMT").to_string();
    for listener in [Ccso, Cnrp] {
        let double = Double::of(Ccso, people("far"));
        let gateway = Gateway::over(&[("far", &(double.upstream() + HOUR))]);
        assert_eq!(find_three_times(&gateway, listener), "far4");
        double.set(Behavior::Reply(MOVED.to_owned()));
        let fresh = format!("query {bound}\nselect * from People where Name = 'thorne';\n.\n");
        gateway.exchange(Snqp, fresh);
        assert_eq!(find_three_times(&gateway, listener), "moved");
        let renamed = "map.Alias = { value = \"same\" }\ncache = { ttl = \"300ms\" }";
        assert!(gateway.reload(&gateway.config().replace(HOUR, renamed)));
        assert_eq!(find_three_times(&gateway, listener), "same");
        double.set(Behavior::Reply("501:No matches.\n".to_owned()));
        wait_until("it expires", || gateway.find(listener, "thorne").complete().is_empty());
    }
}

#[test]
fn an_upstream_without_a_cache_is_still_asked_each_time() {
    let [kept, live] = ["kept", "live"].map(|site| Double::of(Ccso, people(site)));
    let gateway = Gateway::over(&[("kept", &(kept.upstream() + HOUR)), ("live", &live.upstream())]);
    assert_eq!(find_three_times(&gateway, Ccso), "kept4 live4");
    assert_eq!((kept.searches().len(), live.searches().len()), (1, 3));
}

#[test]
fn a_client_on_another_route_or_with_other_options_does_not_get_it() {
    let [inner, outer] = ["inner", "outer"].map(|site| Double::of(Ccso, people(site)));
    let listeners = LISTENERS
        .replace("protocol = \"ccso\"", "protocol = \"ccso\"\nproxy_protocol = [\"127.0.0.1\"]");
    let gateway = Gateway::run(Gateway::folder(&format!(
        "{listeners}{PEOPLE}[upstream.inner]\n{}{HOUR}\n[upstream.outer]\n{}{HOUR}\n\
         [[route]]\nrelation = \"People\"\nclients = [\"192.0.2.1\"]\nto = [\"inner\"]\n\
         [[route]]\nrelation = \"People\"\nto = [\"outer\"]\n",
        inner.upstream(),
        outer.upstream()
    )));
    let ask = |host: u8, options: &str| {
        let header = format!("PROXY TCP4 192.0.2.{host} 192.0.2.200 40000 105\r\n");
        gateway.exchange(Ccso, format!("{header}{options}{}", "query alias=*2 varga\n".repeat(3)))
    };
    assert_eq!(ask(1, "").matches("alias: inner2").count(), 3);
    assert_eq!(ask(2, "").matches("alias: outer2").count(), 3);
    assert_eq!(ask(2, "set charset=us-ascii\n").matches("B=E9la").count(), 3);
    assert_eq!(ask(2, "set verbose\n").matches("-100:").count(), 3);
    assert_eq!(ask(2, "set echo\n").matches("-101:").count(), 3);
}

#[test]
fn a_repeat_counts_towards_the_rate() {
    let double = Double::of(Ccso, people("far"));
    let listeners = LISTENERS.replace("protocol = \"ccso\"", "protocol = \"ccso\"\nrate = \"3/h\"");
    let routed = Gateway::routed(&[("far", &(double.upstream() + HOUR))]);
    let gateway = Gateway::run(Gateway::folder(&format!("{listeners}{PEOPLE}{routed}")));
    find_three_times(&gateway, Ccso);
    assert_contains(&gateway.exchange(Ccso, client::name_request(Ccso, "thorne")), "400:Too many");
}
