//! A record as a server sent it: its own field names, borrowed from the reply where possible.

use std::borrow::Cow;

use crate::ir::text::is_named;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Row<'a>(Vec<(Cow<'a, str>, Cow<'a, str>)>);

impl<'a> Row<'a> {
    /// Adds a value. A field that is already there gains another line.
    pub(crate) fn push(&mut self, field: impl Into<Cow<'a, str>>, value: impl Into<Cow<'a, str>>) {
        let (field, value) = (field.into(), value.into());
        // Only recent fields are searched, so that an absurdly wide row stays linear.
        let mut recent = self.0.iter_mut().rev().take(1024);
        match recent.find(|(name, _)| is_named(name, &field)) {
            Some((_, known)) => add_line(known, &value),
            None => self.0.push((field, value)),
        }
    }

    /// Adds a line to the last field. False if there is none.
    pub(crate) fn continue_last(&mut self, line: &str) -> bool {
        self.0.last_mut().map(|(_, value)| add_line(value, line)).is_some()
    }

    /// Adds fields that this row does not have yet.
    pub(crate) fn append(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    /// Empty when the field is absent.
    pub(crate) fn get(&self, field: &str) -> &str {
        let found = self.iter().find(|(name, _)| is_named(name, field));
        found.map_or("", |(_, value)| value)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (&**name, &**value))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

fn add_line(value: &mut Cow<'_, str>, line: &str) {
    let value = value.to_mut();
    value.push('\n');
    value.push_str(line);
}
