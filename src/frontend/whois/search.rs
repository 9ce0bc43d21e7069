//! The search command.
//!
//! Each relation is a WHOIS++ template, so one search runs a query on each relation that it could
//! match. The queries run in turn, and their records share one limit.

use std::sync::Arc;

use super::bind::{Binder, TagTest, requested_tags};
use super::handle::{Handles, Subject};
use super::names::{Template, describe_unknown};
use super::options::{Scope, SearchOptions, Warnings};
use super::reply::OkReply;
use crate::config::Address;
use crate::frontend::{CloseReason, ConnInfo, ListenerSnapshot};
use crate::ir::{Attribute, Predicate, Protocol, Query, Record, Referral, Relation};
use crate::sync::TimeSlice;
use crate::wire::whois::{Constraint, Expression, ReplyWriter};

/// The records that one relation contributes to a search.
struct Hits<'a> {
    relation: &'a Relation,
    /// The attributes that the client may see.
    visible: Vec<Attribute>,
    records: Vec<Record>,
}

/// Runs a search, and writes its warnings, faults, records and referrals, in that order.
///
/// Each relation comes with the attributes that may be shown. If `expression` is `None`, every
/// record matches.
pub(super) async fn answer(
    reply: &mut OkReply<'_>,
    conn: &ConnInfo,
    snapshot: &ListenerSnapshot,
    relations: Vec<(&Arc<Relation>, Vec<Attribute>)>,
    expression: Option<&Expression>,
    constraints: &[Constraint],
) -> Result<(), CloseReason> {
    let mut warnings = Warnings::default();
    let mut options = SearchOptions::new(snapshot.config.max_records);
    options.apply(constraints, Scope::Global, &mut warnings);

    let tags = expression.map(requested_tags).unwrap_or_default();
    let mut all_hits = Vec::new();
    let mut hit_count = 0;
    let mut is_truncated = false;
    let mut faults = Vec::new();
    let mut referrals = Vec::new();
    let client = conn.client_info(snapshot);
    let templates: Vec<Template<'_>> = relations
        .iter()
        .map(|(relation, _)| Template::new(relation, &snapshot.router, client))
        .collect();
    for ((relation, visible), template) in relations.into_iter().zip(&templates) {
        let mut binder = Binder { template, options: &options, warnings: &mut warnings };
        let predicate = match expression {
            Some(expression) => binder.bind(expression, TagTest::Superset),
            None => Predicate::Always(true),
        };
        if predicate == Predicate::Always(false) {
            continue;
        }
        let mut query = Query {
            // The handle of a record with no key depends on attributes that may not be shown.
            projection: visible[..].into(),
            accepts_referrals: true,
            via: options.via.clone(),
            ..Query::new(relation, predicate, Protocol::Whois)
        };
        if tags.is_empty() {
            // One record over the limit shows that there are too many.
            query.paging.limit = Some(options.max_hits + 1);
        }

        let (mut plan, mut query_log) = conn.plan(snapshot, query, false);
        let result = match options.format {
            "server-to-ask" => Ok(plan.as_referrals()),
            _ => plan.execute(usize::MAX, None).await,
        };
        query_log.record(&result);
        query_log.finish();
        let Ok(mut result) = result else { continue };
        if let Some(expression) = expression {
            binder.filter(expression, &visible, &mut result.records).await;
        }

        let remaining = options.max_hits - hit_count;
        if result.records.len() > remaining {
            is_truncated = true;
            result.records.truncate(remaining);
        }
        hit_count += result.records.len();
        faults.append(&mut result.faults);
        referrals.append(&mut result.referrals);
        if !result.records.is_empty() {
            all_hits.push(Hits { relation, visible, records: result.records });
        }
    }

    let out = &mut reply.out;
    warnings.write(out);
    if let Some(expression) = expression {
        // RFC 1835 has no code for an unknown name. This one says that the search is still done.
        for message in describe_unknown(expression, &templates, &options) {
            out.system_message(111, &format!("Not supported: {message}"));
        }
    }
    if is_truncated {
        out.system_message(110, &format!("Too many hits: only {} are shown", options.max_hits));
    }
    for fault in &faults {
        out.fault(fault);
    }
    let server_handle = snapshot.router.server_handle();
    if options.format == "summary" || hit_count >= options.max_full {
        let templates: Vec<&str> =
            all_hits.iter().map(|hits| hits.relation.name.as_str()).collect();
        out.block(
            &format!("SUMMARY {server_handle}"),
            [("matches", hit_count.to_string()), ("templates", templates.join("\n"))],
        );
    } else {
        let mut handles = Handles::with_capacity(hit_count);
        let mut slice = TimeSlice::default();
        for Hits { relation, visible, records } in &all_hits {
            for record in records {
                handles.count(Subject { relation, visible, record });
                slice.step().await;
            }
        }
        for Hits { relation, visible, records } in all_hits {
            for record in records {
                let subject = Subject { relation, visible: &visible, record: &record };
                let handle = handles.assign(subject, &tags);
                write_record(&mut reply.out, &options, &server_handle, &handle, subject);
                reply.flush_if_large().await?;
            }
        }
    }
    for referral in &referrals {
        write_referral(&mut reply.out, &server_handle, referral);
    }
    Ok(())
}

/// Writes a record in the full, handle or abridged format.
fn write_record(
    out: &mut ReplyWriter,
    options: &SearchOptions,
    server_handle: &str,
    handle: &str,
    Subject { relation, visible, record }: Subject<'_>,
) {
    let format = options.format;
    let heading = format!("{} {} {server_handle} {handle}", format.to_uppercase(), relation.name);
    let values = visible
        .iter()
        .map(|attribute| (relation.name_of(*attribute), record.get(*attribute)))
        .filter(|(name, value)| !value.is_empty() && options.shows(name));
    match format {
        // Another gateway must be able to tell several values from the lines of one.
        "full" if !options.via.is_empty() => {
            let mut attributes = Vec::new();
            for attribute in visible {
                let name = relation.name_of(*attribute);
                if options.shows(name) {
                    attributes.extend(record.values(*attribute).iter().map(|value| (name, value)));
                }
            }
            out.block(&heading, attributes);
        }
        "full" => out.block(&heading, values),
        "handle" => out.line(&format!("# {heading}")),
        _ => {
            let excerpt: Vec<&str> = values
                .filter(|(name, _)| relation.find(name) != relation.key)
                .take(2)
                .map(|(_, value)| value.lines().next().unwrap_or(""))
                .collect();
            out.line(&format!("# {heading}"));
            out.line(&format!(" {}", excerpt.join("  ")));
            out.line("# END");
        }
    }
}

/// Writes a SERVERS-TO-ASK block. It has a host and port only if the service is a WHOIS++ URL.
fn write_referral(out: &mut ReplyWriter, server_handle: &str, referral: &Referral) {
    let url = match &referral.dataset {
        Some(dataset) => format!("{}/{dataset}", referral.service.trim_end_matches('/')),
        None => referral.service.clone(),
    };
    let mut attributes = vec![("Version-number", "2.0".to_owned()), ("URL", url)];
    if referral.service.contains("://")
        && let Some(address) = Address::parse(&referral.service, Protocol::Whois)
    {
        attributes.push(("Host-Name", address.host));
        attributes.push(("Host-Port", address.port.to_string()));
    }
    out.block(&format!("SERVERS-TO-ASK {server_handle}"), attributes);
}
