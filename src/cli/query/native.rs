//! Sends a query in the protocol's own language, and reads the reply without any mapping.

use std::sync::Arc;

use bytes::Bytes;

use super::Listing;
use crate::backend;
use crate::ir::text::one_line;
use crate::ir::{Origin, Protocol, Referral, source};
use crate::upstream::{Failure, Request};
use crate::wire::{Charset, Row, ccso, cnrp, snqp, whois};

/// The server's URL and the query. A `go:` URI is both.
pub(crate) fn split_go(url: &str, words: &[String]) -> Result<(String, String), String> {
    match (cnrp::parse_go(url), words) {
        (Some((Some(server), _)), []) => Ok((format!("cnrp://{server}"), url.to_owned())),
        _ if url.starts_with("go:") => Err(format!(
            "cannot use `{url}`\n  hint: write go://HOST?name;attribute=value alone, or a service's URL and then go:name"
        )),
        (_, []) => Err("give a query after the URL".to_owned()),
        _ => Ok((url.to_owned(), words.join(" "))),
    }
}

pub(crate) fn request(protocol: Protocol, text: &str) -> Result<Request, String> {
    let lower = text.trim_start().to_lowercase();
    let is_sql = lower.starts_with("select") && lower.split_whitespace().any(|word| word == "from");
    if is_sql && protocol != Protocol::Snqp {
        return Err(format!(
            "{protocol} servers do not take SQL\n  hint: write words, and field=value"
        ));
    }
    Ok(match protocol {
        Protocol::Snqp => {
            let mut lines: Vec<&str> = text.split(['\r', '\n']).collect();
            lines.retain(|line| line.trim() != ".");
            let end = if text.trim_end().ends_with([';', '.']) { "" } else { ";" };
            Request::new(format!("query\r\n{}{end}\r\n.\r\n", lines.join("\r\n")))
        }
        Protocol::Smqp | Protocol::Ldap => return Err(format!("{protocol} needs a login")),
        Protocol::Whois => Request::new(format!("{}\r\n", text.replace(['\r', '\n'], " "))),
        Protocol::Ccso => {
            let line = ph_line(text);
            ph_arguments(&line)?;
            Request::new(line + "\r\n")
        }
        Protocol::Cnrp if let Some((_, request)) = cnrp::parse_go(text) => {
            Request::new(request.to_document())
        }
        Protocol::Cnrp => Request::new(cnrp_request(&ph_arguments(&ph_line(text))?).to_document()),
    })
}

/// The fields that the request asks for by name.
pub(crate) fn columns(protocol: Protocol, text: &str) -> Vec<String> {
    match protocol {
        Protocol::Snqp => match &snqp::sql::parse_block(text)[..] {
            [Ok(only)] => only.columns.iter().map(|own| own.name.text.clone()).collect(),
            _ => Vec::new(),
        },
        Protocol::Ccso => {
            let line = ph_line(text);
            let arguments = ph_arguments(&line).unwrap_or_default();
            let named = ccso::Selection::split(&arguments)
                .returned
                .iter()
                .filter(|own| !own.is_keyword("all"));
            named.map(|own| own.value.to_string()).collect()
        }
        _ => Vec::new(),
    }
}

fn ph_line(text: &str) -> String {
    let text = text.trim().replace(['\r', '\n'], " ");
    format!("query {}", text.strip_prefix("query ").unwrap_or(&text))
}

/// Checked here because qi gives no reply at all to an unclosed quote.
fn ph_arguments(line: &str) -> Result<Vec<ccso::Argument<'_>>, String> {
    let command = ccso::Command::parse(line).map_err(|error| error.to_string())?;
    Ok(command.map(|command| command.arguments).unwrap_or_default())
}

