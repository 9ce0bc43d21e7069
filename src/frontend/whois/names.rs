//! The names by which a WHOIS++ client may call attributes and templates.
//!
//! A client that used to ask an upstream directly keeps that upstream's names, such as `job-title`
//! for the attribute `Job_Title` and `user` for the relation `People`.

use std::collections::BTreeSet;

use super::bind::search_pattern;
use super::options::{Scope, SearchOptions, Warnings};
use crate::config::UpstreamKind;
use crate::ir::{Attribute, Pattern, Protocol, Relation};
use crate::router::{ClientInfo, Router};
use crate::wire::whois::Expression;

/// A reply reports no more unknown names than this.
const MAX_UNKNOWN_NAMES: usize = 8;

/// Returns a name in lower case, with `_` for each `-`.
pub(super) fn folded(name: &str) -> String {
    name.to_lowercase().replace('-', "_")
}

/// Finds an attribute by its own name, or else by one that differs only in `-` and `_`.
pub(super) fn find_attribute(relation: &Relation, name: &str) -> Option<Attribute> {
    relation.find(name).or_else(|| {
        let name = folded(name);
        relation.attributes().find(|attribute| folded(relation.name_of(*attribute)) == name)
    })
}

/// A template is a relation as one client sees it.
pub(super) struct Template<'a> {
    pub relation: &'a Relation,
    /// This is the name that all the relation's WHOIS++ upstreams have for it, unless a relation
    /// has that name. Where they differ, each name stands for only some of the records.
    upstream_name: Option<&'a str>,
}

impl<'a> Template<'a> {
    pub(super) fn new(relation: &'a Relation, router: &'a Router, client: ClientInfo<'_>) -> Self {
        let mut names = Vec::new();
        for upstream in router.reachable_upstreams(relation, client) {
            if let UpstreamKind::Remote(remote) = &upstream.config.kind
                && remote.protocol == Protocol::Whois
            {
                names.push(remote.template(relation));
            }
        }
        // Another gateway's template is usually the relation itself.
        names.retain(|name| !name.eq_ignore_ascii_case(&relation.name));
        let upstream_name = names.first().copied().filter(|first| {
            router.relation(first).is_none()
                && names.iter().all(|name| name.eq_ignore_ascii_case(first))
        });
        Self { relation, upstream_name }
    }

    pub(super) fn is_named(&self, pattern: &Pattern) -> bool {
        pattern.matches(&self.relation.name)
            || self.upstream_name.is_some_and(|name| pattern.matches(name))
    }
}

/// Returns a message for each attribute and template that an expression names and that is not
/// among these templates, because such a term would otherwise look like a plain miss.
pub(super) fn describe_unknown(
    expression: &Expression,
    templates: &[Template<'_>],
    options: &SearchOptions,
) -> BTreeSet<String> {
    let mut messages = BTreeSet::new();
    let mut pending = vec![expression];
    while let Some(expression) = pending.pop()
        && messages.len() < MAX_UNKNOWN_NAMES
    {
        match expression {
            Expression::Not(operand) => pending.push(operand),
            Expression::And(operands) | Expression::Or(operands) => pending.extend(operands),
            Expression::Term { specifier, text, constraints, .. } => match specifier.as_str() {
                "handle" | "value" | "search-all" => {}
                "template" => {
                    let mut options = options.clone();
                    options.apply(constraints, Scope::Term, &mut Warnings::default());
                    let pattern = search_pattern(text, options.method);
                    if !templates.iter().any(|template| template.is_named(&pattern)) {
                        messages.insert(format!("there is no template {text}"));
                    }
                }
                name => {
                    if templates
                        .iter()
                        .all(|template| find_attribute(template.relation, name).is_none())
                    {
                        messages.insert(format!("no template has the attribute {name}"));
                    }
                }
            },
        }
    }
    messages
}
