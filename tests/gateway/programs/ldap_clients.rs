//! Debian's LDAP clients at the LDAP listener, and the listener's answers beside slapd's.

use std::process::Command;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::ldap::{self, Slapd};
use super::succeed;
use crate::doubles::{ClosedPort, snqp};
use crate::exactness::filter::Filter;
use crate::exactness::{data, seeded};
use crate::ldap_listener::address_books::{campus_qi, gateway_from_init};
use crate::support::Protocol::Snqp;
use crate::support::ldap::{BASE, LDAP_LISTENER, LdapClient, Search};
use crate::support::{Folder, Gateway, LISTENERS, Output, assert_contains};

/// Calls `check` with a gateway in front of qi, and again with one that also has an upstream down.
fn with_and_without_an_outage(check: impl Fn(&Gateway, bool)) {
    let server = campus_qi();
    check(&gateway_from_init(&server, None), false);
    check(&gateway_from_init(&server, Some(&ClosedPort::new())), true);
}

#[test]
fn openldap_tools_search_page_and_compare() {
    with_and_without_an_outage(|gateway, is_partial| {
        let url = format!("ldap://{}", gateway.address("ldap"));
        let tool = |name: &str, arguments: &[&str]| {
            Output::of(Command::new(name).args(["-x", "-H", &url]).args(arguments))
        };
        let found =
            tool("ldapsearch", &["-LLL", "-b", BASE, "-E", "pr=1/noprompt", "(sn=varga)", "mail"]);
        assert_eq!(found.status, if is_partial { 52 } else { 0 }, "{}", found.stderr);
        assert_eq!(found.stdout.matches("mail: ").count(), 2);
        assert_eq!(found.stderr.contains("The answer is incomplete"), is_partial);
        let dn =
            found.stdout.lines().find(|line| line.starts_with("dn: uniqueIdentifier=iv@")).unwrap();
        assert_eq!(tool("ldapcompare", &[&dn[4..], "mail:IV@example.edu"]).stdout, "TRUE\n");
        assert_eq!(tool("ldapwhoami", &[]).stdout, "anonymous\n");
        assert_eq!(tool("ldapdelete", &[&dn[4..]]).status, 53);
    });
}

#[test]
fn python_ldap3_reads_the_schema_and_then_searches() {
    let script = "import sys, ldap3\n\
        server = ldap3.Server(sys.argv[1], get_info=ldap3.ALL)\n\
        connection = ldap3.Connection(server, auto_bind=True)\n\
        base = server.info.naming_contexts[0]\n\
        connection.search(base, '(&(objectClass=inetOrgPerson)(cn=*bél*))', attributes=['cn', 'sn', 'mail'])\n\
        print(connection.result['result'], [entry['attributes']['cn'] for entry in connection.response])";
    with_and_without_an_outage(|gateway, is_partial| {
        let url = format!("ldap://{}", gateway.address("ldap"));
        let output =
            succeed(Command::new("/usr/bin/python3").args(["-X", "utf8", "-c", script, &url]));
        assert_eq!(output, format!("{} [['Béla Varga']]\n", if is_partial { 52 } else { 0 }));
    });
}

#[test]
fn postfix_finds_an_address_and_defers_while_an_upstream_is_down() {
    with_and_without_an_outage(|gateway, is_partial| {
        let table = format!(
            "server_host = ldap://{}\nversion = 3\nsearch_base = {BASE}\nquery_filter = (uid=%s)\nresult_attribute = mail\n",
            gateway.address("ldap")
        );
        let folder = Folder::new().with("main.cf", "").with("people.cf", table);
        let postmap = |key| {
            let mut command = Command::new("/usr/sbin/postmap");
            command.arg("-c").arg(folder.path("")).args(["-q", key]);
            Output::of(command.arg(format!("ldap:{}", folder.path("people.cf").display())))
        };
        let [known, unknown] = ["wt", "nobody"].map(postmap);
        assert_eq!(
            known.stdout,
            if is_partial { "" } else { "wt@example.edu\n" },
            "{}",
            known.stderr
        );
        assert_eq!(
            (unknown.status, unknown.stderr.contains("query error")),
            (1, is_partial),
            "{}",
            unknown.stderr
        );
    });
}

