//! A server's own fields, as a listener that stands in for it may show them to anonymous clients.

use super::dialect::FieldCaps;
use crate::backend::mapping::{ResolvedMapping, Schema, UpstreamMapping};
use crate::ir::Attribute;
use crate::wire::ccso::FieldDescriptor;

/// This is one field in the server's `fields` reply.
pub(crate) struct ServerField {
    pub name: String,
    /// The server returns it to a query that names no fields.
    pub is_default: bool,
    pub access: FieldAccess,
    /// This attribute is exactly the field, so other upstreams can be asked for it too.
    pub attribute: Option<Attribute>,
}

/// This says what an anonymous client may do with a field.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum FieldAccess {
    /// The client may read it.
    Readable,
    /// The server does not show it, and decides itself whether it may be searched.
    Hidden,
    /// The server would show it to the gateway, but it is for local hosts or is part of no
    /// attribute. For the client it does not exist.
    Withheld,
}

pub(super) fn server_fields(
    descriptors: &[FieldDescriptor],
    schema: &Schema,
    field_caps: &[FieldCaps],
    mapping: &UpstreamMapping,
) -> Vec<ServerField> {
    let mut fields = Vec::new();
    for (index, descriptor) in descriptors.iter().enumerate() {
        let mut attribute = None;
        let mut is_joined = false;
        for candidate in mapping.relation.declared() {
            match schema.resolved(candidate) {
                ResolvedMapping::Field(field) if *field == index => {
                    attribute = attribute.or(Some(candidate))
                }
                ResolvedMapping::Join(parts, _) => is_joined |= parts.contains(&index),
                _ => {}
            }
        }
        let access = if field_caps[index].withheld {
            FieldAccess::Withheld
        } else if !schema.fields[index].readable {
            FieldAccess::Hidden
        } else if attribute.is_some() || is_joined {
            FieldAccess::Readable
        } else {
            FieldAccess::Withheld
        };
        let is_default = descriptor.has_property("Default");
        fields.push(ServerField { name: descriptor.name.clone(), is_default, access, attribute });
    }
    // A term on the field `any` searches every field with that property.
    let reveals_withheld = descriptors.iter().zip(&fields).any(|(descriptor, field)| {
        descriptor.has_property("Any") && field.access == FieldAccess::Withheld
    });
    if reveals_withheld
        && let Some(any) = fields.iter_mut().find(|field| field.name.eq_ignore_ascii_case("any"))
    {
        any.access = FieldAccess::Withheld;
    }
    fields
}
