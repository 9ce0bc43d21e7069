//! Rows, which are records as a server sent them, before their fields are mapped to attributes.
//!
//! Field names are compared without regard to ASCII case, and text is borrowed from the reply where
//! possible.

use std::borrow::Cow;

use crate::ir::text::names_equal;

/// The fields of one record, under the upstream's own names and in the order that they arrived.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Row<'a> {
    fields: Vec<(Cow<'a, str>, Cow<'a, str>)>,
    /// This is the index of the field that was most recently added to.
    last: usize,
    /// The record may have these fields, but the server does not show them.
    hidden: Vec<Cow<'a, str>>,
}

impl<'a> Row<'a> {
    /// Adds a value. If the field is already present, the value becomes another line of it.
    pub(crate) fn push(&mut self, field: impl Into<Cow<'a, str>>, value: impl Into<Cow<'a, str>>) {
        let field = field.into();
        let value = value.into();
        // Only recent fields are searched, so that an absurdly wide row stays linear.
        let mut recent = self.fields.iter().rev().take(1024);
        match recent.position(|(name, _)| names_equal(name, &field)) {
            Some(from_end) => {
                self.last = self.fields.len() - 1 - from_end;
                self.append_line(&value);
            }
            None => {
                self.last = self.fields.len();
                self.fields.push((field, value));
            }
        }
    }

    /// Adds a line to the field that was most recently added to. Returns false if the row has no
    /// field.
    pub(crate) fn append_line(&mut self, line: &str) -> bool {
        let Some((_, value)) = self.fields.get_mut(self.last) else { return false };
        value.to_mut().extend(["\n", line]);
        true
    }

    /// Records that the server refused to show this field.
    pub(crate) fn mark_hidden(&mut self, field: Cow<'a, str>) {
        self.hidden.push(field);
    }

    pub(crate) fn is_hidden(&self, field: &str) -> bool {
        self.hidden.iter().any(|name| names_equal(name, field))
    }

    /// Adds the fields of `other`, none of which may be in this row yet.
    pub(crate) fn append(&mut self, other: Self) {
        self.fields.extend(other.fields);
    }

    /// Returns the field's value, which is empty if the field is absent.
    pub(crate) fn get(&self, field: &str) -> &str {
        let found = self.iter().find(|(name, _)| names_equal(name, field));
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
        for (field, value) in [("email", "a"), ("name", "n"), ("EMAIL", "b")] {
            row.push(field, value);
        }
        row.append_line("c");
        assert_eq!(row.iter().collect::<Vec<_>>(), [("email", "a\nb\nc"), ("name", "n")]);
    }
}
