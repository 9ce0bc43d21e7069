//! A real slapd behind relays that make it half work.

use super::ldap::{BASE, Slapd, person};
use crate::doubles::relay::Relay;
use crate::operations::failover::check_every_fault;
use crate::soak;

#[test]
fn no_query_fails_whatever_one_ldap_replica_does() {
    let slapd = Slapd::plain("", &person("wen", "cn: Thorne Wen"));
    let relays = [(); 3].map(|()| Relay::start(slapd.address, "ldap", "thorne"));
    check_every_fault(&relays, &format!("protocol = \"ldap\"\nbase = \"{BASE}\""), "wen");
}

#[test]
fn the_run_with_faults_holds_with_an_ldap_upstream_too() {
    let entries: String =
        soak::names().map(|name| person(&format!("e{name}"), &format!("cn: {name}"))).collect();
    let slapd = Slapd::plain("", &entries);
    soak::run(Some((slapd.address, &format!("base = \"{BASE}\""))));
}
