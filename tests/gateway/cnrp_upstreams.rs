//! Properties, datasets, ids and URIs between CNRP services and their clients.

use crate::doubles::{Behavior, Double, cnrp};
use crate::support::Protocol::{Cnrp, Snqp};
use crate::support::client::{self, cnrp_document};
use crate::support::{Gateway, LISTENERS, assert_contains, entry, people};

const FIDO: &str = "<resourcedescriptor><commonname>Fido</commonname><id>1</id>\
    <property name=\"language\">en-CA</property><property name=\"language\">fr-CA</property>\
    <datasetref ref=\"d\"/></resourcedescriptor>";

/// Starts a gateway in front of a CNRP double that answers every search with `results`.
fn over(style: cnrp::Style, extra_config: &str, results: &str) -> (Gateway, Double) {
    let double = cnrp::start(people("far"), style);
    double.set(Behavior::Reply(cnrp::response(results)));
    let relation = "[relation.People]\nattributes = [\"Alias\", \"Name\", \"Department\", \"Geography\", \"Language\"]\nkey = \"Alias\"\n";
    let routed = Gateway::routed(&[("far", &(double.upstream() + extra_config))]);
    (Gateway::run(Gateway::folder(&format!("{LISTENERS}{relation}{routed}"))), double)
}

/// Runs a CNRP query and returns the reply's document on one line.
fn resolve(gateway: &Gateway, query: &str) -> String {
    let request = client::post(&format!("<cnrp><query>{query}</query></cnrp>"));
    cnrp_document(&gateway.exchange(Cnrp, request)).replace('\n', "")
}

#[test]
fn a_clients_properties_reach_the_service_as_they_are_and_its_verdict_stands() {
    let minimal = cnrp::Style { minimal: true, ..cnrp::Style::default() };
    let demanding = cnrp::Style { needs_department: true, ..cnrp::Style::default() };
    for (style, properties) in [
        (
            minimal,
            "<property name=\"geography\" type=\"iso3166-2\">CA-QC</property><property name=\"geography\">US</property>",
        ),
        (
            demanding,
            "<property name=\"x-department\">music</property><property name=\"x-department\">art</property>",
        ),
        (
            demanding,
            "<property name=\"x-department\">art</property><property name=\"x-department\">*</property>",
        ),
    ] {
        let (gateway, double) = over(style, "", FIDO);
        let reply = resolve(&gateway, &format!("<commonname>fido</commonname>{properties}"));
        assert!(reply.contains(">Fido<") && !reply.contains("<status"), "{reply}");
        assert_contains(&double.searches()[0].replace('\n', ""), properties);
    }
}

#[test]
fn several_languages_stay_several_properties() {
    let (gateway, _double) =
        over(cnrp::Style { minimal: true, ..cnrp::Style::default() }, "", FIDO);
    assert_contains(
        &resolve(&gateway, "<commonname>fido</commonname>"),
        "<property name=\"language\">en-CA</property><property name=\"language\">fr-CA</property>",
    );
}

#[test]
fn a_resource_of_another_dataset_is_left_out_though_the_service_lists_none() {
    for (dataset, count) in [("urn:d:1", 1), ("urn:d:2", 0)] {
        let service = format!(
            "<service><dataset id=\"d\"><property name=\"dataseturi\">{dataset}</property></dataset></service>"
        );
        let (gateway, _double) =
            over(cnrp::Style::default(), "dataset = \"urn:d:1\"", &(service + FIDO));
        assert_eq!(gateway.find(Snqp, "fido").records.len(), count);
    }
}

#[test]
fn ids_differ_by_case_and_a_resource_uri_is_always_a_uri() {
    let origin = Gateway::over(&[Gateway::FILE]);
    let rows = r#"[{"alias": "ab", "name": "x", "www": "www.example.edu"},
        {"alias": "AB", "name": "x", "www": "http://example.edu/ü b\nhttp://two.example/"}]"#;
    origin.replace("people.json", rows);
    assert!(origin.reload(&origin.config()));
    let [lower, upper, mixed] =
        ["ab", "AB", "Ab"].map(|id| resolve(&origin, &format!("<id>{id}</id>")));
    assert_eq!(
        [&lower, &upper, &mixed].map(|document| document.matches("<id>").count()),
        [1, 1, 2]
    );
    assert_contains(&lower, "<resourceuri>file://file:0/alias=ab<");
    assert_contains(&upper, "<resourceuri>http://example.edu/%C3%BC%20b<");
    let outer = Gateway::over(&[("inner", &origin.upstream(Cnrp))]);
    let [mut relayed, mut direct] = [&outer, &origin].map(|gateway| {
        gateway.find(Snqp, "x").values("www").into_iter().map(str::to_owned).collect::<Vec<_>>()
    });
    relayed.sort();
    direct.sort();
    assert_eq!(relayed, direct);
}

