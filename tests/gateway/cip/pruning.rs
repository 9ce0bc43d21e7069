//! Centroids from dumps.

use crate::doubles::{ClosedPort, Double};
use crate::support::Protocol::{Ccso, Snqp};
use crate::support::{
    Entry, Folder, Gateway, LISTENERS, PEOPLE, Protocol, assert_contains, entry, nomengate, people,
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

#[test]
fn a_centroid_file_of_the_first_release_still_prunes() {
    let end_time = jiff::Timestamp::now().strftime(" End-time: %Y%m%d%H%M+0000").to_string();
    let lines = [
        "# CENTROID-CHANGES",
        " Version-number: 2.0",
        " Character-set: UNICODE-1-1-UTF-8",
        " Start-time: 197001010000+0000",
        &end_time,
        " Server-handle: DUMP",
        " Hop-Count: 0",
        " Protocol: CIP",
        " Operation: FULL",
        " Tokenization-type: TOKENS",
        " Token: , ; :",
        "# BEGIN TEMPLATE",
        " Template: People",
        " CIP-Template-Name: People",
        " Any-field: TRUE",
        "# BEGIN FIELD",
        " Field: name",
        " CIP-Field-Name: name",
        " Data: béla",
        "-ilona",
        "-k",
        "-thorne",
        "-varga",
        "-wen",
        "# END FIELD",
        "# BEGIN FIELD",
        " Field: nickname",
        " CIP-Field-Name: nickname",
        " Data: wendy",
        "# END FIELD",
        "# END TEMPLATE",
        "# END CENTROID-CHANGES",
    ];
    let double = Double::of(Ccso, people("far"));
    let centroid = lines.join("\r\n") + "\r\n";
    let gateway = Gateway::run(folder(&double, &centroid, ""));
    assert_eq!(gateway.find(Ccso, "nobody").complete(), "");
    assert_eq!(double.searches(), [""; 0]);
    assert_eq!(["béla", "wendy"].map(|word| gateway.find(Ccso, word).complete()), ["far2", "far4"]);
}

#[test]
fn an_ldap_centroid_covers_the_default_fields_of_both_kinds_of_directory() {
    let port = ClosedPort::new();
    let dump = [entry(&[("uid", "posix"), ("sAMAccountName", "windows")])];
    for (arguments, map, expected) in [
        (&["--fields", "uid,sAMAccountName"][..], "", "posix windows"),
        (&["--fields", "uid"], "", "posix windows nobody"),
        (&["--fields", "uid"], "map.Alias = \"uid\"", "posix"),
        (&["--fields", "uid", "--complete"], "", "posix"),
    ] {
        let upstream = format!(
            "protocol = \"ldap\"\nservers = [\"{}\"]\nbase = \"dc=example\"\ncentroid.file = \"centroid\"\n{map}",
            port.address
        );
        let config = format!("{LISTENERS}{PEOPLE}{}", Gateway::routed(&[("far", &upstream)]));
        let gateway =
            Gateway::run(Gateway::folder(&config).with("centroid", centroid_of(&dump, arguments)));
        // The server is down, so a fault shows that it was asked.
        let is_asked =
            |alias: &&str| !gateway.ask(Ccso, &format!("alias={alias}")).faults.is_empty();
        let asked: Vec<_> = ["posix", "windows", "nobody"].into_iter().filter(is_asked).collect();
        assert_eq!(asked.join(" "), expected, "{arguments:?} {map}");
    }
}
