//! The CNRP listener.

use crate::doubles::Double;
use crate::support::Protocol::Cnrp;
use crate::support::client::{cnrp_document, post, read_answer};
use crate::support::{Gateway, assert_contains, people};

/// Builds a query for the common name Varga with these properties.
fn varga(properties: &[(&str, &str)]) -> String {
    let elements = properties
        .iter()
        .map(|(name, value)| format!("<property name=\"{name}\">{value}</property>"));
    format!("<commonname>varga</commonname>{}", elements.collect::<String>())
}

#[test]
fn a_descriptor_has_every_part_that_the_dtd_requires() {
    let reply =
        Gateway::origin().exchange(Cnrp, post("<cnrp><query><id>file4</id></query></cnrp>"));
    let expected = r#"<service id="s1">
<serviceuri>file://file:0</serviceuri>
<dataset id="d1">
<property name="dataseturi" type="uri">file://file:0</property>
</dataset>
<description>file</description>
</service>
<resourcedescriptor>
<commonname>Thorne Wen</commonname>
<id>file4</id>
<resourceuri>file://file:0/alias=file4</resourceuri>
<serviceref ref="s1"/>
<datasetref ref="d1"/>
<description></description>
<property name="x-department">music</property>
<property name="x-source">file://file:0/alias=file4</property>
</resourcedescriptor>
"#;
    assert_contains(cnrp_document(&reply), expected);
}

#[test]
fn a_servicequery_lists_the_properties() {
    let request = "<?xml version=\"1.0\"?>\n<!DOCTYPE cnrp PUBLIC \"-//IETF//DTD CNRP 1.0//EN\">\n<cnrp> <servicequery /> </cnrp>";
    let reply = Gateway::origin().exchange(Cnrp, post(request));
    assert_contains(cnrp_document(&reply), "<serviceuri>http://gateway.example/</serviceuri>");
    assert_contains(&reply, "<propertyname>x-department</propertyname>");
}

#[test]
fn properties_are_anded_repeats_are_ored_and_unknown_ones_earn_a_notice() {
    let gateway = Gateway::origin();
    for (properties, expected, notices) in [
        (&[("x-department", "science")][..], "file1 file3", 0),
        (&[("department", "science"), ("email", "iv@example.edu")], "file1", 0),
        (&[("department", "soil"), ("X-Department", "\n music ")], "file1 file2", 0),
        (&[("email", "nobody"), ("email", "*")], "file1 file2 file3", 0),
        (&[("language", "fr"), ("department", "law"), ("range", "0-1")], "", 2),
    ] {
        let answer = gateway.ask(Cnrp, &varga(properties));
        assert_eq!(
            (answer.complete().as_str(), answer.notices),
            (expected, vec!["3.1.1".to_owned(); notices])
        );
    }
}

#[test]
fn a_range_counts_from_one() {
    let gateway = Gateway::origin();
    let page = |range| gateway.ask(Cnrp, &varga(&[("range", range)])).complete();
    assert_eq!([page("1-2"), page("3,2"), page("4-1")], ["file1 file2", "file3", ""]);
}

#[test]
fn references_and_cdata_survive_whole() {
    let answer = Gateway::origin().ask(Cnrp, "<commonname>var&#103;a <![CDATA[B]]>&#233;la</commonname><property name=\"notes\">&amp; &lt;/results></property>");
    assert_eq!(answer.complete(), "file2");
}

#[test]
fn a_bad_document_gets_a_cnrp_status() {
    let gateway = Gateway::origin();
    for (document, cause) in [
        ("", "not one"),
        ("<cnrp><query><commonname>a</query></cnrp>", "does not close"),
        ("<cnrp><query/></cnrp>", "must hold one"),
        ("<cnrp><query><commonname> </commonname></query></cnrp>", "no word"),
        (
            "<!DOCTYPE cnrp [<!ENTITY e SYSTEM \"people.json\">]><cnrp><query><id>&e;</id></query></cnrp>",
            "not expanded",
        ),
        ("<cnrp><query><id>a</id></query></cnrp><cnrp/>", "not one"),
    ] {
        assert_contains(
            read_answer(Cnrp, &gateway.exchange(Cnrp, post(document))).fault("4.1.0"),
            cause,
        );
    }
}

