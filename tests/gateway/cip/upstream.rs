//! WHOIS++ upstreams.

use super::{WHOIS, ask, handles, start, whois_upstream};
use crate::doubles::{Behavior, whois};
use crate::support::Protocol::Snqp;
use crate::support::{Gateway, assert_contains, entry, nomengate, people};

const RECORD: &str = "# FULL PEOPLE OLD1 one\r\n name: Thorne\r\n# END\r\n";

fn replying_with(body: &str) -> Behavior {
    Behavior::Reply(format!("% 200 OK\r\n{RECORD}{body}% 226 Done\r\n"))
}

#[test]
fn whatever_casts_doubt_on_an_answer_is_a_fault_beside_the_records() {
    let double = whois::start(people("far"), true);
    let gateway = Gateway::over(&[("far", &whois_upstream(double.address, ""))]);
    for (behavior, code) in [
        (replying_with("% 110 Too many hits\r\n"), "660"),
        (replying_with("% 112 Constraint not fulfilled\r\n"), "660"),
        (replying_with("# SUMMARY OLD1\r\n matches: 99\r\n# END\r\n"), "660"),
        (replying_with("# SERVER-TO-ASK OLD1\r\n Server-Handle: KTHSE01\r\n# END\r\n"), "660"),
        (
            Behavior::Reply(format!(
                "% 200 OK\r\n{RECORD}# FULL PEOPLE OLD1 half\r\n name: Thorne\r\n"
            )),
            "653",
        ),
    ] {
        double.set(behavior);
        let answer = gateway.find(Snqp, "thorne");
        answer.fault(code);
        assert_eq!(answer.aliases(), "one");
    }
}

#[test]
fn referrals_in_every_form_are_chased_or_passed_on() {
    let [first, second] = ["far", "end"].map(|site| whois::start(people(site), true));
    let upstream = |mode: &str| {
        whois_upstream(
            first.address,
            &format!("referrals = {{ mode = \"{mode}\", allow = \"127.0.0.0/8\" }}"),
        )
    };
    let chasing = start("", &[("far", &upstream("chase"))]);
    let passing = start("", &[("far", &upstream("pass"))]);
    let port = second.address.port();
    for referral in [
        format!(
            "# SERVERS-TO-ASK\r\n Version-number: 2.0\r\n URL: whois++://127.0.0.1:{port}/name=thorne\r\n# END SERVERS-TO-ASK\r\n"
        ),
        format!("# SERVER-TO-ASK OLD1\r\n Host-Name: 127.0.0.1\r\n Host-Port: {port}\r\n# END\r\n"),
        format!(
            "# SERVER-TO-ASK OLD1\r\n Host-Name: 127.0.0.1\r\n Port-Number: {port}\r\n# END\r\n"
        ),
    ] {
        first.set(replying_with(&referral));
        assert_eq!(chasing.find(Snqp, "thorne").complete(), "end4 one");
        assert_contains(
            &ask(&passing, "name=thorne"),
            &format!(" URL: whois://127.0.0.1:{port}| Host-Name: 127.0.0.1| Host-Port: {port}|"),
        );
    }
}

#[test]
fn query_and_init_speak_whois() {
    let gateway = start("", &[Gateway::FILE]);
    let url = format!("whois://{}", gateway.address(WHOIS));
    assert_eq!(
        nomengate(&["query", &url, "béla:include=name", "--format", "csv"]).stdout,
        "\"Name\"\n\"Varga Béla\"\n"
    );
    assert_eq!(
        Gateway::folder(&nomengate(&["init", &url]).stdout).run(&["check", "--probe"]).status,
        0
    );
}

#[test]
fn a_whois_clients_words_go_as_typed_if_wider_ones_have_too_many_hits() {
    let names = ["Lina", "Lisa", "Liam", "Li", "Varga,Ilona"];
    let entries = names.map(|name| entry(&[("alias", name), ("name", name)]));
    for has_substrings in [false, true] {
        let double = whois::start_with_limit(entries.to_vec(), has_substrings, 2);
        let gateway = start("", &[("far", &whois_upstream(double.address, ""))]);
        for search in ["name=li", "!li"] {
            assert_eq!(handles(&gateway, search), ["Li"], "{search}");
        }
        for search in ["name=varga", "name=varga,ilona"] {
            assert_eq!(handles(&gateway, search), ["Varga,Ilona"], "{search}");
        }
        assert_contains(&ask(&gateway, "name=li;search=lstring"), "% 505 ");
        gateway.find(Snqp, "li").fault("660");
    }
}
