//! WHOIS++ upstreams. A record's handle is the field `handle`, unless the template has one.

mod compound;
mod connector;
mod handle;
mod roads;
mod search;
pub(crate) mod template;
mod terms;

use std::sync::Arc;

pub(crate) use connector::WhoisConnector;
use roads::outline::{self, record_name};
pub(crate) use roads::survey::{Survey as RoadsSurvey, survey as survey_roads};
pub(crate) use roads::{IndexRules, is_separator as is_roads_separator};
use roads::{Roads, TEMPLATE_TYPE};
use search::{Search, SearchKind};

use super::mapping::{
    Condition, ExactTerms, Field, Prepared, RowFilter, Schema, UnsupportedError, find_field,
};
use super::remote::{Dialect, FetchCtx, FetchStatus, NextStep, Projection, Response};
use crate::config::Remote;
use crate::ir::text::names_equal_loosely;
use crate::ir::{Fault, FaultKind, Query, Relation, Term, UpstreamId, union_records};
use crate::upstream::Request;
use crate::wire::whois::{Block, Reply, escape};
use crate::wire::{Charset, VIA_NAME, format_via};

const HANDLE: &str = "handle";
/// A field with one of these names cannot be searched, because the server would read the name as a
/// keyword.
const SPECIFIERS: [&str; 7] = [HANDLE, "value", "template", "search-all", "and", "or", "not"];

/// This is the dialect of one template on one WHOIS++ server.
pub(crate) struct Whois {
    schema: Schema,
    template: String,
    charset: Charset,
    /// The server supports `search=substring`.
    has_substrings: bool,
    plain_words: bool,
    /// Every search ends with these global constraints, which start with a colon.
    constraints: String,
    /// The server is another nomengate, so it is sent the Via chain.
    is_gateway: bool,
    /// This is set for a ROADS server, and writes all its searches.
    roads: Option<Roads>,
    /// These say how ROADS finds words, whether it is this server or one behind another gateway.
    index_rules: IndexRules,
}

impl Whois {
    fn search(&self, terms: &[String]) -> Search {
        let mut bytes = Vec::new();
        let terms: String = terms.iter().map(|term| format!(" and {term}")).collect();
        self.charset.encode(
            &format!("template={}{terms}{}\r\n", escape(&self.template), self.constraints),
            &mut bytes,
        );
        Search::new(Request::new(bytes))
    }

    /// Passes a record to the filter, with the fields that only its start line has. Returns false if
    /// the record is left out because it is not known whether one of `unsent_negations` holds.
    fn add_record(
        &self,
        mut block: Block,
        prepared: &Prepared<Search>,
        unsent_negations: &[(usize, Arc<Term>)],
        filter: &mut RowFilter<'_>,
    ) -> bool {
        if block.row.get(HANDLE).is_empty() {
            block.row.push(HANDLE, block.heading_word(3).to_owned());
        }
        if self.roads.is_some() {
            block.row.push(TEMPLATE_TYPE, block.heading_word(1).to_owned());
        }
        let add_found = |terms: &[(usize, Arc<Term>)], found: &mut ExactTerms| {
            for (field, term) in terms {
                if self.index_rules.finds(term, block.row.get(&self.schema.fields[*field].name)) {
                    found.push(Arc::clone(term));
                }
            }
        };
        let mut found_terms = prepared.exact_terms.clone();
        add_found(&prepared.request.client_terms, &mut found_terms);
        if !unsent_negations.is_empty() {
            let mut perhaps_found = found_terms.clone();
            add_found(unsent_negations, &mut perhaps_found);
            if filter.matches(&block.row, &found_terms)
                != filter.matches(&block.row, &perhaps_found)
            {
                return false;
            }
        }
        filter.add(&block.row, &found_terms);
        true
    }
}

/// Returns whether a record's start line supplies this field, so that a dump may lack it.
pub(crate) fn is_start_line_field(name: &str) -> bool {
    [HANDLE, TEMPLATE_TYPE].iter().any(|field| names_equal_loosely(field, name))
}

/// Sends a system command, and returns the blocks of its reply.
async fn ask(command: &str, config: &Remote, ctx: &FetchCtx<'_>) -> Result<Vec<Block>, Fault> {
    let bytes = ctx.call(&Request::new(format!("{command}\r\n"))).await?;
    let reply = Reply::parse(&bytes, config.charset);
    match reply_faults(&reply, &ctx.mapping.upstream_id).pop() {
        Some(fault) => Err(fault),
        None => Ok(reply.blocks),
    }
}

