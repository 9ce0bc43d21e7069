//! The sources of `nomengate init` that no other command takes: LDAP directories and data files.

use std::path::{Path, PathBuf};

use tokio::time::Instant;
use toml::Value;

use super::InitError;
use super::address_books::IndexLimits;
use super::hints::with_hint;
use super::ldap_url::{Selection, SelectionError};
use super::render::tls_key;
use crate::backend::{self, ldap};
use crate::cli::CliResult;
use crate::cli::server_args::{self, ServerArgs};
use crate::config::{self, Address, Credentials, DataFile, Secret};
use crate::ir::Protocol;
use crate::ir::text::names_equal_loosely;

/// Each of these attributes is made from the LDAP attribute beside it. Any others are left for the
/// operator to add, because a directory holds much that should not leave it.
const LDAP_FIELDS: [(&str, &str); 12] = [
    ("Alias", "uid"),
    ("Name", "cn"),
    ("Given_Name", "givenName"),
    ("Surname", "sn"),
    ("Email", "mail"),
    ("Phone", "telephoneNumber"),
    ("Mobile", "mobile"),
    ("Title", "title"),
    ("Department", "ou"),
    ("Office", "physicalDeliveryOfficeName"),
    ("Address", "postalAddress"),
    ("Www", "labeledURI"),
];
/// Active Directory has these in their place.
const ACTIVE_DIRECTORY_FIELDS: [(&str, &str); 4] = [
    ("Alias", "sAMAccountName"),
    ("Department", "department"),
    ("Address", "streetAddress"),
    ("Www", "wWWHomePage"),
];
/// This leaves out computers and disabled accounts, such as `krbtgt`.
const ACTIVE_DIRECTORY_FILTER: &str =
    "(&(objectCategory=person)(objectClass=user)(!(userAccountControl:1.2.840.113556.1.4.803:=2)))";
/// These result codes are strongerAuthRequired and confidentialityRequired.
const NEEDS_TLS: [u32; 2] = [8, 13];

#[derive(clap::Args)]
#[command(next_help_heading = "LDAP")]
pub(crate) struct LdapArgs {
    /// Bind with this DN, or in Active Directory as user@domain
    #[arg(long, value_name = "DN", requires = "password_file")]
    pub bind_dn: Option<String>,
    /// The file whose first line is the password
    #[arg(long, value_name = "FILE", requires = "bind_dn")]
    password_file: Option<PathBuf>,
    /// Use StartTLS on an ldap:// URL
    #[arg(long)]
    pub starttls: bool,
}

/// This is what the configuration needs to know about one source.
pub(super) struct Source {
    /// This is the value of the upstream's `protocol`.
    pub protocol: &'static str,
    /// These are the upstream's other keys, as lines of TOML.
    pub keys: String,
    pub fields: Vec<SourceField>,
    pub index_limits: IndexLimits,
}

/// This is one field of a source, with the attribute that it should become.
pub(super) struct SourceField {
    pub name: String,
    /// `None` means that the attribute is named after the field.
    pub attribute: Option<&'static str>,
    /// The gateway reads that attribute from this field with no mapping.
    pub is_default: bool,
}

/// Why a directory's or a file's configuration cannot be written.
#[derive(Debug, thiserror::Error)]
enum SourceError {
    #[error("cannot read the password from {path}: {reason}")]
    Password { path: String, reason: String },
    #[error("{url}: {reason}")]
    Selection { url: String, reason: SelectionError },
    #[error("{url}: {}", with_hint(url, &reason.to_string()))]
    Ldap { url: String, reason: ldap::SurveyError },
    #[error("{url}: {reason}\n  hint: give --bind-dn and --password-file")]
    Anonymous { url: String, reason: ldap::SurveyError },
    #[error(
        "{url}: the server {found}\n  hint: put the base in the URL, as in {url}/dc=example,dc=edu"
    )]
    NoBase { url: String, found: String },
    #[error(
        "{url}: no person can be seen under {base} with scope {scope} and filter {filter}\n  hint: give --bind-dn and --password-file, or another base, scope or filter in the URL"
    )]
    NoPeople { url: String, base: String, scope: &'static str, filter: String },
}

impl LdapArgs {
    pub(super) fn is_given(&self) -> bool {
        self.bind_dn.is_some() || self.starttls
    }

    fn credentials(&self) -> Result<Option<Credentials>, SourceError> {
        let (Some(account), Some(path)) = (&self.bind_dn, &self.password_file) else {
            return Ok(None);
        };
        let error =
            |reason: String| SourceError::Password { path: path.display().to_string(), reason };
        let password =
            Secret::new(&std::fs::read_to_string(path).map_err(|cause| error(cause.to_string()))?);
        if password.expose().is_empty() {
            return Err(error("it is empty".to_owned()));
        }
        Ok(Some(Credentials { account: account.clone(), password }))
    }
}

/// Writes a key whose value is an absolute path, so that the configuration can be saved anywhere.
fn path_key(key: &str, path: &Path) -> CliResult<String> {
    Ok(format!("{key} = {}\n", Value::from(std::path::absolute(path)?.display().to_string())))
}

