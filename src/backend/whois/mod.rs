//! WHOIS++ upstreams. A record's handle is the field `handle`, unless the template has one.

mod driver;

use std::sync::Arc;

pub(crate) use driver::Connector;

use super::dialect::{Ask, Dialect, Errand, Fetched};
use super::peer::Peer;
use super::pushdown::{Condition, Prepared, Settled};
use super::schema::{Field, Schema, find_field};
use super::sieve::Sieve;
use crate::config::Remote;
use crate::ir::{Comparison, Fault, FaultKind, Origin, Pattern, Protocol, Query, Relation};
use crate::upstream::{Received, Request};
use crate::wire::whois::{Block, Reply, escape};
use crate::wire::{Charset, PATH_NAME, write_path};

const HANDLE: &str = "handle";
/// As the name of an attribute, each would be taken for a specifier.
const SPECIFIERS: [&str; 7] = [HANDLE, "value", "template", "search-all", "and", "or", "not"];

pub(crate) struct Whois {
    schema: Schema,
    template: String,
    charset: Charset,
    has_substrings: bool,
    plain_words: bool,
    /// The global constraints of every search, after a colon.
    constraints: String,
    is_gateway: bool,
}

impl Whois {
    /// WHOIS++ splits words only at blanks, so one of ours may lie inside one of theirs.
    fn term(&self, word: &Pattern, starts_a_word: bool) -> Option<String> {
        let is_sendable = |c: char| self.charset.finds(c) && !c.is_whitespace();
        // A gateway splits words as we do, and routes by them.
        let prefix: String = word.prefix().take_while(|c| !c.is_control()).collect();
        if self.is_gateway && !prefix.is_empty() {
            let is_whole = word.as_literal().is_some_and(|own| own == prefix);
            return Some(format!(
                "{};search={}",
                escape(&prefix),
                if is_whole { "exact" } else { "lstring" }
            ));
        }
        if self.has_substrings {
            return word
                .fragments_where(is_sendable)
                .into_iter()
                .max_by_key(String::len)
                .map(|own| format!("{};search=substring", escape(&own)));
        }
        let prefix: String = word.prefix().take_while(|c| is_sendable(*c)).collect();
        (starts_a_word && !prefix.is_empty()).then(|| format!("{};search=lstring", escape(&prefix)))
    }

    fn search(&self, terms: &[String]) -> Request {
        let mut bytes = Vec::new();
        let terms: String = terms.iter().map(|term| format!(" and {term}")).collect();
        self.charset.encode(
            &format!("template={}{terms}{}\r\n", escape(&self.template), self.constraints),
            &mut bytes,
        );
        Request::new(bytes)
    }
}

impl Dialect for Whois {
    type Request = Request;

