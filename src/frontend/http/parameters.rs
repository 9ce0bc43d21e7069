//! Translates the parameters of an API request to a query.
//!
//! The API's own parameters are in lower case. Any other name is that of an attribute, in any case, so
//! an attribute called Sort can still be searched.

use std::sync::Arc;

use hyper::header::{ACCEPT, HeaderMap};
use percent_encoding::percent_decode_str;

use super::problem::Problem;
use crate::config::suggest_name;
use crate::ir::text::words;
use crate::ir::{Attribute, Comparison, Pattern, Predicate, Protocol, Query, Relation, SortKey};
use crate::wire::snqp::sql::single_query;

const MAX_PARAMETERS: usize = 256;
const OWN_PARAMETERS: [&str; 8] =
    ["q", "fields", "sort", "limit", "offset", "match", "format", "partial"];

/// The form of a response's body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Format {
    Json,
    Csv,
    Vcard,
}

/// The decoded parameters that have not been used yet.
pub(super) struct Parameters(Vec<(String, String)>);

/// Decodes one part of a URL. Bytes that are not UTF-8 are an error, since a guess could find nobody.
pub(super) fn decode(text: &str) -> Result<String, Problem> {
    match percent_decode_str(text).decode_utf8() {
        Ok(decoded) => Ok(decoded.into_owned()),
        Err(_) => Err(Problem::bad_request("The URL's percent escapes are not UTF-8.")),
    }
}

/// Makes a query for all attributes, by the gateway's own rules of matching.
pub(super) fn new_query(relation: &Arc<Relation>, predicate: Predicate) -> Query {
    Query { accepts_subset: true, ..Query::new(relation, predicate, Protocol::Http) }
}

fn find_attribute(relation: &Relation, name: &str, others: &[&str]) -> Result<Attribute, Problem> {
    relation.find(name).ok_or_else(|| {
        let known = relation.attributes().map(|attribute| relation.name_of(attribute));
        let hint = suggest_name(name, known.chain(others.iter().copied()));
        Problem::bad_request(&format!("{} has no attribute `{name}`; {hint}", relation.name))
    })
}

impl Parameters {
    pub(super) fn parse(query_string: &str) -> Result<Self, Problem> {
        let mut pairs = Vec::new();
        for pair in query_string.split('&').filter(|pair| !pair.is_empty()) {
            if pairs.len() == MAX_PARAMETERS {
                return Err(Problem::bad_request(&format!(
                    "A request can have at most {MAX_PARAMETERS} parameters."
                )));
            }
            let pair = pair.replace('+', " ");
            let (name, value) = pair.split_once('=').unwrap_or((&pair, ""));
            pairs.push((decode(name)?, decode(value)?));
        }
        Ok(Self(pairs))
    }

    /// Removes a parameter that may be given only once.
    pub(super) fn take(&mut self, name: &str) -> Result<Option<String>, Problem> {
        let mut found = self.0.extract_if(.., |(given, _)| given == name);
        match (found.next(), found.next()) {
            (first, None) => Ok(first.map(|(_, value)| value)),
            _ => Err(Problem::bad_request(&format!("`{name}` is given twice."))),
        }
    }

    pub(super) fn take_number(&mut self, name: &str) -> Result<Option<usize>, Problem> {
        let Some(text) = self.take(name)? else { return Ok(None) };
        match text.parse::<u32>() {
            Ok(number) => Ok(Some(number as usize)),
            Err(_) => Err(Problem::bad_request(&format!(
                "`{name}` must be a whole number from 0 to {}.",
                u32::MAX
            ))),
        }
    }

    pub(super) fn take_choice<T: Copy>(
        &mut self,
        name: &str,
        choices: &[(&str, T)],
    ) -> Result<Option<T>, Problem> {
        let Some(text) = self.take(name)? else { return Ok(None) };
        match choices.iter().find(|(choice, _)| choice.eq_ignore_ascii_case(&text)) {
            Some((_, value)) => Ok(Some(*value)),
            None => {
                let names: Vec<&str> = choices.iter().map(|(choice, _)| *choice).collect();
                Err(Problem::bad_request(&format!(
                    "`{name}` must be one of: {}.",
                    names.join(", ")
                )))
            }
        }
    }

    /// Returns the format that `format` names, or else the one that the Accept header prefers.
    pub(super) fn take_format(&mut self, headers: &HeaderMap) -> Result<Format, Problem> {
        let names = [("json", Format::Json), ("csv", Format::Csv), ("vcard", Format::Vcard)];
        if let Some(format) = self.take_choice("format", &names)? {
            return Ok(format);
        }
        let mut best = (0.0, Format::Json);
        let accept = headers.get(ACCEPT).and_then(|value| value.to_str().ok()).unwrap_or("");
        for range in accept.to_ascii_lowercase().split(',') {
            let mut parts = range.split(';').map(str::trim);
            let format = match parts.next() {
                Some("application/json") => Format::Json,
                Some("text/csv") => Format::Csv,
                Some("text/vcard" | "text/x-vcard") => Format::Vcard,
                _ => continue,
            };
            let weight =
                parts.find_map(|part| part.strip_prefix("q=")?.parse::<f32>().ok()).unwrap_or(1.0);
            if weight > best.0 {
                best = (weight, format);
            }
        }
        Ok(best.1)
    }

