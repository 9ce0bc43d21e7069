//! Writes records as JSON, CSV or vCards, a long list part by part as the client reads it.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream;
use hyper::{Response, StatusCode};
use serde_json::{Map, Value};

use super::parameters::Format;
use crate::ir::{Attribute, Fault, Record, Relation};
use crate::net::http::{self, PART_BYTES, ResponseBody};
use crate::wire::answer::{CsvWriter, fault_to_json};
use crate::wire::escape_controls;
use crate::wire::vcard::VcardWriter;

/// The parts of one body.
struct Parts {
    format: Format,
    relation: Arc<Relation>,
    projection: Vec<Attribute>,
    records: std::vec::IntoIter<Record>,
    /// The text before the first record and after the last. Each is `None` once it is written.
    head: Option<String>,
    tail: Option<String>,
}

fn csv_row<'a>(values: impl IntoIterator<Item = &'a str>) -> String {
    let mut bytes = Vec::new();
    // Writing to memory cannot fail.
    _ = CsvWriter::new(&mut bytes).row(values);
    String::from_utf8(bytes).unwrap_or_default()
}

impl Parts {
    fn json_record(&self, record: &Record) -> Value {
        let mut object = Map::new();
        for attribute in &self.projection {
            let value = record.get(*attribute);
            if !value.is_empty() {
                object.insert(self.relation.name_of(*attribute).to_owned(), value.into());
            }
        }
        object.into()
    }
}

impl Iterator for Parts {
    type Item = Bytes;

    fn next(&mut self) -> Option<Bytes> {
        self.tail.as_ref()?;
        let mut part = self.head.take().unwrap_or_default();
        let vcards = (self.format == Format::Vcard)
            .then(|| VcardWriter::new(&self.relation, &self.projection));
        while part.len() < PART_BYTES
            && let Some(record) = self.records.next()
        {
            if let Some(vcards) = &vcards {
                vcards.write(&mut part, &record);
            } else if self.format == Format::Csv {
                part += &csv_row(self.projection.iter().map(|attribute| record.get(*attribute)));
            } else {
                let separator = if self.records.len() > 0 { "," } else { "" };
                part += &format!("\n{}{separator}", self.json_record(&record));
            }
        }
        if self.records.len() == 0 {
            part += &self.tail.take()?;
        }
        Some(escape_controls(&part).into_owned().into())
    }
}

/// Makes a response with these records. Only JSON has the faults.
pub(super) fn response(
    format: Format,
    relation: Arc<Relation>,
    projection: Vec<Attribute>,
    records: Vec<Record>,
    faults: &[Fault],
) -> Response<ResponseBody> {
    let (media_type, head, tail) = match format {
        Format::Json => (
            "application/json",
            format!("{{\"complete\":{},\"records\":[", faults.is_empty()),
            format!("\n],\"faults\":{}}}\n", Value::from_iter(faults.iter().map(fault_to_json))),
        ),
        Format::Csv => {
            let header = csv_row(projection.iter().map(|attribute| relation.name_of(*attribute)));
            ("text/csv; charset=utf-8; header=present", header, String::new())
        }
        Format::Vcard => ("text/vcard; charset=utf-8", String::new(), String::new()),
    };
    let records = records.into_iter();
    let mut parts =
        Parts { format, relation, projection, records, head: Some(head), tail: Some(tail) };
    let first_part = parts.next().unwrap_or_default();
    let body = if parts.tail.is_none() {
        first_part.into()
    } else {
        ResponseBody::in_parts(stream::iter([first_part].into_iter().chain(parts)), None)
    };
    http::response(StatusCode::OK, media_type, body)
}
