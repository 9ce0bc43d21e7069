//! Reads XML one element at a time, to a bounded depth. A caller that needs an element whole can have
//! it read as a small tree.
//!
//! No DTD is fetched and no declared entity is expanded, so untrusted documents are safe to parse.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8};
use quick_xml::escape::resolve_predefined_entity;
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use super::error::XmlError;
use crate::wire::charset::subslice_of;

pub(super) const MAX_DEPTH: usize = 32;
/// The limit on the elements in all trees of one document. Each takes many times the bytes of its tag.
pub(super) const MAX_TREE_ELEMENTS: usize = 250_000;

/// An XML element. Element and attribute names are in lower case, because the draft's examples mix
/// cases.
#[derive(Debug, Default)]
pub(crate) struct Element<'a> {
    pub name: Cow<'a, str>,
    attributes: Vec<(Cow<'a, str>, Cow<'a, str>)>,
    text: Cow<'a, str>,
    /// Only [`XmlReader::read_content`] fills this in.
    pub children: Vec<Element<'a>>,
    /// Whether the element has been read to its end.
    closed: bool,
    depth: usize,
}

impl Element<'_> {
    pub(crate) fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|(key, _)| key == name).map(|(_, value)| value.trim())
    }

    pub(crate) fn children_named<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Self> {
        self.children.iter().filter(move |child| child.name == name)
    }

    pub(crate) fn child(&self, name: &str) -> Option<&Self> {
        self.children.iter().find(|child| child.name == name)
    }

    /// Returns the element's text, without the padding that the draft's examples put around values.
    pub(crate) fn text(&self) -> &str {
        self.text.trim()
    }

    /// Returns the text of the first child with this name, or an empty string if there is none.
    pub(crate) fn child_text(&self, name: &str) -> String {
        self.child(name).map_or("", Self::text).to_owned()
    }
}

/// A position in a decoded document.
pub(super) struct XmlReader<'a> {
    text: &'a str,
    reader: Reader<&'a [u8]>,
    tree_elements: usize,
}

/// Decodes a document to text. CNRP requires UTF-8 (§3.4), but a byte order mark or a declaration
/// of another encoding is honoured.
pub(super) fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, XmlError> {
    let (encoding, bom_len) =
        Encoding::for_bom(bytes).unwrap_or_else(|| (declared_encoding(bytes), 0));
    let mut bytes = &bytes[bom_len..];
    if encoding == UTF_8 {
        match std::str::from_utf8(bytes) {
            Ok(text) => return Ok(Cow::Borrowed(text)),
            // The document was cut off in the middle of a character.
            Err(error) if error.error_len().is_none() => bytes = &bytes[..error.valid_up_to()],
            Err(_) => {}
        }
    }
    encoding
        .decode_without_bom_handling_and_without_replacement(bytes)
        .ok_or_else(|| XmlError::InvalidEncoding(encoding.name()))
}

fn declared_encoding(bytes: &[u8]) -> &'static Encoding {
    if !bytes.starts_with(b"<?") {
        return UTF_8;
    }
    let declared = match Reader::from_reader(bytes).read_event() {
        Ok(Event::Decl(declaration)) => declaration
            .encoding()
            .and_then(Result::ok)
            .and_then(|label| Encoding::for_label(label.as_bytes())),
        _ => None,
    };
    // A declaration that could be read as ASCII is not in UTF-16, whatever it says.
    declared.map_or(UTF_8, Encoding::output_encoding)
}

impl<'a> XmlReader<'a> {
    /// Reads up to the start of the `cnrp` element, and returns that.
    pub(super) fn open(text: &'a str) -> Result<(Self, Element<'a>), XmlError> {
        let mut reader = Self { text, reader: Reader::from_str(text), tree_elements: 0 };
        reader.reader.config_mut().check_end_names = false;
        let Some(mut root) = reader.next_child(&mut Element::default())? else {
            return Err(XmlError::NotCnrp);
        };
        if root.name != "cnrp" {
            reader.read_content(&mut root)?;
            return Err(XmlError::NotCnrp);
        }
        Ok((reader, root))
    }

    /// Checks that no element follows the root.
    pub(super) fn finish(mut self) -> Result<(), XmlError> {
        match self.next_child(&mut Element::default())? {
            Some(_) => Err(XmlError::NotCnrp),
            None => Ok(()),
        }
    }

