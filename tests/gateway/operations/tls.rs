//! TLS on listeners and to upstreams.

use std::io::{Read, Write};

use crate::support::Protocol::{Ccso, Snqp};
use crate::support::tls::{CertAuthority, Identity, finish};
use crate::support::{
    Folder, Gateway, LISTENERS, Output, PEOPLE, Protocol, assert_contains, binary, client, entry,
    wait_until,
};

const NAME: &str = "gateway.example.test";

/// Makes a folder for three listeners that serve `people.json` over TLS, with `extra_tls_config`
/// added to their `tls` tables.
fn tls_folder(identity: &Identity, extra_tls_config: &str) -> Folder {
    let tls = format!(
        "[[listener]]\nread_timeout = \"2s\"\ntls = {{ cert = \"server.pem\", key = \"server.key\"{extra_tls_config} }}"
    );
    let config = format!(
        "{}{PEOPLE}{}",
        LISTENERS.replace("[[listener]]", &tls),
        Gateway::routed(&[Gateway::FILE])
    );
    identity.save(Gateway::folder(&config), "server")
}

fn served_certificate(ca: &CertAuthority, gateway: &Gateway, name: &str) -> Vec<u8> {
    ca.connect(gateway.address(Ccso), name).unwrap().conn.peer_certificates().unwrap()[0].to_vec()
}

#[test]
fn every_listener_answers_over_tls_after_the_client_has_shut_its_side() {
    let ca = CertAuthority::new("ca.example.test");
    let gateway = Gateway::run(tls_folder(&ca.issue(NAME, 2090), ""));
    for protocol in Protocol::ALL {
        let reply = finish(
            ca.connect(gateway.address(protocol), NAME).unwrap(),
            &client::name_request(protocol, "thorne"),
        );
        assert_eq!(client::read_answer(protocol, &reply).complete(), "file4");
    }
    assert_eq!(gateway.metric("certificate_expiry_timestamp_seconds", &[]), 3_786_912_000.0);
}

#[test]
fn the_certificate_is_chosen_by_sni() {
    let ca = CertAuthority::new("ca.example.test");
    let first = ca.issue(NAME, 2090);
    let wild = ca.issue("*.labs.example.test", 2090);
    let gateway =
        Gateway::run(wild.save(
            tls_folder(&first, ", sni = [{ cert = \"wild.pem\", key = \"wild.key\" }]"),
            "wild",
        ));
    assert_eq!(served_certificate(&ca, &gateway, "ph.labs.example.test"), wild.der);
    assert_eq!(served_certificate(&ca, &gateway, NAME), first.der);
}

#[test]
fn upstreams_are_verified_and_shown_a_client_certificate() {
    let ca = CertAuthority::new("ca.example.test");
    let stranger = CertAuthority::new("other.example.test");
    let origin = Gateway::run(
        tls_folder(&ca.issue(NAME, 2090), ", client_ca = \"ca.pem\"").with("ca.pem", ca.pem()),
    );
    let identity = ", cert = \"me.pem\", key = \"me.key\"";
    for protocol in Protocol::ALL {
        for (trusted, name, identity, problem) in [
            (&ca, NAME, identity, None),
            (&stranger, NAME, identity, Some("UnknownIssuer")),
            (&ca, "wrong.example.test", identity, Some("not valid for name")),
            (&ca, NAME, "", Some(protocol.of(["CertificateRequired", "CertificateRequired", ""]))),
        ] {
            let tls = format!(
                "{}tls = {{ ca = \"ca.pem\", server_name = \"{name}\"{identity} }}",
                origin.upstream(protocol)
            );
            let folder = Gateway::folder(&format!(
                "{LISTENERS}{PEOPLE}{}",
                Gateway::routed(&[("far", &tls)])
            ));
            let answer =
                Gateway::run(ca.issue("me", 2090).save(folder.with("ca.pem", trusted.pem()), "me"))
                    .find(Snqp, "thorne");
            match problem {
                None => assert_eq!(answer.complete(), "file4"),
                Some(problem) => assert_contains(answer.fault("653"), problem),
            }
        }
    }
}

#[test]
fn query_speaks_tls_with_an_own_ca_the_system_roots_or_a_self_signed_certificate() {
    let ca = CertAuthority::new(NAME);
    let optional = ", client_ca = \"ca.pem\", client_cert = \"optional\"";
    for (identity, is_valid) in
        [(ca.issue(NAME, 2090), true), (ca.ca_identity(), true), (ca.issue(NAME, 2001), false)]
    {
        let gateway = Gateway::run(tls_folder(&identity, optional).with("ca.pem", ca.pem()));
        let query = |scheme: &str, protocol| {
            let mut command = binary();
            command.args([
                "query",
                &format!("{scheme}://{}", gateway.address(protocol)),
                "thorne",
                "--server-name",
                NAME,
            ]);
            command
        };
        let output = Output::of(query("ccso", Ccso).arg("--ca").arg(gateway.folder.path("ca.pem")));
        assert_contains(
            if is_valid { &output.stdout } else { &output.stderr },
            if is_valid { "file4" } else { "expired" },
        );
        if is_valid && identity.cert != ca.pem() {
            let output = Output::of(
                query("https", Protocol::Cnrp).env("SSL_CERT_FILE", gateway.folder.path("ca.pem")),
            );
            assert_contains(&output.stdout, "file4");
        }
    }
}

