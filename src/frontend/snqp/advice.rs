//! Advice (RFC 2259 §3.1, §3.9).
//!
//! While advice is on, a query returns no records. It returns the upstreams that it would search,
//! or the values of chosen attributes, so that the client can narrow it first.

use super::SnqpSession;
use crate::frontend::ListenerSnapshot;
use crate::ir::{Attribute, Relation};
use crate::router::Advisor;

const MAX_LISTED_ITEMS: usize = 1000;
const MAX_ADVISED_ATTRIBUTES: usize = 64;

/// The kinds of advice that a client has turned on.
#[derive(Default)]
pub(crate) struct Advice {
    /// Whether to list the upstreams, and the attributes that could narrow the query.
    basic: bool,
    /// The relation and attribute for each list of values. They are kept as names, because those
    /// stay valid across a reload.
    attributes: Vec<(String, String)>,
}

impl Advice {
    pub(crate) fn is_on(&self) -> bool {
        self.basic || !self.attributes.is_empty()
    }
}

impl SnqpSession<'_> {
    /// Answers `advice [<relation> <attribute>]`.
    pub(super) fn enable_advice(&mut self, snapshot: &ListenerSnapshot, arguments: &[&str]) {
        let [relation, attribute] = arguments else {
            self.advice.basic = true;
            return self.reply().status(214, "Basic advice enabled.  Query responses disabled.");
        };
        let Some(relation) = snapshot.router.relation(relation) else {
            return self.reply().status(553, "Unknown relation");
        };
        let Some(attribute) = relation.find(attribute) else {
            return self.reply().status(554, "Unknown attribute");
        };
        if self.advice.attributes.len() >= MAX_ADVISED_ATTRIBUTES {
            let text =
                format!("Advice not available on more than {MAX_ADVISED_ATTRIBUTES} attributes");
            return self.reply().status(514, &text);
        }
        let attribute_name = relation.name_of(attribute);
        let text = format!("Advice enabled for \"{attribute_name}\" in \"{}\"", relation.name);
        self.reply().status(214, &text);
        let names = (relation.name.clone(), attribute_name.to_owned());
        if !self.advice.attributes.contains(&names) {
            self.advice.attributes.push(names);
        }
    }

    /// Writes every kind of advice that is turned on, for one query.
    pub(super) async fn advise(&mut self, advisor: &Advisor<'_>, relation: &Relation) {
        if let Some(fault) = advisor.refusal() {
            self.reply().fault(fault);
        }
        if self.advice.basic {
            self.write_basic_advice(advisor, relation);
        }
        let attributes: Vec<Attribute> = self
            .advice
            .attributes
            .iter()
            .filter(|(relation_name, _)| *relation_name == relation.name)
            .filter_map(|(_, attribute_name)| relation.find(attribute_name))
            .collect();
        for attribute in attributes {
            let found = advisor.values(attribute, MAX_LISTED_ITEMS).await;
            let code = if found.complete { 356 } else { 357 };
            let kind = if found.complete { "possible" } else { "constraining" };
            let heading = format!(
                "There are {} {kind} values for attribute \"{}\"",
                found.values.len(),
                relation.name_of(attribute)
            );
            self.write_list(code, &heading, "attribute values", found.values.into_iter().collect());
        }
    }

    fn write_basic_advice(&mut self, advisor: &Advisor<'_>, relation: &Relation) {
        let upstreams: Vec<String> = advisor
            .upstream_ids()
            .map(|id| format!("{}/* {}", id.location, id.description))
            .collect();
        let heading = format!("The query will contact {} data repositories", upstreams.len());
        self.write_list(354, &heading, "data repositories", upstreams);

        let names: Vec<&str> = advisor
            .constraining_attributes()
            .into_iter()
            .map(|attribute| relation.name_of(attribute))
            .collect();
        let heading = format!("There are {} attributes that may constrain the query", names.len());
        self.reply().block(355, &heading, names);
    }

    /// Writes a block of items, or an error that calls them `noun` if there are too many.
    fn write_list(&mut self, code: u16, heading: &str, noun: &str, items: Vec<String>) {
        if items.len() > MAX_LISTED_ITEMS {
            let text = format!("Will not list more than {MAX_LISTED_ITEMS} {noun}");
            return self.reply().status(557, &text);
        }
        self.reply().block(code, heading, items);
    }
}
