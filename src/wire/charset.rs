//! Converts text to and from the character sets of the line protocols.
//!
//! Neither direction can fail: bytes or characters that do not fit get a substitute.

use std::borrow::Cow;

/// The character set that a client or a server uses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Charset {
    /// Reads UTF-8, or Latin-1 where that fails. Writes UTF-8.
    #[default]
    Auto,
    Utf8,
    Latin1,
    /// Reads as `Auto`. Writes Latin-1 as quoted-printable (RFC 2378 §1.1.2).
    Ascii,
}

impl Charset {
    /// These are the names by which a character set can be chosen.
    pub(crate) const NAMES: &[(&str, Self)] = &[
        ("auto", Self::Auto),
        ("utf-8", Self::Utf8),
        ("iso-8859-1", Self::Latin1),
        ("latin1", Self::Latin1),
        ("us-ascii", Self::Ascii),
    ];
    /// These are the names allowed for a server. They leave out `us-ascii`, because
    /// quoted-printable is never decoded.
    pub(crate) const SERVER_NAMES: &[(&str, Self)] = Self::NAMES.split_at(4).0;

    pub(crate) fn decode(self, bytes: &[u8]) -> Cow<'_, str> {
        match (self, std::str::from_utf8(bytes)) {
            (Self::Auto | Self::Utf8 | Self::Ascii, Ok(text)) => Cow::Borrowed(text),
            (Self::Utf8, Err(_)) => String::from_utf8_lossy(bytes),
            _ => encoding_rs::mem::decode_latin1(bytes),
        }
    }

    /// Appends the encoded text to `out`. A character that the set lacks is written as `<U+XXXX>`,
    /// so that it is not lost.
    pub(crate) fn encode(self, text: &str, out: &mut Vec<u8>) {
        if matches!(self, Self::Auto | Self::Utf8) || text.is_ascii() {
            return out.extend_from_slice(text.as_bytes());
        }
        for c in text.chars() {
            match u8::try_from(c) {
                Ok(byte @ 128..) if self == Self::Ascii => {
                    out.extend(format!("={byte:02X}").bytes())
                }
                Ok(byte) => out.push(byte),
                Err(_) => out.extend(format!("<U+{:04X}>", u32::from(c)).bytes()),
            }
        }
    }

    /// Does the same as [`Self::encode`], but reuses the string's buffer for UTF-8.
    pub(crate) fn encode_owned(self, text: String) -> Vec<u8> {
        if matches!(self, Self::Auto | Self::Utf8) {
            return text.into_bytes();
        }
        let mut bytes = Vec::with_capacity(text.len());
        self.encode(&text, &mut bytes);
        bytes
    }

    /// Returns a function that decodes slices of `buffer`, which must be cut at ASCII bytes.
    ///
    /// The buffer is validated as UTF-8 once, instead of once for each slice.
    pub(crate) fn decoder<'a>(self, buffer: &'a [u8]) -> impl Fn(&'a [u8]) -> Cow<'a, str> + Copy {
        let validated = if self == Self::Latin1 { None } else { std::str::from_utf8(buffer).ok() };
        move |slice| match validated.and_then(|text| subslice_of(text, slice)) {
            Some(text) => Cow::Borrowed(text),
            None => self.decode(slice),
        }
    }

    /// Returns whether a server that uses this set is sure to match `c` in a search, however it
    /// treats case beyond ASCII.
    pub(crate) fn is_searchable(self, c: char) -> bool {
        if c.is_ascii() {
            return !c.is_ascii_control();
        }
        let encodable = self == Self::Utf8 || (self == Self::Latin1 && u8::try_from(c).is_ok());
        encodable && !c.is_control() && !c.is_lowercase() && !c.is_uppercase()
    }
}

/// Returns `slice` as a `str` borrowed from `text`, if it points into `text`.
pub(super) fn subslice_of<'a>(text: &'a str, slice: &[u8]) -> Option<&'a str> {
    let start = slice.as_ptr().addr().wrapping_sub(text.as_ptr().addr());
    text.get(start..start.checked_add(slice.len())?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn auto_reads_both_encodings() {
        assert_eq!(Charset::Auto.decode(b"mu\xf1oz"), "muñoz");
        assert_eq!(Charset::Auto.decode("muñoz".as_bytes()), "muñoz");
    }

    #[test]
    fn latin1_names_what_it_cannot_carry() {
        let mut out = Vec::new();
        Charset::Latin1.encode("ñ李", &mut out);
        assert_eq!(out, b"\xf1<U+674E>");
    }
}
