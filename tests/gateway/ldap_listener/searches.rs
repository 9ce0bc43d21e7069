//! The tree, the entries, filters, limits, pages and partial answers.

use super::{ILONA, gateway};
use crate::doubles::{Behavior, ClosedPort, Double};
use crate::support::Protocol::{Ccso, Snqp};
use crate::support::ldap::{BASE, LDAP_LISTENER, Search};
use crate::support::{AWKWARD, Gateway, LISTENERS, assert_contains, nomengate, people};

#[test]
fn the_root_the_schema_and_the_base_can_be_read_in_every_scope() {
    let gateway = gateway("", &[Gateway::FILE]);
    let mut client = gateway.ldap();
    let root = client.search(Search { attributes: &["+"], ..Search::entry("") });
    assert_eq!(root.values("namingContexts"), BASE);
    let schema_dn = root.values("subschemaSubentry");
    let schema = client.search(Search { attributes: &["+"], ..Search::entry(&schema_dn) });
    assert_contains(&schema.values("objectClasses"), "NAME 'inetOrgPerson'");
    for name in client.search(Search::entry(ILONA)).entries[0].keys().filter(|name| *name != "dn") {
        assert_contains(&schema.values("attributeTypes"), &format!("'{name}'"));
    }
    for (base, counts) in [(BASE, [1, 4, 5]), ("DC=Example, DC=edu", [1, 4, 5]), (ILONA, [1, 0, 1])]
    {
        for (scope, count) in (0..).zip(counts) {
            let reply = client.search(Search { scope, ..Search::entry(base) });
            assert_eq!((reply.code, reply.entries.len()), (0, count), "{base} {scope}");
        }
    }
    for (base, code) in [("dc=other", 32), (&ILONA.replace("file1", "file9"), 32), ("no dn", 34)] {
        assert_eq!(client.search(Search::entry(base)).code, code, "{base}");
    }
}

#[test]
fn a_record_is_an_entry_with_the_selected_attributes_under_their_mapped_names() {
    let gateway = gateway("map.description = \"Notes\"\nmap.displayName = false", &[Gateway::FILE]);
    let mut client = gateway.ldap();
    let ilona = client.find("(uid=file1)");
    for (name, value) in [
        ("dn", ILONA),
        ("cn", "Varga Ilona K"),
        ("displayName", ""),
        ("mail", "iv@example.edu"),
        ("ou", "soil science"),
        ("labeledURI", "http://example.edu/iv"),
        ("entryDN", ""),
    ] {
        assert_eq!(ilona.values(name), value, "{name}");
    }
    assert_eq!(client.find("(uid=file2)").values("description"), AWKWARD);
    for (attributes, expected) in
        [(&["MAIL", "shoeSize", "commonName"][..], &["cn", "dn", "mail"][..]), (&["1.1"], &["dn"])]
    {
        let reply = client.search(Search { attributes, ..Search::entry(ILONA) });
        assert_eq!(Vec::from_iter(reply.entries[0].keys()), expected);
    }
}

#[test]
fn every_dn_is_unique_and_reads_back_its_own_entry() {
    let rows = "alias,name\na,Same Key\na,Other Key\n,No Key\n,No Key\n\"x,y+z=\\ é@~\",Odd Key\nb,Plain\n";
    let upstream = |file| format!("protocol = \"file\"\npath = \"{file}\"");
    let routes = Gateway::routed(&[("one", &upstream("1.csv")), ("two", &upstream("2.csv"))]);
    let relation = "[relation.People]\nattributes = [\"Alias\", \"Name\"]\nkey = \"Alias\"\n";
    let folder = Gateway::folder(&format!("{LISTENERS}{LDAP_LISTENER}{relation}{routes}"));
    let gateway = Gateway::run(folder.with("1.csv", rows).with("2.csv", rows));
    let mut client = gateway.ldap();
    let all = client.find("(cn=*)").entries;
    let distinct = std::collections::BTreeSet::from_iter(all.iter().map(|entry| &entry["dn"]));
    assert_eq!(distinct.len(), 12);
    for entry in &all {
        let read = client.search(Search::entry(&entry["dn"][0]));
        assert_eq!(read.entries, std::slice::from_ref(entry));
    }
}

#[test]
fn routes_with_conditions_are_taken_by_whole_values_and_by_every_dn() {
    let route = |when: &str, to: &str| {
        format!("[[route]]\nrelation = \"People\"\n{when}\nto = [\"{to}\"]\n")
    };
    let upstream = |name: &str| format!("[upstream.{name}]\n{}\n", Gateway::FILE.1);
    let gateway = Gateway::start(
        &[
            LDAP_LISTENER,
            &upstream("some"),
            &upstream("rest"),
            &route("when = { Department = \"science\" }", "some"),
            &route("when = { Department = \"music\" }", "some"),
            &route("", "rest"),
        ]
        .concat(),
    );
    let mut client = gateway.ldap();
    assert_eq!(client.find("(ou=soil science)").values("uniqueIdentifier"), "file1@rest");
    for (filter, id) in [("(ou=science)", "file3@some"), ("(&(ou=music)(uid=file4))", "file4@some")]
    {
        let found = client.find(filter);
        assert_eq!(found.values("uniqueIdentifier"), id);
        assert_eq!(client.search(Search::entry(&found.values("dn"))).entries, found.entries);
    }
}

