//! Relays a `query` to the presented upstream, and translates it for the route's other upstreams.

use std::sync::Arc;

use super::ClientRequest;
use super::answer::{Layout, QueryReply};
use super::describe::find_field;
use crate::backend::{FieldAccess, MAX_WORD_BYTES, ServerField};
use crate::frontend::CloseReason;
use crate::frontend::ccso::CcsoSession;
use crate::frontend::ccso::account::AuthState;
use crate::ir::text::{is_word_separator, words};
use crate::ir::{Fault, Predicate, Protocol, Query, Relation};
use crate::router::RelayedQuery;
use crate::wire::Charset;
use crate::wire::ccso::{QiArgument, QiCommand, parse_search_term};

/// qi's buffers for a value and for a line of its reply hold 4096 bytes.
const MAX_VALUE_BYTES: usize = 4000;

/// Each of these is a name that the server lacks, with the client's name that it replaces.
pub(super) type Placeholders = Vec<(String, Vec<u8>)>;

impl CcsoSession<'_> {
    pub(super) async fn relay_query(
        &mut self,
        mut request: ClientRequest<'_>,
    ) -> Result<(), CloseReason> {
        let ClientRequest { snapshot, relation, presented, transcoder, .. } = request;
        let fields = match presented.relay.fields(self.options.external, presented.deadline()).await
        {
            Ok(fields) => fields,
            Err(fault) => return self.query_without_server(&request, &fault).await,
        };
        let via = std::mem::take(&mut self.via);
        if !self.check_rate(snapshot) {
            return Ok(());
        }
        if let Some((code, text)) = crash_risk(&transcoder.to_server(&request.command)) {
            self.conn.record_invalid_request();
            self.reply().status(-code, text);
            self.reply().status(500, "Did not understand query.");
            return Ok(());
        }
        if let Err(reply) = self.send_server_options(&request).await {
            self.reply().upstream_reply(&reply);
            return Ok(());
        }

        let is_logged_in = self.login_at(presented).is_some();
        let (terms, returned) = split_arguments(&request.command);
        let (predicate, has_all_terms) = translate_terms(terms, &fields, relation, self.charset);
        let layout = Layout::new(returned, &fields, is_logged_in);
        let mut query = Query::new(relation, predicate, Protocol::Ccso);
        query.via = via;
        query.external = self.options.external;
        query.latin1 = self.charset == Charset::Latin1 || str::from_utf8(&request.raw).is_err();
        query.projection = layout.iter().flat_map(Layout::attributes).collect();
        let hidden_field = first_hidden_field(terms, &fields);
        let mut placeholders = Placeholders::new();
        if !is_logged_in {
            placeholders = replace_withheld_fields(&mut request.command, &fields);
        }
        let relayed_query = RelayedQuery {
            line: transcoder.to_server(&request.command).to_line(),
            is_translated: has_all_terms && layout.is_some(),
            hidden_field,
            has_other_spellings: !request.raw.is_ascii(),
        };

        let (plan, mut query_log) = self.conn.plan(snapshot, query, self.options.no_log);
        let login = match &self.auth {
            AuthState::LoggedIn(login) => Some(login),
            AuthState::Anonymous | AuthState::Challenged(_) => None,
        };
        let max_records = snapshot.config.max_records;
        let (relayed, result) =
            plan.execute_with_relay(presented, relayed_query, max_records, login).await;
        if let Some(relayed) = &relayed {
            query_log.record_relayed(relayed);
        }
        query_log.record(&result);
        query_log.finish();
        match result {
            Ok(others) => {
                let visible_fields = if is_logged_in { None } else { Some(&*fields) };
                let answer = QueryReply {
                    relayed,
                    others,
                    layout,
                    visible_fields,
                    placeholders,
                    transcoder,
                };
                self.write_answer(&answer).await
            }
            Err(error) => {
                self.reply().status(502, &format!("{error}."));
                Ok(())
            }
        }
    }

    /// Answers a query before the server has ever answered. If there are other upstreams, it is
    /// served as on any other listener.
    async fn query_without_server(
        &mut self,
        request: &ClientRequest<'_>,
        fault: &Fault,
    ) -> Result<(), CloseReason> {
        let ClientRequest { snapshot, relation, .. } = *request;
        if snapshot.router.reachable_upstreams(relation, self.conn.client_info(snapshot)).len() < 2
        {
            self.write_unavailable(fault);
            return Ok(());
        }
        let command = request.command.decode(self.charset);
        Box::pin(self.handle_query(snapshot, relation, &command.arguments, None)).await
    }
}

