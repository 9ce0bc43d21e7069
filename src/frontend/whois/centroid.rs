//! Answers a CENTROID poll with CENTROID-CHANGES reports.
//!
//! A RELATIVE poll gets a DELETE and an ADD report if the changes since its last poll can be stated
//! exactly. Every other poll gets one FULL report.

use std::collections::BTreeSet;
use std::sync::Arc;

use jiff::Timestamp;

use crate::frontend::{ConnInfo, ListenerSnapshot};
use crate::ir::{Attribute, Predicate, Protocol, Query, Record, Relation};
use crate::router::{ExportSpec, Poller, Router};
use crate::sync::compute;
use crate::wire::whois::ReplyWriter;
use crate::wire::whois::cip::{
    AGE_HEADER, CentroidChanges, Field, Headers, LATIN_1, REVISION_HEADER, Template,
    TransferEncoding, UTF_8, format_time,
};

/// The start time of a report that does not build on an earlier one.
const EPOCH: &str = "197001010000+0000";

/// The form in which a poller gets its reports.
struct ReportFormat {
    /// Whether the poller speaks version 1 (RFC 1913), which has fewer headers and no time zones.
    is_version_1: bool,
    transfer: TransferEncoding,
    charset: &'static str,
}

impl ReportFormat {
    /// Follows the poll's headers. A choice that is not supported gets a default, and a warning.
    fn negotiate(request: &Headers, warnings: &mut ReplyWriter) -> Self {
        let encoding = request.get("Content-Transfer-Encoding").unwrap_or("");
        let transfer = TransferEncoding::parse(encoding).unwrap_or_else(|| {
            warn_unavailable(warnings, "that transfer encoding");
            TransferEncoding::EightBit
        });
        let is_version_1 =
            request.get("Version-number").is_some_and(|version| version.starts_with('1'));
        let charset = match request.charset() {
            None if is_version_1 => LATIN_1,
            None => UTF_8,
            Some(name) if name.eq_ignore_ascii_case(LATIN_1) => LATIN_1,
            Some(name) if name.eq_ignore_ascii_case(UTF_8) => UTF_8,
            Some(_) => {
                warn_unavailable(warnings, "that character set");
                UTF_8
            }
        };
        Self { is_version_1, transfer, charset }
    }

    /// Drops the zone from a time in UTC if the poller's version has no zones.
    fn format_time<'a>(&self, time: &'a str) -> &'a str {
        if self.is_version_1 { time.strip_suffix("+0000").unwrap_or(time) } else { time }
    }
}

fn warn_unavailable(warnings: &mut ReplyWriter, method: &str) {
    warnings.system_message(113, &format!("Requested method not available: {method}"));
}

/// Returns the encoded reports for a poll, and registers the poller to be told of later changes.
pub(super) async fn build_reports(
    conn: &ConnInfo,
    snapshot: &ListenerSnapshot,
    request: Headers,
    spec: ExportSpec,
    warnings: &mut ReplyWriter,
) -> Vec<u8> {
    let format = ReportFormat::negotiate(&request, warnings);
    let mut tokenization =
        request.get("Tokenization-type").unwrap_or("TOKENS").to_ascii_uppercase();
    let whole_values = whole_value_templates(snapshot, &spec, &tokenization).await;
    if whole_values.is_none() && tokenization != "TOKENS" {
        warn_unavailable(warnings, "that tokenization");
        "TOKENS".clone_into(&mut tokenization);
    }

    let router = Arc::clone(&snapshot.router);
    let poll = Poll { request, spec, format, tokenization, local_port: conn.local.port() };
    compute(move || encode_reports(&router, poll, whole_values)).await
}

/// What a poll asks for, as far as the gateway can give it.
struct Poll {
    request: Headers,
    spec: ExportSpec,
    format: ReportFormat,
    tokenization: String,
    local_port: u16,
}

