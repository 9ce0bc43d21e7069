//! Builds a request in a protocol's own language, and parses the reply without any mapping.
//!
//! A reply that breaks off still yields the records that arrived, along with a fault.

use std::sync::Arc;

use bytes::Bytes;

use super::ServerAnswer;
use crate::backend;
use crate::ir::text::one_line;
use crate::ir::{Fault, Protocol, Referral, UpstreamId, source};
use crate::upstream::{Request, UpstreamError};
use crate::wire::{Charset, Row, ccso, cnrp, snqp, whois};

/// Why the query on the command line cannot be sent.
#[derive(Debug, thiserror::Error)]
pub(crate) enum QueryError {
    /// A `go:` URI in place of the URL is malformed, names no server, or has a query after it.
    #[error(
        "cannot use `{url}`\n  hint: write go://HOST?name;attribute=value alone, or a service's URL and then go:name"
    )]
    GoUri { url: String },
    /// There is only a URL.
    #[error("give a query after the URL")]
    Missing,
    /// The query looks like SQL, which only SNQP takes.
    #[error("{0} servers do not take SQL\n  hint: write words, and field=value")]
    SqlUnsupported(Protocol),
    /// The text starts as an LDAP filter does, but is none.
    #[error("`{0}` is not an LDAP filter\n  hint: write one such as '(&(sn=brandt)(ou=geo*))'")]
    Filter(String),
    /// An LDAP server has no base, or several.
    #[error(
        "the server has no single base\n  hint: put one in the URL, as in {url}/dc=example,dc=edu"
    )]
    NoBase { url: String },
    /// The protocol has no anonymous requests.
    #[error("{0} needs a login")]
    LoginRequired(Protocol),
    /// A quote in the query is not closed.
    #[error("a quote is not closed")]
    UnclosedQuote,
}

/// Returns the server's URL and the text of the query. A `go:` URI gives both.
pub(crate) fn url_and_query(url: &str, words: &[String]) -> Result<(String, String), QueryError> {
    if words.is_empty()
        && let Some((Some(server), _)) = cnrp::parse_go_uri(url)
    {
        return Ok((format!("cnrp://{server}"), url.to_owned()));
    }
    if url.starts_with("go:") {
        return Err(QueryError::GoUri { url: url.to_owned() });
    }
    // The URL of an API request can be the whole query.
    if words.is_empty() && !(url.starts_with("http") && url.contains("/api")) {
        return Err(QueryError::Missing);
    }
    Ok((url.to_owned(), words.join(" ")))
}

pub(super) fn is_sql(text: &str) -> bool {
    let lower = text.trim_start().to_lowercase();
    lower.starts_with("select") && lower.split_whitespace().any(|word| word == "from")
}

/// Frames the text as exactly one request, whatever line breaks it has.
pub(crate) fn build_request(protocol: Protocol, text: &str) -> Result<Request, QueryError> {
    if is_sql(text) && protocol != Protocol::Snqp {
        return Err(QueryError::SqlUnsupported(protocol));
    }
    Ok(match protocol {
        Protocol::Snqp => {
            let mut lines: Vec<&str> = text.split(['\r', '\n']).collect();
            lines.retain(|line| line.trim() != ".");
            let end = if text.trim_end().ends_with([';', '.']) { "" } else { ";" };
            Request::new(format!("query\r\n{}{end}\r\n.\r\n", lines.join("\r\n")))
        }
        Protocol::Smqp | Protocol::Ldap | Protocol::Http => {
            return Err(QueryError::LoginRequired(protocol));
        }
        Protocol::Whois => Request::new(format!("{}\r\n", text.replace(['\r', '\n'], " "))),
        Protocol::Ccso => {
            let line = ccso_query_line(text);
            ccso_arguments(&line)?;
            Request::new(line + "\r\n")
        }
        Protocol::Cnrp if let Some((_, request)) = cnrp::parse_go_uri(text) => {
            Request::new(request.to_document())
        }
        Protocol::Cnrp => {
            Request::new(cnrp_request(&ccso_arguments(&ccso_query_line(text))?).to_document())
        }
    })
}

/// Returns the fields that the query asks for by name.
pub(crate) fn requested_columns(protocol: Protocol, text: &str) -> Vec<String> {
    match protocol {
        Protocol::Snqp => match &snqp::sql::parse_block(text)[..] {
            [Ok(statement)] => {
                statement.columns.iter().map(|column| column.name.text.clone()).collect()
            }
            _ => Vec::new(),
        },
        Protocol::Ccso => {
            let line = ccso_query_line(text);
            let arguments = ccso_arguments(&line).unwrap_or_default();
            let named = ccso::QueryArguments::split(&arguments, |_| true)
                .return_fields
                .iter()
                .filter(|argument| !argument.is_keyword("all"));
            named.map(|argument| argument.value.to_string()).collect()
        }
        _ => Vec::new(),
    }
}

/// Makes a one-line CCSO `query` command, whether or not the text starts with that keyword.
pub(super) fn ccso_query_line(text: &str) -> String {
    let text = text.trim().replace(['\r', '\n'], " ");
    format!("query {}", text.strip_prefix("query ").unwrap_or(&text))
}