#[test]
fn another_gateway_gets_the_matching_that_this_one_declares() {
    let (inner, double) = over(cnrp::Style::default(), "matching = \"exact\"", FIDO);
    let outer = Gateway::over(&[("inner", &inner.upstream(Cnrp))]);
    assert_contains(outer.find(Snqp, "fid").fault("761"), "The whole name");
    assert_eq!(double.searches().len(), 0);
}

#[test]
fn a_hint_that_the_service_ignored_keeps_its_results_and_the_status() {
    let minimal = cnrp::Style { minimal: true, ..cnrp::Style::default() };
    let (gateway, _double) = over(minimal, "", &format!("<status code=\"3.1.1\"/>{FIDO}"));
    let reply =
        resolve(&gateway, "<commonname>fido</commonname><property name=\"language\">de</property>");
    assert!(reply.contains(">Fido<") && reply.contains("code=\"3.1.1\""), "{reply}");
    let condition = "select * from People where Name = \"fido\" and Language = \"de\"";
    assert_eq!(gateway.ask(Snqp, condition).complete(), "");
}

#[test]
fn a_property_keeps_its_type() {
    let properties = "<property name=\"geography\" type=\"iso3166-2\">CA-QC</property><property name=\"geography\">Montréal</property>";
    let resource = format!(
        "<resourcedescriptor><commonname>Fido</commonname>{properties}</resourcedescriptor>"
    );
    let minimal = cnrp::Style { minimal: true, ..cnrp::Style::default() };
    let (gateway, _double) = over(minimal, "", &resource);
    assert_contains(&resolve(&gateway, "<commonname>fido</commonname>"), properties);
}

#[test]
fn decomposed_accents_are_found_and_ids_are_never_normalized() {
    let ids = ["e\u{301}", "é"];
    let entries = vec![
        entry(&[("alias", ids[0]), ("name", "Jose\u{301} Ruiz")]),
        entry(&[("alias", ids[1]), ("name", "José Vega")]),
    ];
    let double = cnrp::start(entries, cnrp::Style::default());
    let gateway = Gateway::over(&[("far", &double.upstream())]);
    for listener in [Snqp, Cnrp] {
        assert_eq!(gateway.find(listener, "josé").records.len(), 2);
    }
    for (id, name) in ids.into_iter().zip(["Ruiz", "Vega"]) {
        let reply = resolve(&gateway, &format!("<id>{id}</id>"));
        assert_contains(&reply, &format!("{name}</commonname><id>{id}</id>"));
        assert_eq!(reply.matches("<id>").count(), 1);
    }
}

#[test]
fn ids_that_differ_only_in_case_are_all_found_unless_the_client_speaks_cnrp() {
    let entries = ["ab", "AB", "cd"].map(|id| entry(&[("alias", id), ("name", "x")]));
    let double = cnrp::start(entries.to_vec(), cnrp::Style::default());
    let origin = Gateway::origin();
    origin.replace("people.json", serde_json::to_string(&entries).unwrap());
    assert!(origin.reload(&origin.config()));
    for upstream in [double.upstream(), origin.upstream(Cnrp)] {
        let gateway = Gateway::over(&[("far", &upstream)]);
        for (id, expected) in [("ab", "AB ab"), ("AB", "AB ab"), ("Ab", "AB ab"), ("cd", "cd")] {
            let select = format!("select * from People where Alias = '{id}'");
            assert_eq!(gateway.ask(Snqp, &select).complete(), expected, "{id} {upstream}");
        }
        assert_eq!(gateway.ask(Cnrp, "<id>ab</id>").complete(), "ab");
    }
}
