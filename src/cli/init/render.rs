//! Writes the configuration that `nomengate init` prints.

use toml::Value;

use super::sources::Source;
use super::{RELATION, address_books};
use crate::config::{Remote, is_identifier};
use crate::ir::text::names_equal_loosely;
use crate::ir::{Protocol, Relation};

/// Writes the admin endpoint and the listeners. `present_as` is a line for the CCSO one, or empty.
fn listeners(present_as: &str, ldap_keys: &str) -> String {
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

[[listener]]
protocol = "http"                 # a search page at /, and a JSON API at /api
listen = "127.0.0.1:8105"
title = "Directory"

[[listener]]
protocol = "ldap"
listen = "127.0.0.1:1389"
base = "dc=example,dc=edu"        # clients search under this DN; use your own domain
{ldap_keys}"#
    )
}

/// Makes an attribute name from a field name: `home_phone` becomes `Home_Phone`. A WHOIS++ field
/// keeps its name if it can, since that server's clients expect it in their replies.
fn attribute_for(field: &str, protocol: &str) -> String {
    if protocol == Protocol::Whois.name() && field.contains('-') && is_identifier(field) {
        return field.to_owned();
    }
    let words = field.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let name =
        words.map(|word| word[..1].to_uppercase() + &word[1..]).collect::<Vec<_>>().join("_");
    if is_identifier(&name) { name } else { format!("Field_{name}") }
}

/// Writes a field's name as a TOML string. One with a control character gets double quotes, as in
/// JSON, because only there is the escape that it is printed as read back.
fn quote_field(name: &str) -> String {
    if name.contains(char::is_control) {
        serde_json::Value::from(name).to_string()
    } else {
        Value::from(name).to_string()
    }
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

/// Writes the keys that name the relation's key, name and URI. A title stands in for a name only if
/// it comes from a WHOIS++ template, since in a directory of people it is a job title.
fn roles(attributes: &[String], sources: &[Source]) -> String {
    let find =
        |name: &str| attributes.iter().find(|attribute| names_equal_loosely(attribute, name));
    let find_in_template = |name: &str| {
        let templates = sources.iter().filter(|source| source.protocol == Protocol::Whois.name());
        let mut fields = templates.flat_map(|source| &source.fields);
        if fields.any(|field| names_equal_loosely(&field.name, name)) { find(name) } else { None }
    };
    let mut lines = String::new();
    for (role, attribute) in [
        ("key", find("Alias").or_else(|| find_in_template("Handle"))),
        ("name", find("Name").or_else(|| find_in_template("Title"))),
        ("uri", find("Www")),
    ] {
        if let Some(attribute) = attribute {
            lines += &format!("{role} = \"{attribute}\"\n");
        }
    }
    lines
}

/// Writes the whole configuration as TOML. Servers share an attribute where their fields' names
/// agree, but two fields of one server never do.
pub(super) fn render_config(sources: &[Source]) -> String {
    let mut attributes: Vec<String> = Vec::new();
    let mut names: Vec<String> = Vec::new();
    let mut upstreams = String::new();
    for Source { protocol, keys, fields, .. } in sources {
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
            let wanted =
                field.attribute.map_or_else(|| attribute_for(&field.name, protocol), str::to_owned);
            let mut attribute = unused_name(&wanted, &used);
            match attributes.iter().find(|existing| names_equal_loosely(existing, &attribute)) {
                Some(existing) => attribute.clone_from(existing),
                None => attributes.push(attribute.clone()),
            }
            if !field.is_default && !names_equal_loosely(&attribute, &field.name) {
                upstreams += &format!("map.{attribute} = {}\n", quote_field(&field.name));
            }
            used.push(attribute);
        }
        names.push(name);
    }
    let roles = roles(&attributes, sources);
    let present_as = match sources {
        [only] if only.protocol == Protocol::Ccso.name() => {
            "present_as = \"ccso\"               # Ph clients get this upstream's own replies\n"
        }
        _ => "",
    };
    let limits = Vec::from_iter(sources.iter().map(|source| &source.index_limits));
    let listeners = listeners(present_as, &address_books::listener_keys(&attributes, &limits));
    format!(
        "{listeners}\n# Only these attributes leave the gateway. Remove any that should not.\n\
         [relation.{RELATION}]\nattributes = {}\n{roles}{upstreams}\n[[route]]\nrelation = \"{RELATION}\"\nto = {}\n",
        Value::from(attributes),
        Value::from(names),
    )
}

/// Writes the keys that say how to reach a server.
pub(super) fn server_keys(remote: &Remote) -> String {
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
pub(super) fn tls_key(remote: &Remote) -> String {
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
