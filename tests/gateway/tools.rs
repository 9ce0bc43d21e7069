//! `nomengate explain`, `init` and `mail`, and `go:` URIs.

use std::fs::File;

use crate::doubles::{ClosedPort, Double};
use crate::support::Protocol::{Ccso, Cnrp, Snqp};
use crate::support::client::save_document;
use crate::support::{
    Folder, Gateway, LISTENERS, Output, PEOPLE, Protocol, assert_contains, binary, nomengate,
    people,
};

#[test]
fn explain_shows_the_route_the_pruning_and_the_requests_without_running_them() {
    let doubles = Protocol::ALL.map(|protocol| Double::of(protocol, people("far")));
    let port = ClosedPort::new();
    let [snqp, ccso, cnrp] = doubles.each_ref().map(Double::upstream);
    let law = port.upstream(Ccso) + "constraints.Department = \"Law\"";
    let routed =
        Gateway::routed(&[("a", &snqp), ("b", &ccso), ("c", &cnrp), ("law", &law), Gateway::FILE]);
    let folder = Gateway::folder(&format!("{LISTENERS}{PEOPLE}{routed}"));
    let output = folder.run(&[
        "explain",
        "select Email from People where Name = 'varg*' and Department = 'music'",
    ]);
    for part in [
        "route: number 1, at gateway.toml:",
        "  > select * from People where Name = \"varg*\" and Department = \"music\";",
        "  > query name=varg* department=music return alias name email department\n  keeping records where Name = 'varg*' and",
        "would be missing from the answer\n  761 A whole word of the name",
        "pruned, since its Department is 'Law'",
        "the index leaves 2 of 4 records",
    ] {
        assert_contains(&output.stdout, part);
    }
    assert!(doubles.iter().all(|double| double.searches().is_empty()));
    assert_contains(&folder.run(&["explain", "select * from Peple"]).stderr, "Unknown relation");
}

#[test]
fn init_says_how_to_write_a_url_or_a_path() {
    assert_contains(
        &nomengate(&["init", "127.0.0.1:389"]).stderr,
        "hint: write ldap://HOST:PORT, or the same with ldaps, ccso, snqp, cnrp or whois\n",
    );
    assert_contains(&nomengate(&["init", "nope.csv"]).stderr, "starts from the current folder");
}

#[test]
fn init_takes_running_servers_to_a_working_gateway() {
    let doubles = Protocol::ALL.map(|protocol| Double::of(protocol, people(&protocol.to_string())));
    let urls = doubles.each_ref().map(Double::location);
    let printed = nomengate(&["init", &urls[0], &urls[1], &urls[2]]).stdout;
    assert!(!printed.contains("Password") && !printed.contains("Room"), "{printed}");
    let gateway = crate::support::run_on_free_ports(&printed);
    assert_eq!(gateway.find(Ccso, "thorne").complete(), "ccso4 cnrp4 snqp4");
    assert_eq!(gateway.find(Snqp, "thorne").values("department"), ["music"; 3]);
    let failed = nomengate(&["init", &format!("ccso://{}", ClosedPort::new().address)]);
    assert!(
        failed.status == 1
            && failed.stdout.is_empty()
            && failed.stderr.contains("Connection refused")
    );
}

#[test]
fn go_uris_are_queries() {
    let gateway = Gateway::origin();
    let go = format!("go://{}", gateway.address(Cnrp));
    let cnrp = format!("cnrp://{}", gateway.address(Cnrp));
    for (arguments, expected) in [
        (vec![format!("{go}?varga%20B%C3%A9la;department=freeform,music")], "file2"),
        (vec![format!("{go}?id=file4")], "Thorne Wen"),
        (vec![cnrp, "go:thorne".into()], "file4"),
        (vec![go], "x-department"),
    ] {
        assert_contains(&Output::of(binary().arg("query").args(arguments)).stdout, expected);
    }
}

#[test]
fn a_request_mail_gets_a_reply_mail() {
    let gateway = Gateway::origin();
    let port = ClosedPort::new();
    let send = |address, mail: &str| {
        let folder = Folder::new().with("mail", format!("From ann@example.org Thu Jan  1 00:00:00 2026\nFrom: Ann <ann@example.org>\nTo: cnrp@example.edu\nSubject: Who?\nMessage-ID: <m1@example.org>\n{mail}"));
        Output::of(
            binary()
                .args(["mail", &format!("cnrp://{address}")])
                .stdin(File::open(folder.path("mail")).unwrap()),
        )
    };
    let xml = "Content-Type: application/xml\nContent-Transfer-Encoding: quoted-printable\n\n<cnrp><query><commonname>B=C3=A9la</commonname></query></cnrp>\n";
    for mail in [
        xml,
        "Content-Type: application/xml; charset=iso-8859-1\nContent-Transfer-Encoding: quoted-printable\n\n<cnrp><query><commonname>B=E9la</commonname></query></cnrp>\n",
        "Content-Type: application/xml\nContent-Transfer-Encoding: quoted-printable\n\n<?xml version=3D'1.0' encoding=3D'ISO-8859-1'?><cnrp><query><commonname>B=E9la</commonname></query></cnrp>\n",
        "Content-Type: text/plain; charset=utf-8\n\nHello,\n<cnrp><query><commonname>Béla</commonname></query></cnrp>\n-- \nAnn\n",
    ] {
        let reply = send(gateway.address(Cnrp), mail).stdout;
        for header in [
            "From: <cnrp@example.edu>",
            "To: <ann@example.org>",
            "In-Reply-To: <m1@example.org>",
            "Content-Type: application/xml",
            "auto-replied",
        ] {
            assert_contains(&reply, header);
        }
        let body = mail_parser::MessageParser::default()
            .parse(&reply)
            .unwrap()
            .root_part()
            .contents()
            .to_vec();
        assert_contains(&String::from_utf8_lossy(&body), "<commonname>Varga Béla</commonname>");
        save_document(&String::from_utf8_lossy(&body));
    }
    for header in ["Auto-Submitted: auto-replied", "Return-Path: <>"] {
        let unanswered = send(gateway.address(Cnrp), &format!("{header}\n{xml}"));
        assert_eq!((unanswered.status, unanswered.stdout.as_str()), (0, ""));
    }
    assert_eq!(send(port.address, xml).status, 75);
}
