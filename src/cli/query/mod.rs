//! `nomengate query`: a client for every protocol.
//!
//! The query is written in the server's own language, and the records keep the server's field
//! names. The exit status tells a complete answer from a partial one.

mod api;
mod client;
mod ldap;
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
    /// snqp://HOST:PORT, ccso://HOST:PORT, cnrp://HOST:PORT (also written http://), whois://HOST:PORT, ldap://HOST:PORT[/BASE], smqp://HOST:PORT, http://HOST:PORT/api/RELATION, or a go: URI
    url: String,
    /// SQL for SNQP; `[field=]value ... [return field ...]` for CCSO;
    /// `name [property=value ...]` or `id=value` for CNRP; a command for WHOIS++; `topic [keyword ...]` for SMQP;
    /// a filter and attributes for LDAP; SQL for the JSON API. Those two also take the form for CCSO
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

impl From<Fault> for ServerAnswer {
    fn from(fault: Fault) -> Self {
        Self { faults: vec![fault], ..Self::default() }
    }
}

/// Prints the records on standard output, and the warnings and faults on standard error.
pub(crate) fn query(arguments: &Arguments) -> CliResult {
    let (url, text) = client::url_and_query(&arguments.url, &arguments.query)?;
    let (answer, server_id) = block_on(Some(1), ask(arguments, &url, &text))??;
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

/// Asks the server in the protocol that its URL names. Returns the server's id too.
async fn ask(
    arguments: &Arguments,
    url: &str,
    text: &str,
) -> CliResult<(ServerAnswer, Arc<UpstreamId>)> {
    if url.to_ascii_lowercase().starts_with("ldap") {
        return ldap::find_records(arguments, url, text).await;
    }
    let remote = arguments.server.remote(url)?;
    let server_id =
        Arc::new(UpstreamId { location: remote.location(), description: String::new() });
    if api::may_be_api(&remote) {
        let api_id = Arc::new(UpstreamId { location: url.to_owned(), description: String::new() });
        if let Some(answer) = api::find_records(arguments, &remote, text, &api_id).await? {
            return Ok((answer, api_id));
        }
        if text.is_empty() {
            return Err(client::QueryError::Missing.into());
        }
    }
    let mut answer = match remote.protocol {
        Protocol::Smqp => find_topics(arguments, remote, text, &server_id).await?,
        _ => find_records(arguments, &remote, text, &server_id).await?,
    };
    if answer.faults.iter().any(|fault| fault.message.starts_with("HTTP status 405")) {
        answer
            .warnings
            .push("hint: for a gateway's JSON API, write http://HOST:PORT/api/RELATION".to_owned());
    }
    Ok((answer, server_id))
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
