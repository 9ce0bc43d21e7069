//! Reading a `results` document (§4.2.2).

use super::Property;
use super::tree::{self, Element, XmlError};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Status {
    pub code: String,
    pub text: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Descriptor {
    pub common_name: String,
    pub id: String,
    pub uri: String,
    pub description: String,
    pub properties: Vec<Property>,
}

/// A property that a schema refers to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Declaration {
    pub name: String,
    pub default_type: Option<String>,
    pub required: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Service {
    id: Option<String>,
    pub uri: String,
    pub properties: Vec<Property>,
    pub query_schema: Vec<Declaration>,
    /// `None` when the service does not say what its resources hold.
    pub resource_schema: Option<Vec<Declaration>>,
}

/// A reply, or as much of it as could be read.
#[derive(Debug, Default)]
pub(crate) struct Results {
    pub services: Vec<Service>,
    pub statuses: Vec<Status>,
    /// Only descriptors known to be whole.
    pub descriptors: Vec<Descriptor>,
    /// The URI of each service referred to; empty where the reply does not give it.
    pub referrals: Vec<String>,
    pub error: Option<XmlError>,
}

impl Results {
    pub(crate) fn parse(document: &[u8]) -> Self {
        let (root, error) = tree::parse(document);
        let mut results = Self { error, ..Self::default() };
        if root.child("results").is_none() {
            results.error.get_or_insert(XmlError("the reply has no <results>".into()));
        }
        let items = || root.all("results").flat_map(|all| &all.children).filter(|item| item.closed);
        results.services = items().filter(|item| item.name == "service").map(service).collect();
        for item in items() {
            match item.name.as_str() {
                "service" => {}
                "resourcedescriptor" | "resource" => results.descriptors.push(Descriptor {
                    common_name: item.text_of("commonname"),
                    id: item.text_of("id"),
                    uri: item.text_of("resourceuri"),
                    description: item.text_of("description"),
                    properties: Property::all_in(item),
                }),
                "status" => results.statuses.push(Status {
                    code: item.attribute("code").unwrap_or("").to_owned(),
                    text: item.text().to_owned(),
                }),
                "referral" => {
                    let id = item.child("serviceref").and_then(reference);
                    let target = results.services.iter().find(|s| s.id.as_deref() == id);
                    results.referrals.push(target.map(|s| s.uri.clone()).unwrap_or_default());
                }
                other => {
                    results.error.get_or_insert(XmlError(format!("unknown element <{other}>")));
                }
            }
        }
        results
    }
}

/// The examples spell `ref` in three ways.
fn reference(element: &Element) -> Option<&str> {
    ["ref", "idref", "id"].iter().find_map(|name| element.attribute(name))
}

fn service(element: &Element) -> Service {
    let declare = |usage: &Element| {
        let declarations = element.child("propertyschema")?;
        let declared =
            declarations.children.iter().find(|d| d.attribute("id") == reference(usage))?;
        let default = declared.all("propertytype").find(|t| t.attribute("default") == Some("yes"));
        Some(Declaration {
            name: declared.text_of("propertyname"),
            default_type: default.or(declared.child("propertytype")).map(|t| t.text().to_owned()),
            required: usage.attribute("required") == Some("yes"),
        })
    };
    let schema = |name| Some(element.child(name)?.children.iter().filter_map(declare).collect());
    Service {
        id: element.attribute("id").map(str::to_owned),
        uri: element.text_of("serviceuri"),
        properties: Property::all_in(element),
        query_schema: schema("queryschema").unwrap_or_default(),
        resource_schema: schema("resourcedescriptorschema"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SLOPPY: &str = r#"<?xml version="1.0"?><!DOCTYPE cnrp PUBLIC "-//IETF//DTD CNRP 1.0//EN">
        <cnrp><results><service id="i1"><serviceuri>http://other.example/</serviceURI></service>
        <resource><commonname> Zoë </commonname><id>7</id><serviceRef ref="i1"/>
          <property name="language">
            fr</property></resource>
        <referral><serviceRef ref="i1"/></referral><status code="3.1.1">ignored</status>
        </results></cnrp>"#;

    #[test]
    fn the_faults_of_the_examples_are_accepted() {
        let results = Results::parse(SLOPPY.as_bytes());
        assert_eq!(results.error, None);
        assert_eq!(results.descriptors[0].common_name, "Zoë");
        assert_eq!(results.descriptors[0].properties, [Property::new("language", "fr")]);
        assert_eq!(results.referrals, ["http://other.example/"]);
    }

    #[test]
    fn a_reply_cut_anywhere_is_an_error_with_no_half_descriptor() {
        let whole = Results::parse(SLOPPY.as_bytes());
        for length in 0..SLOPPY.len() {
            let cut = Results::parse(&SLOPPY.as_bytes()[..length]);
            assert!(cut.error.is_some() && whole.descriptors.starts_with(&cut.descriptors));
        }
    }
}
