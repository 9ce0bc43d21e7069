//! Gateways that poll each other.

use super::polls::poll;
use super::{EXPORT, WHOIS, WHOIS_LISTENER, ask, config, start, whois_upstream};
use crate::doubles::{Behavior, whois};
use crate::support::Protocol::{Ccso, Snqp};
use crate::support::{Gateway, PEOPLE, assert_contains, people, wait_until};

/// Returns the configuration of an upstream that is polled so rarely that only DATA-CHANGED can
/// explain a new centroid.
fn polling(other: &Gateway) -> String {
    whois_upstream(other.address(WHOIS), "centroid = { poll = \"1h\" }")
}

/// Returns whether a search for this word skips an upstream because of its centroid.
pub(super) fn prunes(gateway: &Gateway, word: &str) -> bool {
    let before = gateway.metric("upstream_pruned_total", &[]);
    gateway.find(Ccso, word);
    gateway.metric("upstream_pruned_total", &[]) > before
}

#[test]
fn three_gateways_pick_up_a_changed_file_through_data_changed() {
    let leaf = start(EXPORT, &[Gateway::FILE]);
    let middle = start(EXPORT, &[("leaf", &polling(&leaf))]);
    let top = start(EXPORT, &[("middle", &polling(&middle))]);
    wait_until("the top knows the words", || prunes(&top, "newcomer"));
    assert_eq!(top.find(Ccso, "thorne").complete(), "file4");
    assert_contains(&ask(&top, &poll("Options: HOST")), "Hop-Count: 2|");
    assert_contains(
        &ask(&top, &poll("Options: HOST")),
        &format!("-wen|+<host> 127.0.0.1|+<port> {}|", middle.address(WHOIS).port()),
    );
    assert_contains(&ask(&top, "polled-for"), " Server-Handle: NOMENGATE|");
    leaf.replace("people.json", r#"[{"alias": "new", "name": "Newcomer", "department": "music"}]"#);
    wait_until("the top knows the new words", || prunes(&top, "thorne"));
    assert_eq!(top.find(Ccso, "newcomer").complete(), "new");
    let explained = top.folder.run(&["explain", "select * from People where Name = \"thorne*\""]);
    assert_contains(&explained.stdout, "pruned, since its centroid lacks a word");
}

#[test]
fn a_polling_loop_stops_at_the_hop_limit() {
    let one = start(EXPORT, &[Gateway::FILE]);
    let two = start(EXPORT, &[("one", &polling(&one))]);
    assert!(one.reload(&config(EXPORT, &[Gateway::FILE, ("two", &polling(&two))])));
    wait_until("both are at the limit", || {
        [&one, &two].iter().all(|gateway| gateway.log().contains("hop limit reached"))
    });
    let polls =
        || one.metric("centroid_polls_total", &[]) + two.metric("centroid_polls_total", &[]);
    std::thread::sleep(std::time::Duration::from_secs(2));
    assert!(polls() <= 16.0, "{}", polls());
    assert_contains(&ask(&two, &poll("")), "Hop-Count: 8|");
    assert_eq!(two.metric("centroids", &[]), 0.0);
}

#[test]
fn foreign_centroids_prune_only_what_they_prove() {
    let report = |headers: &str, template: &str, data: &str| {
        format!(
            "# CENTROID-CHANGES\n Version-number: 2.0\n Charset: UNICODE-1-1-UTF-8\n{headers}\n# BEGIN TEMPLATE\n Template: PEOPLE\n{template}\n# BEGIN FIELD\n Field: Name\n{data}\n# END FIELD\n# END TEMPLATE\n# END CENTROID-CHANGES\n"
        )
    };
    let tokens = " Tokenization-Type: TOKENS";
    for (report, asked, pruned) in [
        (
            report(tokens, "Any-field: TRUE", " Data: Varga,\n+<handle> N1\n-THORNE"),
            &["varga", "thorne", "tho*", "*x", "department=x"][..],
            &["vargas", "x*"][..],
        ),
        (report(tokens, "Any-field: FALSE", " Data: ANY"), &["anything"], &["department=x"]),
        (
            report(
                " Tokenization-Type: ATTRIBUTES",
                "",
                " Content-Transfer-Encoding: Base64\n Data: VmFyZ2EgQsOpbGE=",
            ),
            &["BÉLA"],
            &["bela"],
        ),
        (
            report(&format!("{tokens}\n Token: '-"), "", " Data: o\n-neil"),
            &["o'neil", "neil"],
            &["oneil"],
        ),
    ] {
        let double = whois::start(people("far"), true);
        double.set(Behavior::Reply(report.clone()));
        let gateway = Gateway::over(&[(
            "far",
            &whois_upstream(double.address, "centroid = { poll = \"1h\" }"),
        )]);
        wait_until("it is indexed", || prunes(&gateway, pruned[0]));
        double.set(Behavior::Normal);
        assert!(
            asked.iter().all(|word| !prunes(&gateway, word))
                && pruned.iter().all(|word| prunes(&gateway, word)),
            "{report}"
        );
        assert_eq!(
            gateway.ask(Snqp, "select * from People where not Name = \"x\"").records.len(),
            4
        );
    }
}

#[test]
fn a_peer_reaches_routes_that_depend_on_a_value_and_no_route_that_is_closed() {
    let upstream =
        |name: &str| format!("[upstream.{name}]\nprotocol = \"file\"\npath = \"{name}.json\"\n");
    let routes = [
        ("when.Department = \"music*\"", "people"),
        ("clients = \"127.0.0.0/8\"", "public"),
        ("", "secret"),
    ];
    let tables: String = routes
        .iter()
        .map(|(rule, to)| {
            format!("{}[[route]]\nrelation = \"People\"\n{rule}\nto = \"{to}\"\n", upstream(to))
        })
        .collect();
    let folder = Gateway::folder(&format!("{WHOIS_LISTENER}{EXPORT}{PEOPLE}{tables}"));
    let inner = Gateway::run(
        folder
            .with("public.json", r#"[{"name": "open"}]"#)
            .with("secret.json", r#"[{"name": "hidden"}]"#),
    );
    assert_eq!(
        start("", &[("inner", &polling(&inner))]).ask(Ccso, "department=music").complete(),
        "file2 file4"
    );
    let report = ask(&inner, &poll(""));
    assert!(report.contains("-open") && !report.contains("hidden"), "{report}");
}
