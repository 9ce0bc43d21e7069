//! Builds `add`, `change` and `delete`. Only names are translated; what cannot be said exactly is refused.

use super::Ccso;
use crate::backend::Binding;
use crate::backend::schema::Rule;
use crate::ir::{Attribute, Selector, Verdict, Write, WriteKind, Written, source};
use crate::wire::Charset;
use crate::wire::ccso::{quoted, search_term};

/// The `set` commands that go before a write.
pub(crate) fn options(write: &Write) -> impl Iterator<Item = String> {
    let add_only = format!("set addonly={}", if write.add_only { "on" } else { "off" });
    write.limit.map(|limit| format!("set limit={limit}")).into_iter().chain([add_only])
}

fn refusal(code: i32, binding: &Binding, attribute: Attribute, why: &str) -> Verdict {
    let mut verdict =
        Verdict::new(-code, &format!("{}:{why}", binding.relation.lower_name_of(attribute)));
    verdict.0.extend(Verdict::new(500, "Nothing was changed.").0);
    verdict
}

pub(crate) fn line(ccso: &Ccso, binding: &Binding, write: &Write) -> Result<Vec<u8>, Verdict> {
    let mut terms = Vec::new();
    for selector in &write.selection {
        terms.extend(term(ccso, binding, selector)?);
    }
    if terms.is_empty() && write.kind != WriteKind::Add {
        return Err(Verdict::new(515, "no non-null key field in query."));
    }
    let assignment = |(target, value): &(Written, String)| {
        let field = match target {
            Written::Password => "password",
            Written::Attribute(attribute) => match ccso.schema.rule(*attribute) {
                Rule::Field(field) if !ccso.lookups[*field].withheld => {
                    &ccso.schema.fields[*field].name
                }
                _ => {
                    return Err(refusal(
                        505,
                        binding,
                        *attribute,
                        "is not a field of its own here, so it cannot be written.",
                    ));
                }
            },
        };
        Ok(format!("{field}={}", quoted(value, false)))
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
    if charset.decode(&bytes) != text || text.contains(char::is_control) {
        return Err(Verdict::new(512, "A value has a character that the server cannot store."));
    }
    Ok(bytes)
}

/// `None` for a condition that holds for every entry there.
fn term(ccso: &Ccso, binding: &Binding, selector: &Selector) -> Result<Option<String>, Verdict> {
    let Selector { attribute, value, quoted: was_quoted } = selector;
    let meaning = search_term(&binding.relation, *attribute, value, *was_quoted);
    let is_source = *attribute == binding.relation.source();
    let fixed = meaning.decide(&|term| match is_source {
        true => source::selects(&term.pattern, &binding.origin.location),
        false => ccso.schema.verdict(term),
    });
    match (fixed, ccso.schema.rule(*attribute)) {
        (Some(true), _) => Ok(None),
        (Some(false), _) => Err(no_match(binding)),
        (None, Rule::Field(field)) if !ccso.lookups[*field].withheld => {
            Ok(Some(format!("{}={}", ccso.schema.fields[*field].name, quoted(value, *was_quoted))))
        }
        _ => Err(refusal(
            504,
            binding,
            *attribute,
            "is not a field of its own here, so a write cannot select by it.",
        )),
    }
}

/// Other upstreams are not asked, so the client is told where there was no match.
fn no_match(binding: &Binding) -> Verdict {
    Verdict::new(
        501,
        &format!("No matches in {}, where you are logged in.", binding.origin.description),
    )
}

/// Turns `-505:mail:...` into `-505:email:...`.
pub(crate) fn in_our_names(ccso: &Ccso, binding: &Binding, mut verdict: Verdict) -> Verdict {
    if verdict.code() == 501 {
        return no_match(binding);
    }
    for (_, text) in verdict
        .0
        .iter_mut()
        .filter(|(code, _)| matches!(code.abs(), 504 | 505 | 507 | 509 | 512 | 521))
    {
        let named =
            binding.relation.declared().find_map(|attribute| match ccso.schema.rule(attribute) {
                Rule::Field(field) => {
                    let rest = text
                        .strip_prefix(ccso.schema.fields[*field].name.as_bytes())
                        .filter(|rest| rest.starts_with(b":"))?;
                    Some([binding.relation.lower_name_of(attribute).as_bytes(), rest].concat())
                }
                _ => None,
            });
        *text = named.map_or(text.clone(), Into::into);
    }
    verdict
}
