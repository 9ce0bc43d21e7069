//! Compares the gateway's answer to a question with a plain scan of the reference.

use std::collections::HashMap;

use super::questions::Question;
use super::reference::Reference;
use super::report::{Finding, Verdict};
use super::target::{Outcome, Target};
use crate::config::NameMatching;
use crate::ir::{Comparison, Fault, FaultKind, Pattern, Predicate, Protocol, Record};

pub(super) async fn judge(
    question: &Question,
    target: &mut Target<'_>,
    reference: &mut Reference,
) -> Verdict {
    let relation = target.relation();
    let predicate = question.predicate(relation);
    let outcome = target.ask(predicate.clone(), None).await;
    let shown = &outcome.result.records;
    reference.learn(shown);
    let finding = |kind: &str, detail: String, cure| {
        Finding::new(kind, &format!("{}: {detail}", predicate.describe(relation, true)), cure)
    };
    if let Some((kind, detail, cure)) = wrong_record(shown, &predicate, target, reference) {
        return Verdict::SilentlyWrong(finding(kind, detail, cure));
    }
    let for_fault =
        |fault: &Fault| finding(&fault.message, format!("{} records given", shown.len()), None);
    if let Some(fault) = outage(&outcome) {
        return Verdict::Unanswered(for_fault(fault));
    }
    if let Some(fault) = outcome.result.faults.first() {
        return Verdict::Marked(for_fault(fault));
    }
    for record in missing_records(shown, &predicate, reference) {
        match is_hidden(&record, &predicate, target, reference).await {
            Ok(true) => continue,
            Ok(false) => {}
            Err(fault) => return Verdict::Unanswered(for_fault(&fault)),
        }
        let (kind, cure) = cause_of_miss(question, &predicate, &outcome, target);
        let detail = format!("lacks {}", describe(&record, target, reference));
        return Verdict::SilentlyWrong(finding(kind, detail, cure));
    }
    Verdict::Exact
}

/// Returns a fault that comes from the state of the server, and not from the question.
fn outage(outcome: &Outcome) -> Option<&Fault> {
    let mut faults = outcome.result.faults.iter();
    faults.find(|fault| matches!(fault.kind, FaultKind::Unavailable | FaultKind::Busy))
}