/// Names the first field among the terms that the server may search but that is no attribute.
fn first_hidden_field(terms: &[QiArgument], fields: &[ServerField]) -> Option<String> {
    for term in terms.iter().filter(|term| term.operator.is_some()) {
        if let Some(field) = find_field(fields, term.word.as_deref().unwrap_or(b"name"))
            && field.access != FieldAccess::Withheld
            && field.attribute.is_none()
        {
            return Some(field.name.clone());
        }
    }
    None
}

/// Returns the error for a query on which qi may crash. A crash would count against the server's
/// health, and end other clients' pipelined queries.
fn crash_risk(command: &QiCommand) -> Option<(i32, &'static str)> {
    for text in command.texts() {
        let mut words = text.split(|byte| is_word_separator((*byte).into()));
        if text.len() > MAX_VALUE_BYTES || words.any(|word| word.len() > MAX_WORD_BYTES) {
            return Some((512, "A word of the query is too long."));
        }
    }
    match command.arguments.as_slice() {
        [_, .., QiArgument { word: None, operator: Some(b'='), value: None, .. }] => {
            Some((599, "=:No field or value specified."))
        }
        _ => None,
    }
}

/// Returns the terms, and the arguments after `return`.
fn split_arguments(command: &QiCommand) -> (&[QiArgument], &[QiArgument]) {
    match command.arguments.iter().position(QiArgument::is_divider) {
        Some(divider) => (&command.arguments[..divider], &command.arguments[divider + 1..]),
        None => (&command.arguments, &[]),
    }
}

/// Returns the conjunction of the terms that are on attributes, and whether those are all the terms.
/// No other upstream can match one that is not.
fn translate_terms(
    terms: &[QiArgument],
    fields: &[ServerField],
    relation: &Arc<Relation>,
    charset: Charset,
) -> (Predicate, bool) {
    let mut predicates = Vec::new();
    for term in terms {
        let (name, value): (&[u8], _) = match (&term.word, term.operator, &term.value) {
            (Some(value), None, _) | (None, Some(b'='), Some(value)) => (b"name", value),
            (Some(name), Some(b'='), Some(value)) => (name, value),
            _ => continue,
        };
        let value = charset.decode(value);
        if let Some(field) = find_field(fields, name)
            && field.access != FieldAccess::Withheld
            && let Some(attribute) = field.attribute
            && words(value.trim()).next().is_some()
        {
            predicates.push(parse_search_term(relation, attribute, &value, term.quoted));
        }
    }
    let has_all_terms = !terms.is_empty() && predicates.len() == terms.len();
    (Predicate::all(predicates), has_all_terms)
}

/// Renames each field that an anonymous client may not use, so that the server answers in its own
/// words that there is no such field.
fn replace_withheld_fields(command: &mut QiCommand, fields: &[ServerField]) -> Placeholders {
    let is_allowed = |name: &[u8]| match find_field(fields, name) {
        Some(field) => field.access != FieldAccess::Withheld,
        None => name.eq_ignore_ascii_case(b"all"),
    };
    let mut placeholders = Placeholders::new();
    let mut is_after_return = false;
    for argument in &mut command.arguments {
        if argument.is_divider() {
            is_after_return = true;
            continue;
        }
        let searches_name =
            !is_after_return && (argument.operator.is_none() || argument.word.is_none());
        let name = if searches_name { b"name" } else { argument.word.as_deref().unwrap_or(b"all") };
        if is_allowed(name) {
            continue;
        }
        let placeholder = format!("x-withheld-{}-", placeholders.len());
        placeholders.push((placeholder.clone(), name.to_vec()));
        if searches_name && argument.operator.is_none() {
            argument.operator = Some(b'=');
            argument.value = argument.word.take();
        }
        argument.word = Some(placeholder.into_bytes());
    }
    placeholders
}