    /// Fails if any parameter is left, since ignoring one could return more than was asked for.
    pub(super) fn finish(self) -> Result<(), Problem> {
        match self.0.first() {
            Some((name, _)) => Err(Problem::bad_request(&format!("`{name}` cannot be used here."))),
            None => Ok(()),
        }
    }

    fn take_comparison(&mut self, default: Comparison) -> Result<Comparison, Problem> {
        let choices = [("words", Comparison::Words), ("whole", Comparison::Whole)];
        Ok(self.take_choice("match", &choices)?.unwrap_or(default))
    }

    fn take_fields(&mut self, query: &mut Query) -> Result<(), Problem> {
        let Some(list) = self.take("fields")? else { return Ok(()) };
        query.projection.clear();
        for name in list.split(',') {
            let attribute = find_attribute(&query.relation, name.trim(), &[])?;
            if !query.projection.contains(&attribute) {
                query.projection.push(attribute);
            }
        }
        Ok(())
    }

    pub(super) fn into_sql_query(
        mut self,
        sql: &str,
        relations: &[Arc<Relation>],
    ) -> Result<Query, Problem> {
        let comparison = self.take_comparison(Comparison::Whole)?;
        self.finish()?;
        let query = single_query(sql, relations, comparison)
            .map_err(|error| Problem::bad_request(&error.to_string()))?;
        Ok(Query {
            projection: query.projection,
            paging: query.paging,
            ..new_query(&query.relation, query.predicate)
        })
    }

    pub(super) fn into_lookup(
        mut self,
        relation: &Arc<Relation>,
        key: Attribute,
        value: &str,
    ) -> Result<Query, Problem> {
        let mut query =
            new_query(relation, relation.compare(key, Comparison::Whole, Pattern::literal(value)));
        self.take_fields(&mut query)?;
        self.finish()?;
        Ok(query)
    }

    /// Makes a search. Repeats of one attribute are alternatives, and all attributes must match.
    pub(super) fn into_search(mut self, relation: &Arc<Relation>) -> Result<Query, Problem> {
        let mut query = new_query(relation, Predicate::Always(true));
        self.take_fields(&mut query)?;
        for name in self.take("sort")?.iter().flat_map(|list| list.split(',')) {
            let name = name.trim();
            let attribute = find_attribute(relation, name.strip_prefix('-').unwrap_or(name), &[])?;
            if query.paging.sort_keys.iter().all(|key| key.attribute != attribute) {
                query
                    .paging
                    .sort_keys
                    .push(SortKey { attribute, descending: name.starts_with('-') });
            }
        }
        query.paging.limit = self.take_number("limit")?;
        query.paging.offset = self.take_number("offset")?.unwrap_or(0);
        query.paging.stable_order = query.paging.limit.is_some() || query.paging.offset > 0;
        let comparison = self.take_comparison(Comparison::Words)?;
        let condition = |name: &str, attribute, comparison, value: &str| {
            if words(value).next().is_none() {
                return Err(Problem::bad_request(&format!("`{name}` has no word to search for.")));
            }
            Ok(relation.compare(attribute, comparison, Pattern::from_glob(value.trim())))
        };
        let by_name =
            self.take("q")?.map(|text| condition("q", relation.common_name, comparison, &text));
        let mut alternatives: Vec<(Attribute, Vec<Predicate>)> = Vec::new();
        for (name, value) in &self.0 {
            let attribute = find_attribute(relation, name, &OWN_PARAMETERS)?;
            let predicate = condition(name, attribute, comparison, value)?;
            match alternatives.iter_mut().find(|(seen, _)| *seen == attribute) {
                Some((_, predicates)) => predicates.push(predicate),
                None => alternatives.push((attribute, vec![predicate])),
            }
        }
        let by_attributes =
            alternatives.into_iter().map(|(_, predicates)| Predicate::any(predicates));
        query.predicate = Predicate::all(by_name.transpose()?.into_iter().chain(by_attributes));
        Ok(query)
    }
}

/// Reads any bytes as the parameters of a search.
#[cfg(any(test, fuzzing))]
pub(crate) fn check(bytes: &[u8]) {
    let relation =
        Arc::new(Relation::new("People".to_owned(), vec!["Name".to_owned(), "Room".to_owned()]));
    if let Ok(mut parameters) = Parameters::parse(&String::from_utf8_lossy(bytes)) {
        _ = parameters.take_format(&HeaderMap::new());
        _ = match parameters.take("sql") {
            Ok(Some(sql)) => parameters.into_sql_query(&sql, &[relation]),
            _ => parameters.into_search(&relation),
        };
    }
}