#[test]
fn init_says_how_to_trust_a_self_signed_certificate() {
    let stranger = CertAuthority::new("other.example.test");
    let folder = tls_folder(&CertAuthority::new(NAME).ca_identity(), "");
    let gateway = Gateway::run(folder.with("roots.pem", stranger.pem()));
    let output = Output::of(
        binary()
            .args(["init", &format!("https://{}", gateway.address(Protocol::Cnrp))])
            .env("SSL_CERT_FILE", gateway.folder.path("roots.pem")),
    );
    assert_contains(&output.stderr, "UnknownIssuer");
    assert_contains(&output.stderr, "--ca FILE, or its own if it is self-signed");
}

#[test]
fn a_replaced_certificate_is_served_and_a_mismatched_key_leaves_the_old_pair() {
    let ca = CertAuthority::new("ca.example.test");
    let old = ca.issue(NAME, 2090);
    let new = ca.issue(NAME, 2091);
    let gateway = Gateway::run(tls_folder(&old, ""));
    gateway.replace("server.key", &new.key);
    wait_until("the mismatch is reported", || {
        gateway.status()["reload"]["error"].to_string().contains("does not match")
    });
    assert_eq!(served_certificate(&ca, &gateway, NAME), old.der);
    gateway.replace("server.pem", &new.cert);
    wait_until("the new one is served", || served_certificate(&ca, &gateway, NAME) == new.der);
}

#[test]
fn the_last_byte_of_a_large_reply_reaches_a_slow_reader_on_an_open_connection() {
    let ca = CertAuthority::new("ca.example.test");
    let bulk: Vec<_> = (0..3000)
        .map(|n| {
            entry(&[("alias", &format!("b{n}")), ("name", "bulk"), ("notes", &"x".repeat(2000))])
        })
        .collect();
    let gateway = Gateway::run(
        tls_folder(&ca.issue(NAME, 2090), "")
            .with("people.json", serde_json::to_string(&bulk).unwrap()),
    );
    for protocol in Protocol::ALL {
        let mut stream = ca.connect(gateway.address(protocol), NAME).unwrap();
        socket2::SockRef::from(&stream.sock).set_recv_buffer_size(64 << 10).unwrap();
        stream.write_all(client::name_request(protocol, "bulk").as_bytes()).unwrap();
        let mut reply = Vec::new();
        let mut chunk = [0; 8192];
        while !reply.ends_with(protocol.of(["T.\r\n", "200:Ok.\n", "</cnrp>\n"]).as_bytes()) {
            let count = stream.read(&mut chunk).unwrap();
            assert_ne!(count, 0);
            reply.extend(&chunk[..count]);
            std::thread::sleep(std::time::Duration::from_micros(300));
        }
        assert_eq!(
            client::read_answer(protocol, &String::from_utf8(reply).unwrap()).records.len(),
            3000
        );
    }
}

#[test]
fn a_stalled_handshake_is_closed_and_a_plain_client_is_logged() {
    let gateway =
        Gateway::run(tls_folder(&CertAuthority::new("ca.example.test").issue(NAME, 2090), ""));
    gateway.connect(Ccso).send("query varga\r\n").rest();
    wait_until("it is logged", || gateway.log().contains("this listener takes only TLS"));
    let mut stalled = Protocol::ALL.map(|protocol| gateway.connect(protocol));
    for conn in &mut stalled {
        conn.send([0x16, 3, 1]);
    }
    for conn in &mut stalled {
        assert_eq!(conn.rest(), b"");
    }
    wait_until("all are counted", || gateway.metric("refusals_total", &["tls"]) == 4.0);
}

#[test]
fn a_reload_takes_up_changed_system_roots() {
    let ca = CertAuthority::new("ca.example.test");
    let stranger = CertAuthority::new("other.example.test");
    let origin = Gateway::run(tls_folder(&ca.issue(NAME, 2090), ""));
    let upstream = format!("{}tls = {{ server_name = \"{NAME}\" }}", origin.upstream(Ccso));
    let config = format!("{LISTENERS}{PEOPLE}{}", Gateway::routed(&[("far", &upstream)]));
    let folder = Gateway::folder(&config).with("roots.pem", ca.pem());
    let gateway = Gateway::run_after("export SSL_CERT_FILE=roots.pem; unset SSL_CERT_DIR", folder);
    assert_eq!(gateway.find(Snqp, "thorne").complete(), "file4");
    gateway.replace("roots.pem", stranger.pem());
    assert!(gateway.reload(&config));
    assert_contains(gateway.find(Snqp, "thorne").fault("653"), "UnknownIssuer");

    let folder = Gateway::folder(&config).with("roots.pem", format!("\u{feff}{}", ca.pem()));
    let gateway = Gateway::run_after("export SSL_CERT_DIR=.; unset SSL_CERT_FILE", folder);
    assert_eq!(gateway.find(Snqp, "thorne").complete(), "file4");
}