pub(super) fn is_ldap_url(url: &str) -> bool {
    ["ldap://", "ldaps://"].iter().any(|scheme| url.to_ascii_lowercase().starts_with(scheme))
}

/// Asks a directory for its base, unless the URL has one, and checks that people can be seen there.
pub(super) async fn probe_ldap(
    url: &str,
    server: &ServerArgs,
    arguments: &LdapArgs,
) -> CliResult<Source> {
    let (server_url, path) = ldap::split_url(url);
    let address = Address::parse(server_url, Protocol::Ldap)
        .ok_or_else(|| InitError::NotUrl(url.to_owned()))?;
    let selection = Selection::parse(path)
        .map_err(|reason| SourceError::Selection { url: url.to_owned(), reason })?;
    let starttls = arguments.starttls && !address.tls;
    let mut remote = server.remote_at(Protocol::Ldap, address);
    remote.ldap = config::Ldap {
        bind: arguments.credentials()?,
        starttls,
        scope: selection.scope,
        ..config::Ldap::default()
    };
    if starttls {
        remote.cluster.tls.get_or_insert_default();
    }
    let cluster = server_args::cluster(&remote)?;
    let deadline = Instant::now() + server.timeout;
    let url = server_url.to_owned();
    let failed = |reason| match reason {
        ldap::SurveyError::Refused { code, .. }
            if arguments.bind_dn.is_none() && !NEEDS_TLS.contains(&code) =>
        {
            SourceError::Anonymous { url: url.clone(), reason }
        }
        _ => SourceError::Ldap { url: url.clone(), reason },
    };
    let root = ldap::read_root(&cluster, &remote.ldap, deadline).await.map_err(failed)?;

    remote.ldap.base = match root.bases.as_slice() {
        _ if !selection.base.is_empty() => selection.base,
        [only] => only.clone(),
        [] => return Err(SourceError::NoBase { url, found: "names no base".to_owned() }.into()),
        bases => {
            return Err(
                SourceError::NoBase { url, found: format!("has the bases {bases:?}") }.into()
            );
        }
    };
    let people =
        if root.is_active_directory { ACTIVE_DIRECTORY_FILTER } else { "(objectClass=person)" };
    // A filter such as `(ou=Music)` alone would also pass groups, and the unit's own entry.
    remote.ldap.filter = match selection.filter {
        Some(filter) => format!("(&{people}{filter})"),
        None => people.to_owned(),
    };
    if !ldap::has_entries(&cluster, &remote.ldap, deadline).await.map_err(failed)? {
        let config::Ldap { base, scope, filter, .. } = remote.ldap;
        return Err(SourceError::NoPeople { url, base, scope, filter }.into());
    }

    let mut keys = format!("servers = {}\n", Value::from(vec![url]));
    keys += &format!("base = {}\n", Value::from(remote.ldap.base.as_str()));
    if selection.scope != "sub" {
        keys += &format!("scope = {}\n", Value::from(selection.scope));
    }
    keys += &format!("filter = {}\n", Value::from(remote.ldap.filter.as_str()));
    if let (Some(account), Some(path)) = (&arguments.bind_dn, &arguments.password_file) {
        keys += &format!("bind_dn = {}\n", Value::from(account.as_str()));
        keys += &path_key("password_file", path)?;
    }
    if starttls {
        keys += "starttls = true\n";
    }
    keys += &tls_key(&remote);
    let mut fields = Vec::new();
    for (attribute, mut name) in LDAP_FIELDS {
        if root.is_active_directory
            && let Some((_, replacement)) =
                ACTIVE_DIRECTORY_FIELDS.iter().find(|(other, _)| *other == attribute)
        {
            name = replacement;
        }
        let is_default = ldap::default_field_at(attribute, root.is_active_directory) == name;
        fields.push(SourceField { name: name.to_owned(), attribute: Some(attribute), is_default });
    }
    Ok(Source { protocol: "ldap", keys, fields, index_limits: IndexLimits::default() })
}

/// Lists a data file's fields. Of an export from LDAP it takes only those of [`LDAP_FIELDS`].
pub(super) fn read_file(path: &Path) -> CliResult<Source> {
    let names = backend::all_dump_fields(&DataFile::at(path))?;
    let has = |wanted: &str| names.iter().any(|name| name.eq_ignore_ascii_case(wanted));
    let mut fields: Vec<SourceField> = Vec::new();
    if has("dn") && has("cn") {
        for (attribute, name) in ACTIVE_DIRECTORY_FIELDS.into_iter().chain(LDAP_FIELDS) {
            if has(name) && fields.iter().all(|field| field.attribute != Some(attribute)) {
                fields.push(SourceField {
                    name: name.to_owned(),
                    attribute: Some(attribute),
                    is_default: false,
                });
            }
        }
        fields.sort_by_key(|field| {
            LDAP_FIELDS.iter().position(|(attribute, _)| field.attribute == Some(attribute))
        });
    } else {
        for name in
            names.iter().filter(|name| !name.is_empty() && !names_equal_loosely(name, "password"))
        {
            fields.push(SourceField { name: name.clone(), attribute: None, is_default: false });
        }
    }
    Ok(Source {
        protocol: "file",
        keys: path_key("path", path)?,
        fields,
        index_limits: IndexLimits::default(),
    })
}
