//! The search page, as HTML.

use serde_json::json;

use super::gateway;
use crate::doubles::{Behavior, ClosedPort, Double};
use crate::support::Protocol::Ccso;
use crate::support::{Gateway, assert_contains, entry};

/// Returns the targets of the page's links that start like this.
fn links(html: &str, start: &str) -> Vec<String> {
    let targets = html.split("href=\"").skip(1).filter_map(|rest| rest.split('"').next());
    targets
        .filter(|target| target.starts_with(start))
        .map(|target| target[1..].replace("&#38;", "&"))
        .collect()
}

#[test]
fn a_search_leads_to_a_person_and_to_a_vcard() {
    let gateway = gateway("title = \"Example & Co\"", &[Gateway::FILE]);
    let home = gateway.web("/");
    assert_contains(&home.body, "<title>Example &#38; Co</title>");
    assert_contains(home.header("Content-Security-Policy").unwrap(), "default-src 'none'");
    for typed in ["varga+k", "iv%40example.edu", "ilo+var+k", "ilona+k.+varga"] {
        let found = links(&gateway.web(&format!("/?q={typed}")).body, "./person");
        assert_eq!(found.len(), 1, "{typed}");
        let person = gateway.web(&found[0]).body;
        assert_contains(&person, "href=\"mailto:iv@example.edu\"");
        assert_contains(
            &gateway.web(&links(&person, "./person.vcf")[0]).body,
            "FN:Varga Ilona K\r\n",
        );
    }
    assert_contains(&gateway.web("/?q=nobody").body, "No results");
    assert_eq!(gateway.web("/person?id=file9@file").status, 404);
}

#[test]
fn pages_hold_everyone_once_and_values_stay_text() {
    let gateway = gateway("", &[Gateway::FILE]);
    let person = |number| json!({ "alias": format!("m{number}"), "name": "Moss <script>", "www": "javascript:alert(1)" });
    gateway.replace("people.json", serde_json::Value::from_iter((0..45).map(person)).to_string());
    assert!(gateway.reload(&gateway.config()));
    let mut people = std::collections::BTreeSet::new();
    let mut html = gateway.web("/?q=moss").body;
    for next in ["page=2", "page=3", ""] {
        people.extend(links(&html, "./person"));
        assert_eq!(html.contains("rel=\"next\""), !next.is_empty());
        html = gateway
            .web(links(&html, "./?q=").iter().find(|link| link.ends_with(next)).unwrap())
            .body;
    }
    assert_eq!(people.len(), 45);
    for path in [people.first().unwrap(), "/?q=%22%3E%3Cscript%3E"] {
        let html = gateway.web(path).body;
        assert!(!html.contains("<script") && !html.contains("href=\"javascript"), "{html}");
    }
}

#[test]
fn a_missing_directory_is_named_and_its_people_are_not_called_absent() {
    let port = ClosedPort::new();
    let annex = port.upstream(Ccso) + "description = \"The annex\"";
    let gateway = gateway("", &[Gateway::FILE, ("annex", &annex)]);
    let html = gateway.web("/?q=thorne").body;
    assert_contains(&html, "Thorne Wen");
    assert_contains(&html, "The annex</bdi></strong> is not answering");
    assert_contains(
        &gateway.web("/?q=nobody").body,
        "No results from the directories that answered",
    );
    assert_eq!(gateway.web("/person?id=x@annex").status, 503);
}

#[test]
fn too_many_matches_at_qi_are_never_shown_as_none() {
    let smith = |number| entry(&[("alias", &format!("s{number}")), ("name", "Smith")]);
    let mut entries = Vec::from_iter((0..200).map(smith));
    entries.push(entry(&[("alias", "od"), ("name", "O'Dea")]));
    let server = Double::of(Ccso, entries);
    let gateway = gateway("", &[("campus", &server.upstream())]);
    for typed in ["smith", "smit"] {
        assert_contains(&gateway.web(&format!("/?q={typed}")).body, "Too many people match");
    }
    assert_contains(&gateway.web("/?q=o%E2%80%99dea").body, "1 result");
    server.set(Behavior::Reply("500:Too many open files.\r\n".to_owned()));
    assert_contains(&gateway.web("/?q=smith").body, "No directory answered");
}