#[test]
fn a_dn_reads_back_through_a_shared_server_or_a_conditional_route_to_another_gateway() {
    let server = Double::of(Ccso, people("far"));
    let other_gateway = Gateway::over(&[Gateway::FILE]);
    let gateway = Gateway::start(&format!(
        "{LDAP_LISTENER}[upstream.internal]\n{0}\n[upstream.public]\n{0}\n[upstream.relay]\n{1}\n\
         [[route]]\nrelation = \"People\"\nclients = \"192.0.2.0/24\"\nto = [\"internal\"]\n\
         [[route]]\nrelation = \"People\"\nwhen = {{ Department = \"music\" }}\nto = [\"relay\"]\n\
         [[route]]\nrelation = \"People\"\nto = [\"public\"]\n",
        server.upstream(),
        other_gateway.upstream(Snqp),
    ));
    let mut client = gateway.ldap();
    for (filter, uid) in [("(uid=far4)", "far4"), ("(&(ou=music)(uid=file4))", "file4")] {
        let found = client.find(filter);
        assert_eq!(found.uids(0), uid);
        assert_eq!(client.search(Search::entry(&found.values("dn"))).entries, found.entries);
    }
}

#[test]
fn a_dn_reads_back_from_either_of_two_upstreams_on_one_server() {
    let server = Double::of(Ccso, people("far"));
    let gateway = Gateway::start(&format!(
        "{LDAP_LISTENER}[upstream.music]\n{0}\n[upstream.staff]\n{0}map.Alias = \"email\"\n\
         [[route]]\nrelation = \"People\"\nwhen = {{ Department = \"music\" }}\nto = [\"music\"]\n\
         [[route]]\nrelation = \"People\"\nto = [\"staff\"]\n",
        server.upstream(),
    ));
    let mut client = gateway.ldap();
    let found = client.find("(&(ou=music)(uid=far4))");
    assert_eq!(client.search(Search::entry(&found.values("dn"))).uids(0), "far4");
}

