//! Parses a `results` document (§4.2.2).
//!
//! Parsing never fails outright. A damaged reply yields the elements that were complete, along with
//! the error.

use super::Property;
use super::error::XmlError;
use super::xml_reader::{self, Element, XmlReader};
use crate::ir::Referral;

/// A `status` element, with a code such as `3.1.1`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Status {
    pub code: String,
    pub text: String,
}

/// A `resourcedescriptor` element, which is one result.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct ResourceDescriptor {
    pub common_name: String,
    pub id: String,
    pub uri: String,
    pub description: String,
    pub properties: Vec<Property>,
    pub dataset: Option<String>,
}

/// The declaration of a property that one of a service's schemas refers to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct PropertyDeclaration {
    pub name: String,
    pub default_type: Option<String>,
    pub required: bool,
}

/// A `service` element, which describes the service that replied or one that it refers to.
#[derive(Clone, Debug, Default)]
pub(crate) struct Service {
    /// Other elements of the document refer to the service by this id.
    id: Option<String>,
    pub uri: String,
    pub description: String,
    pub servers: Vec<String>,
    /// Each pair holds a dataset's id in the document and its URI.
    pub datasets: Vec<(Option<String>, String)>,
    pub properties: Vec<Property>,
    pub query_schema: Vec<PropertyDeclaration>,
    /// This is `None` when the service does not say what its resources hold.
    pub resource_schema: Option<Vec<PropertyDeclaration>>,
}

/// A reply, or as much of it as could be parsed.
#[derive(Debug, Default)]
pub(crate) struct Results {
    pub services: Vec<Service>,
    pub statuses: Vec<Status>,
    /// Only descriptors that are known to be complete are included.
    pub descriptors: Vec<ResourceDescriptor>,
    pub referrals: Vec<Referral>,
    /// This is the first thing that was wrong with the document.
    pub error: Option<XmlError>,
}

/// References to services, which are resolved at the end because a service may come last.
#[derive(Default)]
struct References<'a> {
    /// The index of a descriptor, and the id of its dataset.
    datasets: Vec<(usize, String)>,
    referrals: Vec<Element<'a>>,
}

impl Results {
    pub(crate) fn parse(document: &[u8]) -> Self {
        let text = match xml_reader::decode(document) {
            Ok(text) => text,
            Err(error) => return Self { error: Some(error), ..Self::default() },
        };
        let mut results = Self::default();
        let mut references = References::default();
        if let Err(error) = results.read_document(&text, &mut references) {
            results.error = Some(error);
        }
        for (index, id) in references.datasets {
            if let Some(uri) = dataset_with_id(&id, &results.services) {
                results.descriptors[index].dataset = Some(uri);
            }
        }
        for element in references.referrals {
            results.referrals.push(parse_referral(&element, &results.services));
        }
        results
    }

    fn read_document<'a>(
        &mut self,
        text: &'a str,
        references: &mut References<'a>,
    ) -> Result<(), XmlError> {
        let (mut reader, mut root) = XmlReader::open(text)?;
        let mut has_results = false;
        while let Some(mut parent) = reader.next_child(&mut root)? {
            if parent.name != "results" {
                reader.read_content(&mut parent)?;
                continue;
            }
            has_results = true;
            while let Some(element) = reader.next_child(&mut parent)? {
                self.read_element(&mut reader, element, references)?;
            }
        }
        reader.finish()?;
        if has_results { Ok(()) } else { Err(XmlError::NoResults) }
    }

    /// Reads one child of `results`. Nothing of it is kept unless it is whole.
    fn read_element<'a>(
        &mut self,
        reader: &mut XmlReader<'a>,
        mut element: Element<'a>,
        references: &mut References<'a>,
    ) -> Result<(), XmlError> {
        if matches!(&*element.name, "resourcedescriptor" | "resource") {
            let (descriptor, dataset_id) = read_descriptor(reader, element)?;
            references.datasets.extend(dataset_id.map(|id| (self.descriptors.len(), id)));
            self.descriptors.push(descriptor);
            return Ok(());
        }
        reader.read_content(&mut element)?;
        match &*element.name {
            "service" => self.services.push(parse_service(&element)),
            "status" => self.statuses.push(Status {
                code: element.attribute("code").unwrap_or("").to_owned(),
                text: element.text().to_owned(),
            }),
            "referral" => references.referrals.push(element),
            name => _ = self.error.get_or_insert(XmlError::UnknownElement(name.to_owned())),
        }
        Ok(())
    }
}

/// Reads a descriptor without building a tree, since a reply may have very many. Also returns the id of
/// the dataset that it refers to. Of an element that is repeated, the first counts.
fn read_descriptor<'a>(
    reader: &mut XmlReader<'a>,
    mut element: Element<'a>,
) -> Result<(ResourceDescriptor, Option<String>), XmlError> {
    let mut descriptor = ResourceDescriptor::default();
    let mut dataset_id = None;
    while let Some(mut child) = reader.next_child(&mut element)? {
        reader.read_text(&mut child)?;
        let field = match &*child.name {
            "commonname" => &mut descriptor.common_name,
            "id" => &mut descriptor.id,
            "resourceuri" => &mut descriptor.uri,
            "description" => &mut descriptor.description,
            "property" => {
                descriptor.properties.push(Property::parse(&child));
                continue;
            }
            "datasetref" if dataset_id.is_none() => {
                dataset_id = referenced_id(&child).map(str::to_owned);
                continue;
            }
            _ => continue,
        };
        if field.is_empty() {
            child.text().clone_into(field);
        }
    }
    let mut properties = descriptor.properties.iter();
    let own_dataset = properties.find(|property| property.name.eq_ignore_ascii_case("dataseturi"));
    descriptor.dataset = own_dataset.map(|property| property.value.clone());
    Ok((descriptor, dataset_id))
}