#[test]
fn a_client_below_the_minimum_version_is_refused() {
    let ca = CertAuthority::new("ca.example.test");
    for (extra, takes_1_2) in [("", true), (", min_version = \"1.3\"", false)] {
        let gateway = Gateway::run(tls_folder(&ca.issue(NAME, 2090), extra));
        let connects = |version| ca.connect_with(&[version], gateway.address(Ccso), NAME).is_ok();
        assert_eq!(
            [&rustls::version::TLS12, &rustls::version::TLS13].map(connects),
            [takes_1_2, true]
        );
    }
}

#[test]
fn a_revoked_client_certificate_is_refused_once_the_list_says_so() {
    let ca = CertAuthority::new("ca.example.test");
    let folder =
        tls_folder(&ca.issue(NAME, 2090), ", client_ca = \"ca.pem\", client_crl = \"crl\"");
    let origin = Gateway::run(
        folder.with("ca.pem", ca.pem()).with("crl", ca.revoke("other").pem().unwrap()),
    );
    let tls = format!(
        "tls = {{ ca = \"ca.pem\", server_name = \"{NAME}\", cert = \"me.pem\", key = \"me.key\" }}"
    );
    let config = format!(
        "{LISTENERS}{PEOPLE}{}",
        Gateway::routed(&[("far", &(origin.upstream(Ccso) + &tls))])
    );
    let gateway = Gateway::run(
        ca.issue("me", 2090).save(Gateway::folder(&config).with("ca.pem", ca.pem()), "me"),
    );
    assert_eq!(gateway.find(Snqp, "thorne").complete(), "file4");
    origin.replace("crl", ca.revoke("me").der());
    wait_until("it is refused", || gateway.find(Snqp, "thorne").raw.contains("CertificateRevoked"));
    origin.replace("crl", ca.pem());
    wait_until("a bad list is reported", || origin.log().contains("holds no revocation list"));
}

#[test]
fn an_expired_certificate_draws_a_warning_from_check_and_in_the_log() {
    let folder = tls_folder(&CertAuthority::new("ca.example.test").issue(NAME, 2001), "");
    let output = folder.run(&["check"]);
    let warning = "server.pem: a certificate in this file expired at 2001-01-01";
    assert_eq!((output.status, output.stderr.matches(warning).count()), (0, 1));
    assert_contains(&Gateway::run(folder).log(), warning);
}

/// Returns the text as editors save it: in UTF-8 with a BOM, and in UTF-16 of either byte order,
/// with a BOM and without.
fn saved_forms(text: &str) -> [Vec<u8>; 5] {
    let text = text.replace('\n', "\r\n");
    let marked = format!("\u{feff}{text}");
    let utf16 = |text: &str, to_bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(to_bytes).collect::<Vec<u8>>()
    };
    [
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&text, u16::to_le_bytes),
        utf16(&text, u16::to_be_bytes),
    ]
}

#[test]
fn pem_files_with_byte_order_marks_or_in_utf16_are_read_whole() {
    let ca = CertAuthority::new("ca.example.test");
    let other = CertAuthority::new("other.example.test");
    let server = ca.issue(NAME, 2090);
    for form in 0..5 {
        let saved = |text: &str| saved_forms(text)[form].clone();
        // The part that matters follows one in another form, as after `cat`.
        let joined = |first: &str, second: &str| {
            [saved_forms(first)[(form + 1) % 5].clone(), saved(second)].concat()
        };
        let lists = joined(&other.revoke("x").pem().unwrap(), &ca.revoke("bad").pem().unwrap());
        let folder = tls_folder(&server, ", client_ca = \"ca.pem\", client_crl = \"crl\"")
            .with("server.pem", joined(&server.cert, &ca.pem()))
            .with("server.key", saved(&server.key))
            .with("ca.pem", joined(&other.pem(), &ca.pem()))
            .with("crl", lists);
        let gateway = Gateway::run(folder);
        let query = |client: &str, has_ca_option: bool| {
            let identity = ca.issue(client, 2090);
            let files = Folder::new()
                .with("me.pem", saved(&identity.cert))
                .with("me.key", saved(&identity.key))
                .with("ca.pem", saved(&ca.pem()));
            let mut command = binary();
            command.current_dir(files.path(""));
            command.args(["query", &format!("ccso://{}", gateway.address(Ccso)), "thorne"]);
            command.args(["--server-name", NAME, "--cert", "me.pem", "--key", "me.key"]);
            if has_ca_option {
                command.args(["--ca", "ca.pem"]);
            } else {
                command.env("SSL_CERT_FILE", "ca.pem");
            }
            let output = Output::of(&mut command);
            output.stdout + &output.stderr
        };
        assert_contains(&query("good", true), "file4");
        assert_contains(&query("good", false), "file4");
        assert_contains(&query("bad", true), "CertificateRevoked");
    }
}
