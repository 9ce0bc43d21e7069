//! `nomengate query`: a client for every protocol.

mod native;
mod output;

use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::Arc;

use output::Format;
use tokio::time::Instant;

use super::Outcome;
use super::messaging::Login;
use super::runtime::block_on;
use super::target::{self, Connection};
use crate::backend::smqp::{listing_faults, topic_fields};
use crate::config::Remote;
use crate::ir::{Fault, Origin, Protocol, Topic};
use crate::wire::smqp::{Command, Listed};
use crate::wire::snqp::ReplyWriter;

/// The exit status for an answer that some repository is missing from.
const PARTIAL: u8 = 3;

#[derive(clap::Args)]
#[command(
    after_help = "Exit status: 0 complete (also with no match), 1 failed, 2 wrong usage, 3 partial."
)]
pub(crate) struct Arguments {
    /// snqp://HOST:PORT, ccso://HOST:PORT, cnrp://HOST:PORT (also written http://), whois://HOST:PORT, smqp://HOST:PORT, or a go: URI
    url: String,
    /// SQL for SNQP; `[field=]value ... [return field ...]` for CCSO;
    /// `name [property=value ...]` or `id=value` for CNRP; a command for WHOIS++; `topic [keyword ...]` for SMQP
    query: Vec<String>,
    #[arg(long, value_enum, default_value = "table")]
    format: Format,
    #[command(flatten)]
    login: Login,
    #[command(flatten)]
    connection: Connection,
}

/// What a server said, in its own field names.
#[derive(Default)]
struct Listing {
    /// Those that were asked for, which are shown even if no record has them.
    columns: Vec<String>,
    records: Vec<Vec<(String, String)>>,
    faults: Vec<Fault>,
    /// Remarks that do not make the answer incomplete.
    notes: Vec<String>,
}

pub(crate) fn query(arguments: &Arguments) -> Outcome {
    let (url, words) = native::split_go(&arguments.url, &arguments.query)?;
    let remote = arguments.connection.remote(&url)?;
    let origin = Arc::new(Origin { location: remote.location(), description: String::new() });
    let listing = block_on(Some(1), async {
        match remote.protocol {
            Protocol::Smqp => find_topics(arguments, remote, &words, &origin).await,
            protocol => {
                let (request, cluster) =
                    (native::request(protocol, &words)?, target::cluster(&remote)?);
                let outcome =
                    cluster.read(&request, Instant::now() + arguments.connection.timeout).await;
                let columns = native::columns(protocol, &words);
                Ok(Listing { columns, ..native::listing(protocol, &request, outcome, &origin) })
            }
        }
    })??;
    let failed =
        listing.records.is_empty() && listing.faults.iter().any(|fault| fault.origin == origin);
    if !failed {
        output::write(&mut io::BufWriter::new(io::stdout().lock()), arguments.format, &listing)?;
    }
    for note in &listing.notes {
        writeln!(io::stderr(), "{note}")?;
    }
    for fault in &listing.faults {
        match failed && fault.origin == origin {
            true => writeln!(io::stderr(), "{}: {}", origin.location, fault.error)?,
            false => writeln!(io::stderr(), "{} {fault}", ReplyWriter::fault_code(fault.kind))?,
        }
    }
    Ok(match (failed, listing.faults.is_empty()) {
        (true, _) => ExitCode::FAILURE,
        (_, true) => ExitCode::SUCCESS,
        _ => ExitCode::from(PARTIAL),
    })
}

async fn find_topics(
    arguments: &Arguments,
    remote: Remote,
    text: &str,
    origin: &Arc<Origin>,
) -> Result<Listing, Box<dyn std::error::Error>> {
    let mut words = text.split_whitespace();
    let find = Command::Find(
        Topic::parse(words.next().unwrap_or(""))?,
        words.map(str::to_owned).collect(),
    );
    let reply = arguments.login.connect(remote, &arguments.connection).await?.call(&find).await?;
    let records = reply.items().filter_map(|line| {
        let fields = topic_fields(&Listed::parse(line).ok()?)
            .into_iter()
            .filter(|(_, value)| !value.is_empty());
        Some(fields.map(|(name, value)| (name.to_owned(), value)).collect())
    });
    Ok(Listing {
        records: records.collect(),
        faults: listing_faults(&reply, origin),
        ..Listing::default()
    })
}