    async fn learn(settings: &Remote, peer: Peer<'_>) -> Result<Self, Fault> {
        let template = settings.template(&peer.binding.relation).to_owned();
        let ask = async |line: String| {
            let reply = Reply::parse(&peer.call(&Request::new(line)).await?, settings.charset);
            reply_faults(&reply, &peer.binding.origin).pop().map_or(Ok(reply.blocks), Err)
        };
        let (shown, known) = (
            ask(format!("show {}\r\n", escape(&template))).await?,
            ask("constraints\r\n".to_owned()).await?,
        );
        let names = shown
            .iter()
            .flat_map(|block| block.row.iter())
            .map(|(name, _)| name)
            .filter(|name| !name.eq_ignore_ascii_case(Relation::SOURCE));
        let is_plain = |name: &str| !SPECIFIERS.iter().any(|own| own.eq_ignore_ascii_case(name));
        let mut fields: Vec<Field> =
            names.map(|name| Field { searchable: is_plain(name), ..Field::open(name) }).collect();
        if fields.is_empty() {
            return Err(peer.fault(FaultKind::Error, &format!("There is no template {template}")));
        }
        let relation = &peer.binding.relation;
        let key_is_handle =
            relation.key.filter(|key| find_field(&fields, relation.name_of(*key)).is_none());
        fields.extend(find_field(&fields, HANDLE).is_none().then(|| Field::open(HANDLE)));
        let range = |name: &str| {
            known
                .iter()
                .find(|own| own.row.get("Constraint").trim().eq_ignore_ascii_case(name))
                .map(|own| own.row.get("Range").to_lowercase())
        };
        let highest = |name: &str| {
            range(name).and_then(|range| {
                Some(format!(";{name}={}", range.rsplit('-').next()?.trim().parse::<u64>().ok()?))
            })
        };
        let charset = (settings.charset == Charset::Utf8)
            .then(|| range("incharset"))
            .flatten()
            .map(|_| ";incharset=utf-8".to_owned());
        let extras: String = [
            highest("maxhits"),
            highest("maxfull"),
            charset,
            range("hold").map(|_| ";hold".to_owned()),
        ]
        .into_iter()
        .flatten()
        .collect();
        let default = |attribute| {
            if Some(attribute) == key_is_handle {
                HANDLE.to_owned()
            } else {
                relation.name_of(attribute).to_owned()
            }
        };
        Ok(Self {
            schema: Schema::with_names(peer.binding, fields, default, |name| name),
            has_substrings: range("search").is_some_and(|own| own.contains("substring")),
            plain_words: settings.plain_words,
            constraints: format!(":format=full{extras}"),
            is_gateway: range(PATH_NAME).is_some(),
            charset: settings.charset,
            template,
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
        let mut terms = Vec::new();
        for Condition { field, term, verbatim, .. } in conditions.iter().filter(|own| !own.withheld)
        {
            for (at, word) in term.words.iter().enumerate() {
                let opens_the_value = at == 0
                    && term.comparison == Comparison::Whole
                    && term.pattern.prefix().take(1).eq(word.prefix().take(1));
                let starts_a_word = self.plain_words
                    || (*verbatim
                        && (opens_the_value || ask.query.dialect == Some(Protocol::Whois)));
                terms.extend(
                    self.term(word, starts_a_word)
                        .map(|own| format!("{}={own}", escape(&self.schema.fields[*field].name))),
                );
            }
        }
        if terms.is_empty() {
            Err("The query has no condition that can be sent".to_owned())
        } else {
            Ok(Prepared::new(self.search(&terms), Settled::new()))
        }
    }

    fn everything(&self, _: &Ask<'_>) -> Option<Request> {
        Some(self.search(&[]))
    }

    fn dress(&self, request: &Request, query: &Query) -> Option<Request> {
        let at = memchr::memmem::rfind(&request.bytes, b":format=").filter(|_| self.is_gateway)?;
        let (terms, constraints) = request.bytes.split_at(at + 1);
        let path = format!("{PATH_NAME}={};", write_path(&query.path));
        Some(Request::new([terms, path.as_bytes(), constraints].concat()))
    }

    fn is_complete(reply: &[u8]) -> bool {
        reply_faults(&Reply::parse(reply, Charset::Auto), &Arc::default()).is_empty()
    }

    async fn fetch(
        &self,
        errand: Errand<'_>,
        prepared: &Prepared<Request>,
        sieve: &mut Sieve<'_>,
    ) -> Fetched {
        let (Received { rest: bytes, .. }, cut_short) =
            errand.receive(self, &prepared.request).await;
        let reply = Reply::parse(&bytes, self.charset);
        let mut faults = if bytes.is_empty() {
            Vec::new()
        } else {
            reply_faults(&reply, &errand.peer.binding.origin)
        };
        faults.retain(|fault| cut_short.is_none() || fault.error != UNFINISHED);
        faults.extend(cut_short);
        let referrals = reply.blocks.iter().filter_map(Block::referral).collect();
        if reply.blocks.iter().any(|block| !block.is("FULL") && block.referral().is_none()) {
            faults
                .push(errand.peer.fault(FaultKind::Error, "Too many matches to be listed in full"));
        }
        for mut block in reply
            .blocks
            .into_iter()
            .filter(|own| own.is("FULL") && own.word(1).eq_ignore_ascii_case(&self.template))
        {
            if block.row.get(HANDLE).is_empty() {
                block.row.push(HANDLE, block.word(3).to_owned());
            }
            sieve.add(&block.row, &[]);
        }
        Fetched { faults, referrals, ..Fetched::default() }
    }
}

const UNFINISHED: &str = "The reply has no end";

/// Everything in a reply that says its records may not be all the matches.
pub(crate) fn reply_faults(reply: &Reply, origin: &Arc<Origin>) -> Vec<Fault> {
    let fault = |(code, text): &(u16, String)| {
        let kind = match code {
            504 => FaultKind::Unavailable,
            502 => FaultKind::Requirement,
            110..=112 | 400..600 => FaultKind::Error,
            _ => return None,
        };
        Some(
            Fault::relayed(kind, text)
                .unwrap_or_else(|| Fault::new(kind, &format!("{text} ({code})"), origin)),
        )
    };
    let mut faults: Vec<Fault> = reply.messages.iter().filter_map(fault).collect();
    faults.extend(
        reply.stray.iter().map(|line| {
            Fault::new(FaultKind::Error, &format!("Unexpected line \"{line}\""), origin)
        }),
    );
    faults.extend(
        (faults.is_empty() && !reply.has(226))
            .then(|| Fault::new(FaultKind::Unavailable, UNFINISHED, origin)),
    );
    faults
}
