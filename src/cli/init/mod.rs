//! `nomengate init`: asks running servers and data files for their fields, and prints a configuration for them.
//!
//! The configuration has one relation with all their fields, and one route to all the servers.

mod address_books;
mod hints;
mod ldap_url;
mod render;
mod roads;
mod sources;

use std::io::Write;
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;

use address_books::IndexLimits;
use hints::with_hint;
use render::{render_config, server_keys};
use sources::{LdapArgs, Source, SourceField};
use tokio::time::Instant;

use super::runtime::block_on;
use super::server_args::{self, ServerArgs};
use super::{CliResult, terminal};
use crate::backend::whois::{survey_roads, template};
use crate::backend::{self, UpstreamMapping};
use crate::config::{self, Remote, UpstreamKind};
use crate::ir::{Protocol, Relation};
use crate::upstream::{Cache, Request};
use crate::wire::{Charset, snqp};

const RELATION: &str = "People";

/// The attribute for each of CNRP's core fields. They need no mapping, because the configuration
/// makes them the relation's `name`, `key` and `uri`.
const CNRP_CORE: [(&str, &str); 3] =
    [("commonname", "Name"), ("id", "Alias"), ("resourceuri", "Www")];

#[derive(clap::Args)]
#[command(after_help = "Example: nomengate init ccso://ph.example.edu > gateway.toml")]
pub(crate) struct Arguments {
    /// One server of each directory, or the path of a data file
    #[arg(required = true, value_name = "URL")]
    urls: Vec<String>,
    /// The template to take from WHOIS++ servers, instead of one that has records
    #[arg(long, value_name = "NAME")]
    template: Option<String>,
    #[command(flatten)]
    server: ServerArgs,
    #[command(flatten)]
    ldap: LdapArgs,
}

/// A server that has answered, and the fields that it has.
struct ProbedServer {
    remote: Remote,
    fields: Vec<String>,
    /// These lines of TOML follow the keys that say how to reach it.
    extra_keys: String,
    index_limits: IndexLimits,
}

/// Why a server's fields cannot be listed.
#[derive(Debug, thiserror::Error)]
enum InitError {
    /// The URL is that of an SMQP server.
    #[error(
        "an SMQP server has no fields to ask for\n  hint: docs/smqp.md shows its configuration"
    )]
    Smqp,
    /// An option is given that none of the URLs has a use for.
    #[error("--bind-dn and --starttls are for ldap:// and ldaps:// URLs")]
    NoLdapUrl,
    /// The same, for the option of WHOIS++.
    #[error("--template is for whois:// URLs")]
    NoWhoisUrl,
    /// The argument is neither a URL that this command knows, nor a file.
    #[error(
        "`{0}` is not a server's URL or a file\n  hint: write ldap://HOST:PORT, or the same with ldaps, ccso, snqp, cnrp or whois"
    )]
    NotUrl(String),
    /// A request to the server failed.
    #[error("{location}: {}", with_hint(location, message))]
    Request { location: String, message: String },
}

impl Arguments {
    /// Returns whether a URL asks for TLS, or `--starttls` does for it.
    fn asks_for_tls(&self, url: &str) -> bool {
        let Some((scheme, _)) = url.split_once("://") else { return false };
        match scheme.to_ascii_lowercase().as_str() {
            "ldap" => self.ldap.starttls,
            scheme => matches!(scheme, "ldaps" | "https") || scheme.ends_with("+tls"),
        }
    }

    /// Returns the connection options for one URL. If some URLs ask for TLS, options such as `--ca`
    /// are meant for those alone. But they are never dropped where a password would be sent.
    fn server_for(&self, url: &str) -> ServerArgs {
        let has_password = sources::is_ldap_url(url) && self.ldap.bind_dn.is_some();
        let is_for_others =
            !self.asks_for_tls(url) && self.urls.iter().any(|other| self.asks_for_tls(other));
        if is_for_others && !has_password {
            return self.server.without_implied_tls();
        }
        self.server.clone()
    }
}

