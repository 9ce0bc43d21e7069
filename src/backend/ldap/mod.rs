//! LDAP upstreams. An entry's fields are its attributes, with each value on a line, and `dn`.

mod driver;
mod guard;
mod types;

use std::sync::Arc;

pub(crate) use driver::Connector;
use driver::{Found, Search, wording};
use ldap3::ldap_escape;
use percent_encoding::percent_decode_str;
use types::{AttributeType, Types};

use super::dialect::{Ask, Dialect, Errand, Fetched};
use super::peer::Peer;
use super::pushdown::{Condition, Prepared, Settled};
use super::schema::{Field, Schema};
use super::sieve::Sieve;
use crate::config::{self, Remote};
use crate::ir::{Comparison, Fault, FaultKind, Origin, Pattern, Referral};
use crate::upstream::{Received, Request};
use crate::wire::Row;

const DN: &str = "dn";
const REFERRAL: u32 = 10;
/// Success, and the results that say an entry is not there or not for us to read.
const SETTLED: [u32; 6] = [0, REFERRAL, 32, 48, 50, 53];
/// Where the usual name of an attribute means something else in LDAP, or nothing.
const USUAL_FIELDS: [(&str, &str); 5] = [
    ("name", "cn"),
    ("alias", "uid"),
    ("email", "mail"),
    ("phone", "telephoneNumber"),
    ("www", "labeledURI"),
];

pub(crate) struct Ldap {
    settings: config::Ldap,
    schema: Schema,
    /// For each field.
    types: Vec<AttributeType>,
    /// Some type is not known, so the server may call it by another name.
    has_guesses: bool,
}

pub(crate) fn default_field(attribute: &str) -> String {
    USUAL_FIELDS
        .iter()
        .find(|(own, _)| own.eq_ignore_ascii_case(attribute))
        .map_or(attribute, |(_, field)| field)
        .to_owned()
}

fn search(
    settings: &config::Ldap,
    base: &str,
    scope: &str,
    filter: String,
    attributes: Vec<String>,
) -> Request {
    let bound_as = settings.bind.as_ref().map(|own| own.account.clone()).unwrap_or_default();
    Search { base: base.to_owned(), scope: scope.to_owned(), filter, attributes, bound_as }
        .request()
}

fn read_entry(settings: &config::Ldap, dn: &str, filter: &str, attribute: &str) -> Request {
    search(settings, dn, "base", filter.to_owned(), vec![attribute.to_owned()])
}

/// Its dataset is what follows the server in the URL: a DN, and perhaps a scope.
fn referral(urls: &[String]) -> Referral {
    let split = |url: &str| {
        let at = url.match_indices('/').nth(2).map_or(url.len(), |(at, _)| at);
        (url[..at].to_owned(), url.get(at + 1..).unwrap_or("").to_owned())
    };
    let (service, dataset) = urls.first().map(|url| split(url)).unwrap_or_default();
    let servers = urls
        .iter()
        .map(|url| split(url))
        .filter(|(_, own)| *own == dataset)
        .map(|(server, _)| server)
        .collect();
    Referral { service, servers, dataset: Some(dataset).filter(|own| !own.is_empty()) }
}

fn faults(reply: &[u8], origin: &Arc<Origin>) -> Vec<Fault> {
    let fault = |found| match found {
        Found::Done(0 | REFERRAL, _) => None,
        Found::Done(code, text) => Some(wording(code, &text)),
        // Active Directory sends long lists of values in parts.
        Found::Entry(_, values) => values
            .iter()
            .find(|(name, _)| name.contains(";range="))
            .map(|(name, _)| format!("Only some values were sent: {name}")),
        Found::Referral(_) => None,
    };
    Found::all(reply)
        .find_map(fault)
        .map(|error| Fault::new(FaultKind::Error, &error, origin))
        .into_iter()
        .collect()
}

/// Servers fold case by tables of different ages, and agree only on the plainest letters.
fn is_folded_alike(c: char) -> bool {
    let is_plain = matches!(c, ' '..='~' | 'À'..='ž' | 'Ѐ'..='џ' | 'Α'..='Ω' | 'α'..='ω')
        && !"ßİıΣσς".contains(c);
    is_plain || !(c.is_lowercase() || c.is_uppercase() || c.is_control() || c.is_whitespace())
}

/// What a server may compare in its own way is left to the gateway's filter.
fn substrings(word: &Pattern) -> String {
    word.fragments_where(is_folded_alike)
        .iter()
        .map(|own| format!("{}*", ldap_escape(own)))
        .fold("*".to_owned(), |all, piece| all + &piece)
}

impl Ldap {
    fn request(&self, ask: &Ask<'_>, filters: &str) -> Request {
        let mut parts = ask.query.dataset.as_deref().unwrap_or("").split('?');
        let base = parts
            .next()
            .filter(|own| !own.is_empty())
            .map_or(self.settings.base.as_str().into(), |own| {
                percent_decode_str(own).decode_utf8_lossy()
            });
        let scope = parts.nth(1).filter(|own| !own.is_empty()).unwrap_or(self.settings.scope);
        let wanted =
            ask.fields.iter().filter_map(|field| self.types[*field].names.first().cloned());
        search(
            &self.settings,
            &base,
            scope,
            format!("(&{}{filters})", self.settings.filter),
            wanted.chain(["1.1".to_owned()]).collect(),
        )
    }
}

impl Dialect for Ldap {
    type Request = Request;

