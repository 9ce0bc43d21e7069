//! The backend for a data file in CSV, JSON or LDIF. The whole file is read when the configuration
//! is loaded, and is held in memory as records whose attributes are already mapped. A query uses
//! the word index to narrow the candidates, and then tests each of them against its predicate.

mod csv;
mod decode;
mod dump;
mod index;
mod json;
mod ldif;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use dump::{all_dump_fields, dump_fields, dump_words};
use futures_util::future::BoxFuture;
use index::Index;
use tokio::time::Instant;

use super::mapping::{Field, ResolvedMapping, Schema};
use super::{Backend, SchemaReport, UpstreamMapping};
use crate::config::{DataFile, Diagnostic, FileFormat, suggest_name};
use crate::ir::text::names_equal_loosely;
use crate::ir::{
    Answer, Centroid, Fault, FaultKind, Predicate, Query, Record, RecordBuilder, RecordOrder,
    Values,
};

/// A scan reads the clock once for this many records.
const RECORDS_PER_CLOCK_CHECK: usize = 32;
/// A scan that has run for this long checks its deadline and yields to other tasks.
const SCAN_TIME_SLICE: Duration = Duration::from_millis(1);

/// An upstream whose records were loaded from a data file.
pub(crate) struct FileBackend {
    mapping: Arc<UpstreamMapping>,
    records: Vec<Record>,
    index: Index,
    /// The description of the file's schema, computed once at load time.
    report: SchemaReport,
}

/// An error or a warning about a data file, before the file's path is attached to it.
#[derive(Debug)]
struct FileDiagnostic {
    line: Option<usize>,
    message: String,
    /// Tells the operator what to do about it.
    hint: String,
}

impl FileDiagnostic {
    fn new(line: Option<usize>, message: impl Into<String>, hint: impl Into<String>) -> Self {
        Self { line, message: message.into(), hint: hint.into() }
    }

    /// Attaches the file's path, which gives a diagnostic that can be shown to the operator.
    fn in_file(self, file: &DataFile) -> Diagnostic {
        Diagnostic::new(&file.path, self.line, self.message).hint(self.hint)
    }
}

