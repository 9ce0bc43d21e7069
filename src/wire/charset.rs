//! Character sets of the line protocols.

use std::borrow::Cow;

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
    pub(crate) const NAMES: &[(&str, Self)] = &[
        ("auto", Self::Auto),
        ("utf-8", Self::Utf8),
        ("iso-8859-1", Self::Latin1),
        ("latin1", Self::Latin1),
        ("us-ascii", Self::Ascii),
    ];
    /// What a server can be said to use: quoted-printable is not read back.
    pub(crate) const SERVER_NAMES: &[(&str, Self)] = Self::NAMES.split_at(4).0;

    pub(crate) fn decode(self, bytes: &[u8]) -> Cow<'_, str> {
        match (self, std::str::from_utf8(bytes)) {
            (Self::Auto | Self::Utf8 | Self::Ascii, Ok(text)) => Cow::Borrowed(text),
            (Self::Utf8, Err(_)) => String::from_utf8_lossy(bytes),
            _ => encoding_rs::mem::decode_latin1(bytes),
        }
    }

    /// A character that the set lacks is written as `<U+XXXX>`, so that it is not lost.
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

    pub(crate) fn encode_owned(self, text: String) -> Vec<u8> {
        if matches!(self, Self::Auto | Self::Utf8) {
            return text.into_bytes();
        }
        let mut bytes = Vec::with_capacity(text.len());
        self.encode(&text, &mut bytes);
        bytes
    }

    /// Decodes pieces of `whole` that are cut at ASCII bytes, checking all of it only once.
    pub(crate) fn decoder<'a>(self, whole: &'a [u8]) -> impl Fn(&'a [u8]) -> Cow<'a, str> + Copy {
        let text = std::str::from_utf8(whole).ok().filter(|_| self != Self::Latin1);
        move |piece| {
            let known = text.and_then(|text| within(text, piece));
            known.map_or_else(|| self.decode(piece), Cow::Borrowed)
        }
    }

    /// Whether a server in this set is sure to find `c` however it treats case beyond ASCII.
    pub(crate) fn finds(self, c: char) -> bool {
        if c.is_ascii() {
            return !c.is_ascii_control();
        }
        let encodable = self == Self::Utf8 || (self == Self::Latin1 && u8::try_from(c).is_ok());
        encodable && !c.is_control() && !c.is_lowercase() && !c.is_uppercase()
    }
}

/// The same memory as `piece`, if that is a slice of `text`.
pub(super) fn within<'a>(text: &'a str, piece: &[u8]) -> Option<&'a str> {
    let start = piece.as_ptr().addr().wrapping_sub(text.as_ptr().addr());
    text.get(start..start.checked_add(piece.len())?)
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
