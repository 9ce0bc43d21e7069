//! LDAP upstreams. An entry's fields are its attributes and `dn`.

mod connection;
mod connector;
mod discovery;
mod filter;
mod hidden;
mod messages;
mod ranges;
mod referral;
mod search;
mod survey;
mod types;

use std::sync::Arc;

pub(crate) use connector::LdapConnector;
use percent_encoding::percent_decode_str;
use ranges::ValueRange;
pub(crate) use referral::{is_url_of_system_partition, split_url};
use search::REFERRAL;
pub(crate) use search::{LdapItem, LdapSearch, status_text};
pub(crate) use survey::{SurveyError, has_entries, read_root};
use types::AttributeType;

use super::mapping::{Condition, ExactTerms, Field, Prepared, RowFilter, Schema, UnsupportedError};
use super::remote::{Dialect, FetchCtx, FetchStatus, NextStep, Projection, Response};
use crate::config::{self, Remote};
use crate::ir::{Fault, FaultKind, Referral, Relation, UpstreamId};
use crate::upstream::Request;
use crate::wire::Row;
use crate::wire::ldap::relayed_faults;

const DN: &str = "dn";
/// These are the result codes for a time limit, a size limit and an administrative limit.
const LIMITS: [u32; 3] = [3, 4, 11];
/// By default each of these attributes is read from the LDAP attribute beside it, or from the last
/// one in Active Directory. Its own name has another meaning in LDAP, or none.
const DEFAULT_FIELDS: [(&str, &str, &str); 6] = [
    ("name", "cn", "cn"),
    ("surname", "sn", "sn"),
    ("alias", "uid", "sAMAccountName"),
    ("email", "mail", "mail"),
    ("phone", "telephoneNumber", "telephoneNumber"),
    ("www", "labeledURI", "wWWHomePage"),
];

/// This is the dialect of one LDAP directory.
pub(crate) struct Ldap {
    config: config::Ldap,
    schema: Schema,
    /// This has one element for each field of the schema.
    types: Vec<AttributeType>,
    /// The operator named these fields, but the schema is hidden and no entry has them.
    unconfirmed_fields: Vec<usize>,
    is_active_directory: bool,
}

/// Names the LDAP attribute of an attribute that the operator did not map.
pub(crate) fn default_field(attribute: &str) -> String {
    default_field_at(attribute, false)
}

/// Reports whether a standard attribute's values are stored in another form than records have.
pub(crate) fn is_encoded(field: &str) -> bool {
    let assumed = types::AttributeTypes::new(&[], false).find(field);
    assumed.is_some_and(|attribute_type| attribute_type.encoding != types::Encoding::Plain)
}

/// Does the same as [`default_field`], for a directory whose kind is known.
pub(crate) fn default_field_at(attribute: &str, is_active_directory: bool) -> String {
    match DEFAULT_FIELDS.iter().find(|(name, ..)| name.eq_ignore_ascii_case(attribute)) {
        Some((_, _, field)) if is_active_directory => (*field).to_owned(),
        Some((_, field, _)) => (*field).to_owned(),
        None => attribute.to_owned(),
    }
}

/// Returns a fault for the first sign that a reply is incomplete.
fn first_fault(reply: &[u8], upstream_id: &Arc<UpstreamId>) -> Option<Fault> {
    for item in LdapItem::all(reply) {
        let message = match item {
            LdapItem::Done(0 | REFERRAL, _) | LdapItem::Referral(_) => continue,
            LdapItem::Done(code, text) => status_text(code, &text),
            // The connector leaves a range only if the server would not give the rest.
            LdapItem::Entry(_, attributes) => {
                match attributes.iter().find(|(name, _)| ValueRange::parse(name).is_some()) {
                    Some((name, _)) => format!("Only some values were sent: {name}"),
                    None => continue,
                }
            }
        };
        return Some(Fault::new(FaultKind::Error, &message, upstream_id));
    }
    None
}

