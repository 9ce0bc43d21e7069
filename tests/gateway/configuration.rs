//! `nomengate check` on configurations.

use std::path::Path;

use crate::doubles::{ClosedPort, Double};
use crate::support::Protocol::Ccso;
use crate::support::tls::CertAuthority;
use crate::support::{
    Folder, Gateway, LISTENERS, Output, PEOPLE, assert_contains, binary, nomengate, people,
};

#[test]
fn every_problem_is_reported_with_its_line_and_a_hint() {
    let config = r#"[[listener]]
protocol = "cso"
listen = "1105"
[relation.People]
attributes = ["Name", "Given Name", "name"]
key = "Nmae"
[upstream.campus]
protocol = "ccso"
servers = ["ph.example.edu:99999"]
timeuot = "2s"
connections = 0
map = { Phone = "tel", Name = { field = "name", words = "0" } }
[upstream.guests]
protocol = "file"
timeout = 2
[[route]]
relation = "People"
to = ["campsu"]
[[route]]
relation = "People"
to = ["guests"]
[[route]]
relation = "Staff"
to = []
"#;
    let output = Gateway::folder(config).run(&["check"]);
    assert_eq!(output.status, 1);
    let lines: Vec<&str> = output.stderr.lines().collect();
    let expected = [
        (2, "bad value for `protocol`", "did you mean `ccso`?"),
        (3, "bad value for `listen`", "an IP address and a port"),
        (5, "`Given Name` cannot be a name", "Given_Name"),
        (5, "`name` is defined twice", "letter case"),
        (6, "there is no attribute `Nmae`", "did you mean `Name`?"),
        (9, "bad value for `servers`", "127.0.0.1:105"),
        (10, "unknown key `timeuot`", "did you mean `timeout`?"),
        (11, "bad value for `connections`", "from 1 to"),
        (12, "there is no attribute `Phone`", "choose from"),
        (12, "bad value for `words`", "\"last\""),
        (13, "`path` is missing", "people.csv"),
        (15, "bad value for `timeout`", "\"2s\""),
        (18, "there is no upstream `campsu`", "did you mean `campus`?"),
        (19, "the route on line 16 leaves no query", "general one last"),
        (23, "there is no relation `Staff`", "People"),
        (24, "bad value for `to`", "at least one"),
    ];
    assert_eq!(lines.len(), 2 * expected.len(), "{}", output.stderr);
    for (pair, (line, message, hint)) in lines.chunks(2).zip(expected) {
        assert!(
            pair[0].starts_with(&format!("gateway.toml:{line}: {message}")),
            "{}",
            output.stderr
        );
        assert_contains(pair[1], hint);
    }
}

#[test]
fn a_key_that_means_nothing_for_the_protocol_is_refused() {
    let upstream = Gateway::routed(&[("file", &format!("{}\nconnections = 2", Gateway::FILE.1))]);
    let output = Gateway::folder(&format!("{LISTENERS}charset = \"latin1\"{PEOPLE}{upstream}"))
        .run(&["check"]);
    assert_contains(&output.stderr, "unknown key `charset`");
    assert_contains(&output.stderr, "unknown key `connections`");
}

#[test]
fn a_key_that_another_overrides_gets_a_warning() {
    let ldap = "protocol = \"ldap\"\nbase = \"\"\n";
    let plain = "servers = [\"127.0.0.1:1\"]";
    for (keys, warning) in [
        (
            "servers = [\"ldaps://127.0.0.1:1\"]\ntls = false".to_owned(),
            "`tls` is ignored: the scheme",
        ),
        (format!("{plain}\nstarttls = true\ntls = false"), "`tls` is ignored: `starttls`"),
        (
            format!(
                "{plain}\nbind_dn = \"cn=x\"\npassword_file = \"secret\"\npassword_env = \"HOME\""
            ),
            "`password_env` is ignored",
        ),
        (format!("{plain}\ntls = false"), ""),
    ] {
        let upstream = Gateway::routed(&[("far", &format!("{ldap}{keys}"))]);
        let folder = Gateway::folder(&format!("{LISTENERS}{PEOPLE}{upstream}"))
            .with("secret", "sesame")
            .with("roots.pem", CertAuthority::new("ca.example.test").pem());
        let output = Output::of(
            binary()
                .args(["check", "--config"])
                .arg(folder.path("gateway.toml"))
                .env("SSL_CERT_FILE", folder.path("roots.pem")),
        );
        assert_eq!(output.status, 0, "{}", output.stderr);
        assert_contains(&output.stderr, warning);
        assert_eq!(output.stderr.contains("is ignored"), !warning.is_empty());
    }
}

#[test]
fn broken_toml_and_a_missing_file_are_explained() {
    assert_contains(
        &Gateway::folder("[server]\nname = campus\n").run(&["run"]).stderr,
        "gateway.toml:2: not valid TOML",
    );
    assert_contains(
        &nomengate(&["check", "--config", "absent.toml"]).stderr,
        "absent.toml: cannot read the file",
    );
}

#[test]
fn a_configuration_saved_on_windows_is_read() {
    let text = format!("\u{feff}{LISTENERS}{PEOPLE}{}", Gateway::routed(&[Gateway::FILE]))
        .replace('\n', "\r\n");
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.into_bytes(), utf16] {
        assert_eq!(
            Gateway::folder("").with("gateway.toml", bytes).run(&["check"]).stdout,
            "gateway.toml: ok\n"
        );
    }
}

#[test]
fn only_probing_contacts_upstreams() {
    let double = Double::of(Ccso, people("far"));
    let port = ClosedPort::new();
    let misspelt = double.upstream() + "map.Email = \"mial\"";
    let down = port.upstream(Ccso);
    let upstreams =
        Gateway::routed(&[("good", &double.upstream()), ("misspelt", &misspelt), ("down", &down)]);
    let folder = Gateway::folder(&format!("{LISTENERS}{PEOPLE}{upstreams}"));
    assert_eq!((folder.run(&["check"]).status, double.accepted()), (0, 0));
    let probed = folder.run(&["check", "--probe"]);
    assert_eq!(probed.status, 1);
    assert_contains(&probed.stdout, "good: answers");
    assert_contains(&probed.stderr, "misspelt: Email is mapped to the field \"mial\"");
    assert_contains(&probed.stderr, "down: Connection refused");
}

#[test]
fn every_configuration_in_the_examples_is_valid() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let list = |path: &Path| std::fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path());
    let identity = CertAuthority::new("Example CA").issue("localhost", 2090);
    let mut checked = 0;
    for example in
        list(&root.join("examples")).chain([root.join("config")]).filter(|path| path.is_dir())
    {
        // What the scripts that run them put beside them.
        let folder = identity.save(Folder::new(), "own");
        for file in list(&example).chain([root.join("examples/people.csv")]) {
            std::fs::copy(&file, folder.path("").join(file.file_name().unwrap())).unwrap();
        }
        for config in
            list(&folder.path("")).filter(|path| path.extension().is_some_and(|end| end == "toml"))
        {
            let output = nomengate(&["check", "--config", config.to_str().unwrap()]);
            assert_eq!((output.status, output.stderr.as_str()), (0, ""), "{example:?} {config:?}");
            checked += 1;
        }
    }
    assert!(checked >= 9, "{checked}");
}
