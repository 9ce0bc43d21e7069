//! `nomengate verify` passes a sound upstream, and catches ones that lose records.

use serde_json::Value;

use crate::doubles::qi::{Charset, QiServer};
use crate::doubles::{Behavior, Double, cnrp};
use crate::support::Protocol::{Ccso, Cnrp, Snqp};
use crate::support::{
    Entry, Folder, Gateway, LISTENERS, PEOPLE, assert_contains, entry, people, wait_until,
};

fn folder(upstream: &str, dump: &[Entry]) -> Folder {
    let routed = Gateway::routed(&[("far", upstream)]);
    Gateway::folder(&format!("{LISTENERS}{PEOPLE}{routed}"))
        .with("dump.json", serde_json::to_string(dump).unwrap())
}

/// Returns the exit status and the report.
fn verify(folder: &Folder, has_dump: bool) -> (i32, Value) {
    let dump = folder.path("dump.json").display().to_string();
    let mut arguments =
        vec!["verify", "--upstream=far", "--queries=150", "--rate=100000", "--format=json"];
    if has_dump {
        arguments.extend(["--dump", &dump]);
    }
    let output = folder.run(&arguments);
    let report =
        serde_json::from_str(&output.stdout).unwrap_or_else(|_| panic!("{}", output.stderr));
    (output.status, report)
}

#[track_caller]
fn assert_caught(folder: &Folder, has_dump: bool, expected: &[&str]) {
    let (status, report) = verify(folder, has_dump);
    assert_eq!(status, 4, "{report:#}");
    for text in expected {
        assert_contains(&report["silently_wrong_kinds"].to_string(), text);
    }
}

#[test]
fn a_sound_upstream_passes_with_a_dump_and_without() {
    for protocol in [Ccso, Snqp, Cnrp] {
        let mut entries = people("far");
        entries.push(entry(&[("alias", "js"), ("name", "John Smith")]));
        // In a CNRP service's dump, `id` would be the key.
        entries[3].remove("id");
        let double = Double::of(protocol, entries.clone());
        let folder = folder(&double.upstream(), &entries);
        for has_dump in [true, false] {
            let (status, report) = verify(&folder, has_dump);
            assert_eq!(status, 0, "{report:#}");
            assert!(report["exact"].as_u64().unwrap() > 40, "{report:#}");
            assert_eq!(verify(&folder, has_dump).1, report);
        }
    }
}

#[test]
fn a_field_that_an_entry_hides_is_allowed_for() {
    let mut entries = people("far");
    entries.push(entry(&[
        ("alias", "shy"),
        ("name", "Shy Varga"),
        ("department", "Optics"),
        ("suppress", "yes"),
    ]));
    let qi = QiServer::start(entries.clone(), Charset::Latin1);
    let (status, report) = verify(&folder(&qi.upstream(), &entries), true);
    assert_eq!((status, &report["hidden_attributes"]["Department"]), (0, &1.into()), "{report:#}");
}

#[test]
fn a_lost_an_invented_and_a_garbled_record_are_caught() {
    let entries = people("far");
    let double = Double::of(Snqp, entries[1..].to_vec());
    assert_caught(&folder(&double.upstream(), &entries), true, &["is missing", "far1"]);
    assert_caught(&folder(&double.upstream(), &entries[2..]), true, &["not in the dump", "far2"]);
    let qi = QiServer::start(entries.clone(), Charset::Utf8);
    let wrong_charset = qi.upstream() + "charset = \"latin1\"";
    assert_caught(&folder(&wrong_charset, &entries), true, &["differs", "`charset`"]);
}

#[test]
fn a_service_that_finds_less_than_its_setting_says_is_caught_with_no_dump() {
    let double = cnrp::start(
        vec![entry(&[("alias", "js"), ("name", "John Smith")])],
        cnrp::Style::default(),
    );
    let upstream = double.upstream() + "matching = \"substring\"";
    assert_caught(&folder(&upstream, &[]), false, &["is missing", "`matching`"]);
}

