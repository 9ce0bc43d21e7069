//! The JSON API.

use super::gateway;
use crate::doubles::ClosedPort;
use crate::support::Protocol::Ccso;
use crate::support::web::url_encode;
use crate::support::{AWKWARD, Gateway, assert_contains, nomengate};

#[test]
fn parameters_and_sql_select_sort_and_page_records() {
    let gateway = gateway("", &[Gateway::FILE]);
    let sql = url_encode("select Alias from People where not Department = 'music' order by Name");
    for (path, aliases) in [
        ("/api/People?q=varga+ilona", "file1 file3"),
        ("/api/people?q=var*&department=music", "file2"),
        ("/api/People?q=B%C3%89LA", "file2"),
        ("/api/People?Department=science", "file1 file3"),
        ("/api/People?Department=science&match=whole", "file3"),
        ("/api/People?Alias=file1&Alias=file4", "file1 file4"),
        ("/api/People?sort=Department,-Name", "file2 file4 file3 file1"),
        ("/api/People?sort=Name&limit=2&offset=1", "file4 file2"),
        ("/api/People?q=nobody", ""),
        ("/api/People?q=varga&match=whole", ""),
        ("/api/People/FILE4", "file4"),
        (&format!("/api?sql={sql}"), "file3 file1"),
    ] {
        assert_eq!(gateway.web(path).aliases(true), aliases, "{path}");
    }
    let selected = gateway.web("/api/People/file2?fields=notes").json();
    assert_eq!(selected["records"], serde_json::json!([{ "Notes": AWKWARD }]));
    let first = gateway.web("/api/People?limit=3");
    assert_eq!(first.header("Link"), Some("<?limit=3&offset=3>; rel=\"next\""));
    assert_eq!(gateway.web("/api/People?limit=3&offset=3").header("Link"), None);
}

#[test]
fn the_relations_and_every_path_are_described() {
    let gateway = gateway("", &[Gateway::FILE]);
    let index = gateway.web("/api").json();
    assert_eq!(index["relations"][0]["key"], "Alias");
    let document = gateway.web(index["openapi"].as_str().unwrap()).json();
    let paths = document["paths"].as_object().unwrap();
    assert!(paths.contains_key("/api/People"), "{paths:?}");
    for path in paths.keys() {
        assert_eq!(gateway.web(&path.replace("{key}", "file1")).status, 200, "{path}");
    }
}

#[test]
fn errors_are_problem_documents_that_name_the_cause() {
    let gateway = gateway("max_records = 3", &[Gateway::FILE]);
    for (path, status, detail) in [
        ("/api/Peple", 404, "did you mean `People`?"),
        ("/api/People/file9", 404, "has that key"),
        ("/api/People?Deprtment=music", 400, "did you mean `Department`?"),
        ("/api/People?limit=-1", 400, "`limit` must be a whole number"),
        ("/api/People?q=a&q=b", 400, "`q` is given twice"),
        ("/api/People?q=", 400, "has no word"),
        ("/api/People?q=%E9", 400, "not UTF-8"),
        ("/api/People/file1?sort=Name", 400, "`sort` cannot be used here"),
        ("/api/People/", 404, "The key is empty"),
        ("/api?format=csv", 400, "`format` cannot be used here"),
        ("/api/People", 422, "`limit`"),
    ] {
        assert_contains(&gateway.web(path).problem(status), detail);
    }
    assert_contains(
        &gateway.exchange("http", "DELETE /api/People/file1 HTTP/1.0\r\n\r\n"),
        " 405 ",
    );
}

#[test]
fn a_missing_upstream_is_reported_in_every_format_and_is_never_a_404() {
    let port = ClosedPort::new();
    let partial = gateway("", &[Gateway::FILE, ("annex", &port.upstream(Ccso))]);
    let reply = partial.web("/api/People?q=thorne");
    assert_eq!(reply.aliases(false), "file4");
    assert_eq!(reply.json()["faults"][0]["code"], 653);
    assert_eq!(partial.web("/api/People/file9").aliases(false), "");
    for format in ["csv", "vcard"] {
        let path = format!("/api/People?q=thorne&format={format}");
        assert_contains(&partial.web(&path).problem(503), "partial=true");
        let accepted = partial.web(&(path + "&partial=true"));
        assert_eq!(accepted.header("Nomengate-Complete"), Some("false"));
        assert_contains(&accepted.body, "Thorne Wen");
    }
    let url = format!("http://{}/api/People", partial.address("http"));
    let output = nomengate(&["query", "--format", "json", &url, "thorne"]);
    assert_eq!(output.status, 3);
    assert!(!nomengate(&["query", &url, "name=thorne", "name=varga"]).stdout.contains("file"));
    assert_eq!(serde_json::from_str::<serde_json::Value>(&output.stdout).unwrap(), reply.json());

    let down = gateway("", &[("annex", &port.upstream(Ccso))]);
    for path in ["/api/People?q=thorne", "/api/People/file4"] {
        assert_contains(&down.web(path).problem(503), "No directory answered");
    }
}

#[test]
fn csv_and_vcards_keep_text_as_text() {
    let gateway = gateway("", &[Gateway::FILE]);
    gateway.replace(
        "people.json",
        r#"[{"alias": "m", "name": "=Moss; A,\nEND:VCARD", "email": "m@x"}]"#,
    );
    assert!(gateway.reload(&gateway.config()));
    let csv = gateway.web_with("/api/People/m?fields=Name,Email", "Accept: text/csv\r\n");
    assert_eq!(csv.body, "\"Name\",\"Email\"\n\"'=Moss; A,\nEND:VCARD\",\"m@x\"\n");
    let card = gateway
        .web_with("/api/People/m?fields=Email", "Accept: text/csv;q=0.5, text/vcard\r\n")
        .body;
    assert_contains(&card, "\r\nFN:=Moss\\; A\\,\\nEND:VCARD\r\n");
    assert_eq!(card.matches("\nEND:VCARD").count(), 1);
}

#[test]
fn cors_is_off_unless_the_origin_is_listed() {
    let origin = "https://www.example.edu";
    let listed = format!("cors = [\"{origin}\"]");
    for (keys, sender, granted) in [
        ("", origin, None),
        (&listed, origin, Some(origin)),
        (&listed, "https://other.example", None),
    ] {
        let reply =
            gateway(keys, &[Gateway::FILE]).web_with("/api", &format!("Origin: {sender}\r\n"));
        assert_eq!(reply.header("Access-Control-Allow-Origin"), granted);
    }
}
