//! `nomengate centroid`: makes a centroid file from a dump of a directory's records.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use jiff::Timestamp;

use super::{CliResult, terminal};
use crate::backend::dump_words;
use crate::config::DataFile;
use crate::wire::whois::cip::{
    CentroidChanges, Field, Headers, Template, TransferEncoding, UTF_8, format_time,
};

#[derive(clap::Args)]
#[command(
    after_help = "Example: nomengate centroid campus.csv --fields name,nickname,alias > campus.centroid"
)]
pub(crate) struct Arguments {
    /// All of a directory's records, in its own field names: CSV, xlsx, JSON, LDIF, vCard or a dump of qi
    dump: PathBuf,
    /// The fields whose words are listed
    #[arg(long, value_delimiter = ',', required = true, value_name = "NAMES")]
    fields: Vec<String>,
    /// The directory has no other fields, so a search of any other is ruled out too
    #[arg(long)]
    complete: bool,
    #[arg(long, default_value = "People", value_name = "NAME")]
    template: String,
}

/// Prints the centroid. It is dated by the dump's modification time, since that is when its words
/// were accurate.
pub(crate) fn centroid(arguments: &Arguments) -> CliResult {
    let dump = DataFile::at(&arguments.dump);
    let (lists, warnings) = dump_words(&dump, &arguments.fields)?;
    for warning in warnings {
        writeln!(terminal::stderr(), "warning: {warning}")?;
    }
    let fields = arguments.fields.iter().zip(lists).map(|(name, words)| Field {
        names: vec![name.clone()],
        values: Some(words.iter().map(|word| (word.to_owned(), String::new())).collect()),
    });
    let time = format_time(Timestamp::try_from(std::fs::metadata(&arguments.dump)?.modified()?)?);
    let headers = Headers::from_pairs([
        ("Version-number", "2.0"),
        ("Character-set", UTF_8),
        ("Start-time", "197001010000+0000"),
        ("End-time", &time),
        ("Server-handle", "DUMP"),
        ("Hop-Count", "0"),
        ("Protocol", "CIP"),
        ("Operation", "FULL"),
        ("Tokenization-type", "TOKENS"),
        ("Token", ", ; :"),
    ]);
    let template = Template {
        names: vec![arguments.template.clone()],
        any_field: !arguments.complete,
        fields: fields.collect(),
    };
    io::stdout().write_all(
        &CentroidChanges { headers, templates: vec![template] }
            .to_bytes(TransferEncoding::EightBit),
    )?;
    Ok(ExitCode::SUCCESS)
}
