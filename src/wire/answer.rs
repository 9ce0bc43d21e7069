//! What the JSON and the CSV of an answer have in common, from the HTTP listener and from `query`.

use std::borrow::Cow;
use std::io::Write;
use std::sync::Arc;

use serde_json::{Value, json};

use super::snqp::ReplyWriter;
use crate::ir::{Fault, FaultKind, UpstreamId};

pub(crate) fn fault_to_json(fault: &Fault) -> Value {
    json!({
        "code": ReplyWriter::fault_code(fault.kind),
        "error": fault.message,
        "location": fault.upstream_id.location,
        "description": fault.upstream_id.description,
    })
}

pub(crate) fn fault_from_json(fault: &Value) -> Fault {
    let text = |key: &str| fault[key].as_str().unwrap_or("").to_owned();
    let kind = match fault["code"].as_u64() {
        Some(653) => FaultKind::Unavailable,
        Some(761) => FaultKind::Unsupported,
        _ => FaultKind::Error,
    };
    let upstream_id = UpstreamId { location: text("location"), description: text("description") };
    Fault::new(kind, &text("error"), &Arc::new(upstream_id))
}

/// Writes rows of CSV that a spreadsheet shows as text.
pub(crate) struct CsvWriter<W: Write>(csv::Writer<W>);

impl<W: Write> CsvWriter<W> {
    pub(crate) fn new(out: W) -> Self {
        // Quoting everything keeps a semicolon from starting a cell where that is the separator.
        Self(csv::WriterBuilder::new().quote_style(csv::QuoteStyle::Always).from_writer(out))
    }

    pub(crate) fn row<'a>(&mut self, values: impl IntoIterator<Item = &'a str>) -> csv::Result<()> {
        for value in values {
            // A spreadsheet would run these as formulas; the apostrophe marks them as text.
            let is_formula = value.trim_start().starts_with(['=', '+', '-', '@']);
            let cell =
                if is_formula { Cow::Owned(format!("'{value}")) } else { Cow::Borrowed(value) };
            self.0.write_field(&*cell)?;
        }
        self.0.write_record(None::<&str>)
    }

    pub(crate) fn flush(&mut self) -> std::io::Result<()> {
        self.0.flush()
    }
}
