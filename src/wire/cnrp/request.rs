//! Requests (§4.2.1, §4.2.6), read and written.

use super::markup::Markup;
use super::tree::{self, Element, XmlError};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Property {
    pub name: String,
    /// The `type` attribute; absent means `freeform`.
    pub kind: Option<String>,
    pub value: String,
}

impl Property {
    pub(crate) fn new(name: &str, value: &str) -> Self {
        Self { name: name.to_owned(), kind: None, value: value.to_owned() }
    }

    pub(super) fn all_in(parent: &Element) -> Vec<Self> {
        let read = |element: &Element| Self {
            kind: element.attribute("type").map(str::to_owned),
            ..Self::new(element.attribute("name").unwrap_or(""), element.text())
        };
        parent.all("property").map(read).collect()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Request {
    Service,
    Id(String),
    Name { common_name: String, properties: Vec<Property> },
}

impl Request {
    /// Also says whether the document follows the DTD.
    pub(crate) fn parse(document: &[u8]) -> Result<(Self, bool), XmlError> {
        tree::parse(document, |root, error| error.map_or_else(|| Self::read(root), Err))
    }

    fn read(root: &Element<'_>) -> Result<(Self, bool), XmlError> {
        let invalid = |problem: &str| Err(XmlError(problem.to_owned()));
        let query = match root.children.as_slice() {
            [only] if only.name == "servicequery" => {
                return Ok((Self::Service, only.children.is_empty()));
            }
            [only] if only.name == "query" => only,
            _ => return invalid("<cnrp> must hold one <query> or <servicequery>"),
        };
        if let Some(child) = query.children.iter().find(|child| !child.children.is_empty()) {
            return invalid(&format!("<{}> must hold only text", child.name));
        }
        let mut subjects = query.children.iter().filter(|child| child.name != "property");
        let properties = Property::all_in(query);
        let in_order = query.children.first().is_some_and(|first| first.name != "property");
        let named = properties.iter().all(|property| !property.name.is_empty());
        match (subjects.next().map(|s| (&*s.name, s.text().to_owned())), subjects.next()) {
            (Some(("commonname", common_name)), None) => {
                Ok((Self::Name { common_name, properties }, in_order && named))
            }
            (Some(("id", id)), None) => Ok((Self::Id(id), properties.is_empty())),
            _ => invalid("<query> must hold one <id>, or one <commonname> and its properties"),
        }
    }

    pub(crate) fn to_document(&self) -> Vec<u8> {
        let mut xml = Markup::document(256);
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
                for Property { name, kind, value } in properties {
                    let mut attributes = vec![("name", name.as_str())];
                    attributes.extend(kind.as_deref().map(|kind| ("type", kind)));
                    xml.leaf("property", &attributes, value);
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
            other => panic!("{other:?}"),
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
        assert_eq!(name_in(document).unwrap_err().0, "the entity &e; is not expanded");
    }

    #[test]
    fn a_declared_encoding_is_believed() {
        let document = b"<?xml version=\"1.0\" encoding=\"ISO-8859-1\"?>\
            <cnrp><query><commonname>jos\xe9</commonname></query></cnrp>";
        assert_eq!(name_in(document).unwrap(), "josé");
    }

    #[test]
    fn depth_is_bounded() {
        let document = format!("<cnrp>{}", "<a>".repeat(100_000));
        assert!(name_in(document.as_bytes()).unwrap_err().0.contains("nested"));
    }
}
