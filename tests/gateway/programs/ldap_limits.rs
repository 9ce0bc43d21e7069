//! A real slapd with its default size limit, access rules and syntaxes.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::ldap::{BASE, Slapd, person};
use crate::support::Protocol::{Ccso, Snqp};
use crate::support::{
    Answer, Folder, Gateway, LISTENERS, assert_contains, nomengate, run_on_free_ports,
};

fn over(upstreams: &[(&str, &str)]) -> Gateway {
    let relation = "[relation.People]\nattributes = [\"Alias\", \"Name\", \"Email\", \"Phone\", \"Www\", \"Address\"]\n";
    let config = format!("{LISTENERS}{relation}{}", Gateway::routed(upstreams));
    Gateway::run(Gateway::folder(&config).with("secret", "sesame"))
}

fn select(gateway: &Gateway, condition: &str) -> Answer {
    gateway.ask(Snqp, &format!("select * from People where {condition}"))
}

#[test]
fn words_prefixes_and_phone_numbers_fit_under_the_size_limit() {
    let mut entries: String = (0..600)
        .map(|number| {
            person(&format!("julia{number}"), &format!("telephoneNumber: +1 217 555-{number:04}"))
        })
        .collect();
    // The last of these names is "Wei<TAB>Li".
    for (uid, name) in
        [("a", ": Li"), ("b", ": Li, Wei"), ("c", ": Wei;li:Jr"), ("d", ":: V2VpCUxp")]
    {
        entries += &person(uid, &format!("cn{name}"));
    }
    let slapd = Slapd::plain("", &entries);
    let gateway = over(&[("ldap", &slapd.upstream(""))]);
    assert_eq!(gateway.find(Ccso, "li").complete(), "a b c d");
    assert_eq!(select(&gateway, "Name = 'Li*'").complete(), "a b");
    assert_eq!(select(&gateway, "Phone = '+1 217 555-0599'").complete(), "julia599");
    assert_eq!(gateway.ask(Ccso, "phone=555-0599").complete(), "julia599");
}

#[test]
fn values_addresses_and_labelled_uris_are_read_by_their_syntax() {
    let rest = "mail: a@x\nmail: b@x\npostalAddress: 1 Main St $ \\245 Hall\nlabeledURI: http://example.edu/p My page";
    let slapd = Slapd::plain("", &person("p", rest));
    let gateway = over(&[("ldap", &slapd.upstream("map.Address = \"postalAddress\""))]);
    let answer =
        select(&gateway, "Email = 'b@x' and Www = 'http://example.edu/p' and Address = '*$5 Hall'");
    assert_eq!(answer.values("address"), ["1 Main St\n$5 Hall"]);
    assert_eq!(select(&gateway, "Alias = 'p' and Email <> 'b@x'").complete(), "");
}

#[test]
fn a_hidden_value_a_supertype_or_a_misspelling_is_never_a_plain_miss() {
    let entry = person("p", "mail: p@x");
    let entries = entry.clone() + &person("q", "title: Has no mail");
    let slapd = Slapd::plain("access to attrs=mail by * search\naccess to * by * read", &entries);
    let gateway = over(&[("ldap", &slapd.upstream("map.Address = \"name\""))]);
    for condition in [
        "Email = 'p@x'",
        "Alias = 'p' and (Email = 'p@x' or Email = 'other@x')",
        "Alias = 'p' and Email <> 'p@x'",
        "Email <> 'p@x'",
    ] {
        let answer = select(&gateway, condition);
        assert_contains(answer.fault("761"), "do not show their mail");
        assert!(!answer.values("alias").contains(&"p"), "{condition}");
    }
    assert_eq!(select(&gateway, "Alias = 'q' and Email <> 'p@x'").complete(), "q");
    assert_eq!(select(&gateway, "Address = 'p Okafor'").complete(), "p");

    let slapd =
        Slapd::plain("access to dn.base=cn=Subschema by * none\naccess to * by * read", &entry);
    let gateway = over(&[("ldap", &slapd.upstream("map.Email = \"mial\""))]);
    assert_contains(select(&gateway, "Email = 'p@x'").fault("761"), "No entry has mial");
    assert_eq!(select(&gateway, "Alias = 'p'").complete(), "p");
}

