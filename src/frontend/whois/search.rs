//! The search command.
//!
//! Each relation is a WHOIS++ template, so one search runs a query on each relation that it could
//! match. The queries run in turn, and their records share one limit.

use std::sync::Arc;

use super::options::{Scope, SearchOptions, Warnings};
use crate::config::Address;
use crate::frontend::{ConnInfo, ListenerSnapshot};
use crate::ir::{
    Attribute, Comparison, Pattern, Predicate, Protocol, Query, Record, Referral, Relation, Term,
    Token,
};
use crate::wire::whois::{Constraint, Expression, ReplyWriter};

/// The records that one relation contributes to a search.
struct Hits<'a> {
    relation: &'a Relation,
    /// The attributes to show.
    attributes: Vec<Attribute>,
    records: Vec<Record>,
}

/// Translates a search expression to a predicate on one relation.
fn bind(
    expression: &Expression,
    relation: &Relation,
    options: &SearchOptions,
    warnings: &mut Warnings,
) -> Predicate {
    match expression {
        Expression::Not(operand) => bind(operand, relation, options, warnings).negated(),
        Expression::And(operands) => Predicate::all(
            operands.iter().map(|operand| bind(operand, relation, options, warnings)),
        ),
        Expression::Or(operands) => Predicate::any(
            operands.iter().map(|operand| bind(operand, relation, options, warnings)),
        ),
        Expression::Term { specifier, text, constraints } => {
            let mut term_options = options.clone();
            term_options.apply(constraints, Scope::Term, warnings);
            bind_term(specifier, &search_pattern(text, term_options.method), relation)
        }
    }
}

/// Returns the pattern for a term's text, with the wildcards that its search method implies.
fn search_pattern(text: &str, method: &str) -> Pattern {
    let mut tokens = Pattern::literal(text).tokens().to_vec();
    if method == "substring" {
        tokens.insert(0, Token::Star);
    }
    if method != "exact" {
        tokens.push(Token::Star);
    }
    tokens.into_iter().collect()
}

/// Translates one term. Its specifier is either a WHOIS++ keyword or an attribute's name.
fn bind_term(specifier: &str, pattern: &Pattern, relation: &Relation) -> Predicate {
    let has_word = |attribute| relation.compare(attribute, Comparison::Words, pattern.clone());
    match specifier {
        "template" => Predicate::Always(pattern.matches(&relation.name)),
        "handle" => match relation.key {
            Some(key) => relation.compare(key, Comparison::Whole, pattern.clone()),
            None => Predicate::Always(false),
        },
        "value" => Predicate::any(relation.declared().map(has_word)),
        // This matches a value, the name of an attribute that has a value, or the template's name.
        "search-all" => {
            let by_value = relation.declared().map(has_word);
            let by_attribute_name = relation
                .declared()
                .filter(|attribute| pattern.matches(relation.name_of(*attribute)))
                .map(|attribute| {
                    Term::new(attribute, Comparison::Whole, Pattern::from_glob("*")).into()
                });
            let by_template = Predicate::Always(pattern.matches(&relation.name));
            Predicate::any(by_value.chain(by_attribute_name).chain([by_template]))
        }
        name => match relation.find(name) {
            Some(attribute) => has_word(attribute),
            None => Predicate::Always(false),
        },
    }
}

/// Runs a search, and writes its warnings, faults, records and referrals, in that order.
///
/// Each relation comes with the attributes that may be shown. If `expression` is `None`, every
/// record matches.
pub(crate) async fn answer(
    out: &mut ReplyWriter,
    conn: &ConnInfo,
    snapshot: &ListenerSnapshot,
    relations: Vec<(&Arc<Relation>, Vec<Attribute>)>,
    expression: Option<&Expression>,
    constraints: &[Constraint],
) {
    let mut warnings = Warnings::default();
    let mut options = SearchOptions::new(snapshot.config.max_records);
    options.apply(constraints, Scope::Global, &mut warnings);

    let mut all_hits = Vec::new();
    let mut hit_count = 0;
    let mut is_truncated = false;
    let mut faults = Vec::new();
    let mut referrals = Vec::new();
    for (relation, mut attributes) in relations {
        let predicate = match expression {
            Some(expression) => bind(expression, relation, &options, &mut warnings),
            None => Predicate::Always(true),
        };
        if predicate == Predicate::Always(false) {
            continue;
        }
        attributes.retain(|attribute| options.shows(relation.name_of(*attribute)));
        let mut query = Query {
            projection: attributes[..].into(),
            accepts_referrals: true,
            via: options.via.clone(),
            ..Query::new(relation, predicate, Protocol::Whois)
        };
        // One record over the limit shows that there are too many.
        query.paging.limit = Some(options.max_hits + 1);

        let (plan, mut query_log) = conn.plan(snapshot, query, false);
        let result = match options.format {
            "server-to-ask" => Ok(plan.as_referrals()),
            _ => plan.execute(usize::MAX, None).await,
        };
        query_log.record(&result);
        query_log.finish();
        let Ok(mut result) = result else { continue };

        let remaining = options.max_hits - hit_count;
        if result.records.len() > remaining {
            is_truncated = true;
            result.records.truncate(remaining);
        }
        hit_count += result.records.len();
        faults.append(&mut result.faults);
        referrals.append(&mut result.referrals);
        if !result.records.is_empty() {
            all_hits.push(Hits { relation, attributes, records: result.records });
        }
    }

    warnings.write(out);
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
        for Hits { relation, attributes, records } in &all_hits {
            for record in records {
                write_record(out, options.format, &server_handle, relation, attributes, record);
            }
        }
    }
    for referral in &referrals {
        write_referral(out, &server_handle, referral);
    }
}

/// Writes a record in the full, handle or abridged format.
fn write_record(
    out: &mut ReplyWriter,
    format: &str,
    server_handle: &str,
    relation: &Relation,
    attributes: &[Attribute],
    record: &Record,
) {
    let key = relation.key.map_or("", |key| record.get(key));
    let handle = key.replace(|c: char| c.is_whitespace() || c.is_control(), "_");
    let heading = format!("{} {} {server_handle} {handle}", format.to_uppercase(), relation.name);
    let heading = heading.trim_end();
    let values = attributes
        .iter()
        .map(|attribute| (relation.name_of(*attribute), record.get(*attribute)))
        .filter(|(_, value)| !value.is_empty());
    match format {
        "full" => out.block(heading, values),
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
