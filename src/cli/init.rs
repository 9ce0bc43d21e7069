//! `nomengate init`

use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::Arc;

use tokio::time::Instant;
use toml::Value;

use super::Outcome;
use super::runtime::block_on;
use super::target::{self, Connection};
use crate::backend::{self, Binding};
use crate::config::{self, Remote, Repository, is_identifier};
use crate::ir::text::same_name;
use crate::ir::{Protocol, Relation};
use crate::upstream::{Cache, Request};
use crate::wire::Charset;
use crate::wire::snqp::Reply;

const RELATION: &str = "People";

/// The attributes that CNRP's core fields are, given the relation's `name`, `key` and `uri`.
const CNRP_CORE: [(&str, &str); 3] =
    [("commonname", "Name"), ("id", "Alias"), ("resourceuri", "Www")];

const LISTENERS: &str = r#"[admin]                           # the status page and /metrics
listen = "127.0.0.1:9105"

# These are reachable from this machine only. To serve others, listen on "[::]:PORT".
[[listener]]
protocol = "snqp"
listen = "127.0.0.1:4224"

[[listener]]
protocol = "ccso"
listen = "127.0.0.1:1105"

[[listener]]
protocol = "cnrp"
listen = "127.0.0.1:1096"
"#;

#[derive(clap::Args)]
#[command(after_help = "Example: nomengate init ccso://ph.example.edu > gateway.toml")]
pub(crate) struct Arguments {
    /// One server of each directory
    #[arg(required = true, value_name = "URL")]
    urls: Vec<String>,
    #[command(flatten)]
    connection: Connection,
}

struct Found {
    remote: Remote,
    fields: Vec<String>,
}

pub(crate) fn init(arguments: &Arguments) -> Outcome {
    let mut found = Vec::new();
    for url in &arguments.urls {
        let remote = arguments.connection.remote(url)?;
        if remote.protocol == Protocol::Smqp {
            return Err("an SMQP server has no fields to ask for\n  hint: docs/smqp.md shows its configuration".into());
        }
        found.push(block_on(Some(1), survey(remote, &arguments.connection))??);
    }
    io::stdout().write_all(configuration(&found).as_bytes())?;
    writeln!(
        io::stderr(),
        "Save this as gateway.toml, and start it with: nomengate run --config gateway.toml\n\
         Then look up a name with: nomengate query ccso://127.0.0.1:1105 NAME"
    )?;
    Ok(ExitCode::SUCCESS)
}

async fn survey(
    mut remote: Remote,
    connection: &Connection,
) -> Result<Found, Box<dyn std::error::Error>> {
    let (cluster, location) = (target::cluster(&remote)?, remote.location());
    let deadline = Instant::now() + connection.timeout;
    if remote.protocol == Protocol::Whois {
        let reply = cluster
            .read(&Request::new("list\r\n"), deadline)
            .await
            .map_err(|failure| format!("{location}: {}", failure.cause))?;
        let listed: String = crate::wire::whois::Reply::parse(&reply, Charset::Auto)
            .blocks
            .iter()
            .map(|own| own.row.get("Templates"))
            .collect();
        remote.relation = listed
            .split_whitespace()
            .min_by_key(|name| !name.eq_ignore_ascii_case(RELATION))
            .map(str::to_owned);
    }
    if remote.protocol == Protocol::Snqp {
        let reply = cluster.read(&Request::new("relations\r\n"), deadline).await;
        let reply = reply.map_err(|failure| format!("{location}: {}", failure.cause))?;
        let reply = Reply::parse(&reply, Charset::Auto);
        let has_ours = reply.names().any(|name| name.eq_ignore_ascii_case(RELATION));
        remote.relation = reply.names().next().filter(|_| !has_ours).map(str::to_owned);
    }
    let upstream = config::Upstream::new("server", Repository::Remote(Box::new(remote.clone())));
    let binding =
        Binding::new(&upstream, &Arc::new(Relation::new(RELATION.to_owned(), Vec::new())));
    let backend = backend::remote(&remote, cluster, Arc::new(binding), &Arc::new(Cache::new(0)));
    let survey =
        backend.survey(deadline).await.map_err(|fault| format!("{location}: {}", fault.error))?;
    Ok(Found { remote, fields: survey.fields })
}