#[test]
fn http_errors_are_left_to_http_and_replies_come_in_the_type_of_the_request() {
    let gateway = Gateway::origin();
    let request = post("<cnrp><servicequery/></cnrp>");
    for media_type in ["application/cnrp+xml", "text/xml"] {
        let reply = gateway.exchange(
            Cnrp,
            request.replace("application/xml", &format!("{media_type}; charset=utf-8")),
        );
        assert_contains(&reply, &format!("Content-Type: {media_type}\r\n"));
        cnrp_document(&reply);
    }
    for (request, status) in [
        (request.replace("application/xml", "image/png"), "415"),
        (request.replace("POST /", "POST /other"), "404"),
        ("GET / HTTP/1.1\r\nHost: a\r\n\r\n".to_owned(), "405"),
        (post(&" ".repeat(300_000)), "413"),
        ("query varga\r\n\r\n".to_owned(), "400"),
    ] {
        assert_contains(&gateway.exchange(Cnrp, request), &format!("HTTP/1.1 {status} "));
    }
}

#[test]
fn a_connection_serves_several_requests_chunked_or_not() {
    let chunked = "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n\
        11\r\n<cnrp><query><id>\r\n19\r\nfile1</id></query></cnrp>\r\n0\r\n\r\n";
    let replies = Gateway::origin()
        .exchange(Cnrp, chunked.to_owned() + &post("<cnrp><query><id>file2</id></query></cnrp>"));
    let (first, second) = replies.split_at(replies.rfind("HTTP/1.1").unwrap());
    assert_eq!(
        [read_answer(Cnrp, first).complete(), read_answer(Cnrp, second).complete()],
        ["file1", "file2"]
    );
}

#[test]
fn repeated_properties_are_an_order_of_preference() {
    let answer = Gateway::origin().ask(
        Cnrp,
        &varga(&[
            ("department", "music"),
            ("email", "*"),
            ("department", "soil"),
            ("department", "*"),
        ]),
    );
    assert_eq!(answer.values("alias"), ["file2", "file1", "file3"]);
}

#[test]
fn each_upstream_is_a_dataset_that_a_query_can_choose() {
    let double = Double::of(Cnrp, people("far"));
    let gateway = Gateway::over(&[
        Gateway::FILE,
        ("far", &(double.upstream() + "dataset = \"urn:example:far\"")),
    ]);
    assert_contains(
        cnrp_document(&gateway.exchange(Cnrp, post("<cnrp><servicequery/></cnrp>"))),
        "urn:example:far</property>",
    );
    let within = |uris: &[&str]| {
        gateway.ask(Cnrp, &varga(&uris.iter().map(|uri| ("dataseturi", *uri)).collect::<Vec<_>>()))
    };
    assert_eq!(within(&["urn:example:far"]).complete(), "far1 far2 far3");
    assert_contains(&double.searches()[0], "urn:example:far");
    assert_eq!(within(&["urn:example:far", "file://file:0"]).records.len(), 6);
    let unknown = within(&["urn:example:other"]);
    assert!(
        unknown.notices == ["3.1.5"] && unknown.records.is_empty() && !unknown.says_no_match,
        "{}",
        unknown.raw
    );
}

#[test]
fn a_query_that_breaks_the_dtd_but_is_clear_earns_a_notice() {
    let answer = Gateway::origin()
        .ask(Cnrp, "<property name=\"department\">music</property><commonname>varga</commonname>");
    assert_eq!((answer.complete(), answer.notices), ("file2".to_owned(), vec!["3.1.2".to_owned()]));
}