fn cnrp_request(arguments: &[ccso::Argument]) -> cnrp::Request {
    if let [ccso::Argument { field: Some(field), value, .. }] = arguments
        && field == "id"
    {
        return cnrp::Request::Id(value.to_string());
    }
    let words = arguments.iter().filter(|argument| argument.field.is_none());
    let words: Vec<&str> = words.map(|argument| &*argument.value).collect();
    let properties =
        arguments.iter().filter_map(|a| Some(cnrp::Property::new(a.field.as_ref()?, &a.value)));
    cnrp::Request::Name { common_name: words.join(" "), properties: properties.collect() }
}

pub(crate) fn listing(
    protocol: Protocol,
    request: &Request,
    outcome: Result<Bytes, Failure>,
    origin: &Arc<Origin>,
) -> Listing {
    let (reply, cut_short) = match outcome {
        Ok(reply) => (reply, None),
        Err(failure) => (failure.received.rest.clone(), Some(failure.to_fault(origin))),
    };
    let owned = |row: &Row<'_>| {
        row.iter().map(|(name, value)| (name.to_owned(), value.to_owned())).collect()
    };
    let mut listing = Listing::default();
    match protocol {
        Protocol::Smqp | Protocol::Ldap => {}
        Protocol::Whois => {
            let reply = whois::Reply::parse(&reply, Charset::Auto);
            let records = reply.blocks.iter().filter(|own| own.referral().is_none());
            listing.records = records
                .map(|own| {
                    if own.is("HANDLE") {
                        vec![("handle".to_owned(), own.word(3).to_owned())]
                    } else {
                        owned(&own.row)
                    }
                })
                .collect();
            listing.faults = backend::whois::reply_faults(&reply, origin);
            listing.faults.retain(|_| cut_short.is_none() || !reply.messages.is_empty());
            listing.faults.extend(
                reply
                    .blocks
                    .iter()
                    .filter_map(whois::Block::referral)
                    .map(|own| own.not_followed("", &referred(&own))),
            );
        }
        Protocol::Snqp => {
            let reply = snqp::Reply::parse(&reply, Charset::Auto);
            listing.records = reply.tuples.iter().map(owned).collect();
            listing.faults = backend::snqp::reply_faults(&reply, origin);
        }
        Protocol::Ccso => {
            let reply = ccso::Listing::parse(&reply, Charset::Auto);
            listing.records = reply.entries.iter().map(owned).collect();
            listing.faults = backend::ccso::listing_faults(&reply, origin);
        }
        Protocol::Cnrp => {
            let mut results = cnrp::Results::parse(&reply);
            results.error = results.error.filter(|_| cut_short.is_none());
            listing.records =
                results.descriptors.iter().map(|d| owned(&backend::cnrp::row(d, &[]))).collect();
            listing.faults = backend::cnrp::result_faults(&results, origin);
            listing
                .faults
                .extend(results.referrals.iter().map(|own| own.not_followed("", &referred(own))));
            if request.bytes == cnrp::Request::Service.to_document() {
                listing.records = results.services.iter().map(service_record).collect();
            }
            let notes = results
                .statuses
                .iter()
                .filter(|s| matches!(s.code.as_str(), "3.1.1" | "3.1.2" | "3.1.3" | "3.1.4"));
            listing.notes = notes.map(|s| one_line(&format!("{} {}", s.code, s.text))).collect();
        }
    }
    listing.faults.extend(cut_short);
    listing
}

fn referred(referral: &Referral) -> Arc<Origin> {
    Arc::new(Origin {
        location: one_line(source::location(&referral.service)),
        description: String::new(),
    })
}

fn service_record(service: &cnrp::Service) -> Vec<(String, String)> {
    let datasets: Vec<&str> = service.datasets.iter().map(|(_, uri)| uri.as_str()).collect();
    let properties: Vec<&str> = service.query_schema.iter().map(|own| own.name.as_str()).collect();
    let values = [
        service.uri.clone(),
        service.description.clone(),
        datasets.join("\n"),
        properties.join("\n"),
    ];
    ["serviceuri", "description", "datasets", "properties"]
        .map(str::to_owned)
        .into_iter()
        .zip(values)
        .collect()
}
