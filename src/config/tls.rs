//! `tls` on a listener or an upstream.

use std::path::PathBuf;

use super::reader::{Item, Table};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct KeyPair {
    pub cert: PathBuf,
    pub key: PathBuf,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ServerTls {
    /// The first is for clients whose SNI name no certificate has.
    pub pairs: Vec<KeyPair>,
    pub client_ca: Option<PathBuf>,
    pub client_cert_optional: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct ClientTls {
    /// `None` trusts the system's roots.
    pub ca: Option<PathBuf>,
    /// `None` expects each server's own host name.
    pub server_name: Option<String>,
    pub identity: Option<KeyPair>,
}

impl ServerTls {
    pub(crate) fn files(&self) -> impl Iterator<Item = &PathBuf> {
        self.pairs.iter().flat_map(|pair| [&pair.cert, &pair.key]).chain(&self.client_ca)
    }
}

impl ClientTls {
    pub(crate) fn files(&self) -> impl Iterator<Item = &PathBuf> {
        self.identity.iter().flat_map(|pair| [&pair.cert, &pair.key]).chain(&self.ca)
    }
}

fn read_pair(table: &mut Table<'_>) -> Option<KeyPair> {
    let (cert, key) =
        (table.require("cert", "\"gateway.pem\""), table.require("key", "\"gateway.key\""));
    Some(KeyPair { cert: cert?.path()?, key: key?.path()? })
}

pub(crate) fn read_server(item: &Item<'_>) -> Option<ServerTls> {
    let mut table = item.table()?;
    let first = read_pair(&mut table);
    let others = table.list("sni").into_iter().filter_map(|item| read_pair(&mut item.table()?));
    let pairs = first.into_iter().chain(others).collect();
    let client_ca = table.get("client_ca").and_then(|item| item.path());
    let optional = table.choice("client_cert", &[("required", false), ("optional", true)]);
    if optional.is_some() && client_ca.is_none() {
        table.report(
            "`client_cert` needs `client_ca`",
            "name the authority that signs client certificates",
        );
    }
    Some(ServerTls { pairs, client_ca, client_cert_optional: optional.unwrap_or(false) })
}

/// `true` means the defaults.
pub(crate) fn read_client(item: &Item<'_>) -> Option<ClientTls> {
    if let Some(enabled) = item.as_flag() {
        return enabled.then(ClientTls::default);
    }
    let mut table = item.table()?;
    let has_identity = table.get("cert").or(table.get("key")).is_some();
    let server_name = table.get("server_name").and_then(|item| {
        item.parsed("a host name", |name| {
            rustls::pki_types::ServerName::try_from(name).ok().map(|_| name)
        })
    });
    Some(ClientTls {
        ca: table.get("ca").and_then(|item| item.path()),
        server_name: server_name.map(str::to_owned),
        identity: has_identity.then(|| read_pair(&mut table)).flatten(),
    })
}
