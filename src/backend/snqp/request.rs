//! Builds the one form of SQL that every SNQP server takes: `select *` with equalities.

use std::sync::Arc;

use super::{Comparisons, Snqp};
use crate::backend::mapping::{Condition, ExactTerms, Prepared, UnsupportedError};
use crate::backend::remote::Projection;
use crate::ir::text::decomposed;
use crate::ir::{Comparison, Pattern, Protocol, Token};
use crate::upstream::Request;
use crate::wire::Charset;
use crate::wire::snqp::quote;

/// This is a query block with one `select`.
pub(crate) struct SelectRequest {
    pub block: Request,
    /// This wider request is sent to a server that rejects the block's wildcards.
    pub without_wildcards: Option<Box<Prepared<SelectRequest>>>,
}

impl AsRef<Request> for SelectRequest {
    fn as_ref(&self) -> &Request {
        &self.block
    }
}

/// Writes a `select` that finds every record that meets the conditions. A `select` has one
/// comparison type, so terms of the other type are widened.
pub(crate) fn prepare(
    snqp: &Snqp,
    projection: &Projection<'_>,
    conditions: &[Condition],
) -> Result<Prepared<SelectRequest>, UnsupportedError> {
    if projection.query.client_protocol == Some(Protocol::Snqp)
        && conditions.iter().any(|condition| condition.residual && condition.verbatim)
    {
        return Err(UnsupportedError::ServerMustDecide);
    }
    let conditions: Vec<&Condition> =
        conditions.iter().filter(|condition| !condition.residual).collect();
    let by_words = match snqp.comparisons {
        Comparisons::Both => {
            conditions.iter().any(|condition| condition.term.comparison != Comparison::Whole)
        }
        only => only == Comparisons::Words,
    };
    let mut equalities = Vec::new();
    let mut exact_terms = ExactTerms::new();
    for Condition { field, term, verbatim, .. } in conditions {
        // `*word*` finds the word under either comparison type.
        let known = snqp.comparisons != Comparisons::Unknown;
        let is_whole = known && term.comparison == Comparison::Whole;
        let patterns =
            if is_whole && !by_words { std::slice::from_ref(&term.pattern) } else { &term.words };
        let mut exact = *verbatim
            && projection.query.client_protocol == Some(Protocol::Snqp)
            && is_whole != by_words;
        for pattern in patterns {
            let (value, is_unchanged) = constant(pattern, snqp.charset, !is_whole && !by_words);
            exact &= is_unchanged && value != "*";
            if value != "*" {
                equalities.push((*field, value));
            }
        }
        if exact {
            exact_terms.push(Arc::clone(term));
        }
    }
    if equalities.is_empty() {
        return Err(UnsupportedError::NoCondition);
    }
    let mut prepared = build(snqp, by_words, &equalities, exact_terms.clone());
    // Letters with case have become wildcards, but Hangul and kana can be decomposed too.
    if !snqp.is_gateway && equalities.iter().any(|(_, value)| decomposed(value).is_some()) {
        for (_, value) in &mut equalities {
            *value = decomposed(value).unwrap_or_else(|| value.clone());
        }
        prepared.decomposed = Some(Box::new(build(snqp, by_words, &equalities, exact_terms)));
    }
    Ok(prepared)
}

/// Builds the request, with a wider one for a server that rejects its wildcards.
fn build(
    snqp: &Snqp,
    by_words: bool,
    equalities: &[(usize, String)],
    exact_terms: ExactTerms,
) -> Prepared<SelectRequest> {
    let plain: Vec<_> =
        equalities.iter().filter(|(_, value)| !value.contains('*')).cloned().collect();
    let mut without_wildcards = None;
    if plain.len() < equalities.len() {
        let request =
            SelectRequest { block: select(snqp, by_words, &plain), without_wildcards: None };
        without_wildcards = Some(Box::new(Prepared::new(request, ExactTerms::new())));
    }
    let block = select(snqp, by_words, equalities);
    Prepared::new(SelectRequest { block, without_wildcards }, exact_terms)
}

pub(crate) fn full_scan(snqp: &Snqp) -> SelectRequest {
    SelectRequest { block: select(snqp, false, &[]), without_wildcards: None }
}

/// Writes the pattern with `*` for all that a server cannot be trusted to match, and says whether
/// it still means the same. `anywhere` makes it match within a longer value.
fn constant(pattern: &Pattern, charset: Charset, anywhere: bool) -> (String, bool) {
    let sendable = |token: &Token| match token {
        Token::Char(c) => *c != '*' && (charset.is_searchable(*c) || matches!(c, '\n' | '\t')),
        other => *other == Token::Star,
    };
    let mut tokens = Vec::with_capacity(pattern.tokens().len() + 2);
    if anywhere {
        tokens.push(Token::Star);
    }
    for token in pattern.tokens() {
        tokens.push(if sendable(token) { token.clone() } else { Token::Star });
    }
    if anywhere {
        tokens.push(Token::Star);
    }
    let widened: Pattern = tokens.into_iter().collect();
    (widened.to_glob(), widened == *pattern)
}

fn select(snqp: &Snqp, by_words: bool, equalities: &[(usize, String)]) -> Request {
    // Setting the comparison each time leaves no state that the next user of the connection needs.
    let compare = match (snqp.comparisons, by_words) {
        (Comparisons::Both, true) => "compare ccso\r\n",
        (Comparisons::Both, false) => "compare default\r\n",
        _ => "",
    };
    let mut text = format!("{compare}query\r\nselect * from {}", snqp.relation);
    for (number, (field, value)) in equalities.iter().enumerate() {
        let keyword = if number == 0 { " where " } else { " and " };
        text.extend([keyword, &snqp.schema.fields[*field].name, " = ", &quote(value)]);
    }
    let mut bytes = Vec::with_capacity(text.len() + 8);
    snqp.charset.encode(&(text + ";\r\n.\r\n"), &mut bytes);
    Request { expected_replies: 1 + usize::from(!compare.is_empty()), ..Request::spooled(bytes) }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::backend::mapping::{Field, Schema, UpstreamMapping};
    use crate::config::{DataFile, Upstream, UpstreamKind};
    use crate::ir::{Predicate, Query, Relation, Term};

    #[test]
    fn hangul_is_asked_for_both_composed_and_decomposed() {
        let relation = Arc::new(Relation::new("People".to_owned(), vec!["Name".to_owned()]));
        let file = DataFile::default();
        let mapping =
            UpstreamMapping::new(&Upstream::new("far", UpstreamKind::File(file)), &relation);
        let snqp = Snqp {
            schema: Schema::new(&mapping, vec![Field::public("Name")]),
            relation: relation.name.clone(),
            comparisons: Comparisons::Whole,
            charset: Charset::Utf8,
            takes_t_bounds: true.into(),
            is_gateway: false,
        };
        let term = Arc::new(Term::new(
            relation.common_name,
            Comparison::Whole,
            Pattern::literal("\u{ae40}"),
        ));
        let query = Query::new(&relation, Predicate::Term(Arc::clone(&term)), Protocol::Snqp);
        let projection = Projection { query: &query, fields: [0].as_slice().into(), shared: false };
        let condition = Condition { field: 0, term, verbatim: true, residual: false };

        let prepared = prepare(&snqp, &projection, &[condition]).unwrap();
        let block =
            |name| format!("query\r\nselect * from People where Name = \"{name}\";\r\n.\r\n");
        assert_eq!(prepared.request.block.bytes, block("\u{ae40}"));
        assert_eq!(
            prepared.decomposed.unwrap().request.block.bytes,
            block("\u{1100}\u{1175}\u{11b7}")
        );
    }
}
