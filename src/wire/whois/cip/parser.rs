//! Parses CENTROID-CHANGES reports.
//!
//! A report that is cut short or damaged is an error, because a lost word would hide records.

use super::{CentroidChanges, Field, Headers, LATIN_1, Template, TransferEncoding, parse_marker};
use crate::ir::text::one_line;
use crate::wire::{Charset, lines};

/// The reason why some bytes are not a sequence of complete reports.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ParseError {
    /// A line is not allowed where it appears. Lines are numbered from 1.
    #[error("line {number} is out of place: {text}")]
    UnexpectedLine { number: usize, text: String },
    /// There is no report, or the last one has no end.
    #[error("there is no whole CENTROID-CHANGES report")]
    Incomplete,
}

impl CentroidChanges {
    /// Parses every report in the bytes, skipping blank lines and system messages.
    pub(crate) fn parse_all(bytes: &[u8]) -> Result<Vec<Self>, ParseError> {
        // PowerShell saves a command's output as UTF-16, with a byte order mark.
        let transcoded =
            encoding_rs::Encoding::for_bom(bytes).map(|(encoding, _)| encoding.decode(bytes).0);
        let input = [transcoded.as_deref().map_or(bytes, str::as_bytes), b"\n"].concat();
        let mut parser = Parser { is_transcoded: transcoded.is_some(), ..Parser::default() };
        for (index, line) in lines(&input).enumerate() {
            let line = line.trim_ascii();
            if line.is_empty() || line.starts_with(b"%") {
                continue;
            }
            let text = Charset::Auto.decode(line);
            if !parser.add_line(line, &text) {
                return Err(ParseError::UnexpectedLine {
                    number: index + 1,
                    text: one_line(&text),
                });
            }
        }
        if parser.report.is_some() || parser.finished.is_empty() {
            return Err(ParseError::Incomplete);
        }
        Ok(parser.finished)
    }

    /// Adds a `Name: value` line to the last template, or to the report's headers if there is no
    /// template yet. Returns false if the line does not have that form.
    fn add_header_line(&mut self, line: &str) -> bool {
        let Some((name, value)) = line.split_once(':') else { return false };
        let name = name.trim().to_ascii_lowercase();
        let value = value.trim();
        match (self.templates.last_mut(), name.as_str()) {
            (None, _) => self.headers.add(&name, value),
            (Some(template), "template" | "cip-template-name") => {
                template.names.push(value.to_owned())
            }
            (Some(template), "any-field") => {
                template.any_field = !value.eq_ignore_ascii_case("false")
            }
            _ => {}
        }
        true
    }
}

/// The state of the parser between lines.
#[derive(Default)]
struct Parser {
    finished: Vec<CentroidChanges>,
    /// This report has begun and not yet ended.
    report: Option<CentroidChanges>,
    /// This field has begun and not yet ended.
    field: Option<FieldBuilder>,
    /// These are the headers of a field that was still open when its template ended. ROADS ends
    /// that field only in the next template, or goes on with it there if that has the same field.
    unended_field: Option<Headers>,
    /// The input had a byte order mark and is now UTF-8, whatever a report's headers say.
    is_transcoded: bool,
}

impl Parser {
    /// Takes one line, both as bytes and decoded. Returns false if it is not allowed here.
    fn add_line(&mut self, line: &[u8], text: &str) -> bool {
        match (parse_marker(text).as_deref(), &mut self.report, &mut self.field) {
            (Some("CENTROID-CHANGES"), None, _) => self.report = Some(CentroidChanges::default()),
            (Some("END CENTROID-CHANGES"), Some(report), None) if self.unended_field.is_none() => {
                self.finished.push(std::mem::take(report));
                self.report = None;
            }
            (Some("BEGIN TEMPLATE"), Some(report), None) => {
                report.templates.push(Template { any_field: true, ..Template::default() });
            }
            (Some("END TEMPLATE"), Some(_), None) => {}
            (Some("END TEMPLATE"), Some(_), Some(field)) => {
                self.unended_field = Some(field.headers.clone());
                return self.end_field();
            }
            (Some("BEGIN FIELD"), Some(_), None) if self.unended_field.is_none() => {
                self.field = Some(FieldBuilder::default());
            }
            (Some("END FIELD"), Some(_), Some(_)) => return self.end_field(),
            (Some("END FIELD"), Some(_), None) => return self.unended_field.take().is_some(),
            (None, Some(_), Some(field)) => return field.add_line(line, text),
            (None, Some(_), None) if line.starts_with(b"-") && self.unended_field.is_some() => {
                let headers = self.unended_field.take().unwrap_or_default();
                let field = self.field.insert(FieldBuilder { headers, values: Some(Vec::new()) });
                return field.add_line(line, text);
            }
            (None, Some(report), None) => return report.add_header_line(text),
            _ => return false,
        }
        true
    }

