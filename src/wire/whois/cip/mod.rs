//! The messages of the Common Indexing Protocol (draft-ietf-find-cip-01 §5), by which servers
//! exchange centroids.
//!
//! A centroid may list too many words but never too few, because a missing word would hide records.
//! A field whose values cannot be parsed or written exactly therefore stands for any value.

mod parser;
mod writer;

pub(crate) use parser::ParseError;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use jiff::Timestamp;

use crate::ir::text::one_line;

/// This is the limit on a centroid's `Hop-Count`.
pub(crate) const MAX_HOPS: u8 = 8;
/// This is CIP's name for UTF-8.
pub(crate) const UTF_8: &str = "UNICODE-1-1-UTF-8";
pub(crate) const LATIN_1: &str = "ISO-8859-1";
/// This header is a nomengate extension. It names the centroid that a report leads to, and that a
/// relative poll starts from.
pub(crate) const REVISION_HEADER: &str = "X-Revision";
/// This header is a nomengate extension. It gives the age in seconds of the oldest data behind a
/// report, which unlike a time does not depend on the two clocks agreeing.
pub(crate) const AGE_HEADER: &str = "X-Age";

/// The `Name: value` lines of a message, in order. Names are looked up without regard to ASCII
/// case.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Headers(pub Vec<(String, String)>);

/// The `Content-Transfer-Encoding` of a field's values.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum TransferEncoding {
    #[default]
    EightBit,
    Base64,
    QuotedPrintable,
}

/// A CENTROID-CHANGES report.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct CentroidChanges {
    pub headers: Headers,
    pub templates: Vec<Template>,
}

/// The part of a report that covers one template, which is WHOIS++'s word for a record type.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Template {
    /// The template's name comes first, followed by the names that it maps to.
    pub names: Vec<String>,
    /// The template may have fields that the report does not list.
    pub any_field: bool,
    pub fields: Vec<Field>,
}

/// The words that occur in one field of a template.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Field {
    /// The field's name comes first, followed by the names that it maps to.
    pub names: Vec<String>,
    /// Each value is paired with the `+<tag>` lines that follow it. `None` stands for any value.
    pub values: Option<Vec<(String, String)>>,
}

/// Formats a time as `YYYYMMDDHHMM+0000`.
pub(crate) fn format_time(time: Timestamp) -> String {
    time.strftime("%Y%m%d%H%M+0000").to_string()
}

/// Parses `YYYYMMDDHHMM` with an optional offset. A time without one is in UTC.
pub(crate) fn parse_time(text: &str) -> Option<Timestamp> {
    let with_offset = if text.len() == 12 { format!("{text}+0000") } else { text.to_owned() };
    Timestamp::strptime("%Y%m%d%H%M%z", with_offset).ok()
}

/// Returns, in upper case, the words after the `#` of a line that starts or ends a section. Returns
/// `None` for any other line.
pub(crate) fn parse_marker(line: &str) -> Option<String> {
    let text = line.strip_prefix('#')?.trim().trim_end_matches(':');
    let words: Vec<&str> = text.split_whitespace().collect();
    Some(words.join(" ").to_ascii_uppercase())
}

impl Headers {
    pub(crate) fn from_pairs<const N: usize>(pairs: [(&str, &str); N]) -> Self {
        Self(pairs.map(|(name, value)| (name.to_owned(), value.to_owned())).into())
    }

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.0
            .iter()
            .find(|(key, _)| key.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.as_str())
    }

    /// Returns whether the header has this value, without regard to ASCII case.
    pub(crate) fn has_value(&self, name: &str, value: &str) -> bool {
        self.get(name).is_some_and(|actual| actual.eq_ignore_ascii_case(value))
    }

    pub(crate) fn add(&mut self, name: &str, value: impl Into<String>) {
        self.0.push((name.to_owned(), value.into()));
    }

    /// Adds a `Name: value` line. Any other line is ignored, including one that continues the
    /// previous value, as in a DESCRIBE record.
    pub(crate) fn add_line(&mut self, line: &str) {
        if line.starts_with(['-', '+']) {
            return;
        }
        if let Some((name, value)) = line.split_once(':') {
            self.add(name.trim(), value.trim());
        }
    }

    /// Returns the name of the message's character set, under either spelling of the header.
    pub(crate) fn charset(&self) -> Option<&str> {
        self.get("Character-set").or(self.get("Charset"))
    }

    fn to_lines(&self) -> String {
        self.0.iter().map(|(name, value)| format!(" {name}: {}\r\n", one_line(value))).collect()
    }

    /// Formats a whole message that consists only of headers, such as POLL or DATA-CHANGED.
    pub(crate) fn to_message(&self, marker: &str) -> String {
        format!("# {marker}\r\n{}# END\r\n", self.to_lines())
    }
}

impl Template {
    /// Returns whether every value can be written in Latin-1.
    pub(crate) fn is_latin1(&self) -> bool {
        let mut values = self.fields.iter().flat_map(|field| field.values.iter().flatten());
        values.all(|(value, _)| value.chars().all(|c| u8::try_from(c).is_ok()))
    }
}

impl TransferEncoding {
    pub(crate) fn parse(name: &str) -> Option<Self> {
        match name.to_ascii_lowercase().as_str() {
            "8-bit" | "8bit" | "7bit" | "" => Some(Self::EightBit),
            "base64" => Some(Self::Base64),
            "quoted-printable" => Some(Self::QuotedPrintable),
            _ => None,
        }
    }

    fn decode(self, bytes: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::EightBit => Some(bytes.to_vec()),
            Self::Base64 => STANDARD.decode(bytes).ok(),
            Self::QuotedPrintable => {
                quoted_printable::decode(bytes, quoted_printable::ParseMode::Robust).ok()
            }
        }
    }

    /// Encodes a value on one line, however long it is.
    fn encode(self, bytes: Vec<u8>) -> Vec<u8> {
        match self {
            Self::EightBit => bytes,
            Self::Base64 => STANDARD.encode(bytes).into(),
            Self::QuotedPrintable => {
                quoted_printable::encode_binary_to_str(bytes).replace("=\r\n", "").into()
            }
        }
    }
}
