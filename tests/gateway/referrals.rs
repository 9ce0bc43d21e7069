//! Referrals, and gateways that lead back to themselves.

use crate::doubles::{Behavior, ClosedPort, Double, cnrp};
use crate::support::Protocol::{Ccso, Cnrp, Snqp};
use crate::support::{Gateway, LISTENERS, PEOPLE, Protocol, assert_contains, people};

const LOOPBACK: &str = "health = false\nreferrals = { allow = [\"127.0.0.0/8\"] }";

/// Makes a double answer with one record, and with referrals to these hosts and datasets.
fn refer(double: &Double, alias: &str, targets: &[(String, &str)]) {
    let mut services = String::new();
    let mut referrals = String::new();
    for (n, (host, dataset)) in targets.iter().enumerate() {
        let declared = format!(
            "<dataset id=\"d{n}\"><property name=\"dataseturi\">{dataset}</property></dataset>"
        );
        let declared = if dataset.is_empty() { "" } else { &declared };
        services += &format!(
            "<service id=\"s{n}\"><serviceuri>http://{host}/</serviceuri>{declared}</service>"
        );
        referrals +=
            &format!("<referral><serviceref ref=\"s{n}\"/><datasetref ref=\"d{n}\"/></referral>");
    }
    let record = format!("<resource><commonname>Thorne</commonname><id>{alias}</id></resource>");
    double.set(Behavior::Reply(cnrp::response(&format!("{services}{record}{referrals}"))));
}

fn services<const N: usize>() -> [Double; N] {
    std::array::from_fn(|_| Double::of(Cnrp, people("end")))
}

/// Returns a referral target for [`refer`] that names this double and no dataset.
fn target_of(double: &Double) -> (String, &'static str) {
    (double.address.to_string(), "")
}

#[test]
fn referrals_are_chased_for_every_listener_and_a_loop_ends_by_itself() {
    let [first, second, third] = services();
    refer(&first, "one", &[target_of(&second), target_of(&first)]);
    refer(
        &second,
        "two",
        &[
            target_of(&first),
            (format!("localhost:{}", third.address.port()), ""),
            target_of(&third),
        ],
    );
    let gateway = Gateway::over(&[("far", &(first.upstream() + LOOPBACK))]);
    for listener in Protocol::ALL {
        assert_eq!(gateway.find(listener, "thorne").complete(), "end4 one two");
    }
    assert_eq!(
        [&first, &second, &third].map(|double| (double.searches().len(), double.accepted())),
        [(3, 1); 3]
    );
}

#[test]
fn the_same_service_is_asked_again_for_another_dataset() {
    let [only] = services();
    refer(
        &only,
        "one",
        &[(only.address.to_string(), "urn:a"), (only.address.to_string(), "urn:b")],
    );
    assert_eq!(Gateway::over(&[("far", &only.upstream())]).find(Snqp, "thorne").complete(), "one");
    let asked = only.searches();
    assert!(
        asked.len() == 3 && ["urn:a", "urn:b"].iter().all(|uri| asked.concat().contains(uri)),
        "{asked:?}"
    );
}

#[test]
fn a_referral_that_is_not_followed_is_a_fault() {
    let [first, second, third] = services();
    let port = ClosedPort::new();
    refer(&second, "two", &[target_of(&third)]);
    for (target, extra_config, code, cause, expected) in [
        (target_of(&second), "", "660", "its address is not allowed", "one"),
        (
            (format!("localhost:{}", second.address.port()), ""),
            "referrals.allow = \"192.0.2.0/24\"",
            "660",
            "not allowed",
            "one",
        ),
        (
            target_of(&second),
            "referrals = { allow = \"127.0.0.1\", max_hops = 1 }",
            "660",
            "too many hops",
            "one two",
        ),
        (
            (port.address.to_string(), ""),
            LOOPBACK,
            "653",
            "Connection refused at the referral to",
            "one",
        ),
        (target_of(&second), "referrals.mode = \"pass\"", "660", "not followed from", "one"),
    ] {
        refer(&first, "one", &[target]);
        let answer =
            Gateway::over(&[("far", &(first.upstream() + extra_config))]).find(Snqp, "thorne");
        assert_contains(answer.fault(code), cause);
        assert_eq!(answer.aliases(), expected);
    }
    assert_eq!((second.accepted(), third.accepted()), (1, 0));
}