/// Returns whether the server is ROADS. One that refuses to say what it is counts as another kind.
async fn is_roads(config: &Remote, ctx: &FetchCtx<'_>) -> Result<bool, Fault> {
    let reply = Reply::parse(&ctx.call(&Request::new("version\r\n")).await?, config.charset);
    Ok(names_roads(&reply))
}

/// Returns whether a reply to `version` is that of ROADS.
fn names_roads(reply: &Reply) -> bool {
    reply.blocks.iter().any(|block| block.row.get("Program-Name").trim() == "ROADS")
}

fn is_record_of(template: &str, block: &Block) -> bool {
    block.has_format("FULL") && block.heading_word(1).eq_ignore_ascii_case(template)
}

/// Returns the names in a reply to `list`.
fn template_names(blocks: &[Block]) -> Vec<String> {
    let lists = blocks.iter().map(|block| block.row.get("Templates"));
    lists.flat_map(str::split_whitespace).map(str::to_owned).collect()
}

/// Returns the names in a reply to `show`.
fn field_names(blocks: &[Block]) -> Vec<String> {
    let names = blocks.iter().flat_map(|block| block.row.iter()).map(|(name, _)| name);
    names.filter(|name| !name.eq_ignore_ascii_case(Relation::SOURCE)).map(str::to_owned).collect()
}

impl Dialect for Whois {
    type Request = Search;

    async fn discover_schema(config: &Remote, ctx: &FetchCtx<'_>) -> Result<Self, Fault> {
        let template = config.template(&ctx.mapping.relation).to_owned();
        let supported = ask("constraints", config, ctx).await?;
        let range = |name: &str| {
            supported
                .iter()
                .find(|block| block.row.get("Constraint").trim().eq_ignore_ascii_case(name))
                .map(|block| block.row.get("Range").to_lowercase())
        };
        let is_gateway = range(VIA_NAME).is_some();
        let (names, roads) = if !is_gateway && is_roads(config, ctx).await? {
            let names = outline::discover(&template, config, ctx).await?;
            let roads = Roads::new(config, &template, &names);
            (names, Some(roads))
        } else {
            (field_names(&ask(&format!("show {}", escape(&template)), config, ctx).await?), None)
        };
        let is_searchable = |name: &str| {
            roads.is_some() || !SPECIFIERS.iter().any(|word| word.eq_ignore_ascii_case(name))
        };
        let mut fields: Vec<Field> = names
            .iter()
            .map(|name| Field {
                searchable: is_searchable(name),
                ..Field::public(record_name(name))
            })
            .collect();
        if fields.is_empty() {
            return Err(ctx.fault(FaultKind::Error, &format!("There is no template {template}")));
        }
        let relation = &ctx.mapping.relation;
        let key_is_handle =
            relation.key.filter(|key| find_field(&fields, relation.name_of(*key)).is_none());
        if find_field(&fields, HANDLE).is_none() {
            fields.push(Field::public(HANDLE));
        }
        let mut constraints = ":format=full".to_owned();
        for name in ["maxhits", "maxfull"] {
            if let Some(range) = range(name)
                && let Some(max) = range.rsplit('-').next()
                && let Ok(max) = max.trim().parse::<u64>()
            {
                constraints += &format!(";{name}={max}");
            }
        }
        if config.charset == Charset::Utf8 && range("incharset").is_some() {
            constraints += ";incharset=utf-8";
        }
        if range("hold").is_some() {
            constraints += ";hold";
        }
        let default = |attribute| {
            if Some(attribute) == key_is_handle {
                HANDLE.to_owned()
            } else {
                relation.name_of(attribute).to_owned()
            }
        };
        Ok(Self {
            schema: Schema::with_names(ctx.mapping, fields, default, record_name),
            has_substrings: range("search").is_some_and(|range| range.contains("substring")),
            plain_words: config.plain_words,
            constraints,
            is_gateway,
            roads,
            index_rules: IndexRules::new(config),
            charset: config.charset,
            template,
        })
    }

    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn prepare(
        &self,
        projection: &Projection<'_>,
        conditions: &[Condition],
    ) -> Result<Prepared<Search>, UnsupportedError> {
        if let Some(roads) = &self.roads {
            let search = roads.prepare(&self.schema, projection.query, conditions);
            return Ok(Prepared::new(
                search.ok_or(UnsupportedError::NoCondition)?,
                ExactTerms::new(),
            ));
        }
        if self.is_gateway {
            self.prepare_for_gateway(projection.query, conditions)
        } else {
            self.prepare_for_server(projection.query, conditions)
        }
    }

    fn full_scan(&self, projection: &Projection<'_>) -> Option<Search> {
        match &self.roads {
            Some(roads) => roads.full_scan(&self.schema, projection.query),
            None => Some(self.search(&[])),
        }
    }

