//! Parses XML into a small tree of bounded depth.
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

/// An XML element. Element and attribute names are in lower case, because the draft's examples mix
/// cases.
#[derive(Debug, Default)]
pub(crate) struct Element<'a> {
    pub name: Cow<'a, str>,
    attributes: Vec<(Cow<'a, str>, Cow<'a, str>)>,
    text: Cow<'a, str>,
    pub children: Vec<Element<'a>>,
    /// This is false if the document broke off inside the element.
    pub closed: bool,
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

/// Parses a document and calls `visit` with as much of the `cnrp` element as could be read, and
/// with the error that stopped the parser, if any.
///
/// The tree is passed to a callback because it borrows from the decoded text.
pub(crate) fn parse<T>(bytes: &[u8], visit: impl FnOnce(&Element<'_>, Option<XmlError>) -> T) -> T {
    let text = match decode(bytes) {
        Ok(text) => text,
        Err(error) => return visit(&Element::default(), Some(error)),
    };
    // The bottom of the stack is a nameless element that stands for the document.
    let mut stack = Vec::with_capacity(8);
    stack.push(Element::default());
    let mut error = read_elements(&text, &mut stack).err();
    while stack.len() > 1 {
        error.get_or_insert(XmlError::Truncated);
        pop_into_parent(&mut stack);
    }
    match &stack[0].children[..] {
        [root] if root.name == "cnrp" => visit(root, error),
        _ => visit(&Element::default(), Some(error.unwrap_or(XmlError::NotCnrp))),
    }
}

/// Decodes a document to text. CNRP requires UTF-8 (§3.4), but a byte order mark or a declaration
/// of another encoding is honoured.
fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, XmlError> {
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

/// Builds the tree on `stack`, which holds the elements that are open, until the text ends or an
/// error occurs.
fn read_elements<'a>(text: &'a str, stack: &mut Vec<Element<'a>>) -> Result<(), XmlError> {
    let mut reader = Reader::from_str(text);
    reader.config_mut().check_end_names = false;
    loop {
        let event = reader.read_event().map_err(XmlError::syntax)?;
        let depth = stack.len();
        let Some(current) = stack.last_mut() else { return Ok(()) };
        match event {
            Event::Start(_) | Event::Empty(_) if depth > MAX_DEPTH => {
                return Err(XmlError::TooDeep);
            }
            Event::Start(tag) => stack.push(parse_tag(text, &tag)?),
            Event::Empty(tag) => {
                current.children.push(Element { closed: true, ..parse_tag(text, &tag)? })
            }
            Event::End(end) => {
                let name = local_name(end.name().into_inner());
                if depth == 1 || (current.name != name && !current.name.eq_ignore_ascii_case(name))
                {
                    return Err(XmlError::MismatchedEndTag {
                        end_tag: name.to_owned(),
                        open_element: current.name.to_string(),
                    });
                }
                current.closed = true;
                pop_into_parent(stack);
            }
            // Whitespace between elements is dropped.
            Event::Text(text) if current.text.is_empty() && text.trim_ascii().is_empty() => {}
            Event::Text(text) => current.text += text.xml10_content(),
            Event::CData(text) => current.text += text.xml10_content(),
            Event::GeneralRef(reference) => {
                if let Some(c) = reference.resolve_char_ref().map_err(XmlError::syntax)? {
                    current.text.to_mut().push(c);
                } else if let Some(replacement) = resolve_predefined_entity(&reference) {
                    current.text.to_mut().push_str(replacement);
                } else {
                    return Err(XmlError::UnknownEntity(String::from(&*reference)));
                }
            }
            Event::Eof => return Ok(()),
            _ => {}
        }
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

/// Pops the innermost open element and adds it to its parent's children.
fn pop_into_parent(stack: &mut Vec<Element>) {
    if let Some(child) = stack.pop()
        && let Some(parent) = stack.last_mut()
    {
        parent.children.push(child);
    }
}
