//! LDAP upstreams. An entry's fields are its attributes, with each value on a line, and `dn`.

mod connector;
mod types;
mod validate;

use std::sync::Arc;

pub(crate) use connector::LdapConnector;
use connector::{LdapItem, LdapSearch, status_text};
use ldap3::ldap_escape;
use percent_encoding::percent_decode_str;
use types::{AttributeType, AttributeTypes};

use super::mapping::{Condition, ExactTerms, Field, Prepared, RowFilter, Schema, UnsupportedError};
use super::remote::{Dialect, FetchCtx, FetchStatus, NextStep, Projection, Response};
use crate::config::{self, Remote};
use crate::ir::{Comparison, Fault, FaultKind, Pattern, Referral, UpstreamId};
use crate::upstream::Request;
use crate::wire::Row;

const DN: &str = "dn";
const REFERRAL: u32 = 10;
/// These result codes are final answers to a read of the schema: success, a referral, no such
/// entry, or a refusal to show it.
const CONCLUSIVE_CODES: [u32; 6] = [0, REFERRAL, 32, 48, 50, 53];
/// Each of these attributes is read from the LDAP attribute beside it by default, because its own
/// name has another meaning in LDAP, or none.
const DEFAULT_FIELDS: [(&str, &str); 5] = [
    ("name", "cn"),
    ("alias", "uid"),
    ("email", "mail"),
    ("phone", "telephoneNumber"),
    ("www", "labeledURI"),
];

/// This is the dialect of one LDAP directory.
pub(crate) struct Ldap {
    config: config::Ldap,
    schema: Schema,
    /// This has one element for each field of the schema.
    types: Vec<AttributeType>,
    /// Some type is not known, so the server may call it by another name.
    has_guesses: bool,
}

/// Names the LDAP attribute of an attribute that the operator did not map.
pub(crate) fn default_field(attribute: &str) -> String {
    DEFAULT_FIELDS
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(attribute))
        .map_or(attribute, |(_, field)| field)
        .to_owned()
}

fn search(
    config: &config::Ldap,
    base: &str,
    scope: &str,
    filter: String,
    attributes: Vec<String>,
) -> Request {
    let bound_as = config.bind.as_ref().map(|bind| bind.account.clone()).unwrap_or_default();
    LdapSearch { base: base.to_owned(), scope: scope.to_owned(), filter, attributes, bound_as }
        .request()
}

/// Makes a request for one attribute of the entry at `dn`.
fn read_entry(config: &config::Ldap, dn: &str, filter: &str, attribute: &str) -> Request {
    search(config, dn, "base", filter.to_owned(), vec![attribute.to_owned()])
}

/// Makes a referral. Its dataset is what follows the server in the URL: a DN, and perhaps a scope.
fn referral(urls: &[String]) -> Referral {
    let split = |url: &str| {
        let at = url.match_indices('/').nth(2).map_or(url.len(), |(at, _)| at);
        (url[..at].to_owned(), url.get(at + 1..).unwrap_or("").to_owned())
    };
    let (service, dataset) = urls.first().map(|url| split(url)).unwrap_or_default();
    let servers = urls
        .iter()
        .map(|url| split(url))
        .filter(|(_, path)| *path == dataset)
        .map(|(server, _)| server)
        .collect();
    let dataset = if dataset.is_empty() { None } else { Some(dataset) };
    Referral { service, servers, dataset }
}

/// Returns a fault for the first sign that a reply is incomplete.
fn first_fault(reply: &[u8], upstream_id: &Arc<UpstreamId>) -> Option<Fault> {
    for item in LdapItem::all(reply) {
        let message = match item {
            LdapItem::Done(0 | REFERRAL, _) | LdapItem::Referral(_) => continue,
            LdapItem::Done(code, text) => status_text(code, &text),
            // Active Directory sends a long list of values one range at a time.
            LdapItem::Entry(_, attributes) => {
                match attributes.iter().find(|(name, _)| name.contains(";range=")) {
                    Some((name, _)) => format!("Only some values were sent: {name}"),
                    None => continue,
                }
            }
        };
        return Some(Fault::new(FaultKind::Error, &message, upstream_id));
    }
    None
}