    fn add_hop_metadata(&self, request: &Request, query: &Query) -> Option<Request> {
        if !self.is_gateway {
            return None;
        }
        let colon = memchr::memmem::rfind(&request.bytes, b":format=")?;
        let (terms, constraints) = request.bytes.split_at(colon + 1);
        let via = format!("{VIA_NAME}={};", format_via(&query.via));
        Some(Request::new([terms, via.as_bytes(), constraints].concat()))
    }

    fn is_complete(reply: &[u8]) -> bool {
        reply_faults(&Reply::parse(reply, Charset::Auto), &Arc::default()).is_empty()
    }

    async fn read_reply<'a>(
        &self,
        ctx: &FetchCtx<'_>,
        projection: &Projection<'_>,
        prepared: &'a Prepared<Search>,
        response: Response,
        filter: &mut RowFilter<'_>,
    ) -> NextStep<'a, Search> {
        let bytes = response.body.tail;
        let reply = Reply::parse(&bytes, self.charset);
        // The fault of a reply that was cut short already explains why it has no end.
        let mut faults = if response.fault.is_some() || bytes.is_empty() {
            reported_faults(&reply, &ctx.mapping.upstream_id)
        } else {
            reply_faults(&reply, &ctx.mapping.upstream_id)
        };
        if let Some(fault) = response.fault {
            faults.push(fault);
        }
        let referrals: Vec<_> = reply.blocks.iter().filter_map(Block::referral).collect();
        let is_abridged = reply
            .blocks
            .iter()
            .any(|block| !block.has_format("FULL") && block.referral().is_none());
        let has_too_many_hits = is_abridged || reply.has_code(110);
        let is_record = |block: &Block| is_record_of(&self.template, block);
        let search = &prepared.request;
        let is_of_no_use = match search.kind {
            SearchKind::Handle => faults.is_empty() && !reply.blocks.iter().any(is_record),
            SearchKind::Superset | SearchKind::Partial => has_too_many_hits && reply.has_code(226),
        };
        if is_of_no_use && let Some(fallback) = &search.fallback {
            return NextStep::Fallback(fallback);
        }
        if is_abridged {
            faults.push(ctx.fault(FaultKind::Error, "Too many matches to be listed in full"));
        }
        if search.kind == SearchKind::Partial && faults.is_empty() {
            faults.push(ctx.fault(
                FaultKind::Unsupported,
                "The server's index may miss some matches; add a longer or less common word",
            ));
        }
        let earlier = std::mem::take(&mut filter.records);
        let unsent_negations = self.unsent_negations(projection.query, search);
        let mut are_all_judged = true;
        for block in reply.blocks.into_iter().filter(is_record) {
            are_all_judged &= self.add_record(block, prepared, &unsent_negations, filter);
        }
        if !are_all_judged {
            faults.push(ctx.fault(
                FaultKind::Unsupported,
                "Some records are left out, because a negation that cannot be sent may apply to them",
            ));
        }
        // Two spellings of a handle find the same record if the server's file names ignore case.
        if !earlier.is_empty() {
            filter.records = union_records(vec![earlier, std::mem::take(&mut filter.records)]);
        }
        if faults.is_empty()
            && referrals.is_empty()
            && let Some(next) = &search.after_hit
        {
            return NextStep::Fallback(next);
        }
        NextStep::Done(FetchStatus { faults, referrals, ..FetchStatus::default() })
    }
}

/// Returns a fault for everything in a reply that says its records may not be all the matches.
pub(crate) fn reply_faults(reply: &Reply, upstream_id: &Arc<UpstreamId>) -> Vec<Fault> {
    let mut faults = reported_faults(reply, upstream_id);
    if faults.is_empty() && !reply.has_code(226) {
        faults.push(Fault::new(FaultKind::Unavailable, "The reply has no end", upstream_id));
    }
    faults
}

/// Returns a fault for each error message, and for each line that is not WHOIS++.
fn reported_faults(reply: &Reply, upstream_id: &Arc<UpstreamId>) -> Vec<Fault> {
    let mut faults = Vec::new();
    for (code, text) in &reply.system_messages {
        let kind = match code {
            504 => FaultKind::Unavailable,
            502 => FaultKind::Unsupported,
            110..=112 | 400..600 => FaultKind::Error,
            _ => continue,
        };
        let relayed = Fault::parse_relayed(kind, text);
        faults.push(
            relayed.unwrap_or_else(|| Fault::new(kind, &format!("{text} ({code})"), upstream_id)),
        );
    }
    if let Some(line) = &reply.unexpected_line {
        faults.push(Fault::new(
            FaultKind::Error,
            &format!("Unexpected line \"{line}\""),
            upstream_id,
        ));
    }
    faults
}
