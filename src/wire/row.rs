//! A record as a server sent it: its own field names, borrowed from the reply where possible.

use std::borrow::Cow;

use crate::ir::text::is_named;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Row<'a> {
    fields: Vec<(Cow<'a, str>, Cow<'a, str>)>,
    /// The one that was last added to.
    last: usize,
    /// Fields that it may have, though the server does not show them.
    hidden: Vec<Cow<'a, str>>,
}

impl<'a> Row<'a> {
    /// Adds a value. A field that is already there gains another line.
    pub(crate) fn push(&mut self, field: impl Into<Cow<'a, str>>, value: impl Into<Cow<'a, str>>) {
        let (field, value) = (field.into(), value.into());
        // Only recent fields are searched, so that an absurdly wide row stays linear.
        let mut recent = self.fields.iter().rev().take(1024);
        match recent.position(|(name, _)| is_named(name, &field)) {
            Some(from_end) => {
                self.last = self.fields.len() - 1 - from_end;
                self.continue_last(&value);
            }
            None => {
                self.last = self.fields.len();
                self.fields.push((field, value));
            }
        }
    }

    /// Adds a line to the field that was last added to. False if there is none.
    pub(crate) fn continue_last(&mut self, line: &str) -> bool {
        let value = self.fields.get_mut(self.last).map(|(_, value)| value.to_mut());
        value.map(|value| value.extend(["\n", line])).is_some()
    }

    pub(crate) fn hide(&mut self, field: Cow<'a, str>) {
        self.hidden.push(field);
    }

    pub(crate) fn hides(&self, field: &str) -> bool {
        self.hidden.iter().any(|own| is_named(own, field))
    }

    /// Adds fields that this row does not have yet.
    pub(crate) fn append(&mut self, other: Self) {
        self.fields.extend(other.fields);
    }

    /// Empty when the field is absent.
    pub(crate) fn get(&self, field: &str) -> &str {
        let found = self.iter().find(|(name, _)| is_named(name, field));
        found.map_or("", |(_, value)| value)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.fields.iter().map(|(name, value)| (&**name, &**value))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.fields.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_further_line_goes_to_the_field_that_was_repeated() {
        let mut row = Row::default();
        [("email", "a"), ("name", "n"), ("EMAIL", "b")]
            .into_iter()
            .for_each(|(field, value)| row.push(field, value));
        row.continue_last("c");
        assert_eq!(row.iter().collect::<Vec<_>>(), [("email", "a\nb\nc"), ("name", "n")]);
    }
}
