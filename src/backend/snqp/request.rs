//! Builds the one form of SQL that every SNQP server takes: `select *` with equalities.

use std::sync::Arc;

use super::{Comparisons, Snqp};
use crate::backend::dialect::Ask;
use crate::backend::pushdown::{Condition, Prepared, Settled};
use crate::ir::{Comparison, Pattern, Protocol, Token};
use crate::upstream::Request;
use crate::wire::Charset;
use crate::wire::snqp::quote;

pub(crate) struct SelectRequest {
    pub block: Request,
    /// A wider request, for a server that rejects the first one's wildcards.
    pub without_wildcards: Option<Request>,
}

impl AsRef<Request> for SelectRequest {
    fn as_ref(&self) -> &Request {
        &self.block
    }
}

pub(crate) fn prepare(
    snqp: &Snqp,
    ask: &Ask<'_>,
    conditions: &[Condition],
) -> Result<Prepared<SelectRequest>, String> {
    if ask.query.dialect == Some(Protocol::Snqp)
        && conditions.iter().any(|own| own.withheld && own.verbatim)
    {
        return Err("Only the server can judge this".to_owned());
    }
    let conditions: Vec<&Condition> =
        conditions.iter().filter(|condition| !condition.withheld).collect();
    let by_words = match snqp.comparisons {
        Comparisons::Both => conditions.iter().any(|c| c.term.comparison != Comparison::Whole),
        only => only == Comparisons::Words,
    };
    let (mut equalities, mut settled) = (Vec::new(), Settled::new());
    for Condition { field, term, verbatim, .. } in conditions {
        // `*word*` finds the word under either comparison type.
        let known = snqp.comparisons != Comparisons::Unknown;
        let is_whole = known && term.comparison == Comparison::Whole;
        let patterns =
            if is_whole && !by_words { std::slice::from_ref(&term.pattern) } else { &term.words };
        let mut exact =
            *verbatim && ask.query.dialect == Some(Protocol::Snqp) && is_whole != by_words;
        for pattern in patterns {
            let (value, faithful) = constant(pattern, snqp.charset, !is_whole && !by_words);
            exact &= faithful && value != "*";
            equalities.extend((value != "*").then_some((*field, value)));
        }
        settled.extend(exact.then(|| Arc::clone(term)));
    }
    if equalities.is_empty() {
        return Err("The query has no condition that can be sent".to_owned());
    }
    let plain: Vec<_> =
        equalities.iter().filter(|(_, value)| !value.contains('*')).cloned().collect();
    let without_wildcards =
        (plain.len() < equalities.len()).then(|| select(snqp, by_words, &plain));
    let block = select(snqp, by_words, &equalities);
    Ok(Prepared::new(SelectRequest { block, without_wildcards }, settled))
}

pub(crate) fn everything(snqp: &Snqp) -> SelectRequest {
    SelectRequest { block: select(snqp, false, &[]), without_wildcards: None }
}

/// The pattern with `*` for all that a server cannot be trusted to match, and whether it still
/// means the same. `anywhere` makes it match within a longer value.
fn constant(pattern: &Pattern, charset: Charset, anywhere: bool) -> (String, bool) {
    let sendable = |token: &Token| match token {
        Token::Char(c) => *c != '*' && (charset.finds(*c) || matches!(c, '\n' | '\t')),
        other => *other == Token::Many,
    };
    let ends = anywhere.then_some(Token::Many);
    let middle = pattern.tokens().iter().map(|t| if sendable(t) { t.clone() } else { Token::Many });
    let widened: Pattern = ends.clone().into_iter().chain(middle).chain(ends).collect();
    (widened.to_starred(), widened == *pattern)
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
        let joint = if number == 0 { " where " } else { " and " };
        text.extend([joint, &snqp.schema.fields[*field].name, " = ", &quote(value)]);
    }
    let mut bytes = Vec::with_capacity(text.len() + 8);
    snqp.charset.encode(&(text + ";\r\n.\r\n"), &mut bytes);
    Request { replies: 1 + usize::from(!compare.is_empty()), ..Request::spooled(bytes) }
}
