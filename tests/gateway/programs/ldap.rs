//! A real slapd behind the gateway.

use std::net::SocketAddr;
use std::process::Command;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::ph_clients::{lynx, net_ph};
use super::{Program, free_address, project_file, succeed};
use crate::cip::WHOIS;
use crate::exactness;
use crate::support::Protocol::{Ccso, Snqp};
use crate::support::tls::CertAuthority;
use crate::support::{Folder, Gateway, LISTENERS, PEOPLE, assert_contains, wait_until};

pub(super) const BASE: &str = "ou=People,dc=example,dc=edu";

/// Reads a file of the ldap-migration example.
fn example(name: &str) -> String {
    std::fs::read_to_string(project_file("examples/ldap-migration").join(name)).unwrap()
}

/// A running OpenLDAP server with its own data folder.
pub(super) struct Slapd {
    pub address: SocketAddr,
    _program: Program,
    _folder: Folder,
}

impl Slapd {
    /// Starts the example's server, with `extra_config` before its database and with more entries.
    pub(super) fn start(folder: Folder, scheme: &str, extra_config: &str, entries: &str) -> Self {
        let config =
            example("slapd.conf").replace("database mdb", &format!("{extra_config}\ndatabase mdb"));
        let folder = folder
            .with("slapd.conf", config)
            .with("all.ldif", format!("{}\n{entries}", example("people.ldif")));
        let address = free_address();
        succeed(Command::new("/usr/sbin/slapadd").current_dir(folder.path("")).args([
            "-q",
            "-f",
            "slapd.conf",
            "-l",
            "all.ldif",
        ]));
        let url = format!("{scheme}://{address}");
        let program = Program::serving(
            Command::new("/usr/sbin/slapd").current_dir(folder.path("")).args([
                "-d",
                "0",
                "-f",
                "slapd.conf",
                "-h",
                &url,
            ]),
            address,
        );
        Self { address, _program: program, _folder: folder }
    }

    pub(super) fn plain(extra_config: &str, entries: &str) -> Self {
        Self::start(Folder::new(), "ldap", extra_config, entries)
    }

    pub(super) fn upstream(&self, rest: &str) -> String {
        format!("protocol = \"ldap\"\nservers = [\"{}\"]\nbase = \"{BASE}\"\n{rest}", self.address)
    }
}

pub(super) fn person(uid: &str, rest: &str) -> String {
    format!(
        "dn: uid={uid},{BASE}\nobjectClass: inetOrgPerson\nuid: {uid}\ncn: {uid} Okafor\nsn: Okafor\n{rest}\n\n"
    )
}

#[test]
fn lynx_net_ph_and_whois_work_after_the_example_migration() {
    let slapd = Slapd::plain("", "");
    let config = example("gateway.toml")
        .replace("127.0.0.1:1389", &slapd.address.to_string())
        .replace(":1105", ":0")
        .replace(":1063", ":0");
    let gateway = Gateway::run(Gateway::folder(&config));
    let [_, _, searched] = lynx(&gateway, "okafor");
    assert!(
        ["Nkechi Okafor", "nkechi@example.edu", "Daniel Okafor"]
            .iter()
            .all(|part| searched.contains(part))
            && !searched.contains("imunoz"),
        "{searched}"
    );
    assert_eq!(
        net_ph(
            &gateway,
            "print $_->{email}->text for @{$ph->query({ department => 'music' }, ['email'])}"
        ),
        "dokafor@example.edu\n"
    );
    let whois = |query: &str| {
        succeed(Command::new("whois").args([
            "-h",
            "127.0.0.1",
            "-p",
            &gateway.address(WHOIS).port().to_string(),
            query,
        ]))
    };
    assert_eq!(
        [whois("name=okafor"), whois("geology")]
            .map(|reply| reply.matches("# FULL People").count()),
        [2, 1]
    );
    assert_contains(&whois("nkechi"), " Phone: 555-0141");
}

#[test]
fn every_answer_equals_a_plain_scan() {
    let mut rng = exactness::seeded();
    let mut entries = exactness::data::entries(&mut rng);
    for entry in &mut entries {
        entry.remove("nickname");
    }
    let ldif = entries.iter().map(|entry| {
        let names = [("name", "cn"), ("email", "l"), ("department", "ou"), ("title", "title"), ("notes", "description")];
        let values: String = names.iter().filter_map(|(attribute, field)| Some(format!("{field}:: {}\n", STANDARD.encode(entry.get(*attribute)?)))).collect();
        format!("dn: uid={0},{BASE}\nobjectClass: account\nobjectClass: extensibleObject\nuid: {0}\n{values}\n", entry["alias"])
    });
    let slapd = Slapd::plain("", &ldif.collect::<String>());
    let extra_config = "filter = \"(objectClass=account)\"\npage_size = 7\nmap.Email = \"l\"\nmap.Department = \"ou\"\nmap.Notes = \"description\"";
    exactness::check(&slapd.upstream(extra_config), &entries, &mut rng, 55);
}

