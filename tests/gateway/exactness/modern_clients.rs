//! The same comparison for the LDAP listener and the JSON API.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::data;
use super::filter::Filter;
use super::query::RandomQuery;
use crate::support::web::url_encode;
use crate::support::{Entry, Gateway, Protocol};

const QUERY_COUNT: usize = 120;

/// Returns the percentage of filters that got a complete answer with entries.
pub(super) fn check_ldap(gateway: &Gateway, entries: &[Entry], rng: &mut Rng) -> usize {
    let records: Vec<Entry> = entries.iter().map(data::record).collect();
    let mut client = gateway.ldap();
    let mut answered = 0;
    for _ in 0..QUERY_COUNT {
        let target = rng.choice(&records).unwrap();
        let filter = Filter::random(rng, target, 0);
        let text = format!("(&(objectClass=person){})", filter.text());
        let matches = records.iter().filter(|record| filter.value(record) == Some(true));
        let mut expected: BTreeSet<_> =
            matches.map(|record| (&record["alias"], record.get("name"))).collect();
        let reply = client.find(&text);
        for entry in &reply.entries {
            let found = (&entry["uid"][0], entry.get("cn").map(|values| &values[0]));
            assert!(expected.remove(&found), "{text}\nwrong: {entry:?}");
        }
        assert!([0, 53, 80].contains(&reply.code), "{text}\n{reply:?}");
        assert!(expected.is_empty() || reply.code != 0, "{text}\nmissing: {expected:?}");
        answered += usize::from(reply.code == 0 && !reply.entries.is_empty());
    }
    answered * 100 / QUERY_COUNT
}

/// Returns the percentage of queries that got a complete answer with records.
pub(super) fn check_api(gateway: &Gateway, entries: &[Entry], rng: &mut Rng) -> usize {
    let mut answered = 0;
    for _ in 0..QUERY_COUNT {
        let query = RandomQuery::random(rng, Protocol::Snqp, entries);
        let text = query.text(Protocol::Snqp);
        let sql = url_encode(text.trim_start_matches("compare ccso\n"));
        let comparison = if query.compare_ccso { "words" } else { "whole" };
        let reply = gateway.web(&format!("/api?sql={sql}&match={comparison}"));
        assert!([200, 502].contains(&reply.status), "{text}\n{reply:?}");
        let answer = reply.json();
        let mut expected = query.scan(entries, false);
        let mut records = Vec::new();
        for object in answer["records"].as_array().unwrap() {
            let fields = object.as_object().unwrap().iter().filter(|(name, _)| *name != "Source");
            let record: Entry = fields
                .map(|(name, value)| (name.to_lowercase(), value.as_str().unwrap().to_owned()))
                .collect();
            let position = expected.iter().position(|candidate| *candidate == record);
            expected.swap_remove(position.unwrap_or_else(|| panic!("{text}\nwrong: {record:?}")));
            records.push(record);
        }
        query.check_order(&records, &text);
        let is_complete = answer["complete"] == true;
        assert!(
            expected.is_empty() || query.is_limited_to(records.len()) || !is_complete,
            "{text}\nmissing: {expected:?}"
        );
        answered += usize::from(is_complete && !records.is_empty());
    }
    answered * 100 / QUERY_COUNT
}
