//! `nomengate explain`: shows the route that a query takes and what each upstream would be sent.
//!
//! Upstreams are asked for their schemas and centroids, but the query itself is not sent.

use std::io::Write;
use std::net::IpAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use futures_util::future::join_all;
use tokio::time::Instant;

use super::runtime::block_on;
use super::{CliResult, terminal};
use crate::config::{Config, Listener, suggest_name};
use crate::ir::{Comparison, Query};
use crate::router::{BoundUpstream, ClientInfo, Plan, Router};
use crate::wire::snqp::ReplyWriter;
use crate::wire::snqp::sql::single_query;

#[derive(clap::Args)]
#[command(after_help = "Upstreams are asked for their fields, but the query is not run.")]
pub(crate) struct Arguments {
    /// The configuration file
    #[arg(short, long, value_name = "FILE", env = "NOMENGATE_CONFIG")]
    config: PathBuf,
    sql: String,
    /// As if it came to this listener [default: the first]
    #[arg(long, value_name = "NAME")]
    listener: Option<String>,
    /// As if it came from this address
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1")]
    client: IpAddr,
    /// Make = match by words, as `compare ccso` does
    #[arg(long)]
    by_words: bool,
}

/// `--listener` names a listener that the configuration does not have.
#[derive(Debug, thiserror::Error)]
#[error("there is no listener `{name}`\n  hint: {hint}")]
struct UnknownListenerError {
    name: String,
    hint: String,
}

/// Returns the listener with this name, or the first one if no name is given.
fn find_listener<'a>(
    config: &'a Config,
    name: Option<&str>,
) -> Result<&'a Listener, UnknownListenerError> {
    let found = match name {
        Some(name) => config.listeners.iter().find(|listener| listener.name == name),
        None => config.listeners.first(),
    };
    found.ok_or_else(|| {
        let name = name.unwrap_or_default();
        let hint =
            suggest_name(name, config.listeners.iter().map(|listener| listener.name.as_str()));
        UnknownListenerError { name: name.to_owned(), hint }
    })
}

/// Parses the SQL as a query that arrived at the chosen listener, and prints its plan.
pub(crate) fn explain(arguments: &Arguments) -> CliResult {
    let config = Config::load(&arguments.config)?;
    let listener = find_listener(&config, arguments.listener.as_deref())?;
    let comparison = if arguments.by_words { Comparison::Words } else { Comparison::Whole };
    let mut query = single_query(&arguments.sql, &config.relations, comparison)?;
    query.client_protocol = Some(listener.protocol);
    block_on(Some(1), print_plan(arguments, &config, listener, query))?
}

async fn print_plan(
    arguments: &Arguments,
    config: &Config,
    listener: &Listener,
    query: Query,
) -> CliResult {
    let router = Router::new(config, None)?;
    router.poll_once().await;
    let plan =
        router.plan(query, ClientInfo { listener: &listener.name, address: arguments.client });
    let out = &mut terminal::stdout();
    writeln!(
        out,
        "query: {} where {}",
        plan.query.relation.name,
        plan.query.predicate.describe(&plan.query.relation, true)
    )?;
    if let Some(fault) = &plan.route_fault {
        writeln!(out, "refused: {}", fault.message)?;
    }
    if let Some(index) = plan.route {
        let route = &router.routes[index];
        writeln!(out, "route: number {}, at {}", index + 1, route.config.position)?;
        let explanations = route.upstreams.iter().map(|upstream| explain_upstream(&plan, upstream));
        for explanation in join_all(explanations).await {
            writeln!(out, "\n{explanation}")?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// Describes what one upstream on the route would be sent, or why it would not be asked.
async fn explain_upstream(plan: &Plan, upstream: &BoundUpstream) -> String {
    let query = &plan.query;
    let name = &upstream.config.name;
    let heading = format!("{name} ({})", upstream.mapping.upstream_id.location);
    let Some(sub_query) =
        plan.sub_queries.iter().find(|sub_query| sub_query.upstream.config.name == *name)
    else {
        return format!("{heading}: pruned, since {}", prune_reason(upstream, query));
    };
    let deadline = Instant::now() + upstream.config.timeout;
    match upstream.backend.explain(query, &sub_query.predicate, deadline).await {
        Err(fault) => format!(
            "{heading}: would be missing from the answer\n  {} {fault}",
            ReplyWriter::fault_code(fault.kind)
        ),
        Ok(requests) if requests.is_empty() => {
            format!("{heading}: pruned, since it lacks an attribute that the query requires")
        }
        Ok(requests) => {
            let lines: String = requests
                .iter()
                .flat_map(|request| request.lines())
                .map(|line| format!("\n  > {line}"))
                .collect();
            format!(
                "{heading}: asked{lines}\n  keeping records where {}",
                sub_query.predicate.describe(&query.relation, true)
            )
        }
    }
}

/// Says why an upstream on the route was left out of the plan.
fn prune_reason(upstream: &BoundUpstream, query: &Query) -> String {
    // If the mapping allows a match, only the centroid can have ruled the upstream out.
    if upstream.mapping.specialize(&query.predicate).is_some() {
        return "its centroid lacks a word that the query requires".to_owned();
    }
    let reasons = upstream.mapping.prune_reasons(&query.predicate);
    if reasons.is_empty() { "no record can match".to_owned() } else { reasons.join(", and ") }
}
