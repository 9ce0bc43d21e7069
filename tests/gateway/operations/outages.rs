//! What the cache still serves while its upstream hangs, and what it takes.

use super::{over, relays};
use crate::doubles::relay::Fault;
use crate::doubles::{Double, qi};
use crate::support::Protocol::{Ccso, Snqp};
use crate::support::{Gateway, Protocol, entry, people, wait_until};

#[test]
fn cache_hits_wait_neither_for_an_expired_schema_nor_after_a_reload() {
    for protocol in Protocol::ALL {
        let (_double, [relay]) = relays(protocol);
        let rules =
            "timeout = \"1h\"\nschema_ttl = \"50ms\"\nhealth = false\ncache = { ttl = \"1h\" }";
        let gateway = over(protocol, &[&relay.address], rules);
        assert_eq!(gateway.find(Snqp, "thorne").complete(), "far4");
        relay.set(Fault::Silent);
        wait_until("a refresh hangs", || gateway.servers("active")[0] == 1);
        assert_eq!(gateway.find(Snqp, "thorne").complete(), "far4");
        assert!(gateway.reload(&gateway.config().replace("health =", "retries = 1\nhealth =")));
        assert_eq!(gateway.find(Snqp, "thorne").complete(), "far4");
    }
}

#[test]
fn the_schema_is_refreshed_with_no_query_to_prompt_it() {
    let mut fields = qi::fields();
    let server = qi::QiServer::start(people("far"), qi::Charset::Latin1);
    let gateway = over(
        Ccso,
        &[&server.address],
        "schema_ttl = \"50ms\"\nlifetime = \"10ms\"\nhealth = false",
    );
    assert_eq!(gateway.find(Snqp, "thorne").values("department"), ["music"]);
    fields.retain(|(name, _)| name != "department");
    server.reinstall(&qi::Qi { fields, entries: people("far") });
    let before = server.accepted();
    wait_until("it has asked again", || server.accepted() > before + 2);
    assert_eq!(gateway.find(Snqp, "thorne").complete(), "far4");
    assert!(!server.searches().last().unwrap().contains("department"));
}

#[test]
fn a_reply_is_cached_up_to_a_twentieth_of_the_size_and_counted_above_it() {
    let person = |name: &str, length: usize| {
        entry(&[("alias", name), ("name", name), ("notes", &"x".repeat(length))])
    };
    let double = Double::of(Snqp, vec![person("small", 50_000), person("large", 53_000)]);
    let far = double.upstream() + "cache = { ttl = \"1h\" }";
    let gateway = Gateway::start(&(Gateway::routed(&[("far", &far)]) + "[cache]\nsize = \"1MiB\""));
    for name in ["small", "small", "large", "large"] {
        assert_eq!(gateway.find(Snqp, name).complete(), name);
    }
    assert_eq!(double.searches().len(), 3);
    assert_eq!(gateway.metric("cache_oversized_replies_total", &["far"]), 2.0);
}
