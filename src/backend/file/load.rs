//! Maps the rows of a data file to a relation's records.

use super::reader::{Columns, FileDiagnostic, choose_reader};
use crate::backend::UpstreamMapping;
use crate::backend::mapping::{Field, ResolvedMapping, Schema, broken_mapping};
use crate::config::DataFile;
use crate::ir::text::names_equal_loosely;
use crate::ir::{Record, RecordBuilder, Values};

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

/// Parses the text and maps its rows to records. Also returns the file's schema, and any warnings
/// about its rows and columns.
pub(super) fn read_records(
    file: &DataFile,
    text: &str,
    mapping: &UpstreamMapping,
) -> Result<(Vec<Record>, Schema, Vec<FileDiagnostic>), FileDiagnostic> {
    let wanted = wanted_fields(mapping);
    let read = choose_reader(file, text)?;
    // The first pass finds which fields exist, since a constraint stands in for one that does not.
    let columns = read(file, text, &wanted, None)?;
    let kept: Vec<usize> = (0..wanted.len()).filter(|index| columns.present[*index]).collect();
    let schema =
        Schema::new(mapping, kept.iter().map(|index| Field::public(&wanted[*index])).collect());
    for attribute in mapping.relation.declared() {
        if let ResolvedMapping::Broken(field) = schema.resolved(attribute) {
            let message = broken_mapping(mapping.relation.name_of(attribute), field);
            return Err(FileDiagnostic::new(None, message, columns.suggest(field)));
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
        let hint = match columns.shown_names()[..] {
            [] => "start the file with a row of column names, and map the attributes to them"
                .to_owned(),
            ref names => format!("map the attributes to its fields: {}", names.join(", ")),
        };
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
    let mut warnings = read(file, text, &wanted, Some(&mut add_row))?.warnings;
    records.shrink_to_fit();
    if records.is_empty() {
        let hint = "if it should have some, check that the export succeeded";
        warnings.push(FileDiagnostic::new(None, "the file has no records", hint));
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
    let mut unused = columns.shown_names();
    unused.retain(|name| {
        !name.is_empty() && !wanted.iter().any(|field| names_equal_loosely(field, name))
    });
    let (attribute, field) = (absent.first()?, unused.first()?);
    let message = format!(
        "no record has {}, and no attribute takes {}",
        absent.join(", "),
        unused.join(", ")
    );
    let hint = format!("if they are the same, write such as map.{attribute} = {field:?}");
    Some(FileDiagnostic::new(None, message, hint))
}
