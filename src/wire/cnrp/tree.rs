//! Reads XML into a small tree. No DTD is fetched and no declared entity is expanded.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8};
use quick_xml::escape::resolve_predefined_entity;
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use crate::wire::charset::within;

const MOST_DEPTH: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub(crate) struct XmlError(pub(super) String);

fn malformed(error: impl std::fmt::Display) -> XmlError {
    XmlError(format!("malformed XML: {error}"))
}

/// Element and attribute names are in lower case, since the draft's examples mix cases.
#[derive(Debug, Default)]
pub(crate) struct Element<'a> {
    pub name: Cow<'a, str>,
    attributes: Vec<(Cow<'a, str>, Cow<'a, str>)>,
    text: Cow<'a, str>,
    pub children: Vec<Element<'a>>,
    /// False for an element that the document broke off in.
    pub closed: bool,
}

impl Element<'_> {
    pub(crate) fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|(own, _)| own == name).map(|(_, value)| value.trim())
    }

    pub(crate) fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Self> {
        self.children.iter().filter(move |child| child.name == name)
    }

    pub(crate) fn child(&self, name: &str) -> Option<&Self> {
        self.children.iter().find(|child| child.name == name)
    }

    /// Without the padding that the examples put around values.
    pub(crate) fn text(&self) -> &str {
        self.text.trim()
    }

    pub(crate) fn text_of(&self, child: &str) -> String {
        self.child(child).map_or("", Self::text).to_owned()
    }
}

/// Gives `take` the `cnrp` element as far as it could be read, and what stopped the reading.
pub(crate) fn parse<T>(bytes: &[u8], take: impl FnOnce(&Element<'_>, Option<XmlError>) -> T) -> T {
    let text = match decode(bytes) {
        Ok(text) => text,
        Err(error) => return take(&Element::default(), Some(error)),
    };
    let mut open = Vec::with_capacity(8);
    open.push(Element::default());
    let mut error = read(&text, &mut open).err();
    while open.len() > 1 {
        error.get_or_insert_with(|| malformed("the document ends inside an element"));
        attach_last(&mut open);
    }
    match &open[0].children[..] {
        [root] if root.name == "cnrp" => take(root, error),
        _ => take(&Element::default(), error.or(Some(XmlError("not one <cnrp> document".into())))),
    }
}

/// CNRP requires UTF-8 (§3.4), but a document that says it is something else is believed.
fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, XmlError> {
    let (encoding, mark) =
        Encoding::for_bom(bytes).unwrap_or_else(|| (declared_encoding(bytes), 0));
    let mut bytes = &bytes[mark..];
    if encoding == UTF_8 {
        match std::str::from_utf8(bytes) {
            Ok(text) => return Ok(Cow::Borrowed(text)),
            Err(cut) if cut.error_len().is_none() => bytes = &bytes[..cut.valid_up_to()],
            Err(_) => {}
        }
    }
    encoding
        .decode_without_bom_handling_and_without_replacement(bytes)
        .ok_or_else(|| malformed(format!("the document is not valid {}", encoding.name())))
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

fn read<'a>(text: &'a str, open: &mut Vec<Element<'a>>) -> Result<(), XmlError> {
    let mut reader = Reader::from_str(text);
    reader.config_mut().check_end_names = false;
    loop {
        let event = reader.read_event().map_err(malformed)?;
        let depth = open.len();
        let Some(current) = open.last_mut() else { return Ok(()) };
        match event {
            Event::Start(_) | Event::Empty(_) if depth > MOST_DEPTH => {
                return Err(XmlError(format!("elements are nested over {MOST_DEPTH} deep")));
            }
            Event::Start(start) => open.push(element(text, &start)?),
            Event::Empty(tag) => {
                current.children.push(Element { closed: true, ..element(text, &tag)? })
            }
            Event::End(end) => {
                let name = local(end.name().into_inner());
                if depth == 1 || (current.name != name && !current.name.eq_ignore_ascii_case(name))
                {
                    return Err(malformed(format!("</{name}> does not close <{}>", current.name)));
                }
                current.closed = true;
                attach_last(open);
            }
            // The blanks between elements.
            Event::Text(text) if current.text.is_empty() && text.trim_ascii().is_empty() => {}
            Event::Text(text) => current.text += text.xml10_content(),
            Event::CData(text) => current.text += text.xml10_content(),
            Event::GeneralRef(reference) => {
                match reference.resolve_char_ref().map_err(malformed)? {
                    Some(c) => current.text.to_mut().push(c),
                    None => current.text.to_mut().push_str(
                        resolve_predefined_entity(&reference).ok_or_else(|| {
                            XmlError(format!("the entity &{}; is not expanded", &*reference))
                        })?,
                    ),
                }
            }
            Event::Eof => return Ok(()),
            _ => {}
        }
    }
}

fn element<'a>(document: &'a str, tag: &BytesStart<'_>) -> Result<Element<'a>, XmlError> {
    // The reader lends a tag's parts for only as long as the tag.
    let keep = |piece: &str| {
        within(document, piece.as_bytes()).map_or_else(|| piece.to_owned().into(), Cow::Borrowed)
    };
    let lower = |name: &str| match name.bytes().any(|byte| byte.is_ascii_uppercase()) {
        true => name.to_ascii_lowercase().into(),
        false => keep(name),
    };
    let mut attributes = Vec::new();
    if !tag.attributes_raw().is_empty() {
        for attribute in tag.attributes() {
            let attribute = attribute.map_err(malformed)?;
            let value = attribute.normalized_value(XmlVersion::Implicit1_0).map_err(malformed)?;
            attributes.push((lower(attribute.key.into_inner()), keep(&value)));
        }
    }
    Ok(Element { name: lower(local(tag.name().into_inner())), attributes, ..Element::default() })
}

/// A name without its namespace prefix.
fn local(name: &str) -> &str {
    name.bytes().position(|byte| byte == b':').map_or(name, |at| &name[at + 1..])
}

fn attach_last(open: &mut Vec<Element>) {
    if let (Some(child), Some(parent)) = (open.pop(), open.last_mut()) {
        parent.children.push(child);
    }
}
