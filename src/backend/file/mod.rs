//! A data file, held in memory with its attributes already mapped.

mod csv;
mod decode;
mod index;
mod json;
mod ldif;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use index::Index;
use tokio::time::Instant;

use super::schema::{Field, Rule, Schema};
use super::{Backend, Binding, Survey};
use crate::config::{DataFile, FileFormat, Problem, closest};
use crate::ir::text::{normal_form, same_name};
use crate::ir::{
    Answer, Centroid, Fault, FaultKind, Order, Predicate, Query, Record, RecordBuilder, WordList,
};

/// A scan looks at the clock after this many records, and gives other clients a turn after this long.
const SCAN_STEP: usize = 32;
const SCAN_TURN: Duration = Duration::from_millis(1);

pub(crate) struct FileBackend {
    binding: Arc<Binding>,
    records: Vec<Record>,
    index: Index,
    survey: Survey,
}

/// What is wrong at a line of a data file.
#[derive(Debug)]
struct Flaw {
    line: Option<usize>,
    message: String,
    hint: String,
}

impl Flaw {
    fn new(line: Option<usize>, message: impl Into<String>, hint: impl Into<String>) -> Self {
        Self { line, message: message.into(), hint: hint.into() }
    }
}

/// Takes one row, with a value for each of the wanted fields.
type RowSink<'a> = &'a mut dyn FnMut(&[&str]);

/// The names of the file's fields, and for each wanted field whether it is among them.
struct Columns {
    names: Vec<String>,
    present: Vec<bool>,
    /// About a row that was read, but may not be what it was meant to be.
    notice: Option<Flaw>,
}

impl FileBackend {
    /// Adds to `notices` what the operator should know about how the file was read.
    pub(crate) fn load(
        file: &DataFile,
        binding: Arc<Binding>,
        notices: &mut Vec<Problem>,
    ) -> Result<Self, Problem> {
        let located =
            |flaw: Flaw| Problem::new(&file.path, flaw.line, flaw.message).hint(flaw.hint);
        let (text, notice) = decode::read(file).map_err(located)?;
        let (records, schema, remarks) = read_records(file, &text, &binding).map_err(located)?;
        drop(text);
        notices.extend(notice.into_iter().chain(remarks).map(located));
        Ok(Self {
            index: Index::new(&binding.relation, &records),
            survey: schema.survey(&binding),
            binding,
            records,
        })
    }

