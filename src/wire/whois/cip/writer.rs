//! Writes CENTROID-CHANGES reports.
//!
//! The report's headers choose the version of the format and the character set.

use super::{CentroidChanges, Field, TransferEncoding, UTF_8};
use crate::wire::{Charset, escape_controls};

impl CentroidChanges {
    /// Serializes the report.
    ///
    /// A field with a value that cannot be written, for example because the character set lacks one
    /// of its characters, is written as standing for any value.
    pub(crate) fn to_bytes(&self, encoding: TransferEncoding) -> Vec<u8> {
        let charset =
            if self.headers.charset() == Some(UTF_8) { Charset::Utf8 } else { Charset::Latin1 };
        let headers = self.headers.to_lines();
        let mut out = format!("# CENTROID-CHANGES\r\n{}", escape_controls(&headers)).into_bytes();
        for template in &self.templates {
            out.extend(b"# BEGIN TEMPLATE\r\n");
            self.write_name("Template", &template.names, &mut out);
            let any_field = if template.any_field { "TRUE" } else { "FALSE" };
            out.extend(format!(" Any-field: {any_field}\r\n").bytes());
            for field in &template.fields {
                self.write_field(field, charset, encoding, &mut out);
            }
            out.extend(b"# END TEMPLATE\r\n");
        }
        out.extend(b"# END CENTROID-CHANGES\r\n");
        out
    }

    fn is_version_1(&self) -> bool {
        self.headers.has_value("Version-number", "1.0")
    }

    /// Writes the name of a template or a field. Version 1.0 has no CIP names.
    fn write_name(&self, header: &str, names: &[String], out: &mut Vec<u8>) {
        let name = escape_controls(names.first().map_or("", String::as_str));
        out.extend(format!(" {header}: {name}\r\n").bytes());
        if !self.is_version_1() {
            out.extend(format!(" CIP-{header}-Name: {name}\r\n").bytes());
        }
    }

    fn write_field(
        &self,
        field: &Field,
        charset: Charset,
        encoding: TransferEncoding,
        out: &mut Vec<u8>,
    ) {
        out.extend(b"# BEGIN FIELD\r\n");
        self.write_name("Field", &field.names, out);
        match &field.values {
            Some(values)
                if values.iter().all(|(value, _)| is_writable(value, charset, encoding)) =>
            {
                write_values(values, charset, encoding, out);
            }
            _ if self.is_version_1() => out.extend(b" Data: ANY\r\n"),
            _ => out.extend(b" Data: *\r\n"),
        }
        out.extend(b"# END FIELD\r\n");
    }
}

/// Returns whether the value is one line, has no blanks around it, and fits the character set.
///
/// Control characters need a transfer encoding. Escaping them would list a word that no record has.
fn is_writable(value: &str, charset: Charset, encoding: TransferEncoding) -> bool {
    if matches!(encoding, TransferEncoding::EightBit) && escape_controls(value) != value {
        return false;
    }
    let fits_charset = |c: char| charset != Charset::Latin1 || u8::try_from(c).is_ok();
    value.trim_ascii() == value
        && value.chars().all(|c| !matches!(c, '\r' | '\n') && fits_charset(c))
}

/// Writes a field's `Data`, with each value after the first on a line that starts with `-`.
fn write_values(
    values: &[(String, String)],
    charset: Charset,
    encoding: TransferEncoding,
    out: &mut Vec<u8>,
) {
    match encoding {
        TransferEncoding::EightBit => {}
        TransferEncoding::Base64 => out.extend(b" Content-Transfer-Encoding: Base64\r\n"),
        TransferEncoding::QuotedPrintable => {
            out.extend(b" Content-Transfer-Encoding: Quoted-Printable\r\n")
        }
    }
    out.extend(b" Data: ");
    for (index, (value, tags)) in values.iter().enumerate() {
        if index > 0 {
            out.push(b'-');
        }
        let mut bytes = Vec::new();
        charset.encode(value, &mut bytes);
        out.extend(encoding.encode(bytes));
        out.extend(b"\r\n");
        out.extend(escape_controls(tags).as_bytes());
    }
    if values.is_empty() {
        out.extend(b"\r\n");
    }
}
