//! The messages of the Common Indexing Protocol, draft-ietf-find-cip-01 §5.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use jiff::Timestamp;

use crate::ir::text::one_line;
use crate::wire::{Charset, lines};

pub(crate) const MOST_HOPS: u8 = 8;
pub(crate) const UTF_8: &str = "UNICODE-1-1-UTF-8";
pub(crate) const LATIN_1: &str = "ISO-8859-1";
/// Ours: names the centroid that a report leads to, and that a relative poll starts from.
pub(crate) const REVISION: &str = "X-Revision";

/// `Name: value` lines, in order.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Headers(pub Vec<(String, String)>);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Transfer {
    #[default]
    EightBit,
    Base64,
    QuotedPrintable,
}

/// A CENTROID-CHANGES report.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Changes {
    pub headers: Headers,
    pub templates: Vec<Template>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Template {
    /// Its own, and then those that it maps to.
    pub names: Vec<String>,
    pub any_field: bool,
    pub fields: Vec<Field>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Field {
    /// Its own, and then those that it maps to.
    pub names: Vec<String>,
    /// `None` stands for any value. Each has the `+<tag>` lines that follow it.
    pub values: Option<Vec<(String, String)>>,
}

pub(crate) fn write_time(time: Timestamp) -> String {
    time.strftime("%Y%m%d%H%M+0000").to_string()
}

pub(crate) fn parse_time(text: &str) -> Option<Timestamp> {
    Timestamp::strptime(
        "%Y%m%d%H%M%z",
        if text.len() == 12 { format!("{text}+0000") } else { text.to_owned() },
    )
    .ok()
}

/// The words after the `#` of a line that starts or ends something, in upper case.
pub(crate) fn marker(line: &str) -> Option<String> {
    Some(
        line.strip_prefix('#')?
            .trim()
            .trim_end_matches(':')
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" ")
            .to_ascii_uppercase(),
    )
}

impl Headers {
    pub(crate) fn of<const N: usize>(pairs: [(&str, &str); N]) -> Self {
        Self(pairs.map(|(name, value)| (name.to_owned(), value.to_owned())).into())
    }

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.0
            .iter()
            .find(|(own, _)| own.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.as_str())
    }

    pub(crate) fn is(&self, name: &str, value: &str) -> bool {
        self.get(name).is_some_and(|own| own.eq_ignore_ascii_case(value))
    }

    pub(crate) fn add(&mut self, name: &str, value: impl Into<String>) {
        self.0.push((name.to_owned(), value.into()));
    }

    /// A line with no name goes on with the last value, as a DESCRIBE record does.
    pub(crate) fn add_line(&mut self, line: &str) {
        if let Some((name, value)) = line.split_once(':').filter(|_| !line.starts_with(['-', '+']))
        {
            self.add(name.trim(), value.trim());
        }
    }

    pub(crate) fn charset(&self) -> Option<&str> {
        self.get("Character-set").or(self.get("Charset"))
    }

    fn lines(&self) -> String {
        self.0.iter().map(|(name, value)| format!(" {name}: {}\r\n", one_line(value))).collect()
    }

    /// A whole POLL or DATA-CHANGED.
    pub(crate) fn message(&self, marker: &str) -> String {
        format!("# {marker}\r\n{}# END\r\n", self.lines())
    }
}

impl Template {
    pub(crate) fn is_latin1(&self) -> bool {
        let mut values = self.fields.iter().flat_map(|field| field.values.iter().flatten());
        values.all(|(value, _)| value.chars().all(|c| u8::try_from(c).is_ok()))
    }
}

impl Transfer {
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

