//! A CNRP service that matches whole words, knows no wildcard, and writes like the draft's examples.

use std::fmt::Write;
use std::io::Read;

use super::Double;
use crate::support::client::save_document;
use crate::support::glob::{Case, Token};
use crate::support::{Entry, Protocol};

const PROPERTIES: [&str; 4] = ["email", "department", "title", "notes"];

/// The ways in which the service can differ from the default one.
#[derive(Clone, Copy, Default)]
pub(crate) struct Style {
    /// The service describes itself by its URI alone, and ignores every property.
    pub minimal: bool,
    /// The service declares that queries must have a department.
    pub needs_department: bool,
    /// The service accepts only the media type of RFC 3367.
    pub published: bool,
}

pub(crate) fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

/// Builds an HTTP response that holds these results.
pub(crate) fn response(results: &str) -> String {
    let body = format!(
        "<?xml version=\"1.0\"?>\n<!DOCTYPE cnrp PUBLIC \"-//IETF//DTD CNRP 1.0//EN\">\n\
         <cnrp><results>{results}</results></cnrp>"
    );
    format!(
        "HTTP/1.1 200 OK\r\nContent-Type: text/xml\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    )
}

pub(crate) fn start(entries: Vec<Entry>, style: Style) -> Double {
    Double::start(Protocol::Cnrp, move |conn| {
        loop {
            assert_eq!(conn.line()?, "POST / HTTP/1.1");
            let head: Vec<String> = std::iter::from_fn(|| conn.line().ok())
                .take_while(|line| !line.is_empty())
                .collect();
            let header = |name: &str| head.iter().find_map(|line| line.strip_prefix(name)).unwrap();
            let mut body = vec![0; header("Content-Length: ").parse().unwrap()];
            conn.reader.read_exact(&mut body)?;
            if style.published && header("Content-Type: ") != "application/cnrp+xml" {
                return conn.send("HTTP/1.0 415 Unsupported Media Type\r\n\r\n");
            }
            let body = String::from_utf8(body).unwrap();
            save_document(&body);
            let document = roxmltree::Document::parse(&body).unwrap();
            match document.descendants().find(|node| node.has_tag_name("query")) {
                Some(query) => {
                    conn.answer(&body, response(&resolve(&entries, style, query)).as_bytes())?
                }
                None => conn.send(response(&service(style)))?,
            }
        }
    })
}

/// Builds the service's description of itself.
fn service(style: Style) -> String {
    let for_all_properties = |write: &dyn Fn(&str) -> String| PROPERTIES.map(write).concat();
    let schemas = format!(
        "<propertyschema>{}</propertyschema>\
         <queryschema><propertyreference idref=\"department\" required=\"{}\"/></queryschema>\
         <resourcedescriptorschema>{}</resourcedescriptorschema>",
        for_all_properties(&|name| format!(
            "<propertydeclaration id=\"{name}\"><propertyname>x-{name}</propertyname></propertydeclaration>"
        )),
        if style.needs_department { "yes" } else { "no" },
        for_all_properties(&|name| format!("<propertyreference ref=\"{name}\"/>")),
    );
    format!(
        "<service><serviceuri>urn:example:alumni</serviceuri>{}</service>",
        if style.minimal { "" } else { &schemas }
    )
}

/// Runs a query and returns the content of its `<results>` element.
fn resolve(entries: &[Entry], style: Style, query: roxmltree::Node<'_, '_>) -> String {
    let mut found: Vec<&Entry> = entries.iter().collect();
    let mut statuses = String::new();
    for part in query.children().filter(roxmltree::Node::is_element) {
        let text = part.text().unwrap_or("").trim();
        // §4.2.1.1: repeats of a property are alternatives, and `*` is any value.
        let repeats = query.children().filter(|sibling| {
            sibling.is_element() && sibling.attribute("name") == part.attribute("name")
        });
        let field_matches = |entry: &Entry, field: &str| {
            repeats.clone().map(|sibling| sibling.text().unwrap_or("").trim()).any(|text| {
                let literal: Vec<Token> = text.chars().map(Token::Char).collect();
                (text == "*" && field != "name")
                    || entry.get(field).is_some_and(|value| Case::Unicode.by_words(&literal, value))
            })
        };
        match (part.tag_name().name(), part.attribute("name")) {
            ("id", _) => found.retain(|entry| entry["alias"] == text),
            ("commonname", _) => found.retain(|entry| field_matches(entry, "name")),
            (_, Some("x-department")) if !style.minimal => {
                found.retain(|entry| field_matches(entry, "department"))
            }
            _ => statuses += "<status code=\"3.1.1\">A property was ignored</status>",
        }
    }
    if found.is_empty() {
        return "<status code=\"2.1.0\"/>".into();
    }
    // The service ranks the last entry as the most relevant.
    let mut results =
        String::from("<service id=\"i0\"><serviceuri>urn:example:alumni</serviceuri></service>");
    for entry in found.iter().rev() {
        results += "<resource>";
        for (element, field) in [("commonname", "name"), ("id", "alias"), ("resourceuri", "www")] {
            if let Some(value) = entry.get(field) {
                write!(results, "<{element}>{}</{element}>", escape(value)).unwrap();
            }
        }
        for (name, value) in PROPERTIES.iter().filter_map(|name| Some((name, entry.get(*name)?))) {
            let prefix = if *name == "title" { "" } else { "x-" };
            write!(results, "<property name=\"{prefix}{name}\">\n  {}\n</property>", escape(value))
                .unwrap();
        }
        results += "<serviceRef ref=\"i0\"/></resource>\n";
    }
    results + &statuses
}