impl Ldap {
    /// Adds an LDAP attribute's values to each field of its type. It returns false if there is none.
    fn add_values<'a>(&'a self, row: &mut Row<'a>, name: &str, values: &'a [String]) -> bool {
        let mut is_known = false;
        for (field, attribute_type) in self.schema.fields.iter().zip(&self.types) {
            if attribute_type.names.iter().any(|known| known.eq_ignore_ascii_case(name)) {
                is_known = true;
                for value in values {
                    row.push(field.name.as_str(), attribute_type.encoding.decode(value));
                }
            }
        }
        is_known
    }

    /// Writes the filters that every entry passes which meets the conditions.
    fn filters(&self, conditions: &[Condition]) -> String {
        let mut filters = String::new();
        for condition in conditions.iter().filter(|condition| !condition.residual) {
            let attribute_type = &self.types[condition.field];
            let Some(name) = attribute_type.names.first() else { continue };
            if filters.len() < filter::MAX_BYTES {
                filters += &filter::for_term(name, attribute_type, &condition.term);
            } else {
                filters += &format!("({name}=*)");
            }
        }
        filters
    }

    /// Names the attributes of the conditions, if the filter says only that an entry has them.
    fn scanned_attributes(&self, relation: &Relation, conditions: &[Condition]) -> Option<String> {
        let mut names = Vec::new();
        for condition in conditions.iter().filter(|condition| !condition.residual) {
            let attribute_type = &self.types[condition.field];
            let name = attribute_type.names.first()?;
            if filter::for_term(name, attribute_type, &condition.term) != format!("({name}=*)") {
                return None;
            }
            names.push(relation.name_of(condition.term.attribute));
        }
        names.dedup();
        if names.is_empty() { None } else { Some(names.join(" and ")) }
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
        let filter = format!("(&{}{filters})", self.config.filter);
        let search = LdapSearch::of_entry(&self.config, &base, &[]);
        LdapSearch { scope: scope.to_owned(), filter, attributes, ..search }.request()
    }

    /// Makes a row of an entry that the server has found for these conditions. It also returns the
    /// name of any attribute that was not asked for.
    fn row<'a>(
        &'a self,
        dn: &'a str,
        attributes: &'a [(String, Vec<String>)],
        conditions: &[Condition],
    ) -> (Row<'a>, Option<&'a str>) {
        let mut row = Row::default();
        row.identity = Some(dn.to_lowercase());
        row.push(DN, dn);
        let mut unknown_name = None;
        for (name, values) in attributes {
            if !self.add_values(&mut row, name, values) && !name.contains(';') {
                unknown_name = Some(name.as_str());
            }
        }
        // The entry has each attribute in the filter. If one is not shown, an access rule hides it,
        // or the value is in a subtype.
        for condition in conditions.iter().filter(|condition| !condition.residual) {
            let field = &self.schema.fields[condition.field].name;
            if row.get(field).is_empty() {
                row.mark_hidden(field.into());
            }
        }
        (row, unknown_name)
    }

    /// Says why a query may miss entries, if it tests an attribute that may be misspelt.
    fn caveat(&self, projection: &Projection<'_>) -> Option<UnsupportedError> {
        let mut caveat = None;
        projection.query.predicate.for_each_term(&mut |term| {
            for field in self.schema.resolved(term.attribute).fields() {
                if self.unconfirmed_fields.contains(field) {
                    let field = self.schema.fields[*field].name.clone();
                    caveat = Some(UnsupportedError::UnconfirmedField { field });
                }
            }
        });
        caveat
    }
}

impl Dialect for Ldap {
    type Request = Request;

    async fn discover_schema(remote: &Remote, ctx: &FetchCtx<'_>) -> Result<Self, Fault> {
        let config = &remote.ldap;
        let mapping = ctx.mapping;
        let server = discovery::server_info(config, ctx).await?;
        let default = |attribute| {
            default_field_at(mapping.relation.name_of(attribute), server.is_active_directory)
        };
        let mut fields = vec![Field { searchable: false, ..Field::public(DN) }];
        let mut types = vec![AttributeType::default()];
        let mut unconfirmed_fields = Vec::new();
        for attribute in mapping.relation.declared() {
            let names = match mapping.get(attribute) {
                Some(configured) => configured.fields().to_vec(),
                None => vec![default(attribute)],
            };
            for name in names {
                let Some(attribute_type) = server.types.find(&name) else { continue };
                if fields.iter().any(|field| field.name.eq_ignore_ascii_case(&name)) {
                    continue;
                }
                if attribute_type.is_guessed
                    && mapping.get(attribute).is_some()
                    && !discovery::is_in_use(config, ctx, &name).await?
                {
                    unconfirmed_fields.push(fields.len());
                }
                let is_constructed = server.constructed.contains(&attribute_type.names[0]);
                fields.push(Field { searchable: !is_constructed, ..Field::public(&name) });
                types.push(attribute_type);
            }
        }
        Ok(Self {
            config: config.clone(),
            schema: Schema::with_names(mapping, fields, default, |name| name),
            types,
            unconfirmed_fields,
            is_active_directory: server.is_active_directory,
        })
    }