/// Says what would make the server show the fields that it hides.
pub(super) fn cure_for_hidden_fields(target: &Target<'_>) -> Option<&'static str> {
    let remote = target.remote()?;
    match remote.protocol {
        Protocol::Ldap if remote.ldap.bind.is_none() => Some(
            "the gateway binds anonymously; set `bind_dn` to an account that may read these fields",
        ),
        Protocol::Ldap => Some("let the account in `bind_dn` read these fields"),
        Protocol::Whois => Some(
            "ROADS shows and searches only the fields in its config/search-restrict; list them there",
        ),
        _ => None,
    }
}

fn describe(record: &Record, target: &Target<'_>, reference: &Reference) -> String {
    format!("{:?}", record.get(reference.key.unwrap_or(target.relation().common_name)))
}

/// Finds a record that should not be in the answer as it is. It returns the kind of error, the
/// particulars, and the cure.
fn wrong_record(
    shown: &[Record],
    predicate: &Predicate,
    target: &Target<'_>,
    reference: &Reference,
) -> Option<(&'static str, String, Option<&'static str>)> {
    const STALE_DUMP: &str =
        "use a newer dump; if letters beyond ASCII differ, set the upstream's `charset`";
    let mut counts: HashMap<String, usize> = HashMap::new();
    for record in shown {
        let name = || describe(record, target, reference);
        if !predicate.matches(record) {
            return Some(("A record does not match the question", name(), None));
        }
        if !reference.is_complete || reference.lacks_key(record) {
            continue;
        }
        let identity = reference.identity(record);
        let known: Vec<&Record> = reference.with_identity(&identity).collect();
        let count = counts.entry(identity).or_default();
        *count += 1;
        match known[..] {
            // With no key, a record that lacks some fields cannot be recognised.
            [] if reference.key.is_none() && reference.has_with_more_fields(record) => {
                let kind = "A record lacks fields that the dump has";
                return Some((kind, name(), cure_for_hidden_fields(target)));
            }
            [] => return Some(("A record is not in the dump", name(), Some(STALE_DUMP))),
            _ if *count > known.len() => return Some(("A record is given twice", name(), None)),
            [only] => {
                if let Some(attribute) = reference.differences(only, record).first() {
                    let (given, dumped) = (record.get(*attribute), only.get(*attribute));
                    let detail = format!("{} has {given:?} for {dumped:?}", name());
                    return Some(("A value differs from the dump's", detail, Some(STALE_DUMP)));
                }
            }
            _ => {}
        }
    }
    None
}

/// Scans the reference for the matching records that the answer lacks.
fn missing_records(shown: &[Record], predicate: &Predicate, reference: &Reference) -> Vec<Record> {
    let mut counts: HashMap<String, usize> = HashMap::new();
    for record in shown {
        *counts.entry(reference.identity(record)).or_default() += 1;
    }
    let mut missing = Vec::new();
    for record in reference.records.iter().filter(|record| predicate.matches(record)) {
        match counts.get_mut(&reference.identity(record)) {
            Some(count @ 1..) => *count -= 1,
            _ => missing.push(record.clone()),
        }
    }
    missing
}

/// Fetches a record of the dump by its key, and reports whether the server hides the fields by
/// which it would have matched. It fails if the server does not answer.
async fn is_hidden(
    record: &Record,
    predicate: &Predicate,
    target: &mut Target<'_>,
    reference: &mut Reference,
) -> Result<bool, Fault> {
    let Some(key) = reference.key.filter(|_| reference.is_complete) else { return Ok(false) };
    let by_key =
        target.relation().compare(key, Comparison::Whole, Pattern::literal(record.get(key)));
    let outcome = target.ask(by_key, None).await;
    if let Some(fault) = outage(&outcome) {
        return Err(fault.clone());
    }
    reference.learn(&outcome.result.records);
    Ok(!reference.with_identity(&reference.identity(record)).any(|known| predicate.matches(known)))
}

/// Names the kind of a miss, and the setting that would cure it.
fn cause_of_miss(
    question: &Question,
    predicate: &Predicate,
    outcome: &Outcome,
    target: &Target<'_>,
) -> (&'static str, Option<&'static str>) {
    if target.upstream.mapping.specialize(predicate).is_none() {
        return ("The constraints rule out a record", Some("widen the upstream's `constraints`"));
    }
    if outcome.is_pruned {
        return (
            "The centroid rules out a record",
            Some("make the centroid again, or remove `centroid`"),
        );
    }
    let is_ascii = question.terms.iter().all(|term| term.text.is_ascii());
    let kind = if is_ascii { "A record is missing" } else { "A record with an accent is missing" };
    let Some(remote) = target.remote() else { return (kind, None) };
    let cure = match remote.protocol {
        Protocol::Cnrp if remote.matching != Some(NameMatching::Exact) => {
            Some("set `matching` to what the service is sure to find, such as \"exact\"")
        }
        Protocol::Cnrp if remote.plain_ids => Some("remove `plain_ids`"),
        Protocol::Whois if remote.plain_words => Some("remove `plain_words`"),
        Protocol::Ldap => {
            Some("if the record is never found, check `base`, `filter` and `bind_dn`")
        }
        Protocol::Ccso | Protocol::Snqp | Protocol::Whois if !is_ascii => {
            Some("set `charset` to the server's, or remove it")
        }
        Protocol::Whois => Some(
            "if the server is ROADS, list the field in its config/search-restrict, or in `unindexed_fields` if its index lacks it",
        ),
        _ => None,
    };
    (kind, cure)
}
