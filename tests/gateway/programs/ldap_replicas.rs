//! A real slapd behind relays that make it half work.

use super::ldap::{BASE, Slapd, person};
use crate::doubles::relay::{Fault, Relay};
use crate::operations::failover::check_every_fault;
use crate::soak;
use crate::support::Gateway;
use crate::support::load::under_load;

#[test]
fn no_query_fails_whatever_one_ldap_replica_does() {
    let slapd = Slapd::plain("", &person("wen", "cn: Thorne Wen"));
    let relays = [(); 3].map(|()| Relay::start(slapd.address, "ldap", "thorne"));
    check_every_fault(&relays, &format!("protocol = \"ldap\"\nbase = \"{BASE}\""), "wen");
}

#[test]
fn queries_wait_for_the_one_connection_that_a_capped_ldap_server_takes() {
    let slapd = Slapd::plain("", &person("wen", "cn: Thorne Wen"));
    let relay = Relay::start(slapd.address, "ldap", "thorne");
    relay.set(Fault::Capped(1));
    let upstream =
        slapd.upstream("").replace(&slapd.address.to_string(), &relay.address.to_string());
    let gateway = Gateway::over(&[("ldap", &upstream)]);
    under_load(&gateway.listeners(), "wen", || {});
    assert_eq!(gateway.servers("failures"), [0]);
}

#[test]
fn the_run_with_faults_holds_with_an_ldap_upstream_too() {
    let entries: String =
        soak::names().map(|name| person(&format!("e{name}"), &format!("cn: {name}"))).collect();
    let slapd = Slapd::plain("", &entries);
    soak::run(Some((slapd.address, &format!("base = \"{BASE}\""))));
}
