//! JSON exports: columns, wrappers, pages and nested values.

use super::{BOTH, assert_refused, folder, records};
use crate::support::Protocol::Snqp;
use crate::support::{Gateway, assert_contains};

#[test]
fn json_in_columns_wrappers_and_pages_gives_the_right_records() {
    let ilse = r#"{"alias": "ib", "name": "Ilse Brandt"}"#;
    let tunde = r#"{"alias": "to", "name": "Tunde Okafor"}"#;
    for content in [
        r#"{"alias": ["ib", "to"], "name": ["Ilse Brandt", "Tunde Okafor"]}"#.to_owned(),
        r#"{"alias": {"0": "ib", "1": "to"}, "name": {"0": "Ilse Brandt", "1": "Tunde Okafor"}}"#
            .to_owned(),
        format!(r#"{{"name": "Staff list", "tags": [], "people": [{ilse}, {tunde}]}}"#),
        format!(r#"{{"count": 2, "next": null, "page": 1, "results": [{ilse}, {tunde}]}}"#),
        format!(
            r#"{{"total": 2, "next": "/2", "value": [{ilse}]}} {{"total": 2, "value": [{tunde}]}}"#
        ),
        format!("\u{feff}[{ilse}]\n\u{feff}[{tunde}]"),
    ] {
        assert_eq!(records(&folder("a.json", &content, "")), BOTH, "{content}");
    }
    for marker in [
        r#""@odata.nextLink": "https://graph.example/?sesame""#,
        r#""nextPageToken": "sesame""#,
        r#""has_more": true"#,
        r#""next_page_uri": "/2""#,
        r#""next_marker": "sesame""#,
        r#""links": [{"rel": "self", "href": "/1"}, {"rel": "next", "href": "/2"}]"#,
        r#""totalResults": 2"#,
        r#""startIndex": 101"#,
        r#""previous": "/1""#,
        r#""links": {"next": {"href": "/2"}}"#,
        r#""meta": {"pagination": {"total_pages": 3}}"#,
        r#""response_metadata": {"next_cursor": "sesame"}"#,
    ] {
        let content = format!("{{\"value\": [{ilse}],\n{marker}}}");
        let page = folder("a.json", content, "");
        assert_refused(&page, "a.json:2: ");
        assert_refused(&page, "one page of a longer export");
    }
}

#[test]
fn joined_pages_of_json_must_all_be_there() {
    let page = r#"{"total_pages": 3, "data": [{"alias": "ib"}]}"#;
    assert_eq!(records(&folder("a.json", [page; 3].join("\n"), "")), "ib; ib; ib");
    for (second, message) in [
        (page, "a.json:2: \"total_pages\" shows that this is one page"),
        (r#"{"name": "Throttled", "message": "sesame"}"#, "a.json:2: this page has no list"),
        (r#"{"errors": [{"message": "sesame"}]}"#, "a.json:2: the server reported an error"),
    ] {
        assert_refused(&folder("a.json", format!("{page}\n{second}"), ""), message);
    }
}

#[test]
fn the_groups_of_a_person_in_json_are_not_people() {
    let groups = r#""groups": [{"name": "Staff"}]"#;
    let ilse = format!(r#"{{"alias": "ib", "name": "Ilse Brandt", {groups}}}"#);
    assert_refused(&folder("a.json", &ilse, ""), "records both in \"groups\" and outside it");
    assert_eq!(records(&folder("a.json", format!("{{{groups}}}\n{ilse}"), "")), "ib|Ilse Brandt");
    let only_names = format!(r#"{{"name": "Ilse Brandt", {groups}}}"#);
    assert_refused(&folder("a.json", only_names, ""), "records both in \"groups\" and outside it");
    let nested = format!(r#"{{"errors": [], "data": {{"users": [{ilse}]}}}}"#);
    assert_refused(&folder("a.json", nested, ""), "the list of records is inside \"data\"");
    let pretty = format!(r#"{{"errors" : [ ], "next" : {{ }}, "users" : [{ilse}]}}"#);
    assert_eq!(records(&folder("a.json", pretty, "")), "ib|Ilse Brandt");
    assert_refused(&folder("a.json", r#"[{"name": "\ud83d"}]"#, ""), "half of a character");
}

#[test]
fn records_deep_in_a_wrapper_are_never_dropped_in_silence() {
    let ilse = r#"{"alias": "ib", "name": "Ilse Brandt"}"#;
    for content in [
        format!(r#"{{"errors": [], "data": {{"users": {{"nodes": [{ilse}]}}}}}}"#),
        format!(r#"{{"warnings": [], "data": {{"ib": {ilse}}}}}"#),
        format!(r#"{{"name": "Export", "staff": [{ilse}], "data": {{"guests": [{ilse}]}}}}"#),
    ] {
        assert_refused(&folder("a.json", content, ""), "the list of records is inside \"data\"");
    }
    let with_author =
        format!(r#"{{"export": {{"author": {{"email": "a@x"}}}}, "users": [{ilse}]}}"#);
    assert_eq!(records(&folder("a.json", with_author, "")), "ib|Ilse Brandt");
    let titled = format!(r#"{{"name": "Export", "errors": [], "data": {{"users": [{ilse}]}}}}"#);
    assert_refused(&folder("a.json", titled, ""), "records both in \"data\" and outside it");
    let nobody = r#"{"meta": {"filters": [{"department": "law"}]}, "users": []}"#;
    assert_eq!(records(&folder("a.json", nobody, "")), "");
    let failed = folder("a.json", r#"{"success": false, "data": []}"#, "").run(&["check"]);
    assert_contains(&failed.stderr, "a.json: the file has no records");
}

#[test]
fn a_dotted_path_reaches_nested_values() {
    let scim = r#"{"Resources": [{"userName": "ib", "name": {"formatted": "Ilse Brandt"},
        "emails": [{"value": "a@x"}, {"value": "b@x"}], "urn:2.0:User": {"department": "Law"}}]}"#;
    let map = r#"map = { Alias = "userName", Name = "name.formatted", Email = "emails.value", Department = "urn:2.0:User.department" }"#;
    let mapped = folder("a.json", scim, map);
    assert_eq!(records(&mapped), "ib|Ilse Brandt|a@x\nb@x|Law");
    assert_eq!(
        Gateway::run(mapped).ask(Snqp, "select * from People where Email = \"b@x\"").complete(),
        "ib"
    );
    assert_refused(&folder("a.json", scim, ""), "nested value as \"Name.KEY\"");
    assert_refused(&folder("a.json", scim, &map.replace("formatted", "formated")), "name.formated");
}
