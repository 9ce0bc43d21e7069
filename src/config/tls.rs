//! Reads the `tls` key of a listener or an upstream. The files are named here and loaded by `net`.

use std::path::PathBuf;

use rustls::pki_types::ServerName;

use super::reader::{Item, Table};

/// The PEM files of a certificate chain and its private key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct KeyPair {
    pub cert: PathBuf,
    pub key: PathBuf,
}

/// The oldest version of TLS that is spoken.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum TlsVersion {
    #[default]
    V1_2,
    V1_3,
}

/// How a listener terminates TLS.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ServerTls {
    /// The certificates to choose from by SNI. The first is for names that no certificate has.
    pub pairs: Vec<KeyPair>,
    /// The authority that signs client certificates. Without it, none is asked for.
    pub client_ca: Option<PathBuf>,
    pub client_cert_optional: bool,
    /// The revocation lists that client certificates are checked against.
    pub client_crls: Vec<PathBuf>,
    pub min_version: TlsVersion,
}

/// How the gateway speaks TLS to an upstream's servers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct ClientTls {
    /// The authorities to trust. `None` trusts the system's roots.
    pub ca: Option<PathBuf>,
    /// The name that certificates must have. `None` expects each server's host name.
    pub server_name: Option<String>,
    /// The client certificate to present.
    pub identity: Option<KeyPair>,
    pub min_version: TlsVersion,
}

impl ServerTls {
    pub(crate) fn files(&self) -> impl Iterator<Item = &PathBuf> {
        self.pairs
            .iter()
            .flat_map(|pair| [&pair.cert, &pair.key])
            .chain(&self.client_ca)
            .chain(&self.client_crls)
    }
}

impl ClientTls {
    pub(crate) fn files(&self) -> impl Iterator<Item = &PathBuf> {
        self.identity.iter().flat_map(|pair| [&pair.cert, &pair.key]).chain(&self.ca)
    }
}

fn read_key_pair(table: &mut Table<'_>) -> Option<KeyPair> {
    let cert = table.require("cert", "\"gateway.pem\"");
    let key = table.require("key", "\"gateway.key\"");
    Some(KeyPair { cert: cert?.path()?, key: key?.path()? })
}

/// Reads a listener's `tls` table.
pub(super) fn read_server(item: &Item<'_>) -> Option<ServerTls> {
    let mut table = item.table()?;
    let mut pairs = Vec::new();
    if let Some(default_pair) = read_key_pair(&mut table) {
        pairs.push(default_pair);
    }
    for sni_item in table.list("sni") {
        if let Some(mut sni_table) = sni_item.table()
            && let Some(pair) = read_key_pair(&mut sni_table)
        {
            pairs.push(pair);
        }
    }
    let client_ca = table.path("client_ca");
    let optional = table.choice("client_cert", &[("required", false), ("optional", true)]);
    if optional.is_some() && client_ca.is_none() {
        table.report(
            "`client_cert` needs `client_ca`",
            "name the authority that signs client certificates",
        );
    }
    let client_crls: Vec<_> = table.list("client_crl").iter().filter_map(Item::path).collect();
    if !client_crls.is_empty() && client_ca.is_none() {
        table.report("`client_crl` needs `client_ca`", "name the authority that signs the list");
    }
    Some(ServerTls {
        pairs,
        client_ca,
        client_cert_optional: optional.unwrap_or(false),
        client_crls,
        min_version: read_min_version(&mut table),
    })
}

fn read_min_version(table: &mut Table<'_>) -> TlsVersion {
    let versions = [("1.2", TlsVersion::V1_2), ("1.3", TlsVersion::V1_3)];
    table.choice("min_version", &versions).unwrap_or_default()
}

/// Reads an upstream's `tls` key, which is a table, or `true` for the defaults.
pub(super) fn read_client(item: &Item<'_>) -> Option<ClientTls> {
    match item.as_flag() {
        Some(true) => return Some(ClientTls::default()),
        Some(false) => return None,
        None => {}
    }
    let mut table = item.table()?;
    let has_cert = table.get("cert").is_some();
    let has_key = table.get("key").is_some();
    let server_name = table.get("server_name").and_then(|item| {
        item.text_matching("a host name", |name| ServerName::try_from(name).is_ok())
    });
    let ca = table.path("ca");
    let identity = if has_cert || has_key { read_key_pair(&mut table) } else { None };
    let min_version = read_min_version(&mut table);
    Some(ClientTls { ca, server_name: server_name.map(str::to_owned), identity, min_version })
}
