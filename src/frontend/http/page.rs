//! The search page, the page of one record, and its vCard.
//!
//! Every link is relative, so the pages work behind a proxy that adds a prefix to their paths.

use std::sync::Arc;

use askama::Template;
use hyper::header::{CACHE_CONTROL, CONTENT_DISPOSITION, HeaderValue};
use hyper::{Response, StatusCode};
use percent_encoding::utf8_percent_encode;

use super::card::{Card, CardMaker, ESCAPED_IN_URL};
use super::parameters::{Format, Parameters, new_query};
use super::problem::{Problem, is_too_many};
use super::{RequestCtx, body};
use crate::frontend::record_id::{self, RecordIds};
use crate::ir::text::{one_line, words};
use crate::ir::{Comparison, Fault, FaultKind, Pattern, Predicate, Query, Relation, SortKey};
use crate::net::http::{ResponseBody, response, text_response};
use crate::router::QueryResult;
use crate::wire::ldap::default_names;

const PAGE_SIZE: usize = 20;

/// A directory whose people may be missing.
struct Notice {
    directory: String,
    reason: &'static str,
    /// The fault's own words, which may help the operator.
    detail: String,
}

#[derive(Default, Template)]
#[template(path = "page.html")]
struct Page<'a> {
    title: &'a str,
    /// The path from this page to the search page.
    root: String,
    /// The text in the search box.
    words: String,
    /// This is empty before the first search.
    heading: String,
    explanation: String,
    notices: Vec<Notice>,
    cards: Vec<Card>,
    /// The cards have every attribute, and the page is theirs alone.
    is_record_page: bool,
    previous_link: Option<String>,
    next_link: Option<String>,
}

/// Makes one notice for each directory.
fn notices(faults: &[Fault]) -> Vec<Notice> {
    let mut notices: Vec<Notice> = Vec::new();
    for fault @ Fault { kind, message, upstream_id } in faults {
        let directory = if upstream_id.description.is_empty() {
            &upstream_id.location
        } else {
            &upstream_id.description
        };
        let reason = match kind {
            _ if is_too_many(fault) => {
                "has too many matches to list. Add another part of the name."
            }
            FaultKind::Unavailable | FaultKind::Busy => "is not answering. Try again later.",
            FaultKind::Error | FaultKind::Unsupported => {
                "could not answer this search in full. A longer name may help."
            }
        };
        if notices.iter().all(|notice| notice.directory != *directory) {
            notices.push(Notice { directory: directory.clone(), reason, detail: message.clone() });
        }
    }
    notices
}

/// Answers a GET of any path outside the API.
pub(super) async fn respond(ctx: RequestCtx<'_>, path: &str) -> Response<ResponseBody> {
    let root = "./".to_owned() + &"../".repeat(path.matches('/').count().saturating_sub(1));
    let mut page = Page { title: &ctx.snapshot.config.http.title, root, ..Page::default() };
    let outcome = match path {
        "/style.css" => return asset("text/css; charset=utf-8", include_str!("style.css")),
        "/icon.svg" => return asset("image/svg+xml", include_str!("icon.svg")),
        "/robots.txt" => {
            return asset(
                "text/plain",
                "User-agent: *\nDisallow: /person\nDisallow: /api\nDisallow: /*?\n",
            );
        }
        "/" => search(ctx, &mut page).await,
        "/person" => show_record(ctx, &mut page).await,
        "/person.vcf" => match vcard(ctx).await {
            Ok(response) => return response,
            Err(problem) => Err(problem),
        },
        _ => Err(Problem::new(StatusCode::NOT_FOUND, "There is no such page.")),
    };
    if let Err(problem) = &outcome {
        let is_not_found = problem.status == StatusCode::NOT_FOUND;
        page.heading = if is_not_found { "Not found" } else { "Nothing can be shown" }.to_owned();
        page.notices = notices(&problem.faults);
        page.explanation.clone_from(&problem.detail);
    }
    let mut response = match page.render() {
        Ok(html) => response(StatusCode::OK, "text/html; charset=utf-8", html),
        Err(error) => return text_response(StatusCode::INTERNAL_SERVER_ERROR, &error.to_string()),
    };
    if let Err(problem) = outcome {
        problem.apply_to(&mut response, ctx.conn);
    }
    response
}

fn asset(media_type: &'static str, text: &'static str) -> Response<ResponseBody> {
    let mut response = response(StatusCode::OK, media_type, text);
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("max-age=3600"));
    response
}

fn relation<'a>(ctx: RequestCtx<'a>) -> Result<&'a Arc<Relation>, Problem> {
    let relation = ctx.snapshot.config.relation.as_ref();
    relation.ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, "This listener has no relation."))
}

/// Makes the query for what was typed. One word with an `@` is a mail address, and else it is a name.
fn typed_query(
    relation: &Arc<Relation>,
    pattern: Pattern,
    is_address: bool,
    offset: usize,
) -> Query {
    let mail = relation
        .declared()
        .find(|attribute| is_address && default_names(relation, *attribute).contains(&"mail"));
    let attribute = mail.unwrap_or(relation.common_name);
    let mut query = new_query(relation, relation.compare(attribute, Comparison::Words, pattern));
    query.paging.sort_keys.push(SortKey { attribute: relation.common_name, descending: false });
    query.paging.stable_order = true;
    query.paging.offset = offset;
    query
}

