//! `nomengate init`: asks running servers for their fields, and prints a configuration for them.
//!
//! The configuration has one relation with all their fields, and one route to all the servers.

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;

use tokio::time::Instant;
use toml::Value;

use super::CliResult;
use super::init_sources::{self, LdapArgs, Source, SourceField};
use super::runtime::block_on;
use super::server_args::{self, ServerArgs};
use crate::backend::whois::template;
use crate::backend::{self, UpstreamMapping};
use crate::config::{self, Remote, UpstreamKind, is_identifier};
use crate::ir::text::names_equal_loosely;
use crate::ir::{Fault, Protocol, Relation};
use crate::upstream::{Cache, Request, UpstreamErrorKind};
use crate::wire::{Charset, snqp};

const RELATION: &str = "People";

/// The attribute for each of CNRP's core fields. They need no mapping, because the configuration
/// makes them the relation's `name`, `key` and `uri`.
const CNRP_CORE: [(&str, &str); 3] =
    [("commonname", "Name"), ("id", "Alias"), ("resourceuri", "Www")];

/// Writes the admin endpoint and the listeners. `present_as` is a line for the CCSO one, or empty.
fn listeners(present_as: &str) -> String {
    format!(
        r#"[admin]                           # the status page and /metrics
listen = "127.0.0.1:9105"

# These are reachable from this machine only. To serve others, listen on "[::]:PORT".
[[listener]]
protocol = "snqp"
listen = "127.0.0.1:4224"

[[listener]]
protocol = "ccso"
listen = "127.0.0.1:1105"
{present_as}
[[listener]]
protocol = "cnrp"
listen = "127.0.0.1:1096"
"#
    )
}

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
    /// The request for the server's relations or templates failed.
    #[error("{location}: {kind}")]
    ListRelations { location: String, kind: UpstreamErrorKind },
    /// The request for the fields failed.
    #[error("{location}: {}", fault.message)]
    ListFields { location: String, fault: Fault },
}