/// Returns the id that an element refers to. The draft's examples spell the `ref` attribute in
/// three ways.
fn referenced_id<'a>(element: &'a Element<'_>) -> Option<&'a str> {
    ["ref", "idref", "id"].iter().find_map(|name| element.attribute(name))
}

/// Returns the value of the element's `dataseturi` property.
fn dataset_uri(element: &Element) -> Option<String> {
    let is_uri = |name: &str| name.eq_ignore_ascii_case("dataseturi");
    let property = element
        .children_named("property")
        .find(|property| property.attribute("name").is_some_and(is_uri))?;
    Some(property.text().to_owned())
}

/// Parses a `referral` element. Its service is left empty if the reply does not describe it.
fn parse_referral(element: &Element, services: &[Service]) -> Referral {
    let mut referral =
        Referral { dataset: resolve_dataset(element, services), ..Referral::default() };
    if let Some(id) = element.child("serviceref").and_then(referenced_id)
        && let Some(service) = services.iter().find(|service| service.id.as_deref() == Some(id))
    {
        referral.service = service.uri.clone();
        referral.servers = service.servers.clone();
    }
    referral
}

fn dataset_with_id(id: &str, services: &[Service]) -> Option<String> {
    let mut datasets = services.iter().flat_map(|service| &service.datasets);
    let (_, uri) = datasets.find(|(dataset_id, _)| dataset_id.as_deref() == Some(id))?;
    Some(uri.clone())
}

/// Returns the URI of the dataset that an element refers to, or else the one that it names itself.
fn resolve_dataset(element: &Element, services: &[Service]) -> Option<String> {
    let id = element.child("datasetref").and_then(referenced_id);
    id.and_then(|id| dataset_with_id(id, services)).or_else(|| dataset_uri(element))
}

/// Looks up the declaration that an entry of one of the service's schemas refers to.
fn resolve_declaration(service: &Element, reference: &Element) -> Option<PropertyDeclaration> {
    let id = referenced_id(reference);
    let declarations = &service.child("propertyschema")?.children;
    let declaration = declarations.iter().find(|element| element.attribute("id") == id)?;
    let default_type = declaration
        .children_named("propertytype")
        .find(|element| element.attribute("default") == Some("yes"))
        .or(declaration.child("propertytype"));
    Some(PropertyDeclaration {
        name: declaration.child_text("propertyname"),
        default_type: default_type.map(|element| element.text().to_owned()),
        required: reference.attribute("required") == Some("yes"),
    })
}

/// Parses the service's schema of this name, if it has one.
fn parse_schema(service: &Element, name: &str) -> Option<Vec<PropertyDeclaration>> {
    let references = service.child(name)?.children.iter();
    Some(references.filter_map(|reference| resolve_declaration(service, reference)).collect())
}

fn parse_service(element: &Element) -> Service {
    let mut datasets = Vec::new();
    for dataset in element.children_named("dataset") {
        if let Some(uri) = dataset_uri(dataset) {
            datasets.push((dataset.attribute("id").map(str::to_owned), uri));
        }
    }
    Service {
        id: element.attribute("id").map(str::to_owned),
        uri: element.child_text("serviceuri"),
        description: element.child_text("description"),
        servers: element
            .children_named("servers")
            .flat_map(|servers| &servers.children)
            .map(|server| server.child_text("serveruri"))
            .collect(),
        datasets,
        properties: Property::parse_children(element),
        query_schema: parse_schema(element, "queryschema").unwrap_or_default(),
        resource_schema: parse_schema(element, "resourcedescriptorschema"),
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
    fn the_mistakes_in_the_drafts_examples_are_accepted() {
        let results = Results::parse(SLOPPY.as_bytes());
        assert_eq!(results.error, None);
        assert_eq!(results.descriptors[0].common_name, "Zoë");
        assert_eq!(results.descriptors[0].properties, [Property::new("language", "fr")]);
        assert_eq!(results.referrals[0].service, "http://other.example/");
    }

    #[test]
    fn the_text_inside_markup_in_a_value_is_kept() {
        let results = Results::parse(
            b"<cnrp><results><resource><commonname>Ann<br/>M <b>Lee</b>s</commonname></resource></results></cnrp>",
        );
        assert_eq!((results.error, &*results.descriptors[0].common_name), (None, "Ann M Lees"));
    }

    #[test]
    fn a_tree_has_a_bounded_size() {
        let elements = "<a/>".repeat(xml_reader::MAX_TREE_ELEMENTS + 1);
        let results = Results::parse(format!("<cnrp><x>{elements}</x></cnrp>").as_bytes());
        assert_eq!(results.error, Some(XmlError::TooManyElements));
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