/// Returns whether every server folds the case of `c` as the gateway does. Servers use different
/// versions of the Unicode tables, which agree only on the basic letters.
fn is_folded_alike(c: char) -> bool {
    let is_plain = matches!(c, ' '..='~' | 'À'..='ž' | 'Ѐ'..='џ' | 'Α'..='Ω' | 'α'..='ω')
        && !"ßİıΣσς".contains(c);
    is_plain || !(c.is_lowercase() || c.is_uppercase() || c.is_control() || c.is_whitespace())
}

/// Writes a substring filter for a word. Characters that a server may compare in a different way
/// become `*`, and are left to the gateway's filter.
fn substrings(word: &Pattern) -> String {
    let mut value = "*".to_owned();
    for fragment in word.fragments_where(is_folded_alike) {
        value += &ldap_escape(fragment);
        value.push('*');
    }
    value
}

impl Ldap {
    /// Adds an LDAP attribute's values to each field of its type. It returns false if there is none.
    fn add_values<'a>(&'a self, row: &mut Row<'a>, name: &str, values: &'a [String]) -> bool {
        let mut is_known = false;
        for (field, attribute_type) in self.schema.fields.iter().zip(&self.types) {
            if attribute_type.names.iter().any(|known| known.eq_ignore_ascii_case(name)) {
                is_known = true;
                for value in values {
                    row.push(field.name.as_str(), value.as_str());
                }
            }
        }
        is_known
    }

    /// Writes a search. The dataset of a referral overrides the configured base and scope.
    fn request(&self, projection: &Projection<'_>, filters: &str) -> Request {
        let mut url_parts = projection.query.dataset.as_deref().unwrap_or("").split('?');
        let base = match url_parts.next() {
            Some(dn) if !dn.is_empty() => percent_decode_str(dn).decode_utf8_lossy(),
            _ => self.config.base.as_str().into(),
        };
        let scope = url_parts.nth(1).filter(|scope| !scope.is_empty()).unwrap_or(self.config.scope);
        let mut attributes: Vec<String> = projection
            .fields
            .iter()
            .filter_map(|field| self.types[*field].names.first().cloned())
            .collect();
        // An empty list would ask for every attribute, and 1.1 asks for none.
        attributes.push("1.1".to_owned());
        search(
            &self.config,
            &base,
            scope,
            format!("(&{}{filters})", self.config.filter),
            attributes,
        )
    }
}

impl Dialect for Ldap {
    type Request = Request;

    async fn discover_schema(remote: &Remote, ctx: &FetchCtx<'_>) -> Result<Self, Fault> {
        let config = &remote.ldap;
        let mapping = ctx.mapping;
        let values = async |dn: &str, filter, attribute| {
            let reply = ctx.call(&read_entry(config, dn, filter, attribute)).await?;
            let mut values = Vec::new();
            for item in LdapItem::all(&reply) {
                match item {
                    LdapItem::Entry(_, attributes) => {
                        values.extend(attributes.into_iter().flat_map(|(_, values)| values))
                    }
                    // A temporary error must not be taken for a server that hides its schema.
                    LdapItem::Done(code, text) if !CONCLUSIVE_CODES.contains(&code) => {
                        let message =
                            format!("Cannot read the schema: {}", status_text(code, &text));
                        return Err(ctx.fault(FaultKind::Error, &message));
                    }
                    _ => {}
                }
            }
            Ok::<Vec<String>, Fault>(values)
        };
        let known = match values("", "(objectClass=*)", "subschemaSubentry").await?.first() {
            Some(dn) => {
                AttributeTypes::new(&values(dn, "(objectClass=subschema)", "attributeTypes").await?)
            }
            None => AttributeTypes::new(&[]),
        };
        let default = |attribute| default_field(mapping.relation.name_of(attribute));
        let mut fields = vec![Field { searchable: false, ..Field::public(DN) }];
        let mut types = vec![AttributeType::default()];
        for attribute in mapping.relation.declared() {
            let names = match mapping.get(attribute) {
                Some(configured) => configured.fields().to_vec(),
                None => vec![default(attribute)],
            };
            for name in names {
                if let Some(attribute_type) = known.find(&name)
                    && fields.iter().all(|field| !field.name.eq_ignore_ascii_case(&name))
                {
                    fields.push(Field::public(&name));
                    types.push(attribute_type);
                }
            }
        }
        Ok(Self {
            config: config.clone(),
            schema: Schema::with_names(mapping, fields, default, |name| name),
            has_guesses: !known.is_published
                && types[1..].iter().any(|attribute_type| !attribute_type.finds_equals()),
            types,
        })
    }

    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn prepare(
        &self,
        projection: &Projection<'_>,
        conditions: &[Condition],
    ) -> Result<Prepared<Request>, UnsupportedError> {
        let mut filters = String::new();
        for Condition { field, term, .. } in
            conditions.iter().filter(|condition| !condition.residual)
        {
            let attribute_type = &self.types[*field];
            let whole = term.pattern.as_literal().filter(|text| {
                term.comparison == Comparison::Whole && text.chars().all(is_folded_alike)
            });
            let values = match whole {
                Some(text) if attribute_type.finds_equals() => vec![ldap_escape(text).into_owned()],
                _ if attribute_type.finds_substrings() && !term.words.is_empty() => {
                    term.words.iter().map(substrings).collect()
                }
                _ => vec!["*".to_owned()],
            };
            if let Some(name) = attribute_type.names.first() {
                for value in values {
                    filters += &format!("({name}={value})");
                }
            }
        }
        if filters.is_empty() {
            Err(UnsupportedError::NoCondition)
        } else {
            Ok(Prepared::new(self.request(projection, &filters), ExactTerms::new()))
        }
    }