/// A callback that receives one row, with the values of each of the wanted fields.
type RowSink<'a> = &'a mut dyn FnMut(&[Values<'_>]);

/// What a [`Reader`] found out about the fields of a file.
struct Columns {
    /// The names of the file's fields, for use in diagnostics.
    names: Vec<String>,
    /// Says for each wanted field whether the file has it.
    present: Vec<bool>,
    /// A warning about a row that was read, but may not have been meant as a record.
    warning: Option<FileDiagnostic>,
}

impl FileBackend {
    /// Reads and indexes the file. Anything that the operator should know about how it was read is
    /// added to `warnings`.
    pub(crate) fn load(
        file: &DataFile,
        mapping: Arc<UpstreamMapping>,
        warnings: &mut Vec<Diagnostic>,
    ) -> Result<Self, Diagnostic> {
        let locate = |diagnostic: FileDiagnostic| diagnostic.in_file(file);
        let path_hint = "`path` starts from the configuration's folder";
        let (text, encoding_warning) = decode::read(file, path_hint).map_err(locate)?;
        let (records, schema, content_warnings) =
            read_records(file, &text, &mapping).map_err(locate)?;
        drop(text);
        if let Some(warning) = encoding_warning {
            warnings.push(locate(warning));
        }
        warnings.extend(content_warnings.into_iter().map(locate));
        Ok(Self {
            index: Index::new(&mapping.relation, &records),
            report: schema.report(&mapping),
            mapping,
            records,
        })
    }

    pub(crate) fn into_records(self) -> Vec<Record> {
        self.records
    }

    /// Collects the matching records. If the deadline passes, the answer has the matches found so
    /// far and a fault.
    async fn scan(&self, predicate: &Predicate, deadline: Instant) -> Answer {
        let candidates = self.index.candidates(predicate);
        let count = candidates.as_ref().map_or(self.records.len(), Vec::len);
        let mut answer = Answer { order: RecordOrder::Stable, ..Answer::default() };
        let mut slice_start = None;
        for step in 0..count {
            if step % RECORDS_PER_CLOCK_CHECK == RECORDS_PER_CLOCK_CHECK - 1
                && slice_start.get_or_insert_with(Instant::now).elapsed() > SCAN_TIME_SLICE
            {
                slice_start = None;
                if Instant::now() >= deadline {
                    answer.faults.push(Fault::new(
                        FaultKind::Unavailable,
                        "Timed out",
                        &self.mapping.upstream_id,
                    ));
                    break;
                }
                tokio::task::yield_now().await;
            }
            let position = match &candidates {
                Some(positions) => positions[step] as usize,
                None => step,
            };
            let record = &self.records[position];
            if predicate.matches(record) {
                answer.records.push(record.clone());
            }
        }
        answer
    }
}

impl Backend for FileBackend {
    fn centroid(&self) -> Option<Centroid> {
        Some(self.index.centroid())
    }

    fn search<'a>(
        &'a self,
        _: &'a Query,
        predicate: &'a Predicate,
        deadline: Instant,
    ) -> BoxFuture<'a, Answer> {
        Box::pin(self.scan(predicate, deadline))
    }

    fn probe(&self, _: Instant) -> BoxFuture<'_, Result<SchemaReport, Fault>> {
        Box::pin(async { Ok(self.report.clone()) })
    }

    fn explain<'a>(
        &'a self,
        _: &'a Query,
        predicate: &'a Predicate,
        _: Instant,
    ) -> BoxFuture<'a, Result<Vec<String>, Fault>> {
        let total = self.records.len();
        let plan = match self.index.candidates(predicate) {
            Some(candidates) => {
                format!("the index leaves {} of {total} records to test", candidates.len())
            }
            None => format!("all {total} records are tested"),
        };
        Box::pin(async { Ok(vec![plan]) })
    }
}

/// Lists the fields that the attributes are made from, without duplicates. An attribute that has no
/// mapping is read from the field of the same name.
fn wanted_fields(mapping: &UpstreamMapping) -> Vec<String> {
    let mut wanted: Vec<String> = Vec::new();
    for attribute in mapping.relation.declared() {
        let default_fields = [mapping.relation.name_of(attribute).to_owned()];
        for name in
            mapping.get(attribute).map_or(&default_fields[..], |configured| configured.fields())
        {
            if !wanted.iter().any(|known| names_equal_loosely(known, name)) {
                wanted.push(name.clone());
            }
        }
    }
    wanted
}

