//! Decides which attributes can be compared, and says why each of the others cannot.

use super::target::Target;
use crate::backend;
use crate::config::Mapping;
use crate::ir::{Attribute, Protocol};

/// Why an attribute is not compared.
#[derive(Debug, thiserror::Error)]
pub(super) enum NotCompared {
    #[error("it is a constant")]
    Constant,
    #[error("the server has no field for it; add a mapping if the field has another name")]
    Absent,
    #[error("the server does not let its field be read")]
    Unreadable,
    #[error("the dump has {0} in another form than the gateway gives it")]
    Encoded(String),
    #[error("the dump has no field {0}; check the mapping if the data is in another")]
    NotInDump(String),
    #[error("no record has a value; check the mapping if some should")]
    NoValues,
}

/// Returns how an attribute is made from the fields that the server shows.
pub(super) fn server_mapping<'a>(
    target: &'a Target<'_>,
    attribute: Attribute,
) -> Result<&'a Mapping, NotCompared> {
    if let Some(mapping) = target.mapping_of(attribute) {
        return Ok(mapping);
    }
    let name = target.relation().name_of(attribute);
    let configured = &target.upstream.mapping;
    Err(match configured.get(attribute) {
        Some(Mapping::Constant(_)) => NotCompared::Constant,
        _ if target.schema.absent.iter().any(|absent| absent == name) => NotCompared::Absent,
        None if configured.constrained_value(attribute).is_some() => NotCompared::Constant,
        _ => NotCompared::Unreadable,
    })
}

/// Returns how an attribute is made from a dump that has these fields.
pub(super) fn dump_mapping(
    target: &Target<'_>,
    attribute: Attribute,
    present: &[String],
) -> Result<Mapping, NotCompared> {
    let mapping = server_mapping(target, attribute)?;
    let name = target.relation().name_of(attribute).to_owned();
    let is_ldap = target.remote().is_some_and(|remote| remote.protocol == Protocol::Ldap);
    let fields = mapping.fields();
    if is_ldap && let Some(field) = fields.iter().find(|field| backend::ldap::is_encoded(field)) {
        return Err(NotCompared::Encoded(field.clone()));
    }
    match fields.iter().find(|field| !present.contains(field)) {
        None => Ok(mapping.clone()),
        Some(_) if present.contains(&name) => Ok(Mapping::Field(name)),
        Some(field) => Err(NotCompared::NotInDump(field.clone())),
    }
}
