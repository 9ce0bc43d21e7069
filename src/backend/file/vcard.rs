//! Reads vCards of versions 2.1, 3.0 (RFC 2426) and 4.0 (RFC 6350).

use super::vcard_lines::{self, Property};
use super::{Columns, FileDiagnostic, RowSink};
use crate::config::DataFile;
use crate::ir::ValueList;
use crate::ir::text::names_equal_loosely;

/// Each field, with its property, and its position if it is one component of that property.
const FIELDS: [(&str, &str, Option<usize>); 14] = [
    ("Name", "FN", None),
    ("Surname", "N", Some(0)),
    ("Given_Name", "N", Some(1)),
    ("Nickname", "NICKNAME", None),
    ("Email", "EMAIL", None),
    ("Phone", "TEL", None),
    ("Title", "TITLE", None),
    ("Organization", "ORG", Some(0)),
    ("Department", "ORG", Some(1)),
    ("Address", "ADR", None),
    ("Www", "URL", None),
    ("Notes", "NOTE", None),
    ("Role", "ROLE", None),
    ("Uid", "UID", None),
];

fn join_filled<'a>(parts: impl Iterator<Item = &'a String>, separator: &str) -> String {
    parts
        .map(|part| part.trim())
        .filter(|part| !part.is_empty())
        .collect::<Vec<_>>()
        .join(separator)
}

fn field_text(property: &Property, position: Option<usize>) -> Result<String, FileDiagnostic> {
    let components = property.components()?;
    Ok(match (property.name.as_str(), position) {
        (_, Some(position)) => components.get(position).map_or("", |text| text.trim()).to_owned(),
        ("ADR", _) => join_filled(components.iter(), "\n"),
        ("TEL", _) => components.join(";").trim().trim_start_matches("tel:").to_owned(),
        _ => components.join(";").trim().to_owned(),
    })
}

/// The wanted fields of the card that is being read.
struct Card<'a> {
    first_line: usize,
    values: Vec<ValueList<'a>>,
    /// Version 2.1 needs no FN, so the name may have to be made from this property.
    name_parts: Option<Property>,
    has_full_name: bool,
    is_group: bool,
}

impl Card<'_> {
    fn add(
        &mut self,
        property: Property,
        wanted: &[String],
        columns: &mut Columns,
    ) -> Result<(), FileDiagnostic> {
        for (field, name, position) in FIELDS {
            if name != property.name {
                continue;
            }
            if !columns.names.iter().any(|known| known == field) {
                columns.names.push(field.to_owned());
            }
            for (index, wanted_name) in wanted.iter().enumerate() {
                let is_property = position.is_none() && names_equal_loosely(wanted_name, name);
                if is_property || names_equal_loosely(wanted_name, field) {
                    columns.present[index] = true;
                    self.values[index].push(field_text(&property, position)?, None);
                }
            }
        }
        match property.name.as_str() {
            "FN" => self.has_full_name |= !field_text(&property, None)?.trim().is_empty(),
            "N" => self.name_parts = Some(property),
            "KIND" | "X-ADDRESSBOOKSERVER-KIND" => {
                self.is_group = field_text(&property, None)?.eq_ignore_ascii_case("group");
            }
            _ => {}
        }
        Ok(())
    }

    fn add_missing_name(
        &mut self,
        wanted: &[String],
        columns: &mut Columns,
    ) -> Result<(), FileDiagnostic> {
        if self.has_full_name {
            return Ok(());
        }
        let Some(property) = &self.name_parts else { return Ok(()) };
        let components = property.components()?;
        // The given name, the middle names and the surname are in these places.
        let name = join_filled([1, 2, 0].iter().filter_map(|index| components.get(*index)), " ");
        for (index, wanted_name) in wanted.iter().enumerate() {
            if names_equal_loosely(wanted_name, "Name") || names_equal_loosely(wanted_name, "FN") {
                columns.present[index] = true;
                self.values[index].push(name.clone(), None);
            }
        }
        Ok(())
    }
}

/// The [`Reader`](super::Reader) for vCard. A field may also be asked for by its property's name.
pub(super) fn read(
    _: &DataFile,
    text: &str,
    wanted: &[String],
    mut sink: Option<RowSink<'_>>,
) -> Result<Columns, FileDiagnostic> {
    let mut columns = Columns::none_of(wanted);
    let mut open_card: Option<Card<'_>> = None;
    for property in vcard_lines::properties(text) {
        let property = property?;
        let line = property.line;
        let error = |message: &str, hint: &str| Err(FileDiagnostic::new(Some(line), message, hint));
        match (property.name.as_str(), &mut open_card) {
            ("BEGIN", None) => {
                open_card = Some(Card {
                    first_line: line,
                    values: vec![ValueList::default(); wanted.len()],
                    name_parts: None,
                    has_full_name: false,
                    is_group: false,
                });
            }
            ("BEGIN", Some(_)) => {
                return error("a card begins inside another", "end each with END:VCARD");
            }
            (_, None) => {
                return error("this line is outside any card", "begin each with BEGIN:VCARD");
            }
            ("END", Some(card)) => {
                card.add_missing_name(wanted, &mut columns)?;
                if !card.is_group
                    && let Some(sink) = &mut sink
                {
                    sink(&card.values.iter().map(ValueList::as_values).collect::<Vec<_>>());
                }
                open_card = None;
            }
            (_, Some(card)) => card.add(property, wanted, &mut columns)?,
        }
    }
    match open_card {
        Some(card) => Err(FileDiagnostic::new(
            Some(card.first_line),
            "this card has no END:VCARD",
            "check that the file is whole",
        )),
        None => Ok(columns),
    }
}
