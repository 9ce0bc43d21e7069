//! The WHOIS++ listener.

use super::{WHOIS, ask, start};
use crate::doubles::{ClosedPort, Double};
use crate::support::Protocol::Ccso;
use crate::support::{Gateway, Protocol, assert_contains, people};

#[test]
fn searches_follow_the_grammar() {
    let gateway = start("", &[Gateway::FILE]);
    for (query, expected) in [
        ("name=VARGA and template=people", "1 2 3"),
        ("varga ilo;search=lstring", "1 3"),
        ("value=cienc;search=substring not department=soil", "3"),
        ("music and (thorne or béla)", "2 4"),
        ("thorne or name = béla and department=science", "4"),
        ("!file3", "3"),
        ("name=\"varga ilona\"", "1"),
        ("\"ILONA VARGA\" or \"thorne\"", "3 4"),
        ("name=\"varga il\";search=lstring", "1"),
        ("name=\"arga ilona\"", ""),
        ("varga not \"soil science\"", "2 3"),
        ("name=varga\\ ilona", "1 3"),
        ("notes=\\\"hi\\\"", "2"),
        ("email=iv@example\\.edu", "1"),
        ("search-all=www", "1"),
        ("template=other or colour=blue", ""),
    ] {
        let reply = ask(&gateway, &format!("{query}:format=handle"));
        let found: Vec<&str> = reply
            .split('|')
            .filter_map(|line| line.strip_prefix("# HANDLE People NOMENGATE file"))
            .collect();
        assert_eq!(found.join(" "), expected, "{query}: {reply}");
    }
    for bad in ["(a", "a=", "a:", "a and", &"(".repeat(5000), "# WHAT\r\n# END"] {
        assert!(ask(&gateway, bad).starts_with("% 500 "), "{bad}");
    }
}

#[test]
fn a_phrase_is_found_at_every_kind_of_upstream() {
    for protocol in Protocol::ALL {
        let double = Double::of(protocol, people("far"));
        let gateway = start("", &[("far", &double.upstream())]);
        assert_eq!(
            ask(&gateway, "name=\"ilona varga\":format=handle"),
            "% 200 Command okay|# HANDLE People NOMENGATE far3|% 226 Transaction complete",
            "{protocol}"
        );
    }
}

#[test]
fn formats_and_constraints() {
    let gateway = start("", &[Gateway::FILE]);
    for (request, body) in [
        (
            "thorne:include=name, department",
            "# FULL People NOMENGATE file4| Name: Thorne Wen| Department: music|# END",
        ),
        ("thorne:format=abridged", "# ABRIDGED People NOMENGATE file4| Thorne Wen  music|# END"),
        ("varga:maxfull=3", "# SUMMARY NOMENGATE| matches: 3| templates: People|# END"),
        (
            "varga:maxhits=1;format=handle",
            "% 110 Too many hits: only 1 are shown|# HANDLE People NOMENGATE file1",
        ),
        (
            "nobody;search=fuzzy:language=fr",
            "% 111 Requested constraint not supported: language|% 112 Requested constraint not fulfilled: search",
        ),
        (
            "!file2:include=notes",
            "% 600 UTF-8|# FULL People NOMENGATE file2| Notes: said \"hi\": a\\b|-.|-200:Ok.|-|-250 </results> & é|# END",
        ),
        (
            "colour=blue or thorne:format=handle",
            "% 111 Not supported: no template has the attribute colour|# HANDLE People NOMENGATE file4",
        ),
        ("list", "# FULL LIST NOMENGATE| Templates: People|# END"),
    ] {
        assert_eq!(
            ask(&gateway, request),
            format!("% 200 Command okay|{body}|% 226 Transaction complete")
        );
    }
    for (command, part) in [
        ("VERSION", "Version: 1.0"),
        ("commands", "-polled-by"),
        ("constraints", "Constraint: maxhits"),
        ("describe", "SERVICES"),
        ("?", "HELP"),
        ("help search", "HELP"),
        ("show people", " Email: |"),
    ] {
        assert_contains(&ask(&gateway, command), part);
    }
    assert_eq!(
        ask(&gateway, "version:hold\r\nthorne:hold\r\nlist\r\nlist").matches("% 226").count(),
        3
    );
    assert_contains(&gateway.exchange(WHOIS, b"b\xe9la:incharset=iso-8859-1\r\n"), "file2");
}

#[test]
fn long_lines_are_wrapped_and_a_missing_upstream_is_named() {
    let port = ClosedPort::new();
    let gateway = start("", &[Gateway::FILE, ("down", &port.upstream(Ccso))]);
    gateway.replace(
        "people.json",
        format!("[{{\"name\": \"long\", \"notes\": \"{}\"}}]", "é".repeat(100)),
    );
    assert!(gateway.reload(&gateway.config()));
    let reply = ask(&gateway, "name=long");
    assert!(reply.split('|').all(|line| line.len() <= 79), "{reply}");
    assert_contains(&reply.replace("|+", ""), &"é".repeat(100));
    assert_contains(
        &reply,
        &format!("% 504 Connection refused with ccso://{}/* down", port.address),
    );
    assert_contains(
        &ask(&gateway, "name=long:format=server-to-ask"),
        &format!(" URL: ccso://{}", port.address),
    );
}
