//! Reading a `results` document (§4.2.2).

use super::Property;
use super::tree::{self, Element, XmlError};
use crate::ir::Referral;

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
    pub dataset: Option<String>,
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
    pub description: String,
    pub servers: Vec<String>,
    /// Each dataset's id in the document, and its URI.
    pub datasets: Vec<(Option<String>, String)>,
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
    pub referrals: Vec<Referral>,
    pub error: Option<XmlError>,
}

impl Results {
    pub(crate) fn parse(document: &[u8]) -> Self {
        tree::parse(document, Self::read)
    }

    fn read(root: &Element<'_>, error: Option<XmlError>) -> Self {
        let mut results = Self { error, ..Self::default() };
        if root.child("results").is_none() {
            results.error.get_or_insert(XmlError("the reply has no <results>".into()));
        }
        let items = || root.all("results").flat_map(|all| &all.children).filter(|item| item.closed);
        results.services = items().filter(|item| item.name == "service").map(service).collect();
        for item in items() {
            match &*item.name {
                "service" => {}
                "resourcedescriptor" | "resource" => results.descriptors.push(Descriptor {
                    common_name: item.text_of("commonname"),
                    id: item.text_of("id"),
                    uri: item.text_of("resourceuri"),
                    description: item.text_of("description"),
                    properties: Property::all_in(item),
                    dataset: dataset(item, &results.services),
                }),
                "status" => results.statuses.push(Status {
                    code: item.attribute("code").unwrap_or("").to_owned(),
                    text: item.text().to_owned(),
                }),
                "referral" => results.referrals.push(referral(item, &results.services)),
                other => {
                    results.error.get_or_insert(XmlError(format!("unknown element <{other}>")));
                }
            }
        }
        results
    }
}

/// The examples spell `ref` in three ways.
fn reference<'a>(element: &'a Element<'_>) -> Option<&'a str> {
    ["ref", "idref", "id"].iter().find_map(|name| element.attribute(name))
}

fn dataset_uri(element: &Element) -> Option<String> {
    let is_uri = |name: &str| name.eq_ignore_ascii_case("dataseturi");
    let found = element.all("property").find(|own| own.attribute("name").is_some_and(is_uri));
    found.map(|own| own.text().to_owned())
}

/// The service is left empty if the reply does not describe it.
fn referral(element: &Element, services: &[Service]) -> Referral {
    let id = element.child("serviceref").and_then(reference);
    let service = services.iter().find(|own| id.is_some() && own.id.as_deref() == id);
    Referral {
        service: service.map(|own| own.uri.clone()).unwrap_or_default(),
        servers: service.map(|own| own.servers.clone()).unwrap_or_default(),
        dataset: dataset(element, services),
    }
}

fn dataset(element: &Element, services: &[Service]) -> Option<String> {
    let id = element.child("datasetref").and_then(reference);
    let mut datasets = services.iter().flat_map(|own| &own.datasets);
    let declared = datasets.find(|(own, _)| id.is_some() && own.as_deref() == id);
    declared.map(|(_, uri)| uri.clone()).or_else(|| dataset_uri(element))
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
        description: element.text_of("description"),
        servers: element
            .all("servers")
            .flat_map(|all| &all.children)
            .map(|own| own.text_of("serveruri"))
            .collect(),
        datasets: element
            .all("dataset")
            .filter_map(|own| Some((own.attribute("id").map(Into::into), dataset_uri(own)?)))
            .collect(),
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
        assert_eq!(results.referrals[0].service, "http://other.example/");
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
