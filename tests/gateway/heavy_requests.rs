//! Requests that sort, page or return a great many records of a data file.

use std::fmt::Write;
use std::io::BufRead;

use crate::cip::{WHOIS, WHOIS_LISTENER};
use crate::support::Protocol::{Ccso, Cnrp, Snqp};
use crate::support::client::{name_request, post};
use crate::support::{Gateway, LISTENERS, PEOPLE, assert_contains, http};

const COUNT: usize = 20_000;

/// Starts a gateway on [`COUNT`] people who are all called Long. The first and the last have the same
/// alias, and only the last has a value that is not ASCII.
fn gateway(upstream_config: &str) -> Gateway {
    let mut csv = "alias,name,department,notes\n".to_owned();
    for number in 0..COUNT - 1 {
        _ = writeln!(csv, "a{number},Long {:05},d{},{:x<100}", COUNT - number, number % 7, "");
    }
    csv += "a0,Long 00001,d0,é\n";
    let upstream = format!("protocol = \"file\"\npath = \"long.csv\"\n{upstream_config}");
    let routed = Gateway::routed(&[("file", &upstream)]);
    let config = format!("[server]\nworkers = 1\n{LISTENERS}{WHOIS_LISTENER}{PEOPLE}{routed}");
    Gateway::run(Gateway::folder(&config).with("long.csv", csv))
}

#[test]
fn sorting_distinct_and_advice_see_every_record() {
    let gateway = gateway("timeout = \"20s\"");
    let ask = |sql: &str, field: &str| {
        let answer = gateway.ask(Snqp, sql);
        assert_eq!(answer.faults, []);
        answer.values(field).join(",")
    };
    let sorted = ask("select * from People order by Name limit 2 offset 1", "name");
    assert_eq!(sorted, "Long 00002,Long 00003");
    assert_eq!(ask("select Alias from People limit 5 offset 19998", "alias"), "a19998,a0");
    let distinct = "select distinct Department from People";
    assert_eq!(ask(distinct, "department"), "d0,d1,d2,d3,d4,d5,d6");
    assert_eq!(ask(&format!("{distinct} order by Department desc limit 2"), "department"), "d6,d5");

    let advice = |attribute: &str| {
        let query = "query\r\nselect * from People limit 1;\r\n.\r\n";
        gateway.exchange(Snqp, format!("advice People {attribute}\r\n{query}"))
    };
    assert_contains(&advice("Department"), "356 There are 7 possible values");
    assert_contains(&advice("Name"), "557 Will not list more than 1000 attribute values");
}

#[test]
fn a_sort_that_meets_the_timeout_says_so() {
    let gateway = gateway("timeout = \"1ms\"");
    for sql in ["select * from People order by Name limit 10", "select distinct Notes from People"]
    {
        assert_contains(gateway.ask(Snqp, sql).fault("653"), "Timed out");
    }
    // With no order to find, the first records are enough.
    assert_eq!(gateway.ask(Snqp, "select * from People limit 2").complete(), "a0 a1");
}

#[test]
fn a_slow_reader_holds_no_rendered_answer_in_memory() {
    let gateway = gateway("timeout = \"20s\"");
    let before = gateway.memory();
    let mut cnrp = gateway.connect(Cnrp);
    let head = cnrp.send(name_request(Cnrp, "long")).until("\r\n");
    let mut whois = gateway.connect(WHOIS);
    whois.send("name=long\r\n").until("% 600 UTF-8");
    assert_eq!(gateway.find(Ccso, "00002").complete(), "a19998");
    let grown = gateway.memory().saturating_sub(before);
    assert!(grown < 5000, "{grown} KiB for answers of 9 and 4 MB");

    let document = cnrp.until("</cnrp>");
    assert_contains(&head, &format!("Content-Length: {}\r\n", document.len()));
    assert_eq!(document.matches("<resourcedescriptor>").count(), COUNT);
    roxmltree::Document::parse(&document).unwrap();
    assert_eq!(cnrp.send(name_request(Cnrp, "00002")).answer(Cnrp).complete(), "a19998");

    let reply = whois.rest_text();
    let starts: Vec<&str> = reply.lines().filter(|line| line.starts_with("# FULL")).collect();
    assert_eq!(starts.len(), COUNT);
    assert!(starts[0].contains(" a0~") && starts[1].ends_with(" a1"), "{:?}", &starts[..2]);
    assert_eq!(starts[COUNT - 1], format!("{}-2", starts[0]));
    assert_contains(&reply, " Notes: é\r\n");
    assert!(reply.ends_with("# END\r\n% 226 Transaction complete\r\n% 203 Bye\r\n"));
}

#[test]
fn an_http_head_is_limited_to_32_kib() {
    let gateway = Gateway::origin();
    for listener in ["cnrp", "admin"] {
        for (padding, is_refused) in [(32_000, false), (33_000, true), (40_000, true)] {
            let header = format!("X-Padding: {}\r\nHost:", "x".repeat(padding));
            let request = post("<cnrp><servicequery/></cnrp>").replacen("Host:", &header, 1);
            let mut status = String::new();
            gateway.connect(listener).send(request).0.read_line(&mut status).unwrap();
            assert_eq!(status.contains(" 431 "), is_refused, "{listener}, {padding}: {status}");
        }
    }
    assert_eq!(http(gateway.address("admin"), "GET /healthz", "").0, 200);
}
