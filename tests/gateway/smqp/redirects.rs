//! 311, from upstreams and to clients.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use super::proxy::lenient;
use crate::doubles::{ClosedPort, Double};
use crate::support::smqp::{EMBEDDED, PASSWORD, SMQP, remote, route};
use crate::support::{Gateway, assert_contains, wait_until};

const LOOPBACK: &str = "referrals = { allow = [\"127.0.0.0/8\"] }";

fn redirect(to: SocketAddr) -> String {
    format!("311-Redirect request\r\n311 {to}\r\n")
}

fn redirecting(to: SocketAddr) -> Double {
    lenient(move || redirect(to))
}

fn over(server: &Double, extra_config: &str) -> Gateway {
    Gateway::smqp(
        &(remote("far", &[server.address], &format!("health = false\n{extra_config}"))
            + &route("/*", "far")),
    )
}

#[test]
fn a_client_that_is_redirected_twice_sees_no_311() {
    let end = Gateway::broker("/a", EMBEDDED);
    let second = redirecting(end.address(SMQP));
    let first = redirecting(second.address);
    over(&first, LOOPBACK).log_in("ann").play("LIST TOPIC / => 200-OK|200 /a");
    assert!(first.searches().is_empty() && second.searches().is_empty());
}

#[test]
fn a_loop_too_many_hops_or_a_target_that_is_not_allowed_gives_502_and_no_password() {
    let back = Arc::new(OnceLock::new());
    let end = lenient(|| "200 OK\r\n".to_owned());
    let circle = lenient({
        let back = Arc::clone(&back);
        move || redirect(*back.get().unwrap())
    });
    let looping = redirecting(circle.address);
    let near = redirecting(end.address);
    let far = redirecting(near.address);
    back.set(looping.address).unwrap();
    for (server, extra_config, cause) in [
        (&looping, LOOPBACK, "a loop"),
        (&near, "", "is not allowed"),
        (&far, &LOOPBACK.replace(" }", ", max_hops = 1 }"), "too many hops"),
    ] {
        let replies = over(server, extra_config)
            .exchange(SMQP, format!("LOGIN ann CLEAR/1.0\r\nPASS ann {PASSWORD}\r\n"));
        assert_contains(&replies, "\n502 Bad gateway: Redirect not followed: ");
        assert_contains(&replies, cause);
        assert!(server.searches().is_empty());
    }
    assert_eq!(end.accepted(), 0);
}

#[test]
fn a_listener_can_balance_by_redirecting_to_healthy_servers() {
    let [one, two] = [(); 2].map(|()| lenient(String::new));
    let down = ClosedPort::new();
    let gateway = Gateway::smqp(&format!(
        "redirect = \"farm\"\n{}",
        remote(
            "farm",
            &[one.address, down.address, two.address],
            "health = { interval = \"50ms\" }"
        )
    ));
    wait_until("one is down", || gateway.metric("upstream_servers_up", &[]) == 2.0);
    let replies = gateway.exchange(SMQP, "LOGIN ann CLEAR/1.0\r\n".repeat(4));
    assert_eq!(
        [one.address, two.address].map(|server| replies.matches(&redirect(server)).count()),
        [2, 2]
    );
}
