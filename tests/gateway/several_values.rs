//! An attribute with several values matches if one of them does. Lines are not values.

use crate::cip::WHOIS_LISTENER;
use crate::support::Protocol::{Ccso, Cnrp, Snqp};
use crate::support::{Gateway, LISTENERS, assert_contains};

const JSON: &str = r#"[
    {"alias": ["ada", "aq"], "name": ["Ada Quill", "Ada Marsh"], "email": ["a@x", " ", "b@x"],
     "first": ["Ada", "Addie"], "last": "Quill"},
    {"alias": "lines", "name": "Bo Lind", "email": "a@x\nb@x"}]"#;
const LDIF: &str = "dn: uid=ada\nalias: ada\nalias: aq\nname: Ada Quill\nemail: a@x\nname: Ada Marsh\n\
    email: b@x\nfirst: Ada\nfirst: Addie\nlast: Quill\n\n\
    dn: uid=lines\nalias: lines\nname: Bo Lind\nemail:: YUB4CmJAeA==\n";

fn over(file: &str, content: &str) -> Gateway {
    let config = format!(
        r#"{LISTENERS}{WHOIS_LISTENER}
[relation.People]
attributes = ["Alias", "Name", "Email", "Surname", "Full"]
key = "Alias"
[upstream.file]
protocol = "file"
path = "{file}"
map.Surname = {{ field = "name", words = "last" }}
map.Full = {{ fields = ["first", "last"], separator = " " }}
[[route]]
relation = "People"
to = ["file"]
"#
    );
    Gateway::run(Gateway::folder(&config).with(file, content))
}

fn names_where(gateway: &Gateway, condition: &str) -> Vec<String> {
    let answer = gateway.ask(Snqp, &format!("select * from People where {condition}"));
    answer.complete();
    let mut names: Vec<String> =
        answer.values("name").iter().map(|name| name[..2].to_owned()).collect();
    names.sort();
    names
}

#[test]
fn one_value_of_several_matches_in_every_protocol_and_file_format() {
    for (file, content) in [("several.json", JSON), ("several.ldif", LDIF)] {
        let gateway = over(file, content);
        for (condition, names) in [
            ("Email = 'b@x'", &["Ad"][..]),
            ("Email <> 'b@x'", &["Bo"]),
            ("Email = 'a@x*b@x'", &["Ad", "Bo"]),
            ("Surname = 'Quill' and Surname = 'Marsh'", &["Ad"]),
            ("Full = 'Ada Quill' and Full = 'Addie Quill'", &["Ad"]),
        ] {
            assert_eq!(names_where(&gateway, condition), names, "{file}: {condition}");
        }
        assert_eq!(gateway.ask(Ccso, "name=\"ada marsh\"").records.len(), 1);
        assert_eq!(gateway.ask(Cnrp, "<id>aq</id>").complete(), "aq");
    }
}

#[test]
fn several_values_stay_several_through_another_gateway() {
    let inner = over("several.json", JSON);
    for protocol in ["snqp", "ccso", "cnrp", "whois"] {
        let address = inner.address(protocol);
        let upstream = format!("protocol = \"{protocol}\"\nservers = [\"{address}\"]");
        let outer = Gateway::over(&[("inner", &upstream)]);
        assert_eq!(names_where(&outer, "Email = 'b@x'"), ["Ad"], "{protocol:?}");
        let others = names_where(&outer, "Email = 'a@x*' and Email <> 'b@x'");
        assert_eq!(others, ["Bo"], "{protocol:?}");
        assert_contains(&outer.exchange(Ccso, "query name=\"ada marsh\"\n"), "Ada Quill");
    }
}