#[test]
fn a_size_limit_is_a_660_and_paging_gets_past_one_that_allows_it() {
    let many: String = (0..20)
        .map(|number| person(&format!("p{number}"), "labeledURI: http://example.edu/Home"))
        .collect();
    let strict = Slapd::plain("sizelimit 5", &many);
    let paged = Slapd::plain("sizelimit size.soft=5 size.hard=5 size.prtotal=unlimited", &many);
    let cut = Gateway::over(&[("ldap", &strict.upstream(""))]).find(Snqp, "okafor");
    assert_contains(cut.fault("660"), "sizeLimitExceeded (4)");
    assert_eq!(cut.records.len(), 5);
    let gateway = Gateway::over(&[("ldap", &paged.upstream("page_size = 4"))]);
    assert_eq!(gateway.find(Snqp, "okafor").complete().split(' ').count(), 22);
    // labeledURI has no rule for substrings, and the filter's own syntax must stay text.
    assert_eq!(gateway.ask(Snqp, "select * from People where Www = \"*home\"").records.len(), 20);
    assert_eq!(
        gateway.ask(Snqp, "select * from People where Name = \"x)(uid=\\*\"").complete(),
        ""
    );
}

#[test]
fn binds_work_over_ldaps_and_starttls_and_a_wrong_password_is_a_fault() {
    let authority = CertAuthority::new("Example CA");
    let extra_config = "TLSCertificateFile server.pem\nTLSCertificateKeyFile server.key\nsecurity simple_bind=128\naccess to attrs=userPassword by * auth\naccess to dn.subtree=\"dc=example,dc=edu\" by users read\naccess to * by * read";
    for (scheme, more) in [("ldaps", ""), ("ldap", "starttls = true")] {
        let slapd = Slapd::start(
            authority.issue("ldap.example.edu", 2099).save(Folder::new(), "server"),
            scheme,
            extra_config,
            &person("reader", "userPassword: sesame"),
        );
        let upstream = slapd.upstream(&format!("{more}\nbind_dn = \"uid=reader,{BASE}\"\npassword_file = \"secret\"\ntls = {{ ca = \"ca.pem\", server_name = \"ldap.example.edu\" }}"));
        let config = format!("{LISTENERS}{PEOPLE}{}", Gateway::routed(&[("ldap", &upstream)]));
        let gateway = Gateway::run(
            Gateway::folder(&config).with("secret", "sesame\n").with("ca.pem", authority.pem()),
        );
        assert_eq!(gateway.find(Ccso, "daniel").complete(), "d-okafor");
        gateway.replace("secret", "wrong");
        assert!(gateway.reload(&config));
        assert_contains(
            gateway.find(Snqp, "daniel").fault("660"),
            "Bind failed: invalidCredentials (49)",
        );
    }
}

#[test]
fn referrals_are_chased_or_reported_and_health_checks_notice_a_loss() {
    let other = Slapd::plain("", &person("afar", ""));
    let referral = format!(
        "dn: ou=Annex,{BASE}\nobjectClass: referral\nobjectClass: extensibleObject\nou: Annex\nref: ldap://{}/uid=afar,{BASE}\n",
        other.address
    );
    let slapd = Slapd::plain(
        "",
        &(referral
            + "\n"
            + &person("greek", &format!("cn:: {}", STANDARD.encode("Νίκος Groß")))
                .replace("Okafor", "X")),
    );
    assert_eq!(
        Gateway::over(&[("ldap", &slapd.upstream(""))]).find(Snqp, "ΝΊΚΟΣ GROẞ").aliases(),
        "greek"
    );
    let gateway = Gateway::over(&[(
        "ldap",
        &slapd.upstream("referrals.allow = \"127.0.0.0/8\"\nhealth.interval = \"50ms\""),
    )]);
    assert_eq!(gateway.find(Snqp, "okafor").complete(), "afar d-okafor n-okafor");
    assert_contains(
        Gateway::over(&[("ldap", &slapd.upstream(""))]).find(Snqp, "okafor").fault("660"),
        "not allowed",
    );
    assert_eq!(gateway.metric("upstream_servers_up", &[]), 1.0);
    drop(slapd);
    wait_until("it is down", || gateway.metric("upstream_servers_up", &[]) == 0.0);
}

#[test]
fn a_base_that_is_an_alias_is_followed() {
    let alias = format!(
        "dn: ou=Staff,dc=example,dc=edu\nobjectClass: alias\nobjectClass: extensibleObject\nou: Staff\naliasedObjectName: {BASE}\n"
    );
    let slapd = Slapd::plain("", &alias);
    let [direct, aliased] = ["ou=People", "ou=Staff"].map(|base| {
        Gateway::over(&[("ldap", &slapd.upstream("").replace("ou=People", base))])
            .ask(Snqp, "select * from People")
            .complete()
    });
    assert!(!direct.is_empty() && direct == aliased, "{direct}; {aliased}");
}