/// Builds the centroid and its reports, which takes long if it has many words.
fn encode_reports(router: &Router, poll: Poll, whole_values: Option<Vec<Template>>) -> Vec<u8> {
    let Poll { request, spec, format, tokenization, local_port } = poll;
    let (centroid, as_of) = spec.build(router);
    let centroid = Arc::new(centroid);

    let mut options = Vec::new();
    if whole_values.is_none() {
        if spec.tagging.handle {
            options.push("HANDLE");
        }
        if spec.tagging.host {
            options.push("HOST");
        }
    }
    let options = options.join(",");
    let now = format_time(Timestamp::now());
    let poller = Poller::new(request.clone(), spec, local_port, Arc::clone(&centroid));
    let revision = poller.revision.clone();
    let previous = router.centroids.pollers.record(poller);

    // A field that the character set cannot hold is sent as "any word", which a later report cannot
    // add to or delete from.
    let fits_charset = |templates: &[Template]| {
        format.charset == UTF_8 || templates.iter().all(Template::is_latin1)
    };
    let reports = if let Some(templates) = whole_values {
        vec![("FULL", templates)]
    } else if request.has_value("Poll-scope", "RELATIVE")
        && let Some(previous) = previous
        && fits_charset(&previous.templates)
        && fits_charset(&centroid.templates)
        && request.get(REVISION_HEADER).is_none_or(|known| known == previous.revision())
        && let Some(deleted) = previous.diff(&centroid)
        && let Some(added) = centroid.diff(&previous)
    {
        vec![("DELETE", deleted), ("ADD", added)]
    } else {
        vec![("FULL", centroid.templates.clone())]
    };

    let mut encoded = Vec::new();
    for (operation, templates) in reports {
        let start = match request.get("Start-time") {
            Some(start) if operation != "FULL" => start,
            _ => EPOCH,
        };
        let mut headers = Headers::from_pairs([
            ("Version-number", if format.is_version_1 { "1.0" } else { "2.0" }),
            ("Start-time", format.format_time(start)),
            ("End-time", format.format_time(&now)),
            ("Server-handle", &router.server_handle()),
            ("Hop-Count", &centroid.hops.to_string()),
            ("Operation", operation),
        ]);
        if !format.is_version_1 {
            headers.add("Character-set", format.charset);
            headers.add("Protocol", "WHOIS++");
            headers.add("Tokenization-type", &tokenization);
            if tokenization == "TOKENS" {
                headers.add("Token", ", ; :");
            }
            if !options.is_empty() {
                headers.add("Options", &options);
            }
            headers.add(REVISION_HEADER, &revision);
            if let Some(as_of) = as_of {
                // The age is rounded up, so that the data is never said to be newer than it is.
                let age = Timestamp::now().duration_since(as_of).as_secs().max(0) + 1;
                headers.add(AGE_HEADER, age.to_string());
            }
        }
        encoded.extend(CentroidChanges { headers, templates }.to_bytes(format.transfer));
    }
    encoded
}

/// Returns templates that list whole values in place of words. The tokenization ATTRIBUTES lists
/// each value once, and RECORDS lists it once for each record.
///
/// Returns `None` for any other tokenization, or unless all the records can be read from data
/// files.
async fn whole_value_templates(
    snapshot: &ListenerSnapshot,
    spec: &ExportSpec,
    tokenization: &str,
) -> Option<Vec<Template>> {
    let distinct = match tokenization {
        "ATTRIBUTES" => true,
        "RECORDS" => false,
        _ => return None,
    };
    let router = &snapshot.router;
    let relations: Vec<_> = spec.relations(router).collect();
    let mut templates = Vec::new();
    for (relation, attributes) in relations {
        let query = Query::new(relation, Predicate::Always(true), Protocol::Whois);
        let mut plan = router.plan(query, spec.client());
        let is_local =
            plan.sub_queries.iter().all(|sub_query| sub_query.upstream.cluster.is_none())
                && router.allowed_routes(relation, spec.client()).len() == 1;
        if !is_local {
            return None;
        }
        let result = plan.execute(snapshot.config.max_records, None).await.ok()?;
        if !result.faults.is_empty() {
            return None;
        }
        let relation = Arc::clone(relation);
        let build_template = move || {
            let fields = attributes
                .iter()
                .map(|attribute| {
                    whole_value_field(&relation, *attribute, &result.records, distinct)
                })
                .collect();
            Template { names: vec![relation.name.clone()], any_field: true, fields }
        };
        templates.push(compute(build_template).await);
    }
    Some(templates)
}

/// Lists an attribute's values in the records, with no tags. If `distinct` is set, it skips
/// repeats.
fn whole_value_field(
    relation: &Relation,
    attribute: Attribute,
    records: &[Record],
    distinct: bool,
) -> Field {
    let mut seen = BTreeSet::new();
    let mut values = Vec::new();
    for record in records {
        let value = record.get(attribute);
        if value.is_empty() || (distinct && !seen.insert(value)) {
            continue;
        }
        values.push((value.replace('\n', " "), String::new()));
    }
    Field { names: vec![relation.name_of(attribute).to_owned()], values: Some(values) }
}
