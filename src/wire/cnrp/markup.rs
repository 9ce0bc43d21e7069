//! Writes XML text.

use quick_xml::escape::escape;

const PROLOG: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";

/// For each byte: whether it can be written as it is.
const IS_PLAIN: [bool; 256] = {
    let (mut table, mut byte) = ([false; 256], b' ');
    while byte <= b'~' {
        table[byte as usize] = !matches!(byte, b'<' | b'>' | b'&' | b'"' | b'\'');
        byte += 1;
    }
    table
};

pub(crate) struct Markup(String);

// Inlined, so that the names, which are constants, are stored without a call to copy each.
impl Markup {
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

    #[inline(always)]
    pub(crate) fn empty(&mut self, name: &str, attributes: &[(&str, &str)]) {
        self.tag(name, attributes, "/>\n");
    }

    #[inline(always)]
    pub(crate) fn leaf(&mut self, name: &str, attributes: &[(&str, &str)], text: &str) {
        self.tag(name, attributes, ">");
        self.text(text);
        self.close(name);
    }

    /// A tag whose one attribute is a letter and a number, as in `<service id="s1">`.
    #[inline(always)]
    pub(crate) fn numbered(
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

    pub(crate) fn property(&mut self, prefix: &str, name: &str, text: &str) {
        self.0.push_str("<property name=\"");
        self.0.push_str(prefix);
        self.text(name);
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

    /// XML 1.0 cannot carry most control characters at all, not even as references.
    fn text(&mut self, text: &str) {
        if text.bytes().fold(true, |is_plain, byte| is_plain & IS_PLAIN[usize::from(byte)]) {
            return self.0.push_str(text);
        }
        let forbidden =
            |c| (c < ' ' && !"\t\n\r".contains(c)) || matches!(c, '\u{fffe}' | '\u{ffff}');
        for (number, piece) in text.split(forbidden).enumerate() {
            self.0.extend((number > 0).then_some(char::REPLACEMENT_CHARACTER));
            self.0.push_str(&escape(piece));
        }
    }
}
