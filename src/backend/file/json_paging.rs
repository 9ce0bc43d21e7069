//! Recognises JSON that is only a part of a paged export.

use serde_json::value::RawValue;

use super::json::line_of;
use super::json_layout::{as_list, members};
use super::{FileDiagnostic, excerpt};

// Keys are compared in lower case, without punctuation.
const CONTAINER_KEYS: &str =
    "meta metadata links paging pagination page pageinfo responsemetadata cursor";
const NEXT_KEYS: &str = "next nextlink odatanextlink nextpage nextpagetoken nextpageurl nexttoken nextcursor \
    nexturl nextrecordsurl nextoffset hasmore hasnext hasnextpage more istruncated lastevaluatedkey \
    nextpageuri nexturi nexthref nextpagelink nextpagecursor nextmarker nextkey nextstart \
    nextpagestart nextcontinuationtoken paginationtoken continuationtoken pagedresultscookie";
const PREVIOUS_KEYS: &str = "prev previous prevpage previouspage prevpageurl previouspageuri previouspageurl haspreviouspage hasprevious";
const TOTAL_KEYS: &str = "total totalresults totalcount totalsize totalelements totalitems totalrecords odatacount count";
const PAGE_COUNT_KEYS: &str = "totalpages pagecount lastpage numpages pages";
const START_KEYS: &str = "startindex page currentpage pagenumber";

/// Returns a wrapper's members, and those of its members that describe paging.
fn paging_members(wrapper: &RawValue) -> Vec<(String, &RawValue)> {
    let mut found = Vec::new();
    for (key, value) in members(wrapper) {
        if is_among(&key, CONTAINER_KEYS) {
            for (inner_key, inner_value) in members(value) {
                if is_among(&inner_key, CONTAINER_KEYS) {
                    found.extend(members(inner_value));
                }
                found.push((inner_key, inner_value));
            }
            // A link in a list is named by its `rel`.
            for link in as_list(value).unwrap_or_default() {
                for (link_key, name) in members(link) {
                    if is_among(&link_key, "rel relation") {
                        found.push((name.get().trim_matches('"').to_owned(), link));
                    }
                }
            }
        }
        found.push((key, value));
    }
    found
}

fn is_among(key: &str, names: &str) -> bool {
    let letters: String = key.chars().filter(char::is_ascii_alphanumeric).collect();
    names.split(' ').any(|name| name.eq_ignore_ascii_case(&letters))
}

fn is_set(value: &RawValue) -> bool {
    let content = value.get().trim_matches(|c: char| "[]{}".contains(c) || c.is_whitespace());
    !matches!(content, "" | "null" | "false" | "\"\"" | "0")
}

fn exceeds(value: &RawValue, limit: usize) -> bool {
    value.get().trim_matches('"').parse::<usize>().is_ok_and(|number| number > limit)
}

/// Fails if a page comes before the file's first document or after its last, if a page reports an
/// error, or if there are fewer pages or records than the documents state.
pub(super) fn check(
    text: &str,
    documents: &[&RawValue],
    record_count: usize,
) -> Result<(), FileDiagnostic> {
    for (key, value) in documents.iter().flat_map(|document| members(document)) {
        if is_among(&key, "error errors") && is_set(value) {
            let message = "the server reported an error here, so records may be missing";
            return Err(FileDiagnostic::new(line_of(value, text), message, "fetch the page again"));
        }
    }
    let (Some(first), Some(last)) = (documents.first(), documents.last()) else { return Ok(()) };
    let earlier = paging_members(first).into_iter().find(|(key, value)| {
        (is_among(key, PREVIOUS_KEYS) && is_set(value))
            || (is_among(key, START_KEYS) && exceeds(value, 1))
            || (is_among(key, "offset startat") && exceeds(value, 0))
    });
    let later = paging_members(last).into_iter().find(|(key, value)| {
        (is_among(key, NEXT_KEYS) && is_set(value))
            || (is_among(key, TOTAL_KEYS) && exceeds(value, record_count))
            || (is_among(key, PAGE_COUNT_KEYS) && exceeds(value, documents.len()))
    });
    let Some((key, value)) = earlier.or(later) else { return Ok(()) };
    Err(FileDiagnostic::new(
        line_of(value, text),
        format!("\"{}\" shows that this is one page of a longer export", excerpt(&key)),
        "put all the pages in the file, in their order",
    ))
}

/// Returns whether a wrapper's key is one under which APIs describe the response.
pub(super) fn is_metadata(key: &str) -> bool {
    // Some APIs keep the records themselves under `page`.
    is_among(key, CONTAINER_KEYS) && !is_among(key, "page")
}
