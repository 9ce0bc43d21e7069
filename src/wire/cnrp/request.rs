//! Parses and writes request documents (§4.2.1, §4.2.6).

use super::error::XmlError;
use super::xml_reader::{self, Element, XmlReader};
use super::xml_writer::XmlWriter;

/// A `property` element of a query, a resource or a service.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Property {
    pub name: String,
    /// This is the `type` attribute. If it is absent, the type is `freeform`.
    pub value_type: Option<String>,
    pub value: String,
}

impl Property {
    pub(crate) fn new(name: &str, value: &str) -> Self {
        Self { name: name.to_owned(), value_type: None, value: value.to_owned() }
    }

    pub(super) fn parse(element: &Element) -> Self {
        Self {
            value_type: element.attribute("type").map(str::to_owned),
            ..Self::new(element.attribute("name").unwrap_or(""), element.text())
        }
    }

    /// Parses every `property` child of an element.
    pub(super) fn parse_children(parent: &Element) -> Vec<Self> {
        parent.children_named("property").map(Self::parse).collect()
    }
}

/// A request from a CNRP client.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Request {
    /// Asks the service to describe itself.
    Service,
    /// Asks for the resource that has this id.
    Id(String),
    /// Asks for the resources that match a common name and properties.
    Name { common_name: String, properties: Vec<Property> },
}

impl Request {
    /// Parses a request, and also returns whether the document follows the DTD.
    pub(crate) fn parse(document: &[u8]) -> Result<(Self, bool), XmlError> {
        let text = xml_reader::decode(document)?;
        let (mut reader, mut root) = XmlReader::open(&text)?;
        reader.read_content(&mut root)?;
        reader.finish()?;
        Self::from_root(&root)
    }

    fn from_root(root: &Element<'_>) -> Result<(Self, bool), XmlError> {
        let query = match root.children.as_slice() {
            [child] if child.name == "servicequery" => {
                return Ok((Self::Service, child.children.is_empty()));
            }
            [child] if child.name == "query" => child,
            _ => return Err(XmlError::NotOneQuery),
        };
        if let Some(child) = query.children.iter().find(|child| !child.children.is_empty()) {
            return Err(XmlError::NotText(child.name.to_string()));
        }
        let mut subjects = query.children.iter().filter(|child| child.name != "property");
        let (Some(subject), None) = (subjects.next(), subjects.next()) else {
            return Err(XmlError::NotOneSubject);
        };
        let properties = Property::parse_children(query);
        match &*subject.name {
            "commonname" => {
                let in_order = query.children.first().is_some_and(|first| first.name != "property");
                let all_named = properties.iter().all(|property| !property.name.is_empty());
                let common_name = subject.text().to_owned();
                Ok((Self::Name { common_name, properties }, in_order && all_named))
            }
            "id" => Ok((Self::Id(subject.text().to_owned()), properties.is_empty())),
            _ => Err(XmlError::NotOneSubject),
        }
    }

    pub(crate) fn to_document(&self) -> Vec<u8> {
        let mut xml = XmlWriter::document(256);
        match self {
            Self::Service => xml.empty("servicequery", &[]),
            Self::Id(id) => {
                xml.open("query", &[]);
                xml.leaf("id", &[], id);
                xml.close("query");
            }
            Self::Name { common_name, properties } => {
                xml.open("query", &[]);
                xml.leaf("commonname", &[], common_name);
                for property in properties {
                    let mut attributes = vec![("name", property.name.as_str())];
                    if let Some(value_type) = &property.value_type {
                        attributes.push(("type", value_type));
                    }
                    xml.leaf("property", &attributes, &property.value);
                }
                xml.close("query");
            }
        }
        xml.finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name_in(document: &[u8]) -> Result<String, XmlError> {
        match Request::parse(document)?.0 {
            Request::Name { common_name, .. } => Ok(common_name),
            request => panic!("{request:?}"),
        }
    }

    #[test]
    fn references_and_cdata_keep_the_spaces_around_them() {
        let document = b"<!DOCTYPE cnrp PUBLIC \"-//IETF//DTD CNRP 1.0//EN\"><cnrp><query>\
            <commonname>\n A &amp; B &#233; <![CDATA[<c> &d]]> e </commonname></query></cnrp>";
        assert_eq!(name_in(document).unwrap(), "A & B é <c> &d e");
    }

    #[test]
    fn a_declared_entity_is_refused() {
        let document = b"<!DOCTYPE cnrp [<!ENTITY e \"x\">]>\
            <cnrp><query><commonname>&e;</commonname></query></cnrp>";
        assert_eq!(name_in(document).unwrap_err().to_string(), "the entity &e; is not expanded");
    }

    #[test]
    fn a_declared_encoding_is_used() {
        let document = b"<?xml version=\"1.0\" encoding=\"ISO-8859-1\"?>\
            <cnrp><query><commonname>jos\xe9</commonname></query></cnrp>";
        assert_eq!(name_in(document).unwrap(), "josé");
    }

    #[test]
    fn depth_is_bounded() {
        let document = format!("<cnrp>{}", "<a>".repeat(100_000));
        assert!(name_in(document.as_bytes()).unwrap_err().to_string().contains("nested"));
    }
}
