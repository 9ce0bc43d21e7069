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
        let server = Double::start(Snqp, move |conn| {
            for answer in [bound, reply] {
                _ = conn.reader.read(&mut [0; 4096])?;
                conn.send(answer)?;
            }
            conn.line().map(drop)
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

/// Encodes a BER element, with its length in the four-byte form.
fn element(tag: u8, content: &[u8]) -> Vec<u8> {
    [&[tag, 0x84][..], &u32::try_from(content.len()).unwrap().to_be_bytes(), content].concat()
}

/// Encodes a SearchResultEntry with one attribute.
fn entry(name: &str, values: &[u8]) -> Vec<u8> {
    let attribute = element(0x30, &[element(4, name.as_bytes()), element(0x31, values)].concat());
    element(0x64, &[element(4, b"uid=x"), element(0x30, &attribute)].concat())
}

/// Encodes a SearchResultDone with this result code.
fn done(code: u8) -> Vec<u8> {
    element(0x65, &[0x0a, 1, code, 4, 0, 4, 0])
}

/// Starts a gateway over an LDAP double that accepts the bind, answers the read of its root with
/// the code `root`, and answers each search with `found`.
fn scripted(root: u8, found: Vec<Vec<u8>>, extra_config: &str) -> (Gateway, Double) {
    let server = Double::start(Snqp, move |conn| {
        let mut request = [0; 4096];
        for id in 1.. {
            let length = conn.reader.read(&mut request)?;
            let operations = match request[..length].escape_ascii().to_string() {
                _ if length == 0 => break,
                _ if id == 1 => vec![element(0x61, &[0x0a, 1, 0, 4, 0, 4, 0])],
                text if text.contains("subschemaSubentry") => vec![done(root)],
                text if text.contains("range=2-*") => {
                    vec![entry("cn;range=2-*", &element(4, b"Last")), done(0)]
                }
                _ => [&found[..], &[done(0)]].concat(),
            };
            for operation in operations {
                conn.send(element(0x30, &[&[2, 1, id][..], &operation].concat()))?;
            }
        }
        Ok(())
    });
    let address = server.address;
    let upstream = format!(
        "protocol = \"ldap\"\nservers = [\"{address}\"]\nbase = \"\"\nhealth = false\n{extra_config}"
    );
    (Gateway::over(&[("ldap", &upstream)]), server)
}

#[test]
fn a_hidden_schema_is_guessed_but_a_failed_read_or_a_wrong_guess_is_a_fault() {
    let named = |name| vec![entry(name, &element(4, b"Wen"))];
    let ask = |(gateway, _server): (Gateway, Double)| gateway.find(Snqp, "wen");
    let answer = ask(scripted(50, named("cn"), ""));
    assert_eq!((answer.values("name"), answer.faults.len()), (vec!["Wen"], 0));
    assert_contains(ask(scripted(80, named("cn"), "")).fault("660"), "Cannot read the schema");
    let answer = ask(scripted(50, named("givenName"), "map.Name = \"gn\""));
    assert_contains(answer.fault("761"), "answers with givenName");
}

#[test]
fn probing_fails_for_a_base_that_does_not_exist() {
    let probe = |found| {
        let (gateway, _server) = scripted(50, found, "");
        gateway.folder.run(&["check", "--probe"])
    };
    assert_eq!(probe(Vec::new()).status, 0);
    let output = probe(vec![done(32)]);
    assert_eq!(output.status, 1);
    assert_contains(&output.stderr, "The base \"\" does not exist");
}

#[test]
fn the_rest_of_a_range_of_values_is_fetched_or_reported() {
    let values = [element(4, b"Wen"), element(4, b"Wendy")].concat();
    let (gateway, _server) = scripted(50, vec![entry("cn;range=0-1", &values)], "");
    let answer = gateway.find(Snqp, "last");
    assert_eq!((answer.values("name"), answer.faults.len()), (vec!["Wen\nWendy\nLast"], 0));
    let (gateway, _server) = scripted(50, vec![entry("cn;range=0-0", &values)], "");
    assert_contains(gateway.find(Snqp, "last").fault("660"), "Only some values");
}

#[test]
fn a_small_entry_cannot_take_much_memory_and_a_large_one_is_not_asked_for_again() {
    let (gateway, _server) =
        scripted(50, vec![entry(&"n".repeat(1 << 20), &[4, 0].repeat(20_000))], "");
    assert_eq!(gateway.find(Snqp, "wen").records.len(), 0);
    assert!(gateway.memory() < 200 << 10, "{}", gateway.memory());
    let (gateway, _server) = scripted(50, vec![entry("cn", &[4, 0].repeat(300_000))], "");
    assert_contains(gateway.find(Snqp, "wen").fault("660"), "too many values");
    let found =
        [b"Wen".to_vec(), vec![b'x'; 100_000]].map(|value| entry("cn", &element(4, &value)));
    let (gateway, server) = scripted(50, found.into(), "max_answer = \"64KiB\"");
    let answer = gateway.find(Snqp, "wen");
    assert_contains(answer.fault("660"), "max_answer");
    assert_eq!((answer.records.len(), server.accepted()), (1, 1));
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
