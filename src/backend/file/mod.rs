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
mod table;
mod vcard;
mod vcard_lines;
mod xlsx;
mod xlsx_cells;

use std::sync::Arc;

pub(crate) use dump::{all_dump_fields, dump_fields, dump_words};
use futures_util::future::BoxFuture;
use index::Index;
use load::read_records;
#[cfg(any(test, fuzzing))]
pub(crate) use reader::check;
use reader::{Columns, FileDiagnostic, RowSink, choose_reader, excerpt, list_names};
use roaring::RoaringBitmap;
use tokio::time::Instant;

use super::{Backend, SchemaReport, UpstreamMapping};
use crate::config::{DataFile, Diagnostic};
use crate::ir::{
    Answer, Centroid, Fault, FaultKind, Origin, Predicate, Query, Record, RecordOrder, TopK,
};
use crate::sync::{TimeSlice, drop_and_release, on_own_thread, yield_slice};

/// A smaller file takes too little memory to be worth a thread.
const LARGE_FILE_BYTES: u64 = 1 << 20;
const LARGE_RECORD_COUNT: usize = 10_000;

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
        if std::fs::metadata(&file.path).is_ok_and(|metadata| metadata.len() >= LARGE_FILE_BYTES) {
            return on_own_thread(|| Self::read(file, mapping, warnings));
        }
        Self::read(file, mapping, warnings)
    }

    fn read(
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

    pub(crate) fn into_records(mut self) -> Vec<Record> {
        std::mem::take(&mut self.records)
    }

    /// Finds as many of the matching records as the query needs. If the deadline passes, the answer
    /// has a fault, and is that of the records tested so far.
    async fn scan(&self, query: &Query, predicate: &Predicate, deadline: Instant) -> Answer {
        let positions = self.index.candidates(predicate).await.unwrap_or_else(|| {
            let mut all = RoaringBitmap::new();
            // A file is limited to 1 GiB, so the count fits.
            all.insert_range(0..self.records.len() as u32);
            all
        });
        let origin = Origin { position: 0, order: RecordOrder::Stable };
        let mut answer = Answer { order: origin.order, ..Answer::default() };
        let mut first_records = TopK::new(query, query.paging.reorders(origin.order));
        let mut slice = TimeSlice::default();
        for position in positions {
            if first_records.is_decided() {
                break;
            }
            if slice.is_used_up() {
                if Instant::now() >= deadline {
                    let upstream_id = &self.mapping.upstream_id;
                    answer.faults.push(Fault::new(
                        FaultKind::Unavailable,
                        "Timed out",
                        upstream_id,
                    ));
                    break;
                }
                yield_slice().await;
            }
            let record = &self.records[position as usize];
            if predicate.matches(record) {
                first_records.offer(record, origin);
            }
        }
        answer.records.reserve_exact(first_records.len());
        for record in first_records.into_records() {
            answer.records.push(record);
            slice.step().await;
        }
        answer
    }
}

impl Drop for FileBackend {
    /// The last query to use a file after a reload must not wait while its records are freed.
    fn drop(&mut self) {
        if self.records.len() >= LARGE_RECORD_COUNT {
            drop_and_release((std::mem::take(&mut self.records), std::mem::take(&mut self.index)));
        }
    }
}

impl Backend for FileBackend {
    fn centroid(&self) -> Option<Centroid> {
        Some(self.index.centroid())
    }

    fn search<'a>(
        &'a self,
        query: &'a Query,
        predicate: &'a Predicate,
        deadline: Instant,
    ) -> BoxFuture<'a, Answer> {
        Box::pin(self.scan(query, predicate, deadline))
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
        Box::pin(async move {
            let plan = match self.index.candidates(predicate).await {
                Some(candidates) => {
                    format!("the index leaves {} of {total} records to test", candidates.len())
                }
                None => format!("all {total} records are tested"),
            };
            Ok(vec![plan])
        })
    }
}