/// Prints the configuration on standard output, and the next steps on standard error.
pub(crate) fn init(arguments: &Arguments) -> CliResult {
    if arguments.ldap.is_given() && !arguments.urls.iter().any(|url| init_sources::is_ldap_url(url))
    {
        return Err(InitError::NoLdapUrl.into());
    }
    let mut sources = Vec::new();
    for url in &arguments.urls {
        if init_sources::is_ldap_url(url) {
            let probe = init_sources::probe_ldap(url, &arguments.server, &arguments.ldap, tls_key);
            sources.push(block_on(Some(1), probe)??);
            continue;
        }
        // Anything else with a colon is more likely a mistyped URL than a missing file.
        if !url.contains(':') || Path::new(url).is_file() {
            sources.push(init_sources::read_file(Path::new(url))?);
            continue;
        }
        let remote = arguments.server.remote(url)?;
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
    io::stdout().write_all(render_config(&sources).as_bytes())?;
    writeln!(
        io::stderr(),
        "Save this as gateway.toml, and start it with: nomengate run --config gateway.toml\n\
         Then look up a name with: nomengate query ccso://127.0.0.1:1105 NAME"
    )?;
    Ok(ExitCode::SUCCESS)
}

/// Asks a server for its fields. Of an SNQP server with several relations, it takes the one named
/// People, or else the first.
async fn probe(mut remote: Remote, arguments: &Arguments) -> CliResult<ProbedServer> {
    let cluster = server_args::cluster(&remote)?;
    let location = remote.location();
    let deadline = Instant::now() + arguments.server.timeout;
    if remote.protocol == Protocol::Whois {
        remote.relation = match &arguments.template {
            Some(template) => Some(template.clone()),
            None => template::choose(&cluster, deadline).await.map_err(|error| {
                InitError::ListRelations { location: location.clone(), kind: error.kind }
            })?,
        };
    }
    if remote.protocol == Protocol::Snqp {
        let bytes =
            cluster.call(&Request::new("relations\r\n"), deadline).await.map_err(|error| {
                InitError::ListRelations { location: location.clone(), kind: error.kind }
            })?;
        let reply = snqp::Reply::parse(&bytes, Charset::Auto);
        let has_people = reply.names().any(|name| name.eq_ignore_ascii_case(RELATION));
        remote.relation = if has_people { None } else { reply.names().next().map(str::to_owned) };
    }
    let upstream = config::Upstream::new("server", UpstreamKind::Remote(Box::new(remote.clone())));
    let mapping =
        UpstreamMapping::new(&upstream, &Arc::new(Relation::new(RELATION.to_owned(), Vec::new())));
    let backend = backend::remote(&remote, cluster, Arc::new(mapping), &Arc::new(Cache::new(0)));
    let mut report =
        backend.probe(deadline).await.map_err(|fault| InitError::ListFields { location, fault })?;
    if remote.protocol == Protocol::Whois {
        // A name such as `Author-(USER*)` stands for other fields, and no record has it.
        report.fields.retain(|field| !field.ends_with("*)"));
    }
    Ok(ProbedServer { remote, fields: report.fields })
}

impl From<ProbedServer> for Source {
    fn from(ProbedServer { remote, fields }: ProbedServer) -> Self {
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
        Self { protocol: remote.protocol.name(), keys: server_keys(&remote), fields }
    }
}

/// Makes an attribute name from a field name: `home_phone` becomes `Home_Phone`.
fn attribute_for(field: &str) -> String {
    let words = field.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let name =
        words.map(|word| word[..1].to_uppercase() + &word[1..]).collect::<Vec<_>>().join("_");
    if is_identifier(&name) { name } else { format!("Field_{name}") }
}

/// Returns the first of `base`, `base_2`, `base_3` and so on that is not in `used`.
fn unused_name(base: &str, used: &[String]) -> String {
    let mut candidate = base.to_owned();
    let mut number = 1;
    while used.iter().any(|name| names_equal_loosely(name, &candidate)) {
        number += 1;
        candidate = format!("{base}_{number}");
    }
    candidate
}

/// Writes the whole configuration as TOML. Servers share an attribute where their fields' names
/// agree, but two fields of one server never do.
fn render_config(sources: &[Source]) -> String {
    let mut attributes: Vec<String> = Vec::new();
    let mut names: Vec<String> = Vec::new();
    let mut upstreams = String::new();
    for Source { protocol, keys, fields } in sources {
        let same_protocol = names.iter().filter(|name| name.starts_with(protocol)).count();
        let name = if same_protocol == 0 {
            (*protocol).to_owned()
        } else {
            format!("{protocol}-{}", same_protocol + 1)
        };
        upstreams += &format!("\n[upstream.{name}]\nprotocol = \"{protocol}\"\n{keys}");
        let mut used: Vec<String> = Vec::new();
        for field in
            fields.iter().filter(|field| !field.name.eq_ignore_ascii_case(Relation::SOURCE))
        {
            let wanted = field.attribute.map_or_else(|| attribute_for(&field.name), str::to_owned);
            let mut attribute = unused_name(&wanted, &used);
            match attributes.iter().find(|existing| names_equal_loosely(existing, &attribute)) {
                Some(existing) => attribute.clone_from(existing),
                None => attributes.push(attribute.clone()),
            }
            if !field.is_default && !names_equal_loosely(&attribute, &field.name) {
                upstreams += &format!("map.{attribute} = {}\n", Value::from(field.name.as_str()));
            }
            used.push(attribute);
        }
        names.push(name);
    }
    let mut roles = String::new();
    for (role, name) in [("key", "Alias"), ("name", "Name"), ("uri", "Www")] {
        if let Some(attribute) =
            attributes.iter().find(|attribute| names_equal_loosely(attribute, name))
        {
            roles += &format!("{role} = \"{attribute}\"\n");
        }
    }
    let listeners = match sources {
        [only] if only.protocol == Protocol::Ccso.name() => listeners(
            "present_as = \"ccso\"               # Ph clients get this upstream's own replies\n",
        ),
        _ => listeners(""),
    };
    format!(
        "{listeners}\n# Only these attributes leave the gateway. Remove any that should not.\n\
         [relation.{RELATION}]\nattributes = {}\n{roles}{upstreams}\n[[route]]\nrelation = \"{RELATION}\"\nto = {}\n",
        Value::from(attributes),
        Value::from(names),
    )
}

/// Writes the keys that say how to reach a server.
fn server_keys(remote: &Remote) -> String {
    let mut table = String::new();
    let servers = remote.cluster.servers.iter().map(|server| match remote.protocol {
        Protocol::Cnrp => format!("http://{}{}", server.address, server.address.path),
        _ => server.address.to_string(),
    });
    table += &format!("servers = {}\n", Value::from(servers.collect::<Vec<_>>()));
    if let Some(relation) = remote.relation.as_deref() {
        let key = if remote.protocol == Protocol::Whois { "template" } else { "relation" };
        table += &format!("{key} = {}\n", Value::from(relation));
    }
    table + &tls_key(remote)
}

/// Writes the `tls` key, if any. Its files get absolute paths, so that the configuration can be
/// saved in any folder.
fn tls_key(remote: &Remote) -> String {
    let Some(tls) = &remote.cluster.tls else { return String::new() };
    let identity = tls.identity.as_ref();
    let files = [
        ("ca", tls.ca.as_ref()),
        ("cert", identity.map(|pair| &pair.cert)),
        ("key", identity.map(|pair| &pair.key)),
    ];
    let mut tls_table = toml::Table::new();
    for (key, path) in files {
        if let Some(path) = path
            && let Ok(path) = std::path::absolute(path)
        {
            tls_table.insert(key.to_owned(), path.display().to_string().into());
        }
    }
    if let Some(server_name) = &tls.server_name {
        tls_table.insert("server_name".to_owned(), server_name.as_str().into());
    }
    format!("tls = {}\n", Value::Table(tls_table))
}
