//! The values of one attribute or field.
//!
//! Several values are stored as one text, with LF between them, because most protocols can show
//! them only as lines. A list of where each starts tells them apart from the lines of one value.

use std::borrow::Cow;

/// This describes one value within a text.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ValueInfo {
    start: usize,
    /// This is the `type` that a CNRP service gave the value, such as `rfc1766`.
    value_type: Option<Box<str>>,
}

/// These are the values of one attribute or field, borrowed from a record or a row.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Values<'a> {
    pub text: &'a str,
    /// This is empty in the usual case of one value with no type.
    pub(super) infos: &'a [ValueInfo],
}

/// A value list collects the values of one attribute or field.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct ValueList<'a> {
    text: Cow<'a, str>,
    pub(super) infos: Vec<ValueInfo>,
}

impl<'a> From<&'a str> for Values<'a> {
    fn from(text: &'a str) -> Self {
        Self { text, infos: &[] }
    }
}

impl<'a> Values<'a> {
    /// Reports whether the text is all there is to know: at most one value, with no type.
    pub(crate) fn is_plain(self) -> bool {
        self.infos.is_empty()
    }

    /// Yields each value with its type.
    pub(crate) fn typed(self) -> impl Iterator<Item = (&'a str, Option<&'a str>)> {
        let count = if self.text.is_empty() { 0 } else { self.infos.len().max(1) };
        (0..count).map(move |index| {
            let info = self.infos.get(index);
            let start = info.map_or(0, |info| info.start);
            let end = self.infos.get(index + 1).map_or(self.text.len(), |next| next.start - 1);
            (&self.text[start..end], info.and_then(|info| info.value_type.as_deref()))
        })
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = &'a str> {
        self.typed().map(|(value, _)| value)
    }
}

impl<'a> ValueList<'a> {
    /// Adds a value. An empty one at the start is left out.
    pub(crate) fn push(&mut self, value: impl Into<Cow<'a, str>>, value_type: Option<&str>) {
        let value_type = value_type.map(Box::from);
        if self.text.is_empty() {
            self.text = value.into();
            self.infos.clear();
            if value_type.is_some() {
                self.infos.push(ValueInfo { start: 0, value_type });
            }
            return;
        }
        if self.infos.is_empty() {
            self.infos.push(ValueInfo { start: 0, value_type: None });
        }
        self.infos.push(ValueInfo { start: self.text.len() + 1, value_type });
        self.append_line(&value.into());
    }

    /// Adds a line to the last value.
    pub(crate) fn append_line(&mut self, line: &str) {
        self.text.to_mut().extend(["\n", line]);
    }

    pub(crate) fn as_values(&self) -> Values<'_> {
        Values { text: &self.text, infos: &self.infos }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_told_apart_from_lines() {
        let mut list = ValueList::default();
        list.push("", Some("unused"));
        list.push("1 Main St", None);
        list.append_line("Urbana");
        assert!(list.as_values().is_plain());
        list.push("Box 7", Some("postal"));
        list.append_line("Oslo");
        let values = list.as_values();
        assert_eq!(values.text, "1 Main St\nUrbana\nBox 7\nOslo");
        let expected = [("1 Main St\nUrbana", None), ("Box 7\nOslo", Some("postal"))];
        assert_eq!(values.typed().collect::<Vec<_>>(), expected);
    }
}