/// Prints the configuration on standard output, and the next steps on standard error.
pub(crate) fn init(arguments: &Arguments) -> CliResult {
    if arguments.ldap.is_given() && !arguments.urls.iter().any(|url| sources::is_ldap_url(url)) {
        return Err(InitError::NoLdapUrl.into());
    }
    let mut sources = Vec::new();
    for url in &arguments.urls {
        let server = arguments.server_for(url);
        if sources::is_ldap_url(url) {
            let probe = sources::probe_ldap(url, &server, &arguments.ldap);
            sources.push(block_on(Some(1), probe)??);
            continue;
        }
        // Anything else with a colon is more likely a mistyped URL than a missing file.
        if !url.contains(':') || Path::new(url).is_file() {
            sources.push(sources::read_file(Path::new(url))?);
            continue;
        }
        let remote = server.remote(url).map_err(|_| InitError::NotUrl(url.clone()))?;
        if remote.protocol == Protocol::Smqp {
            return Err(InitError::Smqp.into());
        }
        sources.push(block_on(Some(1), probe(remote, arguments))??.into());
    }
    if arguments.template.is_some()
        && sources.iter().all(|source| source.protocol != Protocol::Whois.name())
    {
        return Err(InitError::NoWhoisUrl.into());
    }
    terminal::stdout().write_all(render_config(&sources).as_bytes())?;
    writeln!(
        terminal::stderr(),
        "Save this as gateway.toml, and start it with: nomengate run --config gateway.toml\n\
         Then look up a name with: nomengate query ccso://127.0.0.1:1105 NAME\n\
         Or open the search page at http://127.0.0.1:8105/"
    )?;
    Ok(ExitCode::SUCCESS)
}

/// Asks a server for its fields. Of an SNQP server with several relations, it takes the one named
/// People, or else the first.
async fn probe(mut remote: Remote, arguments: &Arguments) -> CliResult<ProbedServer> {
    let cluster = server_args::cluster(&remote)?;
    let location = remote.location();
    let deadline = Instant::now() + arguments.server.timeout;
    let failed = |message: String| InitError::Request { location: location.clone(), message };
    if remote.protocol == Protocol::Whois {
        remote.relation = match &arguments.template {
            Some(template) => Some(template.clone()),
            None => template::choose(&cluster, deadline)
                .await
                .map_err(|error| failed(error.kind.to_string()))?,
        };
    }
    if remote.protocol == Protocol::Snqp {
        let bytes = cluster
            .call(&Request::new("relations\r\n"), deadline)
            .await
            .map_err(|error| failed(error.kind.to_string()))?;
        let reply = snqp::Reply::parse(&bytes, Charset::Auto);
        let has_people = reply.names().any(|name| name.eq_ignore_ascii_case(RELATION));
        remote.relation = if has_people { None } else { reply.names().next().map(str::to_owned) };
    }
    let upstream = config::Upstream::new("server", UpstreamKind::Remote(Box::new(remote.clone())));
    let mapping =
        UpstreamMapping::new(&upstream, &Arc::new(Relation::new(RELATION.to_owned(), Vec::new())));
    let backend =
        backend::remote(&remote, Arc::clone(&cluster), Arc::new(mapping), &Arc::new(Cache::new(0)));
    let mut fields = backend.probe(deadline).await.map_err(|fault| failed(fault.message))?.fields;
    let mut extra_keys = String::new();
    if remote.protocol == Protocol::Whois {
        // A name such as `Author-(USER*)` stands for other fields, and no record has it.
        fields.retain(|field| !field.ends_with("*)"));
        let template = remote.relation.as_deref().unwrap_or(RELATION);
        let survey = survey_roads(&cluster, &remote, template, &fields, deadline).await;
        if let Some(survey) = survey.map_err(|kind| failed(kind.to_string()))? {
            extra_keys = roads::review(&survey, &location, template)?;
        }
    }
    let index_limits =
        address_books::find_limits(&upstream, &remote, cluster, &fields, deadline).await;
    Ok(ProbedServer { remote, fields, extra_keys, index_limits })
}

impl From<ProbedServer> for Source {
    fn from(ProbedServer { remote, fields, extra_keys, index_limits }: ProbedServer) -> Self {
        let to_field = |name: String| {
            let core = CNRP_CORE
                .iter()
                .find(|(core_field, _)| remote.protocol == Protocol::Cnrp && *core_field == name);
            SourceField {
                name,
                attribute: core.map(|(_, attribute)| *attribute),
                is_default: core.is_some(),
            }
        };
        let fields = fields.into_iter().map(to_field).collect();
        Self {
            protocol: remote.protocol.name(),
            keys: server_keys(&remote) + &extra_keys,
            fields,
            index_limits,
        }
    }
}