    async fn probe(&self, ctx: &FetchCtx<'_>) -> Result<(), Fault> {
        discovery::check_base(&self.config, ctx).await
    }

    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn prepare(
        &self,
        projection: &Projection<'_>,
        conditions: &[Condition],
    ) -> Result<Prepared<Request>, UnsupportedError> {
        let filters = self.filters(conditions);
        let caveat = self.caveat(projection);
        // With a caveat the request is made here even if it is for all entries, so that it has one.
        if filters.is_empty() && caveat.is_none() {
            return Err(UnsupportedError::NoCondition);
        }
        Ok(Prepared {
            caveat,
            ..Prepared::new(self.request(projection, &filters), ExactTerms::new())
        })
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
        projection: &Projection<'_>,
        prepared: &'a Prepared<Request>,
        response: Response,
        filter: &mut RowFilter<'_>,
    ) -> NextStep<'a, Request> {
        let reply = response.body.tail;
        let mut faults = Vec::new();
        let items: Vec<LdapItem> = LdapItem::all(&reply).collect();
        if let Some(LdapItem::Done(_, text)) = items.last()
            && let Some(relayed) = relayed_faults(text)
        {
            faults = relayed;
        } else if let Some(mut fault) = first_fault(&reply, &ctx.mapping.upstream_id) {
            if matches!(items.last(), Some(LdapItem::Done(code, _)) if LIMITS.contains(code))
                && let Some(names) =
                    self.scanned_attributes(&ctx.mapping.relation, &prepared.conditions)
            {
                fault.message += &format!("; the server cannot search {names} in this way");
            }
            faults.push(fault);
        }
        if let Some(fault) = response.fault {
            faults.push(fault);
        }
        let has_guesses = self.types.iter().any(|attribute_type| attribute_type.is_guessed);
        let mut referrals = Vec::new();
        let mut rows = Vec::new();
        for item in &items {
            match item {
                LdapItem::Entry(dn, attributes) => {
                    let (row, unknown_name) = self.row(dn, attributes, &prepared.conditions);
                    if let Some(name) = unknown_name
                        && has_guesses
                        && faults.is_empty()
                    {
                        let message =
                            format!("The server answers with {name}; use that name in the mapping");
                        faults.push(ctx.fault(FaultKind::Unsupported, &message));
                    }
                    rows.push(row);
                }
                LdapItem::Referral(urls) => referrals.push(referral::from_urls(urls)),
                LdapItem::Done(REFERRAL, _) if referrals.is_empty() => {
                    referrals.push(Referral::default())
                }
                LdapItem::Done(..) => {}
            }
        }
        if faults.is_empty()
            && let Err(fault) = Box::pin(self.mark_hidden_fields(
                ctx,
                projection,
                &prepared.conditions,
                &mut rows,
                filter,
            ))
            .await
        {
            faults.push(fault);
        }
        for row in &rows {
            filter.add(row, &[]);
        }
        if let Some(field) = filter.hidden_field
            && faults.is_empty()
        {
            let field = &self.schema.fields[field].name;
            let message = format!("Some entries that may match do not show their {field}");
            faults.push(ctx.fault(FaultKind::Unsupported, &message));
        }
        if self.is_active_directory {
            referrals.retain(|referral| !referral::is_to_system_partition(referral));
        }
        NextStep::Done(FetchStatus { faults, referrals, ..FetchStatus::default() })
    }
}

/// Reads any bytes as a server's responses, as its schema and as the URLs of a referral.
#[cfg(any(test, fuzzing))]
pub(crate) fn check(bytes: &[u8]) {
    let mut rest = bytes;
    while let Some(Some((header_len, content_len))) = crate::wire::ldap::ber::lengths(rest)
        && let Some((message, after)) = rest.split_at_checked(header_len + content_len)
    {
        for id in 1..=2 {
            _ = messages::read_response(message, id);
        }
        rest = after;
    }
    let lines: Vec<String> = String::from_utf8_lossy(bytes).lines().map(Into::into).collect();
    _ = (types::AttributeTypes::new(&lines, true).find("cn"), referral::from_urls(&lines));
}
