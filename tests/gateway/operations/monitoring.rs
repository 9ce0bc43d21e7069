//! Metrics, logs and the admin listener.

use serde_json::Value;

use crate::doubles::ClosedPort;
use crate::support::Protocol::{Ccso, Cnrp, Snqp};
use crate::support::{
    Gateway, LISTENERS, PEOPLE, Protocol, assert_contains, client, http, metric_sum, wait_until,
};

#[test]
fn queries_are_counted_by_outcome_and_faults_by_kind() {
    let port = ClosedPort::new();
    let down = port.upstream(Ccso) + "constraints.Department = \"law\"";
    let file = format!(
        "{}\nconstraints.Department = [\"music\", \"science\", \"soil science\"]",
        Gateway::FILE.1
    );
    let gateway = Gateway::over(&[("file", &file), ("down", &down)]);
    for query in [
        "varga department=music",
        "nobody department=music",
        "varga",
        "varga department=law",
        "age=3",
    ] {
        gateway.ask(Ccso, query);
    }
    let metrics = gateway.get("/metrics");
    for (name, labels, expected) in [
        ("requests_total", &["ccso", "complete"][..], 2.0),
        ("requests_total", &["partial"], 1.0),
        ("requests_total", &["failed"], 1.0),
        ("requests_total", &["snqp"], 0.0),
        ("refusals_total", &["invalid"], 1.0),
        ("request_duration_seconds_bucket", &["+Inf"], 4.0),
        ("upstream_queries_total", &["file"], 2.0),
        ("upstream_pruned_total", &["file"], 2.0),
        ("upstream_faults_total", &["down", "unavailable"], 2.0),
        ("upstream_faults_total", &["file"], 0.0),
    ] {
        assert_eq!(
            metric_sum(&metrics, &format!("nomengate_{name}"), labels),
            expected,
            "{name} {labels:?}"
        );
    }
}

#[test]
fn nothing_a_client_sends_adds_a_series() {
    let gateway = Gateway::origin();
    let series = || gateway.get("/metrics").lines().count();
    let before = series();
    for batch in 0..20 {
        let numbers = batch * 500..(batch + 1) * 500;
        gateway.exchange(
            Ccso,
            numbers.clone().map(|n| format!("c{n}\nquery f{n}=v\n")).collect::<String>(),
        );
        gateway.exchange(
            Snqp,
            numbers.map(|n| format!("c{n}\nquery\nselect * from R{n};\n.\n")).collect::<String>(),
        );
        gateway.ask(
            Cnrp,
            &format!("<commonname>n{batch}</commonname><property name=\"p{batch}\">v</property>"),
        );
        http(gateway.address("admin"), &format!("GET /p{batch}"), "");
    }
    assert_eq!((series(), gateway.metric("refusals_total", &["invalid"])), (before, 40_000.0));
}

#[test]
fn memory_levels_off_with_nobody_scraping() {
    // Each query adds 41 samples, so without upkeep the measured ones would take 8 MiB.
    let names: Vec<String> = (0..40).map(|n| format!("u{n}")).collect();
    let gateway = Gateway::over(
        &names.iter().map(|name| (name.as_str(), Gateway::FILE.1)).collect::<Vec<_>>(),
    );
    let ask = |batches| {
        for _ in 0..batches {
            gateway.exchange(Ccso, "query nobody\n".repeat(250));
            // Paced, so that what gathers between two upkeeps is small on any machine.
            std::thread::sleep(std::time::Duration::from_millis(40));
        }
    };
    ask(40);
    let before = gateway.memory();
    ask(100);
    assert!(gateway.memory() < before + 5120, "{before} KiB, then {}", gateway.memory());
}

#[test]
fn the_access_log_leaves_out_values_unless_asked_and_keeps_them_on_one_line() {
    let gateway =
        Gateway::start(&format!("[log]\naccess = true\n{}", Gateway::routed(&[Gateway::FILE])));
    let lines = |marker: &str, count| {
        wait_until("they are logged", || gateway.log().matches(marker).count() == count);
        gateway
            .log()
            .lines()
            .filter(|line| line.contains(marker))
            .map(str::to_owned)
            .collect::<Vec<_>>()
    };
    for protocol in Protocol::ALL {
        gateway.find(protocol, "thorne");
    }
    assert_contains(
        &lines("request_id=", 3)[0],
        "relation=People query=\"Name ~ ?\" outcome=complete records=1",
    );
    assert!(!gateway.log().contains("thorne"));
    assert!(
        gateway.reload(
            &gateway
                .config()
                .replace("access = true", "access = true\nquery_values = true\nformat = \"json\"")
        )
    );
    for _ in 0..2 {
        gateway.ask(Ccso, "notes=\"a\\n\\\"b\\\" c\"");
    }
    let entries: Vec<Value> =
        lines("\"request_id\"", 2).iter().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(entries[0]["query"], "Notes = 'a\\n\\\"b\\\" c'");
    assert_ne!(entries[0]["request_id"], entries[1]["request_id"]);
}

#[test]
fn the_admin_listener_changes_nothing_and_tries_queries_only_where_allowed() {
    let trial = r#"{"sql": "select Alias from People where Name = 'thorne'", "by_words": true}"#;
    let gateway = Gateway::origin();
    let admin = gateway.address("admin");
    for request in ["POST /status", "PUT /", "DELETE /metrics", "POST /reload"] {
        assert_eq!(http(admin, request, "{}").0, 405);
    }
    assert_eq!(
        http(admin, "POST /query", trial).1,
        r#"{"attributes":["Alias"],"matches":1,"rows":[["file4"]],"faults":[]}"#
    );
    assert_contains(
        &http(admin, "POST /query", r#"{"sql": "select * from Peple"}"#).1,
        "Unknown relation",
    );
    let from_another_site = client::post(trial).replace("POST /", "POST /query");
    assert_contains(&gateway.exchange("admin", from_another_site.replace("/xml", "/json")), "403");
    assert_contains(
        &gateway.exchange("admin", from_another_site.replace("gateway.example", "localhost")),
        "415",
    );
    // 127.0.0.1 written as an IPv6 address is not taken for loopback, and is reachable from nowhere else.
    for (listen, queries, status) in [
        ("127.0.0.1", "queries = false", 403),
        ("[::ffff:127.0.0.1]", "", 403),
        ("[::ffff:127.0.0.1]", "queries = true", 200),
    ] {
        let listeners = LISTENERS.replacen(
            "listen = \"127.0.0.1",
            &format!("{queries}\nlisten = \"{listen}"),
            1,
        );
        let gateway = Gateway::run(Gateway::folder(&format!(
            "{listeners}{PEOPLE}{}",
            Gateway::routed(&[Gateway::FILE])
        )));
        assert_eq!(http(gateway.address("admin"), "POST /query", trial).0, status);
    }
}