/// Parses the arguments of a CCSO command. An unclosed quote is caught here, because qi gives no
/// reply at all to one.
pub(super) fn ccso_arguments(line: &str) -> Result<Vec<ccso::Argument<'_>>, QueryError> {
    let command = ccso::Command::parse(line).map_err(|_| QueryError::UnclosedQuote)?;
    Ok(command.map(|command| command.arguments).unwrap_or_default())
}

/// Makes a CNRP query from CCSO-style arguments. A lone `id=value` asks by id. Otherwise the bare
/// words are the common name, and the rest are properties.
fn cnrp_request(arguments: &[ccso::Argument]) -> cnrp::Request {
    if let [ccso::Argument { field: Some(field), value, .. }] = arguments
        && field == "id"
    {
        return cnrp::Request::Id(value.to_string());
    }
    let words = arguments.iter().filter(|argument| argument.field.is_none());
    let words: Vec<&str> = words.map(|argument| &*argument.value).collect();
    let properties = arguments.iter().filter_map(|argument| {
        Some(cnrp::Property::new(argument.field.as_ref()?, &argument.value))
    });
    cnrp::Request::Name { common_name: words.join(" "), properties: properties.collect() }
}

/// Parses a reply, or as much of it as arrived before an error.
pub(crate) fn parse_reply(
    protocol: Protocol,
    request: &Request,
    result: Result<Bytes, UpstreamError>,
    server_id: &Arc<UpstreamId>,
) -> ServerAnswer {
    let (bytes, transport_fault) = match result {
        Ok(bytes) => (bytes, None),
        Err(error) => (error.partial_body.tail.clone(), Some(error.to_fault(server_id))),
    };
    let is_truncated = transport_fault.is_some();
    let mut answer = ServerAnswer::default();
    match protocol {
        Protocol::Smqp | Protocol::Ldap | Protocol::Http => {}
        Protocol::Whois => {
            let reply = whois::Reply::parse(&bytes, Charset::Auto);
            if !is_truncated || !reply.system_messages.is_empty() {
                answer.faults = backend::whois::reply_faults(&reply, server_id);
            }
            for block in &reply.blocks {
                if let Some(referral) = block.referral() {
                    answer.faults.push(referral_fault(&referral));
                } else if block.has_format("HANDLE") {
                    answer
                        .records
                        .push(vec![("handle".to_owned(), block.heading_word(3).to_owned())]);
                } else if !block.is_hit_count() {
                    answer.records.push(to_record(&block.row));
                }
            }
        }
        Protocol::Snqp => {
            let reply = snqp::Reply::parse(&bytes, Charset::Auto);
            answer.records = reply.tuples.iter().map(to_record).collect();
            answer.faults = backend::snqp::reply_faults(&reply, server_id);
        }
        Protocol::Ccso => {
            let reply = ccso::Reply::parse(&bytes, Charset::Auto);
            answer.records = reply.entries.iter().map(to_record).collect();
            answer.faults = backend::ccso::reply_faults(&reply, server_id);
        }
        Protocol::Cnrp => {
            let mut results = cnrp::Results::parse(&bytes);
            // The transport fault already explains why the document is incomplete.
            if is_truncated {
                results.error = None;
            }
            answer.records = if request.bytes == cnrp::Request::Service.to_document() {
                results.services.iter().map(service_record).collect()
            } else {
                results
                    .descriptors
                    .iter()
                    .map(|descriptor| to_record(&backend::cnrp::row(descriptor, &[])))
                    .collect()
            };
            answer.faults = backend::cnrp::result_faults(&results, server_id);
            answer.faults.extend(results.referrals.iter().map(referral_fault));
            for status in &results.statuses {
                if matches!(status.code.as_str(), "3.1.1" | "3.1.2" | "3.1.3" | "3.1.4") {
                    answer.warnings.push(one_line(&format!("{} {}", status.code, status.text)));
                }
            }
        }
    }
    if let Some(fault) = transport_fault {
        answer.faults.push(fault);
    }
    answer
}

fn to_record(row: &Row<'_>) -> Vec<(String, String)> {
    row.iter().map(|(name, value)| (name.to_owned(), value.to_owned())).collect()
}

/// Reports a referral, which this command never follows, as a fault of the service that it names.
fn referral_fault(referral: &Referral) -> Fault {
    let service_id = Arc::new(UpstreamId {
        location: one_line(source::location(&referral.service)),
        description: String::new(),
    });
    referral.not_followed_fault("", &service_id)
}

/// Presents the description of a CNRP service as a record.
fn service_record(service: &cnrp::Service) -> Vec<(String, String)> {
    let datasets: Vec<&str> = service.datasets.iter().map(|(_, uri)| uri.as_str()).collect();
    let properties: Vec<&str> =
        service.query_schema.iter().map(|property| property.name.as_str()).collect();
    vec![
        ("serviceuri".to_owned(), service.uri.clone()),
        ("description".to_owned(), service.description.clone()),
        ("datasets".to_owned(), datasets.join("\n")),
        ("properties".to_owned(), properties.join("\n")),
    ]
}
