//! `init` and `verify` at a real slapd.

use super::ldap::{BASE, Slapd, person};
use crate::doubles::Double;
use crate::support::Protocol::Snqp;
use crate::support::tls::CertAuthority;
use crate::support::{Folder, assert_contains, nomengate, people, run_on_free_ports};

#[test]
fn init_honours_the_scope_and_the_filter_of_a_url() {
    let nested = person("deep", "ou: Music").replace("uid=deep,", "uid=deep,uid=d-okafor,");
    let slapd = Slapd::plain("", &nested);
    let init = |rest: &str| nomengate(&["init", &format!("ldap://{}/{BASE}{rest}", slapd.address)]);
    for (rest, expected) in [
        ("??one?(ou=Music)", "d-okafor"),
        ("???(ou=Music)", "d-okafor deep"),
        ("??one", "d-okafor i-munoz n-okafor"),
    ] {
        let gateway = run_on_free_ports(&init(rest).stdout);
        assert_eq!(gateway.ask(Snqp, "select * from People").complete(), expected, "{rest}");
    }
    let refused = init("?cn,mail");
    assert_eq!((refused.status, refused.stdout.as_str()), (1, ""));
}

#[test]
fn init_says_which_tls_option_is_missing_and_gives_the_options_only_to_urls_that_ask_for_tls() {
    let authority = CertAuthority::new("Example CA");
    let folder = Folder::new().with("ca.pem", authority.pem()).with("secret", "sesame");
    let [ca, secret] = ["ca.pem", "secret"].map(|name| folder.path(name).display().to_string());
    let [plain, secure] = ["ldap", "ldaps"].map(|scheme| {
        let files = authority.issue("127.0.0.1", 2099).save(Folder::new(), "server");
        let config =
            "TLSCertificateFile server.pem\nTLSCertificateKeyFile server.key\nsecurity ssf=128";
        Slapd::start(files, scheme, config, "")
    });
    let [ldap, ldaps] =
        [format!("ldap://{}", plain.address), format!("ldaps://{}", secure.address)];
    let bind = ["--bind-dn", "uid=reader,dc=example,dc=edu", "--password-file", &secret];
    for (arguments, hint) in [
        (vec![&*ldap, "--ca", &ca], "give --starttls"),
        (vec![&ldap], "write ldaps://"),
        ([&[&*ldap], &bind[..]].concat(), "write ldaps://"),
        (vec![&ldaps], "with --ca FILE"),
        (vec![&ldaps, "--ca", &ca, "--server-name", "other.example"], "with --server-name"),
        // The password is not sent in the clear just because another URL asks for TLS.
        ([&[&*ldap, &ldaps, "--ca", &ca], &bind[..]].concat(), "TLS handshake failed"),
    ] {
        assert_contains(&nomengate(&[&["init"], &arguments[..]].concat()).stderr, hint);
    }
    let double = Double::of(Snqp, people("far"));
    let output = nomengate(&["init", &ldaps, &double.location(), "--ca", &ca]);
    assert_eq!(output.stdout.matches("\ntls = ").count(), 1, "{}", output.stderr);
}

#[test]
fn verify_names_a_wrong_mapping_and_suggests_a_bind_for_hidden_fields() {
    let entry = person("p", "ou: Music\nmail: p@example.edu");
    let slapd = Slapd::plain("access to attrs=mail by * none\naccess to * by * read", &entry);
    let url = format!("ldap://{}/{BASE}???(uid=p)", slapd.address);
    let config = nomengate(&["init", &url]).stdout.replace("\"ou\"", "\"departmentNumber\"");
    let folder = Folder::new().with("gateway.toml", config).with("dump.ldif", entry);
    let verify = ["verify", "--upstream=ldap", "--queries=50", "--rate=1000"];
    let report = folder.run(&[&verify[..], &["--dump=dump.ldif"]].concat()).stdout;
    assert_contains(
        &report,
        "Department was not compared: the dump has no field departmentNumber;",
    );
    assert_contains(
        &report,
        "Email that the dump has\n  hint: the gateway binds anonymously; set `bind_dn`",
    );
    assert_contains(
        &folder.run(&verify).stdout,
        "Department was not compared: no record has a value",
    );
}