/// The parser of one file format. It takes the text and the names of the wanted fields, and passes
/// each row to the sink. Without a sink, it only finds out which fields exist.
type Reader = fn(&str, &[String], Option<RowSink<'_>>) -> Result<Columns, FileDiagnostic>;

/// Picks the parser by the configured format, or else by the file's extension, or else by how the
/// text starts.
fn choose_reader(file: &DataFile, text: &str) -> Reader {
    let extension = file.path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    let first_line = || {
        text.split(['\r', '\n'])
            .find(|line| !line.trim().is_empty() && !line.starts_with(['#', ' ']))
            .unwrap_or("")
            .to_lowercase()
    };
    match (file.format, extension.as_str()) {
        (Some(FileFormat::Json), _) | (None, "json" | "jsonl" | "ndjson") => json::read,
        (Some(FileFormat::Csv), _) | (None, "csv" | "tsv") => csv::read,
        (Some(FileFormat::Ldif), _) | (None, "ldif" | "ldf") => ldif::read,
        _ if text.trim_start().starts_with(['{', '[']) => json::read,
        _ if ["dn:", "version:"].iter().any(|start| first_line().starts_with(start)) => ldif::read,
        _ => csv::read,
    }
}

/// Parses the text and maps its rows to records. Also returns the file's schema, and any warnings
/// about its rows and columns.
fn read_records(
    file: &DataFile,
    text: &str,
    mapping: &UpstreamMapping,
) -> Result<(Vec<Record>, Schema, Vec<FileDiagnostic>), FileDiagnostic> {
    let wanted = wanted_fields(mapping);
    let read = choose_reader(file, text);
    // The first pass finds which fields exist, since a constraint stands in for one that does not.
    let columns = read(text, &wanted, None)?;
    let kept: Vec<usize> = (0..wanted.len()).filter(|index| columns.present[*index]).collect();
    let schema =
        Schema::new(mapping, kept.iter().map(|index| Field::public(&wanted[*index])).collect());
    let names = || columns.names.iter().map(String::as_str);
    for attribute in mapping.relation.declared() {
        if let ResolvedMapping::Broken(field) = schema.resolved(attribute) {
            let message =
                super::mapping::broken_mapping(mapping.relation.name_of(attribute), field);
            return Err(FileDiagnostic::new(None, message, suggest_name(field, names())));
        }
    }
    if columns.names.is_empty() && kept.is_empty() {
        return Err(FileDiagnostic::new(
            None,
            "the file has no records",
            "it needs at least one, to show its fields",
        ));
    }
    if kept.is_empty() {
        let message = format!("none of the fields {} is in the file", wanted.join(", "));
        let hint = format!("map the attributes to its fields: {}", columns.names.join(", "));
        return Err(FileDiagnostic::new(None, message, hint));
    }
    let mut records = Vec::new();
    let mut builder = RecordBuilder::default();
    let mut empty_rows = 0;
    let mut add_row = |row: &[Values<'_>]| {
        if row.iter().all(|values| values.text.trim().is_empty()) {
            empty_rows += 1;
        } else {
            records.push(schema.record(mapping, &mut builder, |field| row[kept[field]]));
        }
    };
    let row_warning = read(text, &wanted, Some(&mut add_row))?.warning;
    records.shrink_to_fit();
    let mut warnings = Vec::new();
    if let Some(warning) = row_warning {
        warnings.push(warning);
    }
    if empty_rows > 0 {
        let message = format!("{empty_rows} rows have no value for any attribute");
        warnings.push(FileDiagnostic::new(None, message, "they are left out"));
    }
    if let Some(warning) = unmapped_column_warning(mapping, &schema, &wanted, &columns) {
        warnings.push(warning);
    }
    Ok((records, schema, warnings))
}

/// Warns if some attribute has no column while some column has no attribute, because the two are
/// often one thing under two names.
fn unmapped_column_warning(
    mapping: &UpstreamMapping,
    schema: &Schema,
    wanted: &[String],
    columns: &Columns,
) -> Option<FileDiagnostic> {
    let absent = schema.report(mapping).absent;
    let is_unused = |name: &&String| {
        !name.is_empty() && !wanted.iter().any(|field| names_equal_loosely(field, name))
    };
    let unused: Vec<&str> =
        columns.names.iter().filter(is_unused).take(20).map(String::as_str).collect();
    let message = format!(
        "no record has {}, and no attribute takes {}",
        absent.join(", "),
        unused.join(", ")
    );
    let hint = format!(
        "if they are the same, write such as map.{} = {:?}",
        absent.first()?,
        unused.first()?
    );
    Some(FileDiagnostic::new(None, message, hint))
}

/// Checks, for the fuzzer, that both passes of each reader find the same fields and that every row
/// has a value for each wanted field.
#[cfg(any(test, fuzzing))]
pub(crate) fn check(bytes: &[u8]) {
    let Ok((text, _)) = decode::decode(bytes, None) else { return };
    let wanted = ["name".to_owned(), "alias".to_owned()];
    for read in [csv::read as Reader, json::read, ldif::read] {
        let first = read(&text, &wanted, None);
        if let Ok(second) = read(&text, &wanted, Some(&mut |row| assert_eq!(row.len(), 2))) {
            assert_eq!(first.ok().map(|columns| columns.present), Some(second.present));
        }
    }
}
