//! A minimal XML writer for CNRP documents.
//!
//! Text and attribute values are escaped. Element and attribute names are trusted, and written as
//! they are.

use quick_xml::escape::escape;

use crate::wire::escape_controls;

const PROLOG: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";

/// This table says for each byte whether it can be written without escaping.
const IS_PLAIN: [bool; 256] = {
    let mut table = [false; 256];
    let mut byte = b' ';
    while byte <= b'~' {
        table[byte as usize] = !matches!(byte, b'<' | b'>' | b'&' | b'"' | b'\'');
        byte += 1;
    }
    table
};

/// Builds one `cnrp` document in a string.
pub(crate) struct XmlWriter(pub(super) String);

// The methods are inlined so that names, which are constants, are stored without a call to copy
// each one.
impl XmlWriter {
    /// Starts a `cnrp` document. It has no DOCTYPE, so that no parser goes looking for the DTD.
    pub(crate) fn document(capacity: usize) -> Self {
        let mut text = String::with_capacity(capacity);
        text.extend([PROLOG, "<cnrp>\n"]);
        Self(text)
    }

    pub(crate) fn finish(mut self) -> Vec<u8> {
        self.close("cnrp");
        self.0.into_bytes()
    }

    #[inline(always)]
    pub(crate) fn open(&mut self, name: &str, attributes: &[(&str, &str)]) {
        self.tag(name, attributes, ">\n");
    }

    #[inline(always)]
    pub(crate) fn close(&mut self, name: &str) {
        self.0.push_str("</");
        self.0.push_str(name);
        self.0.push_str(">\n");
    }

    /// Writes an element that has no content.
    #[inline(always)]
    pub(crate) fn empty(&mut self, name: &str, attributes: &[(&str, &str)]) {
        self.tag(name, attributes, "/>\n");
    }

    /// Writes an element that holds only text.
    #[inline(always)]
    pub(crate) fn leaf(&mut self, name: &str, attributes: &[(&str, &str)], text: &str) {
        self.tag(name, attributes, ">");
        self.text(text);
        self.close(name);
    }

    /// Writes a tag whose one attribute is an id made of a letter and a number, as in
    /// `<service id="s1">`. `end` closes the tag.
    #[inline(always)]
    pub(crate) fn tag_with_id(
        &mut self,
        name: &str,
        key: &str,
        letter: char,
        number: usize,
        end: &str,
    ) {
        self.tag(name, &[], " ");
        self.0.push_str(key);
        self.0.push_str("=\"");
        self.0.push(letter);
        self.0.push_str(itoa::Buffer::new().format(number));
        self.0.push('"');
        self.0.push_str(end);
    }

    /// Writes a `property` element whose name is `prefix` followed by `name`.
    pub(crate) fn property(
        &mut self,
        prefix: &str,
        name: &str,
        value_type: Option<&str>,
        text: &str,
    ) {
        self.0.push_str("<property name=\"");
        self.0.push_str(prefix);
        self.text(name);
        if let Some(value_type) = value_type {
            self.0.push_str("\" type=\"");
            self.text(value_type);
        }
        self.0.push_str("\">");
        self.text(text);
        self.close("property");
    }

    #[inline(always)]
    fn tag(&mut self, name: &str, attributes: &[(&str, &str)], end: &str) {
        self.0.push('<');
        self.0.push_str(name);
        for (key, value) in attributes {
            self.0.push(' ');
            self.0.push_str(key);
            self.0.push_str("=\"");
            self.text(value);
            self.0.push('"');
        }
        self.0.push_str(end);
    }

    /// Writes escaped text. XML 1.0 cannot carry U+FFFE and U+FFFF, not even as references, so they
    /// become U+FFFD.
    fn text(&mut self, text: &str) {
        if text.bytes().fold(true, |is_plain, byte| is_plain & IS_PLAIN[usize::from(byte)]) {
            return self.0.push_str(text);
        }
        for (index, piece) in escape_controls(text).split(['\u{fffe}', '\u{ffff}']).enumerate() {
            if index > 0 {
                self.0.push(char::REPLACEMENT_CHARACTER);
            }
            self.0.push_str(&escape(piece));
        }
    }
}
