//! Sends a query in the protocol's own language, and reads the reply without any mapping.

use std::sync::Arc;

use bytes::Bytes;

use super::Listing;
use crate::backend;
use crate::ir::text::one_line;
use crate::ir::{Origin, Protocol};
use crate::upstream::{Failure, Request};
use crate::wire::{Charset, Row, ccso, cnrp, snqp};

pub(crate) fn request(protocol: Protocol, words: &[String]) -> Result<Request, String> {
    let text = words.join(" ");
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
        Protocol::Ccso => Request::new(format!("{}\r\n", ph_line(&text)?.0)),
        Protocol::Cnrp => Request::new(cnrp_request(&ph_line(&text)?.1).to_document()),
    })
}

/// Checked here because qi gives no reply at all to an unclosed quote.
fn ph_line(text: &str) -> Result<(String, Vec<ccso::Argument>), String> {
    let text = text.trim().replace(['\r', '\n'], " ");
    let line = format!("query {}", text.strip_prefix("query ").unwrap_or(&text));
    let command = ccso::Command::parse(&line).map_err(|error| error.to_string())?;
    Ok((line, command.map(|command| command.arguments).unwrap_or_default()))
}

fn cnrp_request(arguments: &[ccso::Argument]) -> cnrp::Request {
    if let [ccso::Argument { field: Some(field), value, .. }] = arguments
        && field == "id"
    {
        return cnrp::Request::Id(value.clone());
    }
    let words = arguments.iter().filter(|argument| argument.field.is_none());
    let words: Vec<&str> = words.map(|argument| argument.value.as_str()).collect();
    let properties =
        arguments.iter().filter_map(|a| Some(cnrp::Property::new(a.field.as_ref()?, &a.value)));
    cnrp::Request::Name { common_name: words.join(" "), properties: properties.collect() }
}

pub(crate) fn listing(
    protocol: Protocol,
    outcome: Result<Bytes, Failure>,
    origin: &Arc<Origin>,
) -> Listing {
    let (reply, cut_short) = match outcome {
        Ok(reply) => (reply, None),
        Err(failure) => (failure.received.clone(), Some(failure.to_fault(origin))),
    };
    let owned = |row: &Row<'_>| {
        row.iter().map(|(name, value)| (name.to_owned(), value.to_owned())).collect()
    };
    let mut listing = Listing::default();
    match protocol {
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
            let notes =
                results.statuses.iter().filter(|s| s.code.starts_with("3.1.") && s.code != "3.1.0");
            listing.notes = notes.map(|s| one_line(&format!("{} {}", s.code, s.text))).collect();
        }
    }
    listing.faults.extend(cut_short);
    listing
}
