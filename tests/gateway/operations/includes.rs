//! A configuration in several files, and environment variables in its addresses.

use super::replicas;
use crate::support::Protocol::Ccso;
use crate::support::{Folder, Gateway, LISTENERS, PEOPLE, assert_contains, wait_until};

const SITE: &str = "[upstream.file]\nprotocol = \"file\"\npath = \"../people.json\"\n";
const ROUTE: &str = "[[route]]\nrelation = \"People\"\nto = [\"file\"]\n";

fn folder() -> Folder {
    let folder = Gateway::folder(&format!("include = [\"conf.d/*.toml\"]\n{LISTENERS}{PEOPLE}"));
    std::fs::create_dir(folder.path("conf.d")).unwrap();
    folder.with("conf.d/10-site.toml", SITE).with("conf.d/90-route.toml", ROUTE)
}

#[test]
fn included_files_are_watched_as_they_come_change_and_go() {
    let gateway = Gateway::run(folder().with("conf.d/.#editor.toml", "junk"));
    assert_eq!(gateway.find(Ccso, "thorne").complete(), "file4");
    gateway.replace("conf.d/20-name.toml", "[server]\nname =");
    wait_until("the damage is reported", || gateway.status()["reload"]["ok"] == false);
    assert_contains(&gateway.log(), "20-name.toml:2: not valid TOML");
    gateway.replace("conf.d/20-name.toml", "\u{feff}[server]\r\nname = \"added\"\r\n");
    wait_until("the name is new", || gateway.status()["name"] == "added");
    std::fs::remove_file(gateway.folder.path("conf.d/20-name.toml")).unwrap();
    wait_until("the name is the default", || gateway.status()["name"] == "nomengate");
}

#[test]
fn a_mistake_is_reported_with_its_own_file_and_line() {
    for (text, message) in [
        ("\n[log]\nlevle = 1", "conf.d/95.toml:3: unknown key `levle`"),
        ("[log]\nlevel = 7", "95.toml:2: bad value for `level`: 7"),
        (SITE, "95.toml:1: `file` is also given at conf.d/10-site.toml:1"),
        (ROUTE, "95.toml:1: the route on line 1 of conf.d/90-route.toml leaves no query"),
        ("include = \"x\"", "95.toml:1: only the main file may have `include`"),
    ] {
        let output = folder().with("conf.d/95.toml", text).run(&["check"]);
        assert_eq!(output.status, 1);
        assert_contains(&output.stderr, message);
    }
    let missing = Gateway::folder("include = \"site.toml\"").run(&["check"]);
    assert_contains(&missing.stderr, "gateway.toml:1: there is no file site.toml");
}

#[test]
fn addresses_take_environment_variables() {
    let [double] = replicas(Ccso);
    let far = "protocol = \"ccso\"\nservers = [\"${PH_HOST:-127.0.0.1}:${PH_PORT}\"]";
    let listeners = LISTENERS.replace("127.0.0.1:0", "${PH_LISTEN:-127.0.0.1}:0");
    let folder =
        Gateway::folder(&format!("{listeners}{PEOPLE}{}", Gateway::routed(&[("far", far)])));
    assert_contains(&folder.run(&["check"]).stderr, "`PH_PORT` is not set");
    let setup = format!("export PH_PORT={} PH_LISTEN=127.0.0.5", double.address.port());
    let gateway = Gateway::run_after(&setup, folder);
    assert_eq!(gateway.address(Ccso).ip().to_string(), "127.0.0.5");
    assert_eq!(gateway.find(Ccso, "thorne").complete(), "far4");
}