/// `home_phone` becomes `Home_Phone`.
fn attribute_for(field: &str, protocol: Protocol) -> String {
    if let Some((_, core)) =
        CNRP_CORE.iter().find(|(own, _)| protocol == Protocol::Cnrp && *own == field)
    {
        return (*core).to_owned();
    }
    let words = field.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let name =
        words.map(|word| word[..1].to_uppercase() + &word[1..]).collect::<Vec<_>>().join("_");
    if is_identifier(&name) { name } else { format!("Field_{name}") }
}

fn configuration(found: &[Found]) -> String {
    let (mut attributes, mut names, mut upstreams) =
        (Vec::<String>::new(), Vec::<String>::new(), String::new());
    for Found { remote, fields } in found {
        let taken = names.iter().filter(|name| name.starts_with(remote.protocol.name())).count();
        let name = if taken == 0 {
            remote.protocol.to_string()
        } else {
            format!("{}-{}", remote.protocol, taken + 1)
        };
        upstreams += &upstream_table(&name, remote);
        let mut used: Vec<String> = Vec::new();
        for field in fields.iter().filter(|field| !field.eq_ignore_ascii_case(Relation::SOURCE)) {
            let base = attribute_for(field, remote.protocol);
            let mut candidates =
                [base.clone()].into_iter().chain((2..).map(|number| format!("{base}_{number}")));
            let free = candidates
                .find(|name| used.iter().all(|own| !same_name(own, name)))
                .unwrap_or_default();
            let attribute =
                attributes.iter().find(|own| same_name(own, &free)).cloned().unwrap_or(free);
            used.push(attribute.clone());
            let is_core =
                CNRP_CORE.iter().any(|(own, _)| remote.protocol == Protocol::Cnrp && own == field);
            if !is_core && !same_name(&attribute, field) {
                upstreams += &format!("map.{attribute} = {}\n", Value::from(field.as_str()));
            }
            attributes.extend(
                attributes.iter().all(|own| !same_name(own, &attribute)).then_some(attribute),
            );
        }
        names.push(name);
    }
    let role = |key: &str, name: &str| {
        attributes.iter().find(|own| same_name(own, name)).map(|own| format!("{key} = \"{own}\"\n"))
    };
    let roles: String = [role("key", "Alias"), role("name", "Name"), role("uri", "Www")]
        .into_iter()
        .flatten()
        .collect();
    format!(
        "{LISTENERS}\n# Only these attributes leave the gateway. Remove any that should not.\n\
         [relation.{RELATION}]\nattributes = {}\n{roles}{upstreams}\n[[route]]\nrelation = \"{RELATION}\"\nto = {}\n",
        Value::from(attributes),
        Value::from(names),
    )
}

fn upstream_table(name: &str, remote: &Remote) -> String {
    let mut table = format!("\n[upstream.{name}]\nprotocol = \"{}\"\n", remote.protocol);
    let servers = remote.cluster.servers.iter().map(|server| match remote.protocol {
        Protocol::Cnrp => format!("http://{}{}", server.address, server.address.path),
        _ => server.address.to_string(),
    });
    table += &format!("servers = {}\n", Value::from(servers.collect::<Vec<_>>()));
    table.extend(remote.relation.as_deref().map(|relation| {
        format!(
            "{} = {}\n",
            if remote.protocol == Protocol::Whois { "template" } else { "relation" },
            Value::from(relation)
        )
    }));
    if let Some(tls) = &remote.cluster.tls {
        let pair = tls.identity.as_ref();
        let files = [
            ("ca", tls.ca.as_ref()),
            ("cert", pair.map(|own| &own.cert)),
            ("key", pair.map(|own| &own.key)),
        ];
        let files = files.into_iter().filter_map(|(key, path)| {
            Some((key, std::path::absolute(path?).ok()?.display().to_string()))
        });
        let settings = files.chain(tls.server_name.clone().map(|name| ("server_name", name)));
        table += &format!(
            "tls = {}\n",
            Value::Table(settings.map(|(key, value)| (key.to_owned(), value.into())).collect())
        );
    }
    table
}