#[test]
fn a_stale_centroid_and_a_wrong_constraint_are_caught() {
    let entries = people("far");
    let double = Double::of(Snqp, entries.clone());
    let old = folder("", &entries[..1]);
    let dump = old.path("dump.json").display().to_string();
    let centroid = crate::support::nomengate(&["centroid", &dump, "--fields=name"]).stdout;
    let stale = folder(&(double.upstream() + "centroid = { file = \"old.cip\" }"), &entries)
        .with("old.cip", centroid);
    assert_caught(&stale, false, &["centroid rules out"]);
    let constrained = double.upstream() + "constraints = { Department = \"music\" }";
    assert_caught(&folder(&constrained, &entries), true, &["`constraints`"]);
}

#[test]
fn faults_are_counted_as_marked_and_prove_nothing() {
    let double = Double::of(Ccso, people("far"));
    double.set(Behavior::Reply("502:Too many entries to print.\n".to_owned()));
    let folder = folder(&double.upstream(), &people("far"));
    let dump = folder.path("dump.json").display().to_string();
    let output =
        folder.run(&["verify", "--upstream=far", "--queries=20", "--rate=1000", "--dump", &dump]);
    assert_eq!(output.status, 1);
    assert_contains(&output.stdout, "marked              20  100.0%");
    assert_contains(&output.stdout, "marked: Too many entries to print (502)\n  ");
    assert_contains(&folder.run(&["verify", "--upstream=far", "--rate=100000"]).stderr, "--dump");
    assert_contains(&folder.run(&["verify", "--upstream=fra"]).stderr, "far");
}

#[test]
fn a_run_fails_if_the_server_stops_answering() {
    let double = Double::of(Snqp, people("far"));
    let folder = folder(&double.upstream(), &people("far"));
    let output = std::thread::scope(|scope| {
        let run = scope.spawn(|| {
            folder.run(&[
                "verify",
                "--upstream=far",
                "--dump=dump.json",
                "--queries=100",
                "--rate=50",
                "--format=json",
            ])
        });
        wait_until("some questions are answered", || double.searches().len() > 3);
        drop(double);
        run.join().unwrap()
    });
    let report: Value = serde_json::from_str(&output.stdout).unwrap();
    let count = |verdict: &str| report[verdict].as_u64().unwrap();
    assert_eq!((output.status, count("silently_wrong")), (1, 0), "{report:#}");
    assert!(count("exact") > 0 && count("unanswered") > count("marked"), "{report:#}");
    assert_contains(&output.stderr, &format!("did not answer {} of 100", count("unanswered")));
}

#[test]
fn the_attributes_that_are_not_compared_are_named_with_the_reason() {
    let entries = people("far");
    let double = Double::of(Snqp, entries.clone());
    let mut dump = entries.clone();
    for entry in &mut dump {
        entry.remove("department");
    }
    let folder = folder(&(double.upstream() + "map.Notes = { value = \"x\" }"), &dump);
    let (status, report) = verify(&folder, true);
    assert_eq!(status, 0, "{report:#}");
    assert_eq!(report["not_compared"]["Notes"], "it is a constant");
    assert_contains(
        report["not_compared"]["Department"].as_str().unwrap(),
        "the dump has no field",
    );
    assert!(report["not_compared"]["Name"].is_null(), "{report:#}");
}

#[test]
fn a_wrong_relation_or_dump_gets_its_own_message() {
    let double = Double::of(Snqp, people("far"));
    let rest = "[[listener]]\nprotocol = \"snqp\"\nlisten = \"127.0.0.1:0\"\n\
        [relation.Rooms]\nattributes = [\"Name\"]\n";
    let routed = Gateway::routed(&[("far", &double.upstream())]);
    let folder = Gateway::folder(&format!("{rest}{PEOPLE}{routed}"));
    for (argument, message) in [
        ("--relation=peple", "there is no relation `peple`\n  hint: did you mean `People`?"),
        ("--relation=rooms", "the upstream `far` does not serve Rooms\n  hint: it serves People"),
        ("--dump=nope", "hint: a relative path starts from the current folder"),
    ] {
        assert_contains(&folder.run(&["verify", "--upstream=far", argument]).stderr, message);
    }
}
