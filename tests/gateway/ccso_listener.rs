//! The CCSO listener, byte for byte.

use crate::support::Protocol::Ccso;
use crate::support::{Gateway, LISTENERS, PEOPLE, assert_contains};

#[test]
fn pipelined_requests_are_answered_in_order() {
    let requests = "id 103\r\nstatus  \n\nset verbose=off\nph varga department=*science return alias email notes\nquery nobody\nquit\nstatus\n";
    let expected = "200:Thanks.\n200:Database ready.\n200:Done.\n\
        102:There were 2 matches to your request.\n\
        -200:1: alias: file1\n-200:1: email: iv@example.edu\n-508:1: notes: Not present in entry.\n\
        -200:2: alias: file3\n-200:2: email: varga@example.edu\n-508:2: notes: Not present in entry.\n\
        200:Ok.\n501:No matches to your query.\n200:Bye!\n";
    assert_eq!(Gateway::origin().exchange(Ccso, requests), expected);
}

#[test]
fn a_value_of_several_lines_continues_under_an_empty_name() {
    let expected = "102:There was 1 match to your request.\n-200:1: notes: said \"hi\": a\\b\n-200:1:      : .\n\
        -200:1:      : 200:Ok.\n-200:1:      : \n-200:1:      : 250 </results> & é\n200:Ok.\n";
    assert_eq!(Gateway::origin().exchange(Ccso, "query alias=file2 return notes"), expected);
}

#[test]
fn values_match_as_on_qi() {
    let gateway = Gateway::origin();
    for (query, expected) in [
        ("ilona varga", "file1 file3"),
        ("NAME=\"ilona varga\"", "file3"),
        ("name=\"varga ilona\"", ""),
        ("name=\"varga i*\"", "file1"),
        ("\"v?rg[ao]\" k", "file1"),
        ("var+ BÉLA", "file2"),
        ("varga+", ""),
        ("name = thorne return all", "file4"),
    ] {
        assert_eq!(gateway.ask(Ccso, query).complete(), expected, "{query}");
    }
}

#[test]
fn bad_requests_are_explained() {
    let gateway = Gateway::origin();
    for (request, expected) in [
        ("query varga age=3", "-507:age:unknown field.\n500:Did not understand query.\n"),
        ("query varga return age", "-507:age:unknown field.\n500:Did not understand query.\n"),
        ("query", "-515:no non-null key field in query.\n500:Did not understand query.\n"),
        ("query email=\"\"", "-512:email:no word to search for.\n500:Did not understand query.\n"),
        ("query \"open", "599:Syntax error: a quote is not closed.\n"),
        ("fields name age", "-507:age:unknown field.\n599:Invalid field request.\n"),
        ("set language=french", "-513:language:unknown option\n513:No option recognized.\n"),
        ("bogus", "598:bogus:Command not recognized.\n"),
        (&"x".repeat(40_000), "599:The request is longer than 16384 bytes.\n"),
    ] {
        assert_eq!(gateway.exchange(Ccso, format!("{request}\n")), expected);
    }
}

#[test]
fn field_ids_do_not_depend_on_the_order_of_attributes() {
    let fields = |attributes: &str| {
        let relation = format!("[relation.People]\nattributes = {attributes}\nname = \"Alias\"\n");
        let gateway = Gateway::run(Gateway::folder(&format!(
            "{LISTENERS}{relation}{}",
            Gateway::routed(&[Gateway::FILE])
        )));
        let mut lines: Vec<String> =
            gateway.exchange(Ccso, "fields\n").lines().map(Into::into).collect();
        lines.sort();
        lines.join("\n")
    };
    let listed = fields(r#"["Alias", "Notes", "Shoe_Size"]"#);
    assert_eq!(listed, fields(r#"["Shoe_Size", "Notes", "Alias"]"#));
    assert_contains(&listed, "-200:3:name:max 256 Indexed Lookup Public\n");
    assert_contains(&listed, "-200:6:alias:max 256 Indexed Lookup Public Default\n");
}

#[test]
fn a_client_that_writes_latin1_is_answered_in_it() {
    let gateway = Gateway::origin();
    for request in [
        &b"query b\xe9la return name\nquit\n"[..],
        b"set charset=ISO-8859-1\nquery alias=file2 return name\nquit\n",
    ] {
        let reply = gateway.connect(Ccso).send(request).rest();
        assert!(reply.ends_with(b"name: Varga B\xe9la\n200:Ok.\n200:Bye!\n"), "{reply:?}");
    }
}

#[test]
fn siteinfo_help_and_set_describe_the_server() {
    let listener = "[[listener]]\nprotocol = \"ccso\"\nlisten = \"127.0.0.1:0\"\nmax_records = 2\nsiteinfo.administrator = \"ph@example.edu\"\n";
    let gateway = Gateway::run(Gateway::folder(&format!(
        "{listener}{PEOPLE}{}",
        Gateway::routed(&[Gateway::FILE])
    )));
    assert_contains(
        &gateway.exchange(Ccso, "siteinfo\n"),
        "-200:3:mailbox:email\n-200:4:administrator:ph@example.edu\n200:Ok.\n",
    );
    assert_contains(
        &gateway.exchange(Ccso, "help native query\n"),
        "-200:1:query:\n-200:1: query [field=]value",
    );
    assert_contains(
        &gateway.exchange(Ccso, "set echo\nset\n"),
        "200:Done.\n-101:set\n-200:echo:on\n",
    );
    assert_eq!(gateway.exchange(Ccso, "query varga\n"), "502:More than 2 records match.\n");
}