    async fn learn(remote: &Remote, peer: Peer<'_>) -> Result<Self, Fault> {
        let (settings, binding) = (&remote.ldap, peer.binding);
        let values = async |dn: &str, filter, attribute| {
            let reply = peer.call(&read_entry(settings, dn, filter, attribute)).await?;
            let mut values = Vec::new();
            for found in Found::all(&reply) {
                match found {
                    Found::Entry(_, attributes) => {
                        values.extend(attributes.into_iter().flat_map(|(_, own)| own))
                    }
                    // A passing failure must not be taken for a server that hides its schema.
                    Found::Done(code, text) if !SETTLED.contains(&code) => {
                        let error = format!("Cannot read the schema: {}", wording(code, &text));
                        return Err(peer.fault(FaultKind::Error, &error));
                    }
                    _ => {}
                }
            }
            Ok::<Vec<String>, Fault>(values)
        };
        let known = match values("", "(objectClass=*)", "subschemaSubentry").await?.first() {
            Some(dn) => Types::new(&values(dn, "(objectClass=subschema)", "attributeTypes").await?),
            None => Types::new(&[]),
        };
        let default = |attribute| default_field(binding.relation.name_of(attribute));
        let (mut fields, mut types) =
            (vec![Field { searchable: false, ..Field::open(DN) }], vec![AttributeType::default()]);
        for attribute in binding.relation.declared() {
            for name in binding
                .mapping(attribute)
                .map_or(vec![default(attribute)], |own| own.fields().to_vec())
            {
                if let Some(found) = known
                    .find(&name)
                    .filter(|_| fields.iter().all(|own| !own.name.eq_ignore_ascii_case(&name)))
                {
                    fields.push(Field::open(&name));
                    types.push(found);
                }
            }
        }
        Ok(Self {
            settings: settings.clone(),
            schema: Schema::with_names(binding, fields, default, |name| name),
            has_guesses: !known.is_published && types[1..].iter().any(|own| !own.finds_equals()),
            types,
        })
    }

    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn prepare(
        &self,
        ask: &Ask<'_>,
        conditions: &[Condition],
    ) -> Result<Prepared<Request>, String> {
        let mut filters = String::new();
        for Condition { field, term, .. } in conditions.iter().filter(|own| !own.withheld) {
            let own = &self.types[*field];
            let whole = term.pattern.as_literal().filter(|text| {
                term.comparison == Comparison::Whole && text.chars().all(is_folded_alike)
            });
            let values = match whole {
                Some(text) if own.finds_equals() => vec![ldap_escape(text).into_owned()],
                _ if own.finds_substrings() && !term.words.is_empty() => {
                    term.words.iter().map(substrings).collect()
                }
                _ => vec!["*".to_owned()],
            };
            filters.extend(
                own.names
                    .iter()
                    .take(1)
                    .flat_map(|name| values.iter().map(move |value| format!("({name}={value})"))),
            );
        }
        if filters.is_empty() {
            Err("The query has no condition that can be sent".to_owned())
        } else {
            Ok(Prepared::new(self.request(ask, &filters), Settled::new()))
        }
    }

    fn everything(&self, ask: &Ask<'_>) -> Option<Request> {
        Some(self.request(ask, ""))
    }

    fn is_complete(reply: &[u8]) -> bool {
        faults(reply, &Arc::default()).is_empty()
    }

    async fn fetch(
        &self,
        errand: Errand<'_>,
        prepared: &Prepared<Request>,
        sieve: &mut Sieve<'_>,
    ) -> Fetched {
        let (Received { rest: reply, .. }, cut_short) =
            errand.receive(self, &prepared.request).await;
        let mut fetched =
            Fetched { faults: faults(&reply, &errand.peer.binding.origin), ..Fetched::default() };
        fetched.faults.extend(cut_short);
        for item in Found::all(&reply) {
            match item {
                Found::Entry(dn, values) => {
                    let mut row = Row::default();
                    row.push(DN, dn);
                    for (name, values) in &values {
                        let is_its = |own: &AttributeType| {
                            own.names.iter().any(|known| known.eq_ignore_ascii_case(name))
                        };
                        let mut fields = self
                            .schema
                            .fields
                            .iter()
                            .zip(&self.types)
                            .filter(|(_, own)| is_its(own))
                            .peekable();
                        if fields.peek().is_none()
                            && self.has_guesses
                            && !name.contains(';')
                            && fetched.faults.is_empty()
                        {
                            let error = format!(
                                "The server answers with {name}; use that name in the mapping"
                            );
                            fetched.faults.push(errand.peer.fault(FaultKind::Requirement, &error));
                        }
                        for (field, _) in fields {
                            values
                                .iter()
                                .for_each(|value| row.push(field.name.as_str(), value.as_str()));
                        }
                    }
                    sieve.add(&row, &[]);
                }
                Found::Referral(urls) => fetched.referrals.push(referral(&urls)),
                Found::Done(REFERRAL, _) if fetched.referrals.is_empty() => {
                    fetched.referrals.push(Referral::default())
                }
                Found::Done(..) => {}
            }
        }
        fetched
    }
}

/// What the guard admits, ldap3 and the driver can read.
#[cfg(any(test, fuzzing))]
pub(crate) fn check(bytes: &[u8]) {
    let mut admitted = &bytes[..guard::admit(bytes, 1 << 20).0];
    while !admitted.is_empty() {
        let (rest, message) = ldap3::asn1::parse_tag(admitted).expect("a whole message");
        let operation = message.expect_constructed().expect("a sequence").swap_remove(1);
        match operation.id {
            1 | 5 => _ = ldap3::LdapResult::from(ldap3::asn1::Tag::StructureTag(operation)),
            _ => _ = Found::read(operation),
        }
        admitted = rest;
    }
    let lines: Vec<String> = String::from_utf8_lossy(bytes).lines().map(Into::into).collect();
    _ = (Types::new(&lines).find("cn"), referral(&lines));
}