    fn full_scan(&self, projection: &Projection<'_>) -> Option<Request> {
        Some(self.request(projection, ""))
    }

    fn is_complete(reply: &[u8]) -> bool {
        first_fault(reply, &Arc::default()).is_none()
    }

    async fn read_reply<'a>(
        &self,
        ctx: &FetchCtx<'_>,
        _prepared: &'a Prepared<Request>,
        response: Response,
        filter: &mut RowFilter<'_>,
    ) -> NextStep<'a, Request> {
        let reply = response.body.tail;
        let mut faults = Vec::new();
        if let Some(fault) = first_fault(&reply, &ctx.mapping.upstream_id) {
            faults.push(fault);
        }
        if let Some(fault) = response.fault {
            faults.push(fault);
        }
        let mut referrals = Vec::new();
        for item in LdapItem::all(&reply) {
            match item {
                LdapItem::Entry(dn, attributes) => {
                    let mut row = Row::default();
                    row.push(DN, dn);
                    for (name, values) in &attributes {
                        let is_known = self.add_values(&mut row, name, values);
                        if !is_known && self.has_guesses && !name.contains(';') && faults.is_empty()
                        {
                            let message = format!(
                                "The server answers with {name}; use that name in the mapping"
                            );
                            faults.push(ctx.fault(FaultKind::Unsupported, &message));
                        }
                    }
                    filter.add(&row, &[]);
                }
                LdapItem::Referral(urls) => referrals.push(referral(&urls)),
                LdapItem::Done(REFERRAL, _) if referrals.is_empty() => {
                    referrals.push(Referral::default())
                }
                LdapItem::Done(..) => {}
            }
        }
        NextStep::Done(FetchStatus { faults, referrals, ..FetchStatus::default() })
    }
}

/// Checks that ldap3 and the connector can read whatever the validator passes.
#[cfg(any(test, fuzzing))]
pub(crate) fn check(bytes: &[u8]) {
    let mut valid = &bytes[..validate::valid_prefix(bytes, 1 << 20).0];
    while !valid.is_empty() {
        let (rest, message) = ldap3::asn1::parse_tag(valid).expect("a whole message");
        let operation = message.expect_constructed().expect("a sequence").swap_remove(1);
        match operation.id {
            1 | 5 => _ = ldap3::LdapResult::from(ldap3::asn1::Tag::StructureTag(operation)),
            _ => _ = LdapItem::read(operation),
        }
        valid = rest;
    }
    let lines: Vec<String> = String::from_utf8_lossy(bytes).lines().map(Into::into).collect();
    _ = (AttributeTypes::new(&lines).find("cn"), referral(&lines));
}
