//! Asks an LDAP server.

use std::sync::Arc;

use ldap3::ldap_escape;
use percent_encoding::percent_decode_str;
use tokio::time::Instant;

use super::client::{self, QueryError};
use super::{Arguments, ServerAnswer};
use crate::backend::ldap::{LdapItem, LdapSearch, read_root, split_url, status_text};
use crate::cli::CliResult;
use crate::cli::server_args::{self, UrlError};
use crate::config::Address;
use crate::ir::{Fault, FaultKind, Protocol, UpstreamId};
use crate::wire::ccso::QueryArguments;
use crate::wire::ldap::{relayed_faults, usual_name};

/// Returns the filter and the attributes to ask for. The text is a filter and then names of attributes,
/// or else it is written as for CCSO, where a name is a part of `cn` and `email` stands for `mail`.
fn filter_and_attributes(text: &str) -> Result<(String, Vec<String>), QueryError> {
    if text.trim_start().starts_with('(') {
        let (filter, names) = text.split_at(text.rfind(')').map_or(text.len(), |end| end + 1));
        let filter = filter.trim().to_owned();
        if ldap3::parse_filter(&filter).is_err() {
            return Err(QueryError::Filter(filter));
        }
        let names = names.split_whitespace().filter(|name| *name != "return");
        return Ok((filter, names.map(str::to_owned).collect()));
    }
    if client::is_sql(text) {
        return Err(QueryError::SqlUnsupported(Protocol::Ldap));
    }
    let line = client::ccso_query_line(text);
    let arguments = client::ccso_arguments(&line)?;
    let mut filter = "(&".to_owned();
    for term in QueryArguments::split(&arguments, |_| true).terms {
        let value = Vec::from_iter(term.value.split('*').map(ldap_escape)).join("*");
        filter += &match term.field.as_deref() {
            Some(field) if !field.eq_ignore_ascii_case("name") => {
                format!("({}={value})", usual_name(field))
            }
            _ => format!("(cn=*{}*)", value.trim_matches('*')).replace("**", "*"),
        };
    }
    let columns = client::requested_columns(Protocol::Ccso, text);
    Ok((filter + ")", columns.iter().map(|column| usual_name(column).to_owned()).collect()))
}

/// Searches the subtree of the URL's base, or of the server's only one. Returns the server's id too.
pub(super) async fn find_records(
    arguments: &Arguments,
    url: &str,
    text: &str,
) -> CliResult<(ServerAnswer, Arc<UpstreamId>)> {
    let (filter, attributes) = filter_and_attributes(text)?;
    let (server_url, path) = split_url(url);
    let address = Address::parse(server_url, Protocol::Ldap).filter(|_| !path.contains('?'));
    let address = address.ok_or_else(|| UrlError::Invalid { url: url.to_owned() })?;
    // An option such as --ca asks for TLS, which on an ldap:// URL can only be StartTLS.
    let is_plain_url = !address.tls;
    let mut remote = arguments.server.remote_at(Protocol::Ldap, address);
    remote.ldap.starttls = is_plain_url && remote.cluster.tls.is_some();
    remote.ldap.bind = arguments.login.credentials_if_given()?;
    let server_id =
        Arc::new(UpstreamId { location: remote.location(), description: String::new() });
    let cluster = server_args::cluster(&remote)?;
    let deadline = Instant::now() + arguments.server.timeout;
    let fault = |message: &str| Fault::new(FaultKind::Error, message, &server_id);

    let mut base = percent_decode_str(path).decode_utf8_lossy().into_owned();
    if base.is_empty() {
        let bases = read_root(&cluster, &remote.ldap, deadline).await.map(|root| root.bases);
        match bases.as_deref() {
            Ok([only]) => base.clone_from(only),
            Ok(_) => return Err(QueryError::NoBase { url: server_url.to_owned() }.into()),
            Err(error) => return Ok((fault(&error.to_string()).into(), server_id)),
        }
    }
    let columns = attributes
        .iter()
        .filter(|name| !["*", "+", "1.1"].contains(&name.as_str()))
        .cloned()
        .collect();
    let search = LdapSearch {
        base,
        scope: "sub".to_owned(),
        filter,
        attributes,
        size_limit: 0,
        bound_as: String::new(),
    };
    let mut answer = ServerAnswer { columns, ..ServerAnswer::default() };
    let reply = cluster.call(&search.request(), deadline).await.unwrap_or_else(|error| {
        answer.faults.push(error.to_fault(&server_id));
        error.partial_body.tail
    });
    for item in LdapItem::all(&reply) {
        match item {
            LdapItem::Entry(dn, attributes) => {
                let fields = attributes.into_iter().map(|(name, values)| (name, values.join("\n")));
                answer.records.push([("dn".to_owned(), dn)].into_iter().chain(fields).collect());
            }
            LdapItem::Referral(urls) => {
                answer.faults.push(fault(&format!("Referral not followed: {}", urls.join(" "))))
            }
            LdapItem::Done(0, _) => {}
            LdapItem::Done(code, text) => {
                answer.faults.extend(
                    relayed_faults(&text).unwrap_or_else(|| vec![fault(&status_text(code, &text))]),
                );
            }
        }
    }
    Ok((answer, server_id))
}
