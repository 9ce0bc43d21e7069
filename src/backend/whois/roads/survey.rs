//! Finds out which fields a ROADS server shows and searches, which its outline does not tell.

use std::collections::BTreeSet;
use std::sync::Arc;

use tokio::time::Instant;

use super::keys::Method;
use super::{Roads, TEMPLATE_TYPE, is_separator};
use crate::backend::whois::{HANDLE, is_record_of, names_roads};
use crate::config::Remote;
use crate::upstream::{Cluster, Request, UpstreamErrorKind};
use crate::wire::whois::Reply;

/// A field is tried with this many words, since any one may be a stop word of the operator's.
const WORDS_PER_FIELD: usize = 3;

/// This is what a sample of a template's records shows.
#[derive(Default)]
pub(crate) struct Survey {
    pub sample_size: usize,
    /// Some record of the sample has each of these fields.
    pub shown: Vec<String>,
    /// No record of the sample has any of these.
    pub unseen: Vec<String>,
    /// These are shown, but a search for their own words finds nothing.
    pub unindexed: Vec<String>,
}

/// Fetches some records of a template, and searches for their words in each of these fields.
/// Returns `None` if the server is not ROADS.
pub(crate) async fn survey(
    cluster: &Arc<Cluster>,
    config: &Remote,
    template: &str,
    fields: &[String],
    deadline: Instant,
) -> Result<Option<Survey>, UpstreamErrorKind> {
    let call = async |line: Vec<u8>| {
        cluster.call(&Request::new(line), deadline).await.map_err(|error| error.kind)
    };
    if !names_roads(&Reply::parse(&call(b"version\r\n".into()).await?, config.charset)) {
        return Ok(None);
    }
    let roads = Roads::new(config, template, &[]);
    let bytes = call(roads.line(None, Method::Exact)).await?;
    let mut sample = Reply::parse(&bytes, config.charset).blocks;
    sample.retain(|block| is_record_of(template, block));

    let mut survey = Survey { sample_size: sample.len(), ..Survey::default() };
    for field in fields {
        if [HANDLE, TEMPLATE_TYPE].iter().any(|name| name.eq_ignore_ascii_case(field)) {
            continue;
        }
        let values: Vec<&str> = sample.iter().map(|block| block.row.get(field)).collect();
        if values.iter().all(|value| value.is_empty()) {
            survey.unseen.push(field.clone());
            continue;
        }
        survey.shown.push(field.clone());
        let words = values.iter().flat_map(|value| value.split(is_separator));
        let is_plain = |word: &str| {
            word.chars().all(|c| c.is_ascii_alphanumeric()) && !word.eq_ignore_ascii_case("not")
        };
        let words: BTreeSet<&str> =
            words.filter(|word| is_plain(word) && roads.rules.has_word(word)).collect();
        if words.is_empty() || !roads.can_search(field) {
            continue;
        }
        let terms: Vec<String> =
            words.iter().take(WORDS_PER_FIELD).map(|word| format!("{field}={word}")).collect();
        let terms = format!("({})", terms.join(" or "));
        let bytes = call(roads.line(Some(terms.as_bytes()), Method::Exact)).await?;
        let found = Reply::parse(&bytes, config.charset).blocks;
        if !found.iter().any(|block| is_record_of(template, block)) {
            survey.unindexed.push(field.clone());
        }
    }
    Ok(Some(survey))
}