#[test]
fn word_prefix_keeps_the_rule_for_telephone_numbers() {
    let keys = "substring = \"word-prefix\"\nmap.telephoneNumber = \"Notes\"";
    let gateway = gateway(keys, &[Gateway::FILE]);
    gateway.replace("people.json", r#"[{"alias": "t1", "notes": "217-555-0141"}]"#);
    assert!(gateway.reload(&gateway.config()));
    for filter in ["(telephoneNumber=2175550*)", "(telephoneNumber=*555 0141)"] {
        assert_eq!(gateway.ldap().find(filter).uids(0), "t1", "{filter}");
    }
}

#[test]
fn query_takes_the_field_names_of_ph() {
    let gateway = gateway("", &[Gateway::FILE]);
    let url = format!("ldap://{}", gateway.address("ldap"));
    let output = nomengate(&[
        "query",
        "--format",
        "csv",
        &url,
        "name=ilona",
        "alias=file1",
        "return",
        "email",
    ]);
    assert_contains(&output.stdout, "\"iv@example.edu\"");
}

#[test]
fn each_kind_of_filter_selects_what_rfc_4511_says() {
    let gateway = gateway("", &[Gateway::FILE]);
    let mut client = gateway.ldap();
    for (filter, uids) in [
        ("(cn=ILONA   varga )", "file3"),
        ("(cn=varga)", ""),
        ("(cn~=ilona varga)", "file1 file3"),
        ("(cn=varga*)", "file1 file2"),
        ("(cn=*ARG*l*a)", "file2"),
        ("(mail=*)", "file1 file3"),
        ("(&(objectClass=person)(!(mail=*)))", "file2 file4"),
        ("(|(ou=music)(mail=iv@example.edu))", "file1 file2 file4"),
        ("(&(objectClass=inetOrgPerson)(!(objectClass=group))(name=music))", "file2 file4"),
        ("(|(shoeSize=9)(uid=file4))", "file4"),
        ("(!(shoeSize=9))", ""),
        ("(!(cn>=a))", ""),
        ("(cn=\\2a)", ""),
        ("(|)", ""),
    ] {
        assert_eq!(client.find(filter).uids(0), uids, "{filter}");
    }
    assert_eq!(client.find("(modifyTimestamp>=20260101000000Z)").code, 53);
    assert_eq!(client.search(Search { scope: 3, ..Search::of("(cn=*)") }).code, 2);
    assert_eq!(client.find(&format!("(|{})", "(cn=a)".repeat(257))).code, 11);
    assert_eq!(client.find(&format!("(&(cn={0})(sn={0}))", "a".repeat(9000))).code, 11);
    assert_eq!(client.compare(ILONA, "cn", &"a".repeat(17_000)), 11);
    for (name, value, code) in
        [("cn", "varga ilona k", 6), ("cn", "varga", 5), ("title", "x", 16), ("shoeSize", "9", 17)]
    {
        assert_eq!(client.compare(ILONA, name, value), code, "{name}");
    }
}

#[test]
fn the_limits_of_the_client_and_the_listener_have_their_own_codes() {
    let gateway = gateway("max_records = 3", &[Gateway::FILE]);
    let mut client = gateway.ldap();
    for (filter, size_limit, count, code) in [
        ("(cn=*)", 2, 2, 4),
        ("(ou=music)", 2, 2, 0),
        ("(cn=*)", 0, 3, 11),
        ("(cn=*varga*)", 0, 3, 0),
    ] {
        let reply = client.search(Search { size_limit, ..Search::of(filter) });
        assert_eq!((reply.entries.len(), reply.code), (count, code), "{filter}");
    }
}

#[test]
fn a_partial_answer_has_its_entries_and_never_ends_in_success_or_the_size_limit() {
    let port = ClosedPort::new();
    let gateway = gateway("", &[Gateway::FILE, ("annex", &port.upstream(Ccso))]);
    let mut client = gateway.ldap();
    let reply = client.find("(cn~=varga)");
    assert_eq!(reply.uids(52), "file1 file2 file3");
    assert_contains(&reply.message, &port.address.to_string());
    assert_eq!(client.search(Search { size_limit: 1, ..Search::of("(cn~=varga)") }).code, 52);
    assert_eq!(client.search(Search::entry(ILONA)).uids(0), "file1");
    assert_eq!(client.search(Search::entry(&ILONA.replace("@file", "@annex"))).code, 52);

    let url = format!("ldap://{}", gateway.address("ldap"));
    let output = nomengate(&["query", &url, "(cn~=thorne)"]);
    assert_eq!(output.status, 3);
    assert_contains(&output.stdout, "Thorne Wen");
    assert_contains(&output.stderr, &port.address.to_string());

    let upstream = format!(
        "protocol = \"ldap\"\nservers = [\"{}\"]\nbase = \"{BASE}\"",
        gateway.address("ldap")
    );
    let chained = Gateway::over(&[("inner", &upstream)]).find(Snqp, "thorne");
    assert_eq!(chained.aliases(), "file4");
    assert_contains(chained.fault("653"), &port.address.to_string());
}

#[test]
fn pages_come_from_one_answer_and_the_last_has_its_result() {
    let origin = Double::of(Snqp, people("site"));
    let port = ClosedPort::new();
    let gateway = gateway("", &[("site", &origin.upstream()), ("annex", &port.upstream(Ccso))]);
    let mut client = gateway.ldap();
    let mut page = |filter, cookie: &[u8]| {
        client.search(Search { page: Some((2, cookie)), ..Search::of(filter) })
    };
    let first = page("(cn=*varga*)", b"");
    let searches = origin.searches().len();
    let last = page("(cn=*varga*)", &first.cookie);
    assert_eq!([first.uids(0), last.uids(52)], ["site1 site2", "site3"]);
    assert!(last.cookie.is_empty() && origin.searches().len() == searches);
    assert_eq!(page("(cn=*varga*)", &first.cookie).code, 53);
    let cookie = page("(cn=*varga*)", b"").cookie;
    assert_eq!(page("(cn=*thorne*)", &cookie).code, 53);
}

#[test]
fn a_slow_search_holds_up_no_other_and_can_be_limited_or_abandoned() {
    let origin = Double::of(Snqp, people("site"));
    origin.set(Behavior::Hang);
    let gateway =
        gateway("", &[Gateway::FILE, ("slow", &(origin.upstream() + "timeout = \"1m\""))]);
    let mut client = gateway.ldap();
    let slow = Search { time_limit: 1, ..Search::of("(cn=thorne wen)") };
    let abandoned = client.send(&slow.encode());
    client.abandon(abandoned);
    let limited = client.send(&Search { time_limit: 3, ..slow }.encode());
    assert_eq!(client.search(Search::entry(ILONA)).uids(0), "file1");
    let reply = client.receive();
    assert_eq!((reply.id, reply.uids(3).as_str()), (limited, "file4"));
}

#[test]
fn the_cache_serves_a_repeated_search_and_metrics_count_both() {
    let origin = Double::of(Snqp, people("site"));
    let gateway = gateway("", &[("site", &(origin.upstream() + "cache = { ttl = \"1h\" }"))]);
    for _ in 0..2 {
        assert_eq!(gateway.ldap().find("(uid=site4)").uids(0), "site4");
    }
    assert_eq!(origin.searches().len(), 1);
    assert_eq!(gateway.metric("requests_total", &["ldap"]), 2.0);
}
