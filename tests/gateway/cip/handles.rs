//! The handles that the WHOIS++ listener gives to records.

use std::collections::BTreeSet;

use super::{WHOIS_LISTENER, ask, handles, start};
use crate::doubles::Double;
use crate::support::Protocol::{Ccso, Cnrp};
use crate::support::{Gateway, assert_contains, entry, people};

/// Asserts that the handles differ, and that each finds its own record alone.
fn assert_searchable(gateway: &Gateway, found: &[String]) {
    assert_eq!(found.iter().collect::<BTreeSet<_>>().len(), found.len(), "{found:?}");
    for handle in found {
        assert_eq!(handles(gateway, &format!("!{handle}")), std::slice::from_ref(handle));
    }
}

#[test]
fn a_key_that_two_upstreams_share_is_tagged_and_any_other_is_kept() {
    let double = Double::of(Ccso, [&people("file")[..1], &people("far")[1..]].concat());
    let gateway = start("", &[Gateway::FILE, ("far", &double.upstream())]);
    let found = handles(&gateway, "name=varga");
    let (tagged, plain): (Vec<_>, Vec<_>) = found.iter().partition(|handle| handle.contains('~'));
    assert_eq!(plain, ["file2", "file3", "far2", "far3"]);
    assert_searchable(&gateway, &found);
    assert_eq!(handles(&gateway, "!file1").iter().collect::<Vec<_>>(), tagged);
    assert_contains(&ask(&gateway, &format!("!{}", tagged[1])), " Source: ccso://");
    assert_eq!(handles(&gateway, &format!("name=varga name=k not !{}", tagged[0])), ["file1"]);
}

#[test]
fn records_with_no_key_get_handles_that_find_them_again() {
    let double = Double::of(Ccso, people("far"));
    let relation = "[relation.People]\nattributes = [\"Name\", \"Department\"]\n";
    let routed = Gateway::routed(&[Gateway::FILE, ("far", &double.upstream())]);
    let gateway = Gateway::run(Gateway::folder(&format!("{WHOIS_LISTENER}{relation}{routed}")));
    let found = handles(&gateway, "name=varga");
    assert_eq!(found.len(), 6);
    assert!(found[1].starts_with("Varga+B%C3%A9la~~"), "{found:?}");
    assert_searchable(&gateway, &found);
    assert_contains(&ask(&gateway, "name=varga:include=name"), &found[0]);
}

#[test]
fn identical_records_are_numbered_and_a_key_with_a_blank_is_found() {
    let gateway = start("", &[Gateway::FILE]);
    gateway.replace(
        "people.json",
        r#"[{"name": "Twin"}, {"name": "Twin"}, {"alias": "a b"}, {"alias": ["c", "d"]}]"#,
    );
    assert!(gateway.reload(&gateway.config()));
    let found = handles(&gateway, "name=twin");
    assert_eq!(found[1], format!("{}-2", found[0]));
    assert_eq!(handles(&gateway, &format!("!{}", found[1])), found);
    assert_eq!(handles(&gateway, "!a_b"), ["a_b"]);
    assert_eq!([handles(&gateway, "!d"), handles(&gateway, "!c_d")], [["c_d"], ["c_d"]]);
}

#[test]
fn a_key_that_underscores_cannot_stand_for_is_tagged() {
    let gateway = start("", &[Gateway::FILE]);
    gateway.replace(
        "people.json",
        r#"[{"alias": "mary_ann smith", "name": "x"}, {"alias": "wide\u3000space", "name": "x"},
            {"alias": ["a_b", "c"], "name": "x"}, {"alias": "j_smith", "name": "x"}]"#,
    );
    assert!(gateway.reload(&gateway.config()));
    let found = handles(&gateway, "name=x");
    assert_searchable(&gateway, &found);
    let labels: Vec<_> = found.iter().map(|handle| handle.split('~').next().unwrap()).collect();
    assert_eq!(labels, ["mary_ann%20smith", "wide%E3%80%80space", "a_b%0Ac", "j_smith"]);
}

#[test]
fn a_key_with_a_no_break_space_is_found_again() {
    let double = Double::of(Cnrp, vec![entry(&[("alias", "no\u{a0}break"), ("name", "x")])]);
    let gateway = start("", &[("far", &(double.upstream() + "plain_ids = true"))]);
    let found = handles(&gateway, "name=x");
    assert!(found[0].starts_with("no%C2%A0break~"), "{found:?}");
    assert_searchable(&gateway, &found);
}
