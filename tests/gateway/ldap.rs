//! LDIF files, and LDAP servers that break the protocol. Real ones are in `programs`.

use std::io::Read;

use crate::doubles::Double;
use crate::support::Protocol::Snqp;
use crate::support::{Gateway, LISTENERS, PEOPLE, assert_contains};

#[test]
fn a_malformed_or_endless_message_is_a_fault() {
    let bound = b"\x30\x0c\x02\x01\x01\x61\x07\x0a\x01\x00\x04\x00\x04\x00";
    for reply in [
        &b"\x30\x05\x02\x01\x02\x65\x00"[..],
        b"\x30\x05\x02\x01\x02\x64\x00",
        b"\x30\x05\x02\x01\x02\x67\x00",
        b"\x30\x00",
        b"\x30\x84\x7f\xff\xff\xff",
        b"\x30\x0d\x02\x01\x02\x65\x08\x0a\x01\x00\x04\x00\x04\x01\xff",
        b"HTTP/1.1 400 Bad\r\n",
    ] {
        let server = Double::start(Snqp, move |peer| {
            for answer in [bound, reply] {
                _ = peer.reader.read(&mut [0; 4096])?;
                peer.send(answer)?;
            }
            peer.line().map(drop)
        });
        let answer = Gateway::over(&[(
            "ldap",
            &format!(
                "protocol = \"ldap\"\nservers = [\"{}\"]\nbase = \"\"\ntimeout = \"300ms\"",
                server.address
            ),
        )])
        .find(Snqp, "x");
        assert_eq!((answer.faults.len(), answer.records.len()), (1, 0));
    }
}

#[test]
fn ldif_may_be_folded_encoded_and_commented() {
    let folder = |ldif: &str| {
        let routed = Gateway::routed(&[(
            "dump",
            "protocol = \"file\"\npath = \"dump\"\nmap = { Alias = \"uid\", Name = \"cn\", Email = \"mail\" }",
        )]);
        Gateway::folder(&format!("{LISTENERS}{PEOPLE}{routed}")).with("dump", ldif)
    };
    let ldif = "\u{feff}# An export\n  of people\nversion: 1\n\ndn: dc=example\ndc: example\n\n\ndn: uid=a\nUID: a\ncn:: SW7DqXMgTX\n XDsW96\nmail: a@exam\n ple.edu\n# between\nmail: b@example.edu\njpegPhoto:: /9j/";
    for text in [ldif.to_owned(), ldif.replace('\n', "\r\n"), ldif.replace('\n', "\r")] {
        assert_eq!(
            Gateway::run(folder(&text)).find(Snqp, "muñoz").values("email"),
            ["a@example.edu\nb@example.edu"]
        );
    }
    for (text, problem) in [
        ("dn: a\ncn:: !\n", "dump:2: this value is not valid base64"),
        ("dn: a\ncn:< file:///etc/passwd\n", "from a URL"),
        ("dn: a\nref: ldap://x/\n", "a referral"),
        ("dn: a\nchangetype: delete\n", "a change"),
        ("dn: a\ncn: x\n\nresult: 4 Size limit\n", "did not finish"),
    ] {
        assert_contains(
            &folder(&format!("dn: z\nuid: z\ncn: z\nmail: z\n\n{text}")).run(&["check"]).stderr,
            &problem.replace(":2:", ":7:"),
        );
    }
}
