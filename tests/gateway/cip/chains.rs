//! A gateway whose WHOIS++ upstream is another gateway.

use jiff::{SignedDuration, Timestamp};

use super::mesh::prunes;
use super::pruning::centroid_of;
use super::roads::{self, HIT_LIMIT};
use super::{EXPORT, WHOIS, WHOIS_LISTENER, ask, config, handles, start, whois_upstream};
use crate::doubles::{self, Double};
use crate::support::Protocol::{Ccso, Snqp};
use crate::support::{Gateway, assert_contains, people, wait_until};

fn in_front_of(inner: &Gateway, rest: &str) -> Gateway {
    start(EXPORT, &[("inner", &whois_upstream(inner.address(WHOIS), rest))])
}

#[test]
fn a_whois_client_gets_the_inner_gateways_verdict() {
    let double = doubles::roads::start(roads::records(), HIT_LIMIT);
    let inner = roads::gateway(&double, "");
    for rest in ["", "cache.ttl = \"1h\""] {
        let outer = in_front_of(&inner, rest);
        for (search, expected) in [
            ("department=room", "u2 u7"),
            ("department=room and name=smith", "u7"),
            ("name=smith", "u7"),
            ("name=jon;search=lstring", "u7"),
            ("name=smith not department=room", ""),
            ("department=room and (name=smith or name=nguyen)", "u7"),
            ("department=room and (name=smith not name=mary or name=malcolm)", "u2"),
        ] {
            assert_eq!(handles(&inner, search).join(" "), expected, "{search}");
            assert_eq!(handles(&outer, search).join(" "), expected, "{search} {rest}");
        }
        assert_eq!(outer.find(Snqp, "smith").complete(), "");
    }
}

#[test]
fn a_handle_is_not_split_into_words() {
    let relation = "[relation.People]\nattributes = [\"Id\", \"Name\"]\nkey = \"Id\"\n";
    let rows = r#"[{"id": "a,b", "name": "Comma"}, {"id": "johnny", "name": "Keyed"},
        {"id": "j smith", "name": "Spaced"}, {"name": "John Smith"}]"#;
    let routed = Gateway::routed(&[Gateway::FILE]);
    let folder = Gateway::folder(&format!("{WHOIS_LISTENER}{relation}{routed}"));
    let inner = Gateway::run(folder.with("people.json", rows));
    let outer = in_front_of(&inner, "");
    let names = |condition: &str| {
        let answer = outer.ask(Snqp, &format!("select * from People where {condition}"));
        assert!(answer.faults.is_empty(), "{condition}");
        let mut names = answer.values("name");
        names.sort_unstable();
        names.join("|")
    };
    assert_eq!(names("Alias = 'a,b'"), "Comma");
    assert_eq!(names("Alias = 'John*'"), "John Smith|Keyed");
    assert_eq!(outer.ask(Ccso, "alias=b").complete(), "a,b");
    assert_eq!(handles(&outer, "!joh;search=lstring"), ["johnny"]);
    assert_eq!(handles(&outer, "!j_smith"), ["j_smith"]);
}

#[test]
fn a_polled_centroid_is_as_old_as_the_dump_behind_it() {
    let double = Double::of(Snqp, people("far"));
    let dumped_at = Timestamp::now() - SignedDuration::from_hours(24);
    let end_time = dumped_at.strftime(" End-time: %Y%m%d%H%M+0000").to_string();
    let centroid = centroid_of(&people("far")[..3], &["--fields", "name"]);
    let lines =
        centroid.lines().map(|line| if line.contains("End-time") { &end_time } else { line });
    let upstream = double.upstream() + "centroid = { file = \"centroid\", max_age = \"48h\" }";
    let folder = Gateway::folder(&config(EXPORT, &[("far", &upstream)]));
    let inner = Gateway::run(folder.with("centroid", lines.collect::<Vec<_>>().join("\n") + "\n"));
    let middle = in_front_of(&inner, "centroid.poll = \"1h\"");
    let outer = in_front_of(&middle, "centroid.poll = \"1h\"");
    for gateway in [&middle, &outer] {
        wait_until("it is indexed", || prunes(gateway, "thorne"));
        let since = |hours| {
            let bound = Timestamp::now() - SignedDuration::from_hours(hours);
            let bound = bound.strftime("%d-%b-%Y %H:%M GMT");
            let select = "select * from People where Name = \"Thorne Wen\";";
            gateway.exchange(Snqp, format!("query {bound}\n{select}\n.\n"))
        };
        assert_contains(&since(1), "far4");
        assert!(!since(25).contains("far4"));
    }
}

#[test]
fn a_negation_splits_words_as_the_term_does_at_any_depth() {
    let double = doubles::roads::start(roads::records(), 100);
    let inner = roads::gateway(&double, "");
    let middle = in_front_of(&inner, "");
    let outer = in_front_of(&middle, "cache.ttl = \"1h\"");
    for (search, expected) in [
        ("name=jones and not name=jones", ""),
        ("department=room and not name=jones", "u2"),
        ("department=room and not name=jon;search=lstring", "u2"),
        ("department=room and not jones", "u2"),
        ("department=room and not (name=jones and name=mary)", "u2"),
        ("(name=mary and not name=smith) or name=nguyen", "u1"),
        ("not name=smith and not department=drama and not name=muñoz", "Staff8 u1 u2 u6 u9"),
    ] {
        for gateway in [&inner, &middle, &outer] {
            let mut found = handles(gateway, search);
            found.sort();
            assert_eq!(found.join(" "), expected, "{search}");
        }
    }
}

#[test]
fn a_negation_that_cannot_be_sent_is_a_fault_only_if_it_leaves_a_record_in_doubt() {
    let double = doubles::roads::start(roads::records(), HIT_LIMIT);
    let inner = roads::gateway(&double, "");
    let outer = in_front_of(&inner, "");
    let search = "department=room and not name=\"mary smith\"";
    assert_eq!(handles(&inner, search), ["u2"]);
    let reply = ask(&outer, &format!("{search}:format=handle"));
    assert_contains(&reply, "% 502-Some records are left out");
    assert!(reply.contains(" u2|") && !reply.contains(" u7|"), "{reply}");
    assert_eq!(handles(&outer, "department=room and not name=\"malcolm x\""), ["u7"]);
}