#[test]
fn lbdb_finds_people_by_surname() {
    with_and_without_an_outage(|gateway, is_partial| {
        let home = Folder::new();
        let mut command = Command::new("mutt_ldap_query");
        command
            .env("HOME", home.path(""))
            .arg(format!("--server=ldap://{}", gateway.address("ldap")));
        let output = Output::of(command.args([&format!("--search_base={BASE}"), "varga"]));
        if is_partial {
            assert_contains(&output.stderr, "Search failed");
        } else {
            for part in ["found 2", "\tVarga Ilona", "\tBéla Varga"] {
                assert_contains(&output.stdout, part);
            }
        }
    });
}

#[test]
fn seeded_filters_select_the_same_entries_as_in_slapd() {
    let mut rng = seeded();
    let mut entries = data::entries(&mut rng);
    for (number, entry) in entries.iter_mut().enumerate() {
        // slapd takes only blanks for white space, and only ASCII in `mail`.
        for value in entry.values_mut() {
            *value = value.replace(['\n', '\t'], " ");
        }
        entry.insert("email".to_owned(), format!("User{}@example.edu", number / 2));
    }
    let records: Vec<_> = entries.iter().map(data::record).collect();
    let mut ldif = String::new();
    for record in &records {
        ldif += &format!(
            "dn: uid={},{}\nobjectClass: account\nobjectClass: extensibleObject\n",
            record["alias"],
            ldap::BASE
        );
        for (name, field) in [
            ("uid", "alias"),
            ("cn", "name"),
            ("displayName", "name"),
            ("sn", "surname"),
            ("mail", "email"),
            ("ou", "department"),
            ("title", "title"),
        ] {
            if let Some(value) = record.get(field) {
                ldif += &format!("{name}:: {}\n", STANDARD.encode(value));
            }
        }
        ldif.push('\n');
    }
    let slapd = Slapd::plain("", &ldif);
    let origin = snqp::start(entries[45..].to_vec(), snqp::Style::Whole);
    let port = ClosedPort::new();
    let mapped = |upstream: &str| format!("{upstream}\n{}", data::mapping(upstream));
    let upstreams = [
        ("file", mapped(Gateway::FILE.1)),
        ("snqp", mapped(&origin.upstream())),
        ("down", port.upstream(Snqp)),
    ];
    let gateways = [2, 3].map(|count| {
        let routes = Gateway::routed(&Vec::from_iter(
            upstreams[..count].iter().map(|(name, keys)| (*name, keys.as_str())),
        ));
        let config = format!("{LISTENERS}{LDAP_LISTENER}{}{routes}", data::RELATION);
        Gateway::run(
            Gateway::folder(&config)
                .with("people.json", serde_json::to_string(&entries[..45]).unwrap()),
        )
    });
    let mut direct = LdapClient::connect(slapd.address);
    let [mut whole, mut partial] = gateways.each_ref().map(Gateway::ldap);
    let mut answered = 0;
    for _ in 0..2000 {
        let target = rng.choice(&records).unwrap();
        let filter = Filter::random(&mut rng, target, 0).text().replace(['\n', '\t'], " ");
        // slapd has no matching rule for a fax number, and calls other text Undefined in `mail`.
        let is_not_ascii = |rest: &str| !rest.split(')').next().unwrap().is_ascii();
        if filter.contains("facsimile") || filter.split("(mail=").skip(1).any(is_not_ascii) {
            continue;
        }
        let expected = direct.find(&format!("(&(objectClass=account){filter})")).uids(0);
        let search = Search { scope: 1, ..Search::of(&filter) };
        assert_eq!(whole.search(search).uids(0), expected, "{filter}");
        let reply = partial.search(search);
        assert_eq!(reply.values("uid"), expected, "{filter}");
        assert!(reply.code == 52 || expected.is_empty(), "{filter}");
        answered += usize::from(!expected.is_empty());
    }
    assert!(answered > 1000, "{answered}");
}
