//! Rows, which are records as a server sent them, before their fields are mapped to attributes.
//!
//! Field names are compared without regard to ASCII case, and text is borrowed from the reply where
//! possible.

use std::borrow::Cow;

use crate::ir::text::names_equal;
use crate::ir::{ValueList, Values};

/// The fields of one record, under the upstream's own names and in the order that they arrived.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Row<'a> {
    fields: Vec<(Cow<'a, str>, ValueList<'a>)>,
    /// This is the index of the field that was most recently added to.
    last: usize,
    /// The record may have these fields, but the server does not show them.
    hidden: Vec<Cow<'a, str>>,
    /// This is the server's own name for the record, such as a DN.
    pub identity: Option<String>,
}

impl<'a> Row<'a> {
    /// Adds a value. If the field is already present, it then has several values.
    pub(crate) fn push(&mut self, field: impl Into<Cow<'a, str>>, value: impl Into<Cow<'a, str>>) {
        self.push_typed(field, value, None);
    }

    /// Adds a value with the type that a CNRP service gave it.
    pub(crate) fn push_typed(
        &mut self,
        field: impl Into<Cow<'a, str>>,
        value: impl Into<Cow<'a, str>>,
        value_type: Option<&str>,
    ) {
        let field = field.into();
        // Only recent fields are searched, so that an absurdly wide row stays linear.
        let mut recent = self.fields.iter().rev().take(1024);
        match recent.position(|(name, _)| names_equal(name, &field)) {
            Some(from_end) => self.last = self.fields.len() - 1 - from_end,
            None => {
                self.last = self.fields.len();
                self.fields.push((field, ValueList::default()));
            }
        }
        self.fields[self.last].1.push(value, value_type);
    }

    /// Adds a line to the field that was most recently added to. Returns false if the row has no
    /// field.
    pub(crate) fn append_line(&mut self, line: &str) -> bool {
        let Some((_, values)) = self.fields.get_mut(self.last) else { return false };
        values.append_line(line);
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

    /// Returns the field's values with LF between them. The text is empty if the field is absent.
    pub(crate) fn get(&self, field: &str) -> &str {
        self.values(field).text
    }

    pub(crate) fn values(&self, field: &str) -> Values<'_> {
        let found = self.fields.iter().find(|(name, _)| names_equal(name, field));
        found.map_or(Values::default(), |(_, values)| values.as_values())
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.fields.iter().map(|(name, values)| (&**name, values.as_values().text))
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
        assert_eq!(row.values("email").iter().collect::<Vec<_>>(), ["a", "b\nc"]);
    }
}
