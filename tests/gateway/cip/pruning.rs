//! Centroids from dumps.

use crate::doubles::Double;
use crate::support::Protocol::{Ccso, Snqp};
use crate::support::{
    Entry, Folder, Gateway, LISTENERS, PEOPLE, Protocol, assert_contains, nomengate, people,
    wait_until,
};

/// Runs `nomengate centroid` on a dump of the entries, and returns its output.
pub(crate) fn centroid_of(entries: &[Entry], arguments: &[&str]) -> String {
    let folder = Folder::new().with("dump.json", serde_json::to_string(entries).unwrap());
    let output =
        nomengate(&[&["centroid", folder.path("dump.json").to_str().unwrap()], arguments].concat());
    assert_eq!(output.status, 0, "{}", output.stderr);
    output.stdout
}

fn folder(double: &Double, centroid: &str, rest: &str) -> Folder {
    let upstream = format!("{}centroid = {{ file = \"far.centroid\"{rest} }}", double.upstream());
    Gateway::folder(&format!("{LISTENERS}{PEOPLE}{}", Gateway::routed(&[("far", &upstream)])))
        .with("far.centroid", centroid)
}

#[test]
fn a_dump_spares_a_qi_server_but_not_for_a_nickname_or_a_t_bound() {
    let double = Double::of(Ccso, people("far"));
    let gateway = Gateway::run(folder(
        &double,
        &centroid_of(&people("far"), &["--fields", "name,nickname"]),
        "",
    ));
    for listener in Protocol::ALL {
        assert_eq!(gateway.find(listener, "nobody").complete(), "");
    }
    assert!(
        !gateway
            .exchange(Snqp, "advice\nquery\nselect * from People where Name = \"nobody\";\n.\n")
            .contains("ccso://")
    );
    assert!(double.searches().is_empty());
    assert_eq!(gateway.find(Ccso, "wendy").complete(), "far4");
    let now = jiff::Timestamp::now().strftime("%d-%b-%Y %H:%M GMT");
    gateway
        .exchange(Snqp, format!("query {now}\nselect * from People where Name = \"nobody\";\n.\n"));
    assert_eq!(double.searches().len(), 2);
    let unsure =
        Gateway::run(folder(&double, &centroid_of(&people("far"), &["--fields", "name"]), ""));
    assert_eq!(unsure.find(Ccso, "wendy").complete(), "far4");
}

#[test]
fn an_old_or_damaged_centroid_prunes_nothing() {
    let double = Double::of(Ccso, people("far"));
    let whole = centroid_of(&people("far")[3..], &["--fields", "name,nickname"]);
    let old = Gateway::run(folder(&double, &whole, ", max_age = \"1ms\""));
    assert_eq!(old.find(Ccso, "varga").complete(), "far1 far2 far3");
    assert_contains(&old.log(), "out of date");
    assert_contains(
        &folder(&double, &whole[..whole.len() - 30], "").run(&["check"]).stderr,
        "cannot use the centroid",
    );
}

#[test]
fn a_write_ends_reliance_on_a_centroid() {
    let double = Double::of(Ccso, people("far"));
    let gateway = Gateway::run(folder(
        &double,
        &centroid_of(&people("far"), &["--fields", "name,nickname,notes"]),
        "",
    ));
    assert_eq!(gateway.ask(Ccso, "thorne notes=fresh").complete(), "");
    gateway
        .connect(Ccso)
        .send("login far4\nclear sesame\nchange alias=far4 make notes=fresh\nquit\n")
        .rest();
    wait_until("it is found", || gateway.ask(Ccso, "thorne notes=fresh").complete() == "far4");
}

#[test]
fn a_centroid_saved_as_utf16_reads_the_same() {
    let double = Double::of(Ccso, people("far"));
    let text = centroid_of(&people("far"), &["--fields", "name,nickname"]);
    let saved: Vec<u8> =
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let gateway = Gateway::run(folder(&double, "", "").with("far.centroid", saved));
    assert_eq!(
        [gateway.find(Ccso, "béla").complete(), gateway.find(Ccso, "bela").complete()],
        ["far2", ""]
    );
    assert!(double.searches().iter().all(|search| !search.contains("bela")));
}
