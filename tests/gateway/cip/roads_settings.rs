//! `init` and `verify` at a ROADS server that does not show or search all its fields.

use super::whois_upstream;
use crate::doubles::Double;
use crate::doubles::roads::{self, Record, Settings};
use crate::support::Protocol::Snqp;
use crate::support::{
    Folder, Gateway, LISTENERS, Output, assert_contains, nomengate, run_on_free_ports,
};

const PEOPLE: [[&str; 3]; 2] = [["u1", "Ada Quill", "Geology"], ["u2", "Bo Moss", "Drama"]];
const STOCK: Settings =
    Settings { unlisted_fields: &["Name", "Department"], unindexed_fields: &[] };
const UNINDEXED: Settings = Settings { unlisted_fields: &[], unindexed_fields: &["Department"] };

fn start(settings: &Settings) -> Double {
    let records = PEOPLE.map(|[handle, name, department]| {
        Record::new(
            "user",
            handle,
            &[("Name", name.as_bytes()), ("Department", department.as_bytes())],
        )
    });
    roads::start_with(records.into(), 100, settings)
}

fn init(double: &Double) -> Output {
    nomengate(&["init", &format!("whois://{}", double.address)])
}

fn verify(double: &Double, key: &str) -> Output {
    let relation = "[relation.People]\nattributes = [\"Handle\", \"Name\", \"Department\"]";
    let routed =
        Gateway::routed(&[("roads", &whois_upstream(double.address, "template = \"user\""))]);
    let rows = PEOPLE.map(|row| row.join(",")).join("\n");
    Folder::new()
        .with("gateway.toml", format!("{LISTENERS}{relation}\n{key}\n{routed}"))
        .with("dump.csv", format!("Handle,Name,Department\n{rows}"))
        .run(&["verify", "--upstream=roads", "--dump=dump.csv", "--queries=60", "--rate=10000"])
}

#[test]
fn init_refuses_a_server_that_shows_no_field() {
    let output = init(&start(&STOCK));
    assert_eq!((output.status, output.stdout.as_str()), (1, ""));
    assert_contains(&output.stderr, "shows no field of the template user");
    assert_contains(&output.stderr, "config/search-restrict");
}

#[test]
fn init_warns_of_fields_that_it_never_sees_and_lists_those_that_are_not_indexed() {
    let double = start(&UNINDEXED);
    let output = init(&double);
    assert_contains(
        &output.stderr,
        "none of 2 records shows URI, Email, Title, Notes, Job-Title\n",
    );
    assert_contains(&output.stdout, "unindexed_fields = [\"Department\"]\n");
    let select = "select * from People where Department = 'drama'";
    assert_eq!(run_on_free_ports(&output.stdout).ask(Snqp, select).values("name"), ["Bo Moss"]);
    assert!(!init(&start(&Settings::default())).stdout.contains("unindexed_fields"));
}

#[test]
fn verify_names_the_setting_that_hides_a_field() {
    const KEY: &str = "key = \"Handle\"";
    let stock = start(&STOCK);
    for (double, key, status, hint) in [
        (&stock, KEY, 1, "config/search-restrict; list them there"),
        (&stock, "", 4, "config/search-restrict; list them there"),
        (&start(&UNINDEXED), KEY, 4, "`unindexed_fields`"),
    ] {
        let output = verify(double, key);
        assert_eq!(output.status, status, "{}{}", output.stdout, output.stderr);
        assert_contains(&output.stdout, hint);
        assert!(!output.stdout.contains("newer dump"), "{}", output.stdout);
    }
}
