//! The backend for a data file. The whole file is read when the configuration
//! is loaded, and is held in memory as records whose attributes are already mapped. A query uses
//! the word index to narrow the candidates, and then tests each of them against its predicate.

mod csv;
mod decode;
mod dialect;
mod dump;
mod index;
mod json;
mod json_layout;
mod json_paging;
mod ldif;
mod load;
mod qi;
mod reader;
mod rows;
mod vcard;
mod xlsx;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use dump::{all_dump_fields, dump_fields, dump_words};
use futures_util::future::BoxFuture;
use index::Index;
use load::read_records;
#[cfg(any(test, fuzzing))]
pub(crate) use reader::check;
use reader::{Columns, FileDiagnostic, RowSink, choose_reader, excerpt, list_names};
use tokio::time::Instant;

use super::{Backend, SchemaReport, UpstreamMapping};
use crate::config::{DataFile, Diagnostic};
use crate::ir::{Answer, Centroid, Fault, FaultKind, Predicate, Query, Record, RecordOrder};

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
