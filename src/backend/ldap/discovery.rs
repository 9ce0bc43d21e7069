//! Asks a directory what kind of server it is, and which attribute types it has.

use super::search::{LdapItem, LdapSearch, NO_SUCH_OBJECT, REFERRAL, status_text};
use super::types::AttributeTypes;
use crate::backend::remote::FetchCtx;
use crate::config;
use crate::ir::{Fault, FaultKind};

/// The root DSE of an Active Directory domain controller, or of AD LDS, lists one of these.
const ACTIVE_DIRECTORY: [&str; 2] = ["1.2.840.113556.1.4.800", "1.2.840.113556.1.4.1851"];
/// This finds the attributes that Active Directory computes when they are read. It matches no
/// filter on them.
const CONSTRUCTED: &str = "(&(objectClass=attributeSchema)(systemFlags:1.2.840.113556.1.4.803:=4))";
/// These result codes are final answers to a question about the server: success, a size limit, a
/// referral, no such entry, or a refusal to show it.
const CONCLUSIVE_CODES: [u32; 7] = [0, 4, REFERRAL, NO_SUCH_OBJECT, 48, 50, 53];

/// This is what a server says about itself.
pub(super) struct ServerInfo {
    pub is_active_directory: bool,
    pub types: AttributeTypes,
    /// These attributes can be read but not searched.
    pub constructed: Vec<String>,
}

/// These are the attributes of all entries that a search has found.
#[derive(Default)]
pub(super) struct Found {
    pub entry_count: usize,
    attributes: Vec<(String, Vec<String>)>,
}

impl Found {
    /// Reads a reply. The error is a result code that may be temporary, with its text, which must
    /// not be taken for a server that hides what was asked for.
    pub(super) fn read(reply: &[u8]) -> Result<Self, (u32, String)> {
        let mut found = Self::default();
        for item in LdapItem::all(reply) {
            match item {
                LdapItem::Entry(_, attributes) => {
                    found.entry_count += 1;
                    found.attributes.extend(attributes);
                }
                LdapItem::Done(code, text) if !CONCLUSIVE_CODES.contains(&code) => {
                    return Err((code, text));
                }
                _ => {}
            }
        }
        Ok(found)
    }

    /// Reports whether this is the root DSE of Active Directory.
    pub(super) fn is_active_directory(&self) -> bool {
        self.values("supportedCapabilities")
            .iter()
            .any(|oid| ACTIVE_DIRECTORY.contains(&oid.as_str()))
    }

    pub(super) fn values(&self, name: &str) -> Vec<String> {
        let named = self.attributes.iter().filter(|(found, _)| found.eq_ignore_ascii_case(name));
        named.flat_map(|(_, values)| values).cloned().collect()
    }
}

async fn ask(ctx: &FetchCtx<'_>, search: &LdapSearch) -> Result<Found, Fault> {
    Found::read(&ctx.call(&search.request()).await?).map_err(|(code, text)| {
        let message = format!("Cannot read the schema: {}", status_text(code, &text));
        ctx.fault(FaultKind::Error, &message)
    })
}

pub(super) async fn server_info(
    config: &config::Ldap,
    ctx: &FetchCtx<'_>,
) -> Result<ServerInfo, Fault> {
    let wanted = ["subschemaSubentry", "supportedCapabilities", "schemaNamingContext"];
    let root = ask(ctx, &LdapSearch::of_entry(config, "", &wanted)).await?;
    let is_active_directory = root.is_active_directory();

    let mut descriptions = Vec::new();
    if let Some(dn) = root.values("subschemaSubentry").first() {
        let filter = "(objectClass=subschema)".to_owned();
        let search = LdapSearch { filter, ..LdapSearch::of_entry(config, dn, &["attributeTypes"]) };
        descriptions = ask(ctx, &search).await?.values("attributeTypes");
    }
    let mut constructed = Vec::new();
    if is_active_directory && let Some(dn) = root.values("schemaNamingContext").first() {
        let search = LdapSearch {
            scope: "one".to_owned(),
            filter: CONSTRUCTED.to_owned(),
            ..LdapSearch::of_entry(config, dn, &["lDAPDisplayName"])
        };
        constructed = ask(ctx, &search).await?.values("lDAPDisplayName");
    }
    let types = AttributeTypes::new(&descriptions, is_active_directory);
    Ok(ServerInfo { is_active_directory, types, constructed })
}

/// Reports whether any entry that the gateway serves has this attribute.
pub(super) async fn is_in_use(
    config: &config::Ldap,
    ctx: &FetchCtx<'_>,
    name: &str,
) -> Result<bool, Fault> {
    let search = LdapSearch::of_any_entry(config, &format!("({name}=*)"));
    Ok(ask(ctx, &search).await?.entry_count > 0)
}

/// Fails if the server says that the configured base does not exist, as it then would for every query.
pub(super) async fn check_base(config: &config::Ldap, ctx: &FetchCtx<'_>) -> Result<(), Fault> {
    let reply = ctx.call(&LdapSearch::of_any_entry(config, "").request()).await?;
    if let Some(LdapItem::Done(NO_SUCH_OBJECT, _)) = LdapItem::last(&reply) {
        let message =
            format!("The base \"{}\" does not exist, or may not be searched", config.base);
        return Err(ctx.fault(FaultKind::Error, &message));
    }
    Ok(())
}
