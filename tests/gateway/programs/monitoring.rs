//! Debian's Prometheus and promtool against the demo, the dashboard and the alert rules.

use std::process::Command;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use super::{Program, free_address, project_file, succeed};
use crate::commands::{Demo, shell};
use crate::support::{Folder, http, wait_until};

#[test]
fn promtool_accepts_the_metrics_the_rules_and_the_scrape_configuration() {
    let demo = Demo::start();
    shell(&demo.lines[0]);
    let folder = Folder::new().with("metrics", shell(&demo.lines[4]).stdout);
    succeed(
        Command::new("promtool")
            .args(["check", "metrics"])
            .stdin(std::fs::File::open(folder.path("metrics")).unwrap()),
    );
    succeed(
        Command::new("promtool")
            .args(["check", "config"])
            .arg(project_file("examples/prometheus/prometheus.yml")),
    );
    succeed(
        Command::new("promtool")
            .args(["check", "rules"])
            .arg(project_file("examples/prometheus/alerts.yml")),
    );
}

#[test]
fn every_dashboard_expression_returns_data_and_the_alert_for_the_missing_upstream_starts() {
    let demo = Demo::start();
    let address = free_address();
    let read = |name: &str| std::fs::read_to_string(project_file(name)).unwrap();
    let config = read("examples/prometheus/prometheus.yml")
        .replace("127.0.0.1:9105", demo.lines[4].split('/').nth(2).unwrap());
    let config = config
        .replace("scrape_interval: 15s", "scrape_interval: 250ms\n  evaluation_interval: 250ms");
    let folder = Folder::new()
        .with("prometheus.yml", config)
        .with("alerts.yml", read("examples/prometheus/alerts.yml"));
    let mut command = Command::new("prometheus");
    command
        .current_dir(folder.path(""))
        .args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"]);
    let _prometheus =
        Program::serving(command.arg(format!("--web.listen-address={address}")), address);
    let has_data = |expression: &str| {
        shell(&demo.lines[0]);
        let expression = expression.replace("$__rate_interval", "1m").replace("$instance", ".*");
        let (_, body) = http(
            address,
            &format!(
                "GET /api/v1/query?query={}",
                utf8_percent_encode(&expression, NON_ALPHANUMERIC)
            ),
            "",
        );
        let reply: Value = serde_json::from_str(&body).unwrap_or_default();
        reply["data"]["result"]
            .as_array()
            .is_some_and(|results| results.iter().any(|series| series["value"][1] != "NaN"))
    };
    let dashboard: Value = serde_json::from_str(&read("grafana/nomengate.json")).unwrap();
    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    let expressions: Vec<&str> = targets.map(|target| target["expr"].as_str().unwrap()).collect();
    assert!(expressions.len() >= 20);
    let alert = "ALERTS{alertname=\"NomengateUpstreamDown\", upstream=\"observatory\"}";
    for expression in expressions.into_iter().chain([alert]) {
        wait_until(expression, || has_data(expression));
    }
    let metrics = shell(&demo.lines[4]).stdout;
    let rules = read("examples/prometheus/alerts.yml");
    let named = rules
        .split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("nomengate_"));
    for name in named {
        crate::support::assert_contains(&metrics, &format!("\n{name}"));
    }
}
