//! Advice in place of answers (RFC 2259 §3.1, §3.9).

use super::Conversation;
use crate::frontend::Service;
use crate::ir::Relation;
use crate::router::Advisor;

const MOST_LISTED: usize = 1000;
const MOST_ENABLED: usize = 64;

#[derive(Default)]
pub(crate) struct Advice {
    basic: bool,
    /// Names of relations and attributes, which outlive a reload.
    attributes: Vec<(String, String)>,
}

impl Advice {
    pub(crate) fn is_on(&self) -> bool {
        self.basic || !self.attributes.is_empty()
    }
}

impl Conversation<'_> {
    pub(super) fn enable_advice(&mut self, service: &Service, arguments: &[&str]) {
        let [relation, attribute] = arguments else {
            self.advice.basic = true;
            return self.reply().status(214, "Basic advice enabled.  Query responses disabled.");
        };
        let Some(relation) = service.directory.relation(relation) else {
            return self.reply().status(553, "Unknown relation");
        };
        let Some(attribute) = relation.find(attribute) else {
            return self.reply().status(554, "Unknown attribute");
        };
        let names = (relation.name.clone(), relation.name_of(attribute).to_owned());
        if self.advice.attributes.len() >= MOST_ENABLED {
            return self.reply().status(
                514,
                &format!("Advice not available on more than {MOST_ENABLED} attributes"),
            );
        }
        self.reply().status(214, &format!("Advice enabled for \"{}\" in \"{}\"", names.1, names.0));
        self.advice.attributes.extend((!self.advice.attributes.contains(&names)).then_some(names));
    }

    pub(super) async fn advise(&mut self, advisor: &Advisor<'_>, relation: &Relation) {
        advisor.refusal().into_iter().for_each(|fault| self.reply().fault(fault));
        if self.advice.basic {
            let places: Vec<String> = advisor
                .origins()
                .map(|own| format!("{}/* {}", own.location, own.description))
                .collect();
            self.list(
                354,
                &format!("The query will contact {} data repositories", places.len()),
                "data repositories",
                places,
            );
            let names: Vec<&str> = advisor
                .constraining_attributes()
                .into_iter()
                .map(|own| relation.name_of(own))
                .collect();
            self.reply().block(
                355,
                &format!("There are {} attributes that may constrain the query", names.len()),
                names,
            );
        }
        let asked = self.advice.attributes.iter().filter(|(own, _)| *own == relation.name);
        for attribute in asked.filter_map(|(_, name)| relation.find(name)).collect::<Vec<_>>() {
            let found = advisor.values(attribute).await;
            let (code, kind) =
                if found.complete { (356, "possible") } else { (357, "constraining") };
            let heading = format!(
                "There are {} {kind} values for attribute \"{}\"",
                found.values.len(),
                relation.name_of(attribute)
            );
            self.list(code, &heading, "attribute values", found.values.into_iter().collect());
        }
    }

    fn list(&mut self, code: u16, heading: &str, what: &str, items: Vec<String>) {
        if items.len() > MOST_LISTED {
            return self
                .reply()
                .status(557, &format!("Will not list more than {MOST_LISTED} {what}"));
        }
        self.reply().block(code, heading, items);
    }
}
