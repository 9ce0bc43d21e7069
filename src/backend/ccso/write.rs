//! Builds `add`, `change` and `delete`. Only names are translated; what cannot be said exactly is refused.

use super::dialect::Ccso;
use crate::backend::mapping::{ResolvedMapping, UpstreamMapping};
use crate::ir::{Attribute, Selector, Write, WriteField, WriteKind, WriteReply, source};
use crate::wire::Charset;
use crate::wire::ccso::{is_sendable, parse_search_term, quote_value};

/// Returns the `set` commands that go before a write.
pub(crate) fn options(write: &Write) -> impl Iterator<Item = String> {
    let add_only = format!("set addonly={}", if write.add_only { "on" } else { "off" });
    write.limit.map(|limit| format!("set limit={limit}")).into_iter().chain([add_only])
}

/// Makes the reply that refuses a write because of one attribute.
fn field_error(
    code: i32,
    mapping: &UpstreamMapping,
    attribute: Attribute,
    reason: &str,
) -> WriteReply {
    let mut reply =
        WriteReply::new(-code, &format!("{}:{reason}", mapping.relation.lower_name_of(attribute)));
    reply.0.extend(WriteReply::new(500, "Nothing was changed.").0);
    reply
}

/// Returns the command, or the reply that refuses it.
pub(crate) fn line(
    ccso: &Ccso,
    mapping: &UpstreamMapping,
    write: &Write,
) -> Result<Vec<u8>, WriteReply> {
    let mut terms = Vec::new();
    for selector in &write.selection {
        if let Some(term) = term(ccso, mapping, selector)? {
            terms.push(term);
        }
    }
    if terms.is_empty() && write.kind != WriteKind::Add {
        return Err(WriteReply::new(515, "no non-null key field in query."));
    }
    let assignment = |(target, value): &(WriteField, String)| {
        let field = match target {
            WriteField::Password => "password",
            WriteField::Attribute(attribute) => match ccso.schema.resolved(*attribute) {
                ResolvedMapping::Field(field) if !ccso.field_caps[*field].withheld => {
                    &ccso.schema.fields[*field].name
                }
                _ => {
                    return Err(field_error(
                        505,
                        mapping,
                        *attribute,
                        "is not a field of its own here, so it cannot be written.",
                    ));
                }
            },
        };
        Ok(format!("{field}={}", quote_value(value, false)))
    };
    let values = write.values.iter().map(assignment).collect::<Result<Vec<_>, _>>()?.join(" ");
    let text = match (write.kind, terms.join(" ")) {
        (WriteKind::Add, _) => format!("add {values}"),
        (WriteKind::Change, terms) => format!("change {terms} make {values}"),
        (WriteKind::Force, terms) => format!("change {terms} force {values}"),
        (WriteKind::Delete, terms) => format!("delete {terms}"),
    };
    let charset =
        if ccso.charset == Charset::Auto && write.latin1 { Charset::Latin1 } else { ccso.charset };
    let mut bytes = Vec::new();
    charset.encode(&text, &mut bytes);
    let mut texts = write
        .selection
        .iter()
        .map(|selector| &selector.value)
        .chain(write.values.iter().map(|(_, value)| value));
    let has_unsendable = texts.any(|text| !is_sendable(&charset.encode_owned(text.clone())));
    if has_unsendable || charset.decode(&bytes) != text || text.contains(char::is_control) {
        return Err(WriteReply::new(512, "A value has a character that the server cannot store."));
    }
    Ok(bytes)
}

/// Writes one term of the selection. It gives `None` for a term that holds for every entry.
fn term(
    ccso: &Ccso,
    mapping: &UpstreamMapping,
    selector: &Selector,
) -> Result<Option<String>, WriteReply> {
    let Selector { attribute, value, quoted: was_quoted } = selector;
    let meaning = parse_search_term(&mapping.relation, *attribute, value, *was_quoted);
    let is_source = *attribute == mapping.relation.source();
    let fixed = meaning.eval_partial(&|term| match is_source {
        true => source::selects_location(&term.pattern, &mapping.upstream_id.location),
        false => ccso.schema.const_value(term),
    });
    match (fixed, ccso.schema.resolved(*attribute)) {
        (Some(true), _) => Ok(None),
        (Some(false), _) => Err(no_match(mapping)),
        (None, ResolvedMapping::Field(field)) if !ccso.field_caps[*field].withheld => Ok(Some(
            format!("{}={}", ccso.schema.fields[*field].name, quote_value(value, *was_quoted)),
        )),
        _ => Err(field_error(
            504,
            mapping,
            *attribute,
            "is not a field of its own here, so a write cannot select by it.",
        )),
    }
}

/// Other upstreams are not asked, so the client is told where there was no match.
fn no_match(mapping: &UpstreamMapping) -> WriteReply {
    WriteReply::new(
        501,
        &format!("No matches in {}, where you are logged in.", mapping.upstream_id.description),
    )
}

/// Turns `-505:mail:...` into `-505:email:...`.
pub(crate) fn unmap_fields(
    ccso: &Ccso,
    mapping: &UpstreamMapping,
    mut reply: WriteReply,
) -> WriteReply {
    if reply.code() == 501 {
        return no_match(mapping);
    }
    for (code, text) in &mut reply.0 {
        if !matches!(code.abs(), 504 | 505 | 507 | 509 | 512 | 521) {
            continue;
        }
        for attribute in mapping.relation.declared() {
            if let ResolvedMapping::Field(field) = ccso.schema.resolved(attribute)
                && let Some(rest) = text.strip_prefix(ccso.schema.fields[*field].name.as_bytes())
                && rest.starts_with(b":")
            {
                *text =
                    [mapping.relation.lower_name_of(attribute).as_bytes(), rest].concat().into();
                break;
            }
        }
    }
    reply
}
