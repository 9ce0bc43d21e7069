//! JSON: a list of objects, an object around one such list, or one object on each line.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::decode::with_plain_spaces;
use super::{Columns, Flaw, RowSink};
use crate::ir::text::{normal_form, same_name};

/// An object's members in order, repeats included. Raw values keep numbers as they were written.
struct Members<'a>(Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}

pub(crate) fn read(
    text: &str,
    wanted: &[String],
    mut sink: Option<RowSink<'_>>,
) -> Result<Columns, Flaw> {
    let flaw = |raw: &RawValue, message: String, hint| {
        let offset = raw.get().as_ptr().addr().saturating_sub(text.as_ptr().addr());
        Flaw::new(text.get(..offset).map(|before| 1 + before.matches('\n').count()), message, hint)
    };
    let objects = objects(text, wanted)?;
    let (mut names, mut present) = (BTreeSet::new(), vec![objects.is_empty(); wanted.len()]);
    for object in objects {
        let Members(members) = serde_json::from_str(object.get()).map_err(|_| {
            flaw(object, "this record is not an object".into(), "write it as {\"name\": \"...\"}")
        })?;
        let mut values: Vec<Option<Cow<'_, str>>> = vec![None; wanted.len()];
        for (key, value) in &members {
            let Some(at) = wanted.iter().position(|name| same_name(name, &normal_form(key))) else {
                names.extend((sink.is_none() && names.len() < 100).then(|| key.clone()));
                continue;
            };
            present[at] = true;
            let hint = "use text, a number, or a list of them";
            let text = as_text(value, true)
                .ok_or_else(|| flaw(value, format!("bad value for \"{key}\""), hint))?;
            if values[at].replace(text).is_some() {
                return Err(flaw(
                    value,
                    format!("this record has \"{key}\" twice"),
                    "keep one, or use a list",
                ));
            }
        }
        if let Some(sink) = sink.as_mut().filter(|_| !members.is_empty()) {
            sink(&values.iter().map(|value| value.as_deref().unwrap_or("")).collect::<Vec<_>>());
        }
    }
    Ok(Columns { names: names.into_iter().collect(), present, notice: None })
}

fn objects<'a>(text: &'a str, wanted: &[String]) -> Result<Vec<&'a RawValue>, Flaw> {
    let documents: Vec<&RawValue> = serde_json::Deserializer::from_str(text)
        .into_iter()
        .collect::<Result<_, _>>()
        .map_err(|error| {
            let hint = "write a list of objects, or one object on each line";
            Flaw::new(Some(error.line()), format!("not valid JSON: {error}"), hint)
        })?;
    let as_list = |raw: &'a RawValue| serde_json::from_str::<Vec<&RawValue>>(raw.get()).ok();
    let only = match documents[..] {
        [] => return Err(Flaw::new(None, "the file is empty", "write [] for no records")),
        [only] => only,
        _ => return Ok(documents),
    };
    let members = |raw: &'a RawValue| {
        serde_json::from_str(raw.get()).map(|Members(all)| all).unwrap_or_default()
    };
    let is_wanted = |key: &str| wanted.iter().any(|name| same_name(name, key));
    let is_record = |raw: &&'a RawValue| members(raw).iter().any(|(key, _)| is_wanted(key));
    let lists = members(only).into_iter().filter_map(|(key, value)| Some((key, as_list(value)?)));
    let (mut filled, others): (Vec<_>, Vec<_>) =
        lists.partition(|(_, list)| list.iter().any(is_record));
    match (filled.pop(), is_record(&only)) {
        (Some((_, list)), false) if filled.is_empty() => Ok(list),
        (Some((key, _)), _) => {
            let message = format!("there are records both in \"{key}\" and outside it");
            Err(Flaw::new(None, message, "keep just one list of records"))
        }
        (None, false) => Ok(as_list(only)
            .or(others.into_iter().next().map(|(_, list)| list))
            .unwrap_or(documents)),
        (None, true) => Ok(documents),
    }
}

/// A list becomes a value of several lines.
fn as_text(raw: &RawValue, list_allowed: bool) -> Option<Cow<'_, str>> {
    let json = raw.get();
    match json.bytes().next()? {
        b'"' => serde_json::from_str(json).ok().map(|text| with_plain_spaces(text).into()),
        b'n' => Some("".into()),
        b'[' if list_allowed => {
            let items: Vec<&RawValue> = serde_json::from_str(json).ok()?;
            let mut lines: Vec<_> =
                items.iter().map(|item| as_text(item, false)).collect::<Option<_>>()?;
            lines.retain(|line| !line.trim().is_empty());
            Some(lines.join("\n").into())
        }
        b'[' | b'{' => None,
        _ => Some(json.into()),
    }
}