    /// Reads the rest of an element, with its children.
    pub(super) fn read_content(&mut self, element: &mut Element<'a>) -> Result<(), XmlError> {
        while let Some(mut child) = self.next_child(element)? {
            self.tree_elements += 1;
            if self.tree_elements > MAX_TREE_ELEMENTS {
                return Err(XmlError::TooManyElements);
            }
            self.read_content(&mut child)?;
            element.children.push(child);
        }
        Ok(())
    }

    /// Reads the rest of an element as text. The text of any markup inside it is kept in its place, and
    /// an empty tag such as `<br/>` becomes a blank.
    pub(super) fn read_text(&mut self, element: &mut Element<'a>) -> Result<(), XmlError> {
        while let Some(mut child) = self.next_child(element)? {
            self.read_text(&mut child)?;
            element.text.to_mut().push_str(if child.text.is_empty() { " " } else { &child.text });
        }
        Ok(())
    }

    /// Reads up to the start of the next child, which the caller must read to its end. Text is added to
    /// the parent. A parent of depth 0 stands for the document.
    pub(super) fn next_child(
        &mut self,
        parent: &mut Element<'a>,
    ) -> Result<Option<Element<'a>>, XmlError> {
        let depth = parent.depth + 1;
        while !parent.closed {
            match self.reader.read_event().map_err(XmlError::syntax)? {
                Event::Start(_) | Event::Empty(_) if depth > MAX_DEPTH => {
                    return Err(XmlError::TooDeep);
                }
                Event::Start(tag) => {
                    return Ok(Some(Element { depth, ..parse_tag(self.text, &tag)? }));
                }
                Event::Empty(tag) => {
                    return Ok(Some(Element {
                        depth,
                        closed: true,
                        ..parse_tag(self.text, &tag)?
                    }));
                }
                Event::End(end) => {
                    let name = local_name(end.name().into_inner());
                    if parent.depth == 0
                        || (parent.name != name && !parent.name.eq_ignore_ascii_case(name))
                    {
                        return Err(XmlError::MismatchedEndTag {
                            end_tag: name.to_owned(),
                            open_element: parent.name.to_string(),
                        });
                    }
                    parent.closed = true;
                }
                // Whitespace between elements is dropped.
                Event::Text(text) if parent.text.is_empty() && text.trim_ascii().is_empty() => {}
                Event::Text(text) => parent.text += text.xml10_content(),
                Event::CData(text) => parent.text += text.xml10_content(),
                Event::GeneralRef(reference) => {
                    if let Some(c) = reference.resolve_char_ref().map_err(XmlError::syntax)? {
                        parent.text.to_mut().push(c);
                    } else if let Some(replacement) = resolve_predefined_entity(&reference) {
                        parent.text.to_mut().push_str(replacement);
                    } else {
                        return Err(XmlError::UnknownEntity(String::from(&*reference)));
                    }
                }
                Event::Eof if parent.depth == 0 => parent.closed = true,
                Event::Eof => return Err(XmlError::Truncated),
                _ => {}
            }
        }
        Ok(None)
    }
}

/// Builds an element that has the tag's name and attributes, and no content yet.
fn parse_tag<'a>(document: &'a str, tag: &BytesStart<'_>) -> Result<Element<'a>, XmlError> {
    // The reader lends a tag's parts for only as long as the tag, so they are borrowed again from
    // the document.
    let reborrow = |part: &str| match subslice_of(document, part.as_bytes()) {
        Some(borrowed) => Cow::Borrowed(borrowed),
        None => Cow::Owned(part.to_owned()),
    };
    let lowercase = |name: &str| {
        if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
            Cow::Owned(name.to_ascii_lowercase())
        } else {
            reborrow(name)
        }
    };
    let mut attributes = Vec::new();
    if !tag.attributes_raw().is_empty() {
        for attribute in tag.attributes() {
            let attribute = attribute.map_err(XmlError::syntax)?;
            let value =
                attribute.normalized_value(XmlVersion::Implicit1_0).map_err(XmlError::syntax)?;
            attributes.push((lowercase(attribute.key.into_inner()), reborrow(&value)));
        }
    }
    let name = lowercase(local_name(tag.name().into_inner()));
    Ok(Element { name, attributes, ..Element::default() })
}

/// Returns a name without its namespace prefix.
fn local_name(name: &str) -> &str {
    name.bytes().position(|byte| byte == b':').map_or(name, |colon| &name[colon + 1..])
}