#[test]
fn a_referral_gets_the_credentials_given_for_it_or_else_a_fault() {
    let rules = "access to attrs=userPassword by * auth\naccess to attrs=cn by users read\naccess to * by * read";
    let reader = person("reader", "userPassword: sesame");
    let other = Slapd::plain(rules, &(reader.clone() + &person("afar", "cn: Twin")));
    let referral = format!(
        "dn: ou=Annex,{BASE}\nobjectClass: referral\nobjectClass: extensibleObject\nou: Annex\nref: ldap://{}/uid=afar,{BASE}\n\n",
        other.address
    );
    let slapd = Slapd::plain(rules, &(reader + &referral + &person("near", "cn: Twin\nsn: Twin")));
    let with = |keys: &str| {
        let bind = format!("bind_dn = \"uid=reader,{BASE}\"\npassword_file = \"secret\"");
        let keys = format!("{bind}\nreferrals.allow = \"127.0.0.0/8\"\n{keys}");
        over(&[("ldap", &slapd.upstream(&keys))])
    };
    assert_contains(with("").find(Snqp, "twin").fault("761"), "anonymous");
    for keys in ["referrals.anonymous = true", "referrals.mode = \"ignore\""] {
        assert_eq!(with(keys).find(Snqp, "twin").complete(), "near");
    }
    let bound = with("referrals.bind_to = \"127.0.0.0/8\"");
    assert_eq!(bound.find(Snqp, "twin").complete(), "afar near");
}

#[test]
fn entries_with_different_dns_stay_apart_whatever_is_returned() {
    let other = Slapd::plain("", &person("afar", "mail: office@x"));
    let referral = format!(
        "dn: ou=Annex,{BASE}\nobjectClass: referral\nobjectClass: extensibleObject\nou: Annex\nref: ldap://{}/uid=afar,{BASE}\n\n",
        other.address
    );
    let slapd = Slapd::plain("", &(referral + &person("near", "mail: office@x")));
    let gateway = over(&[("ldap", &slapd.upstream("referrals.allow = \"127.0.0.0/8\""))]);
    let answer = gateway.ask(Snqp, "select Email from People where Email = 'office@x'");
    assert_eq!(answer.values("email"), ["office@x"; 2]);
}

#[test]
fn init_finds_the_base_and_writes_a_configuration_that_verifies() {
    let slapd = Slapd::plain("", &person("p", "postalAddress: 1 Main St $ Urbana"));
    let url = format!("ldap://{}", slapd.address);
    let config = nomengate(&["init", &url]).stdout;
    assert_contains(&config, "base = \"dc=example,dc=edu\"");
    assert_eq!(select(&run_on_free_ports(&config), "Address = '*urbana'").complete(), "p");
    let verified = Folder::new().with("gateway.toml", config).run(&[
        "verify",
        "--upstream=ldap",
        "--queries=200",
        "--rate=1000",
    ]);
    assert_contains(&verified.stdout, "exact              200");
    assert_contains(
        &nomengate(&["init", &format!("{url}/ou=None,dc=example,dc=edu")]).stderr,
        "no person",
    );
}

#[test]
fn padded_values_compatibility_characters_and_long_words_lose_nothing() {
    let long = "é".repeat(3900);
    let named =
        [("a", "\tBob Ray"), ("b", "Cy Dow\r\n"), ("c", "ｶﾞﾄｳ"), ("d", &format!("X {long}"))];
    let entries = named.map(|(uid, name)| person(uid, &format!("cn:: {}", STANDARD.encode(name))));
    let slapd = Slapd::plain("", &entries.concat());
    let gateway = over(&[("ldap", &slapd.upstream(""))]);
    for (value, alias) in [
        ("Bob*", "a"),
        ("Bob Ray", "a"),
        ("Cy Dow", "b"),
        ("*Dow", "b"),
        ("ｶ*", "c"),
        (&format!("* {long}"), "d"),
    ] {
        assert_eq!(select(&gateway, &format!("Name = '{value}'")).complete(), alias);
    }
}

#[test]
fn a_size_limit_names_the_attribute_that_the_server_cannot_search() {
    let entries: String = (0..501)
        .map(|number| person(&format!("p{number}"), &format!("labeledURI: http://h/{number}")))
        .collect();
    let slapd = Slapd::plain("", &entries);
    let gateway = over(&[("ldap", &slapd.upstream(""))]);
    let answer = select(&gateway, "Name = 'p7 Okafor' or Www = 'p7'");
    assert_eq!(answer.aliases(), "p7");
    assert_contains(
        answer.fault("660"),
        "sizeLimitExceeded (4); the server cannot search Www in this way from ldap://",
    );
    let common = select(&gateway, "Name = '* Okafor' and Www = 'p7'");
    assert_contains(common.fault("660"), "sizeLimitExceeded (4) from ldap://");
}