    async fn scan(&self, predicate: &Predicate, deadline: Instant) -> Answer {
        let candidates = self.index.candidates(predicate);
        let count = candidates.as_ref().map_or(self.records.len(), Vec::len);
        let mut answer = Answer { order: Order::Stable, ..Answer::default() };
        let mut turn_began = None;
        for step in 0..count {
            if step % SCAN_STEP == SCAN_STEP - 1
                && turn_began.get_or_insert_with(Instant::now).elapsed() > SCAN_TURN
            {
                turn_began = None;
                if Instant::now() >= deadline {
                    answer.faults.push(Fault::new(
                        FaultKind::Unavailable,
                        "Timed out",
                        &self.binding.origin,
                    ));
                    break;
                }
                tokio::task::yield_now().await;
            }
            let record = &self.records[candidates.as_ref().map_or(step, |at| at[step] as usize)];
            answer.records.extend(predicate.holds(record).then(|| record.clone()));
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

    fn survey(&self, _: Instant) -> BoxFuture<'_, Result<Survey, Fault>> {
        Box::pin(async { Ok(self.survey.clone()) })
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

/// The fields that some attribute would be made from.
fn wanted_fields(binding: &Binding) -> Vec<String> {
    let mut wanted: Vec<String> = Vec::new();
    for attribute in binding.relation.declared() {
        let own = [binding.relation.name_of(attribute).to_owned()];
        for name in binding.mapping(attribute).map_or(&own[..], |mapping| mapping.fields()) {
            if !wanted.iter().any(|known| same_name(known, name)) {
                wanted.push(name.clone());
            }
        }
    }
    wanted
}

type Reader = fn(&str, &[String], Option<RowSink<'_>>) -> Result<Columns, Flaw>;

fn reader(file: &DataFile, text: &str) -> Reader {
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

/// The words of each of these fields of a file, and what the operator should know about how it was read.
pub(crate) fn dump_words(
    file: &DataFile,
    fields: &[String],
) -> Result<(Vec<Arc<WordList>>, Option<Problem>), Problem> {
    let located = |flaw: Flaw| Problem::new(&file.path, flaw.line, flaw.message).hint(flaw.hint);
    let (text, notice) = decode::read(file).map_err(located)?;
    let (read, mut texts) = (reader(file, &text), vec![String::new(); fields.len()]);
    let columns = read(&text, fields, None).map_err(located)?;
    if let Some((missing, _)) = fields.iter().zip(&columns.present).find(|(_, present)| !**present)
    {
        return Err(located(Flaw::new(
            None,
            format!("there is no field `{missing}`"),
            closest(missing, columns.names.iter().map(String::as_str)),
        )));
    }
    let mut add = |row: &[&str]| {
        texts.iter_mut().zip(row).for_each(|(all, value)| all.extend([&normal_form(value), "\n"]))
    };
    read(&text, fields, Some(&mut add)).map_err(located)?;
    Ok((
        texts.iter().map(|own| WordList::of([own.as_str()].into_iter())).collect(),
        notice.map(located),
    ))
}

/// Also returns what the operator should know about the rows and the columns.
fn read_records(
    file: &DataFile,
    text: &str,
    binding: &Binding,
) -> Result<(Vec<Record>, Schema, Vec<Flaw>), Flaw> {
    let wanted = wanted_fields(binding);
    let read = reader(file, text);
    // The first pass finds which fields exist, since a constraint stands in for one that does not.
    let columns = read(text, &wanted, None)?;
    let kept: Vec<usize> = (0..wanted.len()).filter(|at| columns.present[*at]).collect();
    let schema = Schema::new(binding, kept.iter().map(|at| Field::open(&wanted[*at])).collect());
    let names = || columns.names.iter().map(String::as_str);
    for attribute in binding.relation.declared() {
        if let Rule::Broken(field) = schema.rule(attribute) {
            let message = super::schema::broken_mapping(binding.relation.name_of(attribute), field);
            return Err(Flaw::new(None, message, closest(field, names())));
        }
    }
    if columns.names.is_empty() && kept.is_empty() {
        return Err(Flaw::new(
            None,
            "the file has no records",
            "it needs at least one, to show its fields",
        ));
    }
    if kept.is_empty() {
        let message = format!("none of the fields {} is in the file", wanted.join(", "));
        let hint = format!("map the attributes to its fields: {}", columns.names.join(", "));
        return Err(Flaw::new(None, message, hint));
    }
    let (mut records, mut builder, mut empty) = (Vec::new(), RecordBuilder::default(), 0);
    let mut add = |row: &[&str]| {
        if row.iter().all(|value| value.trim().is_empty()) {
            empty += 1;
        } else {
            records.push(schema.record(binding, &mut builder, |field| row[kept[field]]));
        }
    };
    let odd_row = read(text, &wanted, Some(&mut add))?.notice;
    records.shrink_to_fit();
    let left_out = (empty > 0).then(|| {
        Flaw::new(
            None,
            format!("{empty} rows have no value for any attribute"),
            "they are left out",
        )
    });
    let notices = [odd_row, left_out, misnamed(binding, &schema, &wanted, &columns)];
    Ok((records, schema, notices.into_iter().flatten().collect()))
}

/// An attribute with no column beside a column with no attribute is often one thing under two names.
fn misnamed(
    binding: &Binding,
    schema: &Schema,
    wanted: &[String],
    columns: &Columns,
) -> Option<Flaw> {
    let absent = schema.survey(binding).absent;
    let is_unused =
        |name: &&String| !name.is_empty() && !wanted.iter().any(|own| same_name(own, name));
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
    Some(Flaw::new(None, message, hint))
}

/// Both passes of each reader agree, and every row is whole.
#[cfg(any(test, fuzzing))]
pub(crate) fn check(bytes: &[u8]) {
    let Ok((text, _)) = decode::decode(bytes, None) else { return };
    let wanted = ["name".to_owned(), "alias".to_owned()];
    for read in [csv::read as Reader, json::read, ldif::read] {
        let first = read(&text, &wanted, None);
        if let Ok(second) = read(&text, &wanted, Some(&mut |row| assert_eq!(row.len(), 2))) {
            assert_eq!(first.ok().map(|own| own.present), Some(second.present));
        }
    }
}