    /// Adds the open field to the last template. Returns false if there is no template.
    fn end_field(&mut self) -> bool {
        let (Some(report), Some(field)) = (&mut self.report, self.field.take()) else {
            return false;
        };
        let is_latin1 = !self.is_transcoded
            && report.headers.charset().is_some_and(|name| name.eq_ignore_ascii_case(LATIN_1));
        let charset = if is_latin1 { Charset::Latin1 } else { Charset::Auto };
        let Some(template) = report.templates.last_mut() else { return false };
        template.fields.push(field.build(charset));
        true
    }
}

/// Collects the lines of one field.
#[derive(Default)]
struct FieldBuilder {
    headers: Headers,
    /// These are the values, still encoded. This is `None` until the `Data:` line.
    values: Option<Vec<Vec<u8>>>,
}

impl FieldBuilder {
    /// Takes one line, both as bytes and decoded. Returns false if it is not allowed here.
    fn add_line(&mut self, line: &[u8], text: &str) -> bool {
        let Some(values) = &mut self.values else {
            if text.get(..5).is_some_and(|start| start.eq_ignore_ascii_case("data:")) {
                self.values = Some(vec![line[5..].trim_ascii().to_vec()]);
            } else {
                self.headers.add_line(text);
            }
            return true;
        };
        match line {
            // A value's tags are not used.
            [b'+', b'<', ..] => {}
            [b'+', continuation @ ..] => {
                if let Some(last) = values.last_mut() {
                    last.extend_from_slice(continuation);
                }
            }
            [b'-', value @ ..] => values.push(value.to_vec()),
            _ => return false,
        }
        true
    }

    fn build(&self, charset: Charset) -> Field {
        let names = self.headers.0.iter().filter(|(name, _)| {
            name.eq_ignore_ascii_case("Field") || name.eq_ignore_ascii_case("CIP-Field-Name")
        });
        Field {
            names: names.map(|(_, value)| value.clone()).collect(),
            values: self.decode_values(charset),
        }
    }

    /// Returns `None`, which stands for any value, unless the data can be read as plain values.
    fn decode_values(&self, charset: Charset) -> Option<Vec<(String, String)>> {
        let encoding =
            TransferEncoding::parse(self.headers.get("Content-Transfer-Encoding").unwrap_or(""))?;
        let rewrite_method = self.headers.get("Value-rewrite-method").unwrap_or("");
        if !rewrite_method.is_empty() && !rewrite_method.eq_ignore_ascii_case("none") {
            return None;
        }
        let values =
            self.values.as_ref()?.iter().map(Vec::as_slice).filter(|value| !value.is_empty());
        let mut lookahead = values.clone();
        if let (Some(b"*" | b"ANY" | b"*ANY*"), None) = (lookahead.next(), lookahead.next()) {
            return None;
        }
        let mut decoded = Vec::new();
        for value in values {
            let bytes = encoding.decode(value)?;
            decoded.push((charset.decode(&bytes).into_owned(), String::new()));
        }
        Some(decoded)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_may_end_or_go_on_in_the_next_template() {
        let report = "# CENTROID-CHANGES\n\
            # BEGIN TEMPLATE\n Template: a\n# BEGIN FIELD\n Field: x\n Data: one\n# END TEMPLATE\n\
            # BEGIN TEMPLATE\n Template: b\n-two\n# END TEMPLATE\n\
            # BEGIN TEMPLATE\n Template: c\n# END FIELD\n\
            # BEGIN FIELD\n Field: y\n Data: three\n# END FIELD\n# END TEMPLATE\n\
            # END CENTROID-CHANGES\n";
        let mut found = Vec::new();
        for template in &CentroidChanges::parse_all(report.as_bytes()).unwrap()[0].templates {
            for field in &template.fields {
                for (word, _) in field.values.iter().flatten() {
                    found.push(format!("{} {} {word}", template.names[0], field.names[0]));
                }
            }
        }
        assert_eq!(found, ["a x one", "b x two", "c y three"]);
        assert!(
            CentroidChanges::parse_all(report.replacen("# END FIELD\n", "", 1).as_bytes()).is_err()
        );
    }

    #[test]
    fn every_spelling_of_any_stands_for_any_word() {
        for (data, is_any) in [("*", true), ("ANY", true), ("*ANY*", true), ("anya", false)] {
            let report = format!(
                "# CENTROID-CHANGES\r\n# BEGIN TEMPLATE\r\n Template: A\r\n# BEGIN FIELD\r\n Field: B\r\n \
                 Data: {data}\r\n# END FIELD\r\n# END TEMPLATE\r\n# END CENTROID-CHANGES\r\n"
            );
            let reports = CentroidChanges::parse_all(report.as_bytes()).unwrap();
            assert_eq!(reports[0].templates[0].fields[0].values.is_none(), is_any, "{data}");
        }
    }
}
