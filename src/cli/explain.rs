//! `nomengate explain`

use std::io::{self, Write};
use std::net::IpAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use futures_util::future::join_all;
use tokio::time::Instant;

use super::Outcome;
use super::runtime::block_on;
use crate::config::{Config, Listener, closest};
use crate::ir::{Comparison, Query};
use crate::router::{Client, Directory, Plan, Target};
use crate::wire::snqp::ReplyWriter;
use crate::wire::snqp::sql::single_query;

#[derive(clap::Args)]
#[command(after_help = "Upstreams are asked for their fields, but the query is not run.")]
pub(crate) struct Arguments {
    /// The configuration file
    #[arg(short, long, value_name = "FILE")]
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

pub(crate) fn explain(arguments: &Arguments) -> Outcome {
    let config = Config::load(&arguments.config)?;
    let wanted = arguments.listener.as_deref();
    let listener =
        config.listeners.iter().find(|own| wanted.is_none_or(|name| own.name == name)).ok_or_else(
            || {
                let name = wanted.unwrap_or_default();
                format!(
                    "there is no listener `{name}`\n  hint: {}",
                    closest(name, config.listeners.iter().map(|own| own.name.as_str()))
                )
            },
        )?;
    let comparison = if arguments.by_words { Comparison::Words } else { Comparison::Whole };
    let mut query = single_query(&arguments.sql, &config.relations, comparison)?;
    query.dialect = Some(listener.protocol);
    block_on(Some(1), show(arguments, &config, listener, query))?
}

async fn show(
    arguments: &Arguments,
    config: &Config,
    listener: &Listener,
    query: Query,
) -> Outcome {
    let directory = Directory::new(config, None)?;
    directory.poll_once().await;
    let plan =
        directory.plan(query, Client { listener: &listener.name, address: arguments.client });
    let out = &mut io::stdout();
    writeln!(
        out,
        "query: {} where {}",
        plan.query.relation.name,
        plan.query.predicate.describe(&plan.query.relation, true)
    )?;
    plan.refusal.iter().try_for_each(|fault| writeln!(out, "refused: {}", fault.error))?;
    if let Some((at, route)) = plan.route.map(|at| (at, &directory.routes[at])) {
        writeln!(
            out,
            "route: number {}, at {}:{}",
            at + 1,
            config.path.display(),
            route.rule.line
        )?;
        let accounts =
            join_all(route.targets.iter().map(|target| account_for(&plan, target))).await;
        accounts.iter().try_for_each(|account| writeln!(out, "\n{account}"))?;
    }
    Ok(ExitCode::SUCCESS)
}

async fn account_for(plan: &Plan, target: &Target) -> String {
    let (query, heading) =
        (&plan.query, format!("{} ({})", target.settings.name, target.binding.origin.location));
    let Some(leg) = plan.legs.iter().find(|leg| leg.target.settings.name == target.settings.name)
    else {
        if target.binding.narrow(&query.predicate).is_some() {
            return format!(
                "{heading}: pruned, since its centroid lacks a word that the query requires"
            );
        }
        let reasons = target.binding.verdicts(&query.predicate);
        let why = if reasons.is_empty() {
            "no record can match".to_owned()
        } else {
            reasons.join(", and ")
        };
        return format!("{heading}: pruned, since {why}");
    };
    match target
        .backend
        .explain(query, &leg.predicate, Instant::now() + target.settings.timeout)
        .await
    {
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
                leg.predicate.describe(&query.relation, true)
            )
        }
    }
}