/// Lists what to search for if nobody has the words as they were typed, each with a sentence that says so.
fn fallbacks(typed: &str, is_address: bool) -> Vec<(Pattern, &'static str)> {
    let mut fallbacks = Vec::new();
    if is_address {
        return fallbacks;
    }
    // Phones type a curly apostrophe, and people put a full stop after an initial.
    let plain = typed.replace('\u{2019}', "'").replace('.', " ");
    if words(&plain).next().is_none() {
        return fallbacks;
    }
    if plain != typed {
        let explanation = "No name has exactly those words. These differ only in punctuation.";
        fallbacks.push((Pattern::from_glob(&plain), explanation));
    }
    if !typed.contains('*') {
        let explanation =
            "No name has exactly those words. These names have words that start with them.";
        fallbacks.push((Pattern::from_glob(&plain).as_word_prefixes(), explanation));
    }
    fallbacks
}

/// Searches first for whole words, which every kind of upstream can find.
async fn search(ctx: RequestCtx<'_>, page: &mut Page<'_>) -> Result<(), Problem> {
    let RequestCtx { conn, snapshot, .. } = ctx;
    let relation = relation(ctx)?;
    // Other parameters are ignored here, since sites add their own to links.
    let mut parameters = Parameters::parse(ctx.query_string)?;
    page.words = one_line(&parameters.take("q")?.unwrap_or_default());
    if words(&page.words).next().is_none() {
        return Ok(());
    }
    conn.check_rate(snapshot)?;
    let page_size = PAGE_SIZE.min(snapshot.config.max_records);
    let number = parameters.take_number("page")?.unwrap_or(1).max(1);
    let offset = (number - 1).saturating_mul(page_size);
    let is_address = page.words.contains('@') && words(&page.words).count() == 1;
    let find = |pattern| {
        conn.execute_page(snapshot, typed_query(relation, pattern, is_address, offset), page_size)
    };
    let mut pattern = Pattern::from_glob(&page.words);
    let (mut result, mut has_more) = find(pattern.clone()).await;
    for (fallback, explanation) in fallbacks(&page.words, is_address) {
        if !result.sources.is_empty() || result.has_only_faults() {
            break;
        }
        let earlier_faults = std::mem::take(&mut result.faults);
        (result, has_more) = find(fallback.clone()).await;
        result.faults.extend(earlier_faults);
        if !result.sources.is_empty() {
            pattern = fallback;
            explanation.clone_into(&mut page.explanation);
        }
    }
    if result.has_only_faults() {
        return Err(Problem::without_answer(result.faults));
    }

    let ids = RecordIds::new(&snapshot.router, relation, &result.records).await;
    add_cards(ctx, relation, page, &result, ids);
    page.heading = match result.records.len() {
        0 if !result.sources.is_empty() => "No more results".to_owned(),
        0 if result.faults.is_empty() => "No results".to_owned(),
        0 => "No results from the directories that answered".to_owned(),
        count if has_more || offset > 0 => format!("Results {} to {}", offset + 1, offset + count),
        1 => "1 result".to_owned(),
        count => format!("{count} results"),
    };
    if result.sources.is_empty() && result.faults.is_empty() {
        "Check the spelling, or try the surname alone.".clone_into(&mut page.explanation);
    }
    let glob = pattern.to_glob();
    let link =
        |number: usize| format!("?q={}&page={number}", utf8_percent_encode(&glob, ESCAPED_IN_URL));
    page.previous_link = (number > 1).then(|| link(number - 1));
    page.next_link = has_more.then(|| link(number + 1));
    Ok(())
}

fn add_cards(
    ctx: RequestCtx<'_>,
    relation: &Relation,
    page: &mut Page<'_>,
    result: &QueryResult,
    mut ids: RecordIds,
) {
    let maker = CardMaker::new(&ctx.snapshot.router, relation);
    for record in result.records.iter().take(PAGE_SIZE) {
        page.cards.push(maker.card(record, &ids.assign(record), page.is_record_page));
    }
    page.notices = notices(&result.faults);
}

/// Finds the record that `id` names. It gives 404 only if every upstream that could have it has answered.
async fn find_record(ctx: RequestCtx<'_>) -> Result<(QueryResult, RecordIds), Problem> {
    ctx.conn.check_rate(ctx.snapshot)?;
    let id = Parameters::parse(ctx.query_string)?.take("id")?.unwrap_or_default();
    let query = new_query(relation(ctx)?, Predicate::Always(true));
    let (result, ids) = record_id::find(ctx.conn, ctx.snapshot, query, &id).await?;
    if !result.faults.is_empty() {
        return Err(Problem::from_faults("This entry cannot be shown now.", result.faults));
    }
    if result.records.is_empty() {
        return Err(Problem::new(StatusCode::NOT_FOUND, "The directory has no such entry."));
    }
    Ok((result, ids))
}

async fn show_record(ctx: RequestCtx<'_>, page: &mut Page<'_>) -> Result<(), Problem> {
    let (result, ids) = find_record(ctx).await?;
    page.is_record_page = true;
    add_cards(ctx, relation(ctx)?, page, &result, ids);
    page.heading = page.cards.first().map(|card| card.name.clone()).unwrap_or_default();
    Ok(())
}

async fn vcard(ctx: RequestCtx<'_>) -> Result<Response<ResponseBody>, Problem> {
    let (result, _) = find_record(ctx).await?;
    let relation = Arc::clone(relation(ctx)?);
    let attributes = relation.attributes().collect();
    let mut response = body::response(Format::Vcard, relation, attributes, result.records, &[]);
    let disposition = HeaderValue::from_static("attachment; filename=\"contact.vcf\"");
    response.headers_mut().insert(CONTENT_DISPOSITION, disposition);
    Ok(response)
}