#[test]
fn a_cnrp_client_can_be_handed_the_referral() {
    let [first, second] = services();
    refer(&first, "one", &[(second.address.to_string(), "urn:a")]);
    let gateway = Gateway::over(&[("far", &(first.upstream() + "referrals.mode = \"pass\""))]);
    let answer = gateway.find(Cnrp, "thorne");
    assert_contains(
        &answer.raw,
        &format!("<service id=\"s2\">\n<serviceuri>http://{}/</serviceuri>", second.address),
    );
    assert_contains(&answer.raw, "<referral>\n<serviceref ref=\"s2\"/>\n<datasetref ref=\"d2\"/>");
    assert_contains(gateway.find(Ccso, "thorne").fault("502"), &second.address.to_string());
}

#[test]
fn two_gateways_that_route_to_each_other_end_in_one_prompt_fault() {
    for protocol in Protocol::ALL {
        let one = Gateway::origin();
        let two = Gateway::origin();
        for (gateway, other) in [(&one, &two), (&two, &one)] {
            let conn = other.upstream(protocol) + "timeout = \"1h\"\ncache.ttl = \"1h\"";
            assert!(gateway.reload(&gateway.config().replace(
                "to = [\"file\"]",
                &format!("to = [\"file\", \"peer\"]\n[upstream.peer]\n{conn}")
            )));
        }
        for listener in Protocol::ALL {
            let answer = one.find(listener, "thorne");
            assert_contains(answer.fault(listener.of(["660", "502", "3.2.0"])), "Routing loop");
            assert_eq!(answer.aliases(), "file4 file4");
        }
        assert_eq!(one.metric("requests_total", &[]) + two.metric("requests_total", &[]), 9.0);
    }
}

#[test]
fn a_referral_neither_opens_another_route_nor_repeats_an_upstream_on_this_one() {
    let [public, inner] = services();
    refer(&public, "one", &[target_of(&inner)]);
    let closed = format!(
        "[upstream.inner]\n{}[[route]]\nrelation = \"People\"\nclients = [\"10.0.0.0/8\"]\nto = [\"inner\"]\n",
        inner.upstream()
    );
    let answer = Gateway::start(&(closed + &Gateway::routed(&[("public", &public.upstream())])))
        .find(Snqp, "thorne");
    assert_contains(answer.fault("660"), "not allowed");
    assert_eq!(answer.aliases(), "one");
    let both = Gateway::over(&[("public", &public.upstream()), ("inner", &inner.upstream())]);
    assert_eq!(both.find(Snqp, "thorne").complete(), "end4 one");
}

#[test]
fn two_datasets_of_one_server_stay_apart() {
    let named = |name: &str| {
        format!("protocol = \"file\"\npath = \"{name}.json\"\ndataset = \"urn:{name}\"")
    };
    let routed = Gateway::routed(&[("a", &named("people")), ("b", &named("staff"))]);
    let folder = Gateway::folder(&format!("{LISTENERS}{PEOPLE}{routed}"));
    let origin =
        Gateway::run(folder.with("staff.json", serde_json::to_string(&people("staff")).unwrap()));
    let part = |name: &str| format!("{}dataset = \"urn:{name}\"", origin.upstream(Cnrp));
    let gateway = Gateway::over(&[("a", &part("people")), ("b", &part("staff"))]);
    assert_eq!(
        gateway
            .ask(
                Cnrp,
                "<commonname>thorne</commonname><property name=\"dataseturi\">urn:staff</property>"
            )
            .complete(),
        "staff4"
    );
    assert_eq!(
        Gateway::over(&[("a", &part("people"))]).ask(Cnrp, "<id>staff4</id>").complete(),
        ""
    );
}
