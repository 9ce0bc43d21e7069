//! A CNRP service that matches whole words, knows no wildcard, and writes like the draft's examples.

use std::fmt::Write;
use std::io::Read;

use super::Double;
use crate::support::client::keep_document;
use crate::support::glob::{Case, Piece};
use crate::support::{Entry, Protocol};

const PROPERTIES: [&str; 4] = ["email", "department", "title", "notes"];

#[derive(Clone, Copy, Default)]
pub(crate) struct Style {
    /// Describes itself by its URI alone, and ignores every property.
    pub minimal: bool,
    /// Refuses queries that have no department.
    pub needs_department: bool,
    /// Takes only the media type of RFC 3367.
    pub published: bool,
}

pub(crate) fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

/// An HTTP response that holds these results.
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
    Double::start(Protocol::Cnrp, move |peer| {
        loop {
            assert_eq!(peer.line()?, "POST / HTTP/1.1");
            let head: Vec<String> = std::iter::from_fn(|| peer.line().ok())
                .take_while(|line| !line.is_empty())
                .collect();
            let header = |name: &str| head.iter().find_map(|line| line.strip_prefix(name)).unwrap();
            let mut body = vec![0; header("Content-Length: ").parse().unwrap()];
            peer.reader.read_exact(&mut body)?;
            if style.published && header("Content-Type: ") != "application/cnrp+xml" {
                return peer.send("HTTP/1.0 415 Unsupported Media Type\r\n\r\n");
            }
            let body = String::from_utf8(body).unwrap();
            keep_document(&body);
            let document = roxmltree::Document::parse(&body).unwrap();
            match document.descendants().find(|node| node.has_tag_name("query")) {
                Some(query) => {
                    peer.answer(&body, response(&resolve(&entries, style, query)).as_bytes())?
                }
                None => peer.send(response(&service(style)))?,
            }
        }
    })
}

fn service(style: Style) -> String {
    let each = |write: &dyn Fn(&str) -> String| PROPERTIES.map(write).concat();
    let schemas = format!(
        "<propertyschema>{}</propertyschema>\
         <queryschema><propertyreference idref=\"department\" required=\"{}\"/></queryschema>\
         <resourcedescriptorschema>{}</resourcedescriptorschema>",
        each(&|p| format!(
            "<propertydeclaration id=\"{p}\"><propertyname>x-{p}</propertyname></propertydeclaration>"
        )),
        if style.needs_department { "yes" } else { "no" },
        each(&|p| format!("<propertyreference ref=\"{p}\"/>")),
    );
    format!(
        "<service><serviceuri>urn:example:alumni</serviceuri>{}</service>",
        if style.minimal { "" } else { &schemas }
    )
}

fn resolve(entries: &[Entry], style: Style, query: roxmltree::Node<'_, '_>) -> String {
    let (mut found, mut statuses): (Vec<&Entry>, _) = (entries.iter().collect(), String::new());
    for part in query.children().filter(roxmltree::Node::is_element) {
        let text = part.text().unwrap_or("").trim();
        // §4.2.1.1: repeats of a property are alternatives, and `*` is any value.
        let repeats = query
            .children()
            .filter(|own| own.is_element() && own.attribute("name") == part.attribute("name"));
        let like = |entry: &Entry, field: &str| {
            repeats.clone().map(|own| own.text().unwrap_or("").trim()).any(|text| {
                let literal: Vec<Piece> = text.chars().map(Piece::Char).collect();
                (text == "*" && field != "name")
                    || entry.get(field).is_some_and(|value| Case::Unicode.by_words(&literal, value))
            })
        };
        match (part.tag_name().name(), part.attribute("name")) {
            ("id", _) => found.retain(|entry| entry["alias"] == text),
            ("commonname", _) => found.retain(|entry| like(entry, "name")),
            (_, Some("x-department")) if !style.minimal => {
                found.retain(|entry| like(entry, "department"))
            }
            _ => statuses += "<status code=\"3.1.1\">A property was ignored</status>",
        }
    }
    if found.is_empty() {
        return "<status code=\"2.1.0\"/>".into();
    }
    // Its idea of relevance: the latest first.
    let mut results =
        String::from("<service id=\"i0\"><serviceuri>urn:example:alumni</serviceuri></service>");
    for entry in found.iter().rev() {
        results += "<resource>";
        for (element, field) in [("commonname", "name"), ("id", "alias"), ("resourceuri", "www")] {
            results.extend(
                entry.get(field).map(|value| format!("<{element}>{}</{element}>", escape(value))),
            );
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
