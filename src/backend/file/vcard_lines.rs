//! Splits vCards into properties, and decodes their values as each version defines it.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use encoding_rs::{Encoding, UTF_8};

use super::FileDiagnostic;
use super::decode::without_invisibles;
use super::rows::line_end;

/// One line of a card, after unfolding.
pub(super) struct Property {
    /// The number of its first line.
    pub line: usize,
    /// The name in upper case, without the group that `item1.EMAIL` has.
    pub name: String,
    /// The parameters in upper case.
    parameters: Vec<String>,
    raw_value: String,
    transfer_encoding: TransferEncoding,
    /// Version 2.1 has its own rules for folding and for backslashes.
    is_version_2: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum TransferEncoding {
    Plain,
    QuotedPrintable,
    Base64,
}

/// Finds the first colon that is not in a quoted parameter. `is_quoted` carries over to the next line.
fn find_colon(line: &str, is_quoted: &mut bool) -> Option<usize> {
    for (position, c) in line.char_indices() {
        match c {
            '"' => *is_quoted = !*is_quoted,
            ':' if !*is_quoted => return Some(position),
            _ => {}
        }
    }
    None
}

/// Returns the properties of all the cards in a text, including BEGIN and END.
pub(super) fn properties(text: &str) -> impl Iterator<Item = Result<Property, FileDiagnostic>> {
    let mut lines =
        (1..).zip(text.split(line_end(text)).map(|line| line.trim_end_matches('\r'))).peekable();
    let mut is_version_2 = false;
    std::iter::from_fn(move || {
        let (number, first) = lines.find(|(_, line)| !line.trim().is_empty())?;
        let mut joined = first.to_owned();
        // The parameters may be folded too, and they say how the value is continued.
        let mut is_quoted = false;
        let mut has_colon = find_colon(first, &mut is_quoted).is_some();
        while !has_colon && let Some((_, next)) = lines.next_if(|(_, next)| is_folded(next)) {
            joined.push_str(&next[1..]);
            has_colon = find_colon(next, &mut is_quoted).is_some();
        }
        let Some(mut property) = Property::parse(number, &joined, is_version_2) else {
            let message = "this line is not `PROPERTY:value`";
            return Some(Err(FileDiagnostic::new(
                Some(number),
                message,
                "a folded line starts with a blank",
            )));
        };
        while let Some((_, next)) = lines.next_if(|(_, next)| property.is_continued_by(next)) {
            property.append(next);
        }
        if property.name == "VERSION" || property.name == "BEGIN" {
            is_version_2 = property.raw_value.trim() == "2.1";
        }
        Some(Ok(property))
    })
}

fn is_folded(line: &str) -> bool {
    line.starts_with([' ', '\t'])
}

impl Property {
    fn parse(line: usize, text: &str, is_version_2: bool) -> Option<Self> {
        let colon = find_colon(text, &mut false)?;
        let (head, value) = (&text[..colon], &text[colon + 1..]);
        let mut parts = head.split(';').map(|part| part.trim().to_ascii_uppercase());
        let name = parts.next()?.rsplit('.').next()?.to_owned();
        let parameters: Vec<String> = parts.collect();
        let mut transfer_encoding = TransferEncoding::Plain;
        for parameter in &parameters {
            match parameter.as_str() {
                "ENCODING=QUOTED-PRINTABLE" | "QUOTED-PRINTABLE" => {
                    transfer_encoding = TransferEncoding::QuotedPrintable;
                }
                "ENCODING=BASE64" | "ENCODING=B" | "BASE64" => {
                    transfer_encoding = TransferEncoding::Base64;
                }
                _ => {}
            }
        }
        let raw_value = value.to_owned();
        Some(Self { line, name, parameters, raw_value, transfer_encoding, is_version_2 })
    }

    fn has_soft_break(&self) -> bool {
        self.transfer_encoding == TransferEncoding::QuotedPrintable && self.raw_value.ends_with('=')
    }

    fn is_continued_by(&self, line: &str) -> bool {
        let is_base64 = self.transfer_encoding == TransferEncoding::Base64;
        self.has_soft_break() || is_folded(line) || (is_base64 && !line.contains(':'))
    }

    fn append(&mut self, line: &str) {
        if self.has_soft_break() {
            self.raw_value.pop();
            self.raw_value.push_str(line);
        } else if is_folded(line) && !self.is_version_2 {
            self.raw_value.push_str(&line[1..]);
        } else {
            // Version 2.1 folds at a blank that is part of the value.
            self.raw_value.push_str(line);
        }
    }

    /// Undoes the transfer encoding. Returns `None` if that gives no text in the named charset.
    fn decoded(&self) -> Option<String> {
        let bytes = match self.transfer_encoding {
            TransferEncoding::Plain => return Some(self.raw_value.clone()),
            TransferEncoding::QuotedPrintable => {
                quoted_printable::decode(&self.raw_value, quoted_printable::ParseMode::Robust)
                    .ok()?
            }
            TransferEncoding::Base64 => {
                STANDARD.decode(self.raw_value.replace([' ', '\t'], "")).ok()?
            }
        };
        let charset =
            self.parameters.iter().find_map(|parameter| parameter.strip_prefix("CHARSET="));
        let encoding = match charset {
            Some(label) => Encoding::for_label(label.as_bytes())?,
            None => UTF_8,
        };
        if self.raw_value.is_ascii() {
            let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes)?;
            return Some(without_invisibles(text.into_owned()));
        }
        // Neither transfer encoding allows other characters, and their decoders would drop them.
        None
    }

    /// Returns the parts of the value between the semicolons that no backslash protects.
    pub(super) fn components(&self) -> Result<Vec<String>, FileDiagnostic> {
        let value = self.decoded().ok_or_else(|| {
            let message = "this encoded value is not text in its charset";
            FileDiagnostic::new(Some(self.line), message, "export the cards as version 3.0 or 4.0")
        })?;
        let mut components = Vec::new();
        let mut component = String::new();
        let mut chars = value.chars().peekable();
        while let Some(c) = chars.next() {
            match (c, chars.peek()) {
                (';', _) => components.push(std::mem::take(&mut component)),
                ('\\', Some(';')) => component.extend(chars.next()),
                ('\\', Some('n' | 'N')) if !self.is_version_2 => {
                    chars.next();
                    component.push('\n');
                }
                ('\\', Some('\\' | ',' | ':' | '"')) if !self.is_version_2 => {
                    component.extend(chars.next())
                }
                _ => component.push(c),
            }
        }
        components.push(component);
        Ok(components)
    }
}

/// Returns the charset in which cards of version 2.1 say that they are written, if they name only one.
pub(super) fn declared_encoding(bytes: &[u8]) -> Option<&'static Encoding> {
    const PARAMETER: &[u8] = b";CHARSET=";
    if !bytes.get(..11)?.eq_ignore_ascii_case(b"BEGIN:VCARD") {
        return None;
    }
    let mut declared = None;
    for start in memchr::memmem::find_iter(bytes, PARAMETER) {
        let label = bytes[start + PARAMETER.len()..].split(|byte| b";:".contains(byte)).next()?;
        let encoding = Encoding::for_label(label)?;
        if *declared.get_or_insert(encoding) != encoding {
            return None;
        }
    }
    declared
}