    /// On one line, however long.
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

/// A field whose lines are still coming.
#[derive(Default)]
struct OpenField {
    headers: Headers,
    values: Option<Vec<Vec<u8>>>,
}

impl OpenField {
    /// False if the line fits nowhere.
    fn take(&mut self, line: &[u8], text: &str) -> bool {
        match (&mut self.values, line) {
            (None, _) if text.get(..5).is_some_and(|own| own.eq_ignore_ascii_case("data:")) => {
                self.values = Some(vec![line[5..].trim_ascii().to_vec()])
            }
            (None, _) => self.headers.add_line(text),
            (Some(_), [b'+', b'<', ..]) => {}
            (Some(values), [b'+', rest @ ..]) => {
                values.last_mut().into_iter().for_each(|last| last.extend_from_slice(rest))
            }
            (Some(values), [b'-', rest @ ..]) => values.push(rest.to_vec()),
            _ => return false,
        }
        true
    }

    /// Whatever cannot be read as plain values stands for any.
    fn close(self, charset: Charset) -> Field {
        let names = self.headers.0.iter().filter(|(name, _)| {
            name.eq_ignore_ascii_case("Field") || name.eq_ignore_ascii_case("CIP-Field-Name")
        });
        let transfer = Transfer::parse(self.headers.get("Content-Transfer-Encoding").unwrap_or(""));
        let is_rewritten = self
            .headers
            .get("Value-rewrite-method")
            .is_some_and(|own| !own.is_empty() && !own.eq_ignore_ascii_case("none"));
        let values = self.values.zip(transfer).filter(|_| !is_rewritten).and_then(
            |(mut values, transfer)| {
                values.retain(|own| !own.is_empty());
                let is_any = matches!(&values[..], [only] if [&b"*"[..], b"ANY", b"*ANY*"].contains(&&only[..]));
                values
                    .iter()
                    .map(|own| {
                        Some((
                            charset.decode(&transfer.decode(own).filter(|_| !is_any)?).into_owned(),
                            String::new(),
                        ))
                    })
                    .collect()
            },
        );
        Field { names: names.map(|(_, value)| value.clone()).collect(), values }
    }
}

impl Changes {
    /// Every report among the bytes. A report that is cut short or damaged is an error, since a lost word would hide records.
    pub(crate) fn parse_all(bytes: &[u8]) -> Result<Vec<Self>, String> {
        let (mut all, mut open, mut field) = (Vec::new(), None::<Self>, None::<OpenField>);
        // PowerShell saves a command's output as UTF-16.
        let marked =
            encoding_rs::Encoding::for_bom(bytes).map(|(encoding, _)| encoding.decode(bytes).0);
        let ended = [marked.as_deref().map_or(bytes, str::as_bytes), b"\n"].concat();
        for (number, line) in lines(&ended)
            .map(<[u8]>::trim_ascii)
            .enumerate()
            .filter(|(_, line)| !line.is_empty() && !line.starts_with(b"%"))
        {
            let text = Charset::Auto.decode(line);
            let fits = match (marker(&text).as_deref(), &mut open, &mut field) {
                (Some("CENTROID-CHANGES"), None, _) => open.replace(Self::default()).is_none(),
                (Some("END CENTROID-CHANGES"), Some(_), None) => {
                    open.take().map(|whole| all.push(whole)).is_some()
                }
                (Some("BEGIN TEMPLATE"), Some(report), None) => {
                    report.templates.push(Template { any_field: true, ..Template::default() });
                    true
                }
                (Some("END TEMPLATE"), Some(_), None) => true,
                (Some("BEGIN FIELD"), Some(_), None) => {
                    field.replace(OpenField::default()).is_none()
                }
                (Some("END FIELD"), Some(report), Some(_)) => {
                    let charset = if marked.is_none()
                        && report
                            .headers
                            .charset()
                            .is_some_and(|own| own.eq_ignore_ascii_case(LATIN_1))
                    {
                        Charset::Latin1
                    } else {
                        Charset::Auto
                    };
                    report
                        .templates
                        .last_mut()
                        .zip(field.take())
                        .map(|(template, field)| template.fields.push(field.close(charset)))
                        .is_some()
                }
                (None, Some(_), Some(field)) => field.take(line, &text),
                (None, Some(report), None) => report.take(&text),
                _ => false,
            };
            if !fits {
                return Err(format!("line {} is out of place: {}", number + 1, one_line(&text)));
            }
        }
        if open.is_some() || all.is_empty() {
            Err("there is no whole CENTROID-CHANGES report".to_owned())
        } else {
            Ok(all)
        }
    }

