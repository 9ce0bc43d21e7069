//! `nomengate query`: a client for every protocol.
//!
//! The query is written in the server's own language, and the records keep the server's field
//! names. The exit status tells a complete answer from a partial one.

mod client;
mod output;

use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::Arc;

use output::Format;
use tokio::time::Instant;

use super::runtime::block_on;
use super::server_args::{self, ServerArgs};
use super::smqp_client::LoginArgs;
use super::{CliResult, terminal};
use crate::backend::smqp::{listing_faults, topic_fields};
use crate::config::Remote;
use crate::ir::{Fault, Protocol, Topic, UpstreamId};
use crate::wire::smqp::{Command, TopicListing};
use crate::wire::snqp::ReplyWriter;

/// The exit status for an answer that some upstream is missing from.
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
    login: LoginArgs,
    #[command(flatten)]
    server: ServerArgs,
}

/// A server's answer, in the server's own field names.
#[derive(Default)]
struct ServerAnswer {
    /// The fields that were asked for by name. They are shown even if no record has them.
    columns: Vec<String>,
    records: Vec<Vec<(String, String)>>,
    faults: Vec<Fault>,
    /// Messages from the server that do not make the answer incomplete.
    warnings: Vec<String>,
}

/// Prints the records on standard output, and the warnings and faults on standard error.
pub(crate) fn query(arguments: &Arguments) -> CliResult {
    let (url, text) = client::url_and_query(&arguments.url, &arguments.query)?;
    let remote = arguments.server.remote(&url)?;
    let server_id =
        Arc::new(UpstreamId { location: remote.location(), description: String::new() });
    let answer = block_on(Some(1), async {
        match remote.protocol {
            Protocol::Smqp => find_topics(arguments, remote, &text, &server_id).await,
            _ => find_records(arguments, &remote, &text, &server_id).await,
        }
    })??;
    // The query has failed if the server itself has a fault and no record arrived.
    let failed = answer.records.is_empty()
        && answer.faults.iter().any(|fault| fault.upstream_id == server_id);
    if !failed {
        output::write(&mut io::BufWriter::new(terminal::stdout()), arguments.format, &answer)?;
    }
    for warning in &answer.warnings {
        writeln!(terminal::stderr(), "{warning}")?;
    }
    for fault in &answer.faults {
        if failed && fault.upstream_id == server_id {
            writeln!(terminal::stderr(), "{}: {}", server_id.location, fault.message)?;
        } else {
            writeln!(terminal::stderr(), "{} {fault}", ReplyWriter::fault_code(fault.kind))?;
        }
    }
    if failed {
        Ok(ExitCode::FAILURE)
    } else if answer.faults.is_empty() {
        Ok(ExitCode::SUCCESS)
    } else {
        Ok(ExitCode::from(PARTIAL))
    }
}

/// Sends the query to a directory server.
async fn find_records(
    arguments: &Arguments,
    remote: &Remote,
    text: &str,
    server_id: &Arc<UpstreamId>,
) -> CliResult<ServerAnswer> {
    let protocol = remote.protocol;
    let request = client::build_request(protocol, text)?;
    let cluster = server_args::cluster(remote)?;
    let result = cluster.call(&request, Instant::now() + arguments.server.timeout).await;
    let columns = client::requested_columns(protocol, text);
    Ok(ServerAnswer { columns, ..client::parse_reply(protocol, &request, result, server_id) })
}

/// Searches an SMQP server for topics. The first word of `text` is a topic, and the rest are
/// keywords.
async fn find_topics(
    arguments: &Arguments,
    remote: Remote,
    text: &str,
    server_id: &Arc<UpstreamId>,
) -> CliResult<ServerAnswer> {
    let mut words = text.split_whitespace();
    let topic = Topic::parse(words.next().unwrap_or(""))?;
    let command = Command::Find(topic, words.map(str::to_owned).collect());
    let mut session = arguments.login.connect(remote, &arguments.server).await?;
    let reply = session.call(&command).await?;
    let records = reply.items().filter_map(|line| {
        let fields = topic_fields(&TopicListing::parse(line).ok()?)
            .into_iter()
            .filter(|(_, value)| !value.is_empty());
        Some(fields.map(|(name, value)| (name.to_owned(), value)).collect())
    });
    Ok(ServerAnswer {
        records: records.collect(),
        faults: listing_faults(&reply, server_id),
        ..ServerAnswer::default()
    })
}
