//! The searches of mail programs, in front of qi.

use super::gateway;
use crate::doubles::{ClosedPort, Double, qi};
use crate::support::Protocol::Ccso;
use crate::support::ldap::Search;
use crate::support::{Gateway, assert_contains, entry, nomengate, run_on_free_ports};

const THUNDERBIRD: &str = "(|(cn=*X*)(mail=*X*)(givenName=*X*)(sn=*X*))";
const OUTLOOK: &str = "(&(mail=*)(|(mail=X*)(cn=X*)(sn=X*)(givenName=X*)(displayName=X*)))";
const IOS: &str = "(|(givenName=X*)(sn=X*)(mail=X*)(cn=X*)(o=X*)(IMHandle=X*)(postalAddress=X*)(telephoneNumber=X*)(mobile=X*))";
const OUTLOOK_ATTRIBUTES: [&str; 19] = [
    "cn",
    "commonName",
    "mail",
    "roleOccupant",
    "display-name",
    "displayname",
    "sn",
    "surname",
    "co",
    "organizationName",
    "o",
    "givenName",
    "legacyExchangeDN",
    "objectClass",
    "uid",
    "mailNickname",
    "title",
    "company",
    "physicalDeliveryOfficeName",
];

pub(crate) fn campus_qi() -> Double {
    let person = |alias, name| {
        entry(&[("alias", alias), ("name", name), ("email", &format!("{alias}@example.edu"))])
    };
    qi::start(vec![
        person("iv", "Varga Ilona"),
        person("bv", "Béla Varga"),
        person("wt", "Thorne Wen"),
    ])
}

/// Runs the configuration that `init` writes for this server, with or without a second one that is down.
pub(crate) fn gateway_from_init(server: &Double, down: Option<&ClosedPort>) -> Gateway {
    let mut config = nomengate(&["init", &server.location()]).stdout;
    if let Some(port) = down {
        config = config.replace("to = [", "to = [\"annex\", ");
        config += &format!("[upstream.annex]\n{}", port.upstream(Ccso));
    }
    run_on_free_ports(&config)
}

#[test]
fn thunderbird_outlook_and_ios_find_people_with_the_configuration_of_init() {
    let server = campus_qi();
    let port = ClosedPort::new();
    for (down, code) in [(None, 0), (Some(&port), 52)] {
        let gateway = gateway_from_init(&server, down);
        let mut client = gateway.ldap();
        for template in [THUNDERBIRD, OUTLOOK, IOS] {
            for (typed, uids) in [("var", "bv iv"), ("Ilona", "iv"), ("bél", "bv"), ("nobody", "")]
            {
                let filter = template.replace('X', typed);
                let search = Search {
                    attributes: &OUTLOOK_ATTRIBUTES,
                    size_limit: 100,
                    ..Search::of(&filter)
                };
                assert_eq!(client.search(search).uids(code), uids, "{filter}");
            }
        }
    }
}

#[test]
fn only_an_address_books_search_for_a_name_skips_an_attribute() {
    let gateway = gateway("skip_in_or = [\"mail\", \"ou\"]", &[Gateway::FILE]);
    let mut client = gateway.ldap();
    for (filter, uids) in [
        ("(|(cn=mus*)(ou=mus*))", ""),
        ("(&(objectClass=person)(|(cn=mus*)(ou=mus*)))", ""),
        ("(|(cn=iv@*)(mail=iv@*))", "file1"),
        ("(|(cn=x*)(ou=mus*))", "file2 file4"),
        ("(|(shoeSize=mus*)(ou=mus*))", "file2 file4"),
        ("(&(uid=file2)(|(cn=mus*)(ou=mus*)))", "file2"),
        ("(&(cn=*)(!(|(cn=mus*)(ou=mus*))))", "file1 file3"),
    ] {
        assert_eq!(client.find(filter).uids(0), uids, "{filter}");
    }
}

#[test]
fn by_default_a_search_that_qi_cannot_do_gives_what_can_be_found_and_a_fault() {
    let server = campus_qi();
    let gateway = gateway("", &[("campus", &server.upstream())]);
    let reply = gateway.ldap().find(&THUNDERBIRD.replace('X', "var"));
    assert_eq!(reply.uids(53), "bv iv");
    assert_contains(&reply.message, &server.location());
}