    fn take(&mut self, line: &str) -> bool {
        let Some((name, value)) = line
            .split_once(':')
            .map(|(name, value)| (name.trim().to_ascii_lowercase(), value.trim()))
        else {
            return false;
        };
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

    /// The form of version 1.0 has no CIP names. A field with a value that the character set lacks stands for any.
    pub(crate) fn write(&self, transfer: Transfer) -> Vec<u8> {
        let is_latin1 = self.headers.charset() != Some(UTF_8);
        let charset = if is_latin1 { Charset::Latin1 } else { Charset::Utf8 };
        let named = |key: &str, names: &[String]| {
            let own = names.first().map_or("", String::as_str);
            let mapped = (!self.headers.is("Version-number", "1.0"))
                .then(|| format!(" CIP-{key}-Name: {own}\r\n"));
            format!(" {key}: {own}\r\n{}", mapped.unwrap_or_default())
        };
        let mut out = format!("# CENTROID-CHANGES\r\n{}", self.headers.lines()).into_bytes();
        for template in &self.templates {
            out.extend(
                format!(
                    "# BEGIN TEMPLATE\r\n{} Any-field: {}\r\n",
                    named("Template", &template.names),
                    if template.any_field { "TRUE" } else { "FALSE" }
                )
                .bytes(),
            );
            for field in &template.fields {
                out.extend(format!("# BEGIN FIELD\r\n{}", named("Field", &field.names)).bytes());
                let can_be_written = |value: &str| {
                    value.trim_ascii() == value
                        && value.chars().all(|c| {
                            !matches!(c, '\r' | '\n') && (!is_latin1 || u8::try_from(c).is_ok())
                        })
                };
                match field
                    .values
                    .as_ref()
                    .filter(|values| values.iter().all(|(value, _)| can_be_written(value)))
                {
                    None if self.headers.is("Version-number", "1.0") => {
                        out.extend(b" Data: ANY\r\n")
                    }
                    None => out.extend(b" Data: *\r\n"),
                    Some(values) => write_values(values, charset, transfer, &mut out),
                }
                out.extend(b"# END FIELD\r\n");
            }
            out.extend(b"# END TEMPLATE\r\n");
        }
        out.extend(b"# END CENTROID-CHANGES\r\n");
        out
    }
}

fn write_values(
    values: &[(String, String)],
    charset: Charset,
    transfer: Transfer,
    out: &mut Vec<u8>,
) {
    out.extend(match transfer {
        Transfer::EightBit => &b" Data: "[..],
        Transfer::Base64 => b" Content-Transfer-Encoding: Base64\r\n Data: ",
        Transfer::QuotedPrintable => b" Content-Transfer-Encoding: Quoted-Printable\r\n Data: ",
    });
    for (number, (value, tags)) in values.iter().enumerate() {
        let mut bytes = Vec::new();
        charset.encode(value, &mut bytes);
        out.extend(
            [
                if number == 0 { &b""[..] } else { b"-" },
                &transfer.encode(bytes),
                b"\r\n",
                tags.as_bytes(),
            ]
            .concat(),
        );
    }
    out.extend(if values.is_empty() { &b"\r\n"[..] } else { b"" });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_any_stands_for_any_word() {
        for (data, is_any) in [("*", true), ("ANY", true), ("*ANY*", true), ("anya", false)] {
            let report = format!(
                "# CENTROID-CHANGES\r\n# BEGIN TEMPLATE\r\n Template: A\r\n# BEGIN FIELD\r\n Field: B\r\n \
                 Data: {data}\r\n# END FIELD\r\n# END TEMPLATE\r\n# END CENTROID-CHANGES\r\n"
            );
            let reports = Changes::parse_all(report.as_bytes()).unwrap();
            assert_eq!(reports[0].templates[0].fields[0].values.is_none(), is_any, "{data}");
        }
    }
}
