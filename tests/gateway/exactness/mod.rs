//! Every answer equals a plain scan of the data, or carries a fault and holds nothing wrong.

pub(crate) mod data;
pub(crate) mod filter;
mod modern_clients;
mod query;

use fastrand::Rng;
use query::RandomQuery;

use crate::cip::pruning::centroid_of;
use crate::cip::{WHOIS, WHOIS_LISTENER, whois_upstream};
use crate::doubles::{Double, cnrp, latin1, qi, roads, snqp, whois};
use crate::support::ldap::LDAP_LISTENER;
use crate::support::smqp::{EMBEDDED, SMQP_LISTENER, broker, route};
use crate::support::web::HTTP_LISTENER;
use crate::support::{
    Answer, Entry, Folder, Gateway, LISTENERS, Protocol, RawClient, client, wait_until,
};

const QUERY_COUNT: usize = 250;

/// Returns the random number generator. Set `NOMENGATE_SEED` to try other data and queries.
pub(crate) fn seeded() -> Rng {
    Rng::with_seed(std::env::var("NOMENGATE_SEED").map_or(2259, |seed| seed.parse().unwrap()))
}

/// Starts a gateway with every kind of listener in front of one upstream.
fn gateway(upstream: &str, entries: &[Entry]) -> Gateway {
    let routed = Gateway::routed(&[("only", &format!("{upstream}\n{}", data::mapping(upstream)))]);
    let folder = Folder::new().with("people.json", serde_json::to_string(entries).unwrap());
    Gateway::run(folder.with(
        "gateway.toml",
        format!(
            "{LISTENERS}{LDAP_LISTENER}{HTTP_LISTENER}{WHOIS_LISTENER}export = [\"Name\", \"Email\", \"Department\"]\n{SMQP_LISTENER}directory_topic = \"/directory\"\n{}{routed}{}{}",
            data::RELATION,
            broker("local", "", EMBEDDED),
            route("/*", "local")
        ),
    ))
}

/// Sends random queries through each listener to the upstream, and compares the answers with a scan
/// of `entries`. At least `min_answered_percent` of the queries must get a complete answer with
/// records, so that the test cannot pass on faults or empty answers alone.
pub(crate) fn check(upstream: &str, entries: &[Entry], rng: &mut Rng, min_answered_percent: usize) {
    let gateway = gateway(upstream, entries);
    let mut subscriber = gateway.log_in("ann");
    subscriber.play("SUB MESSAGE /accounts/ann => 200…");
    // An SMQP client publishes SQL, and gets the answer as SNQP would give it.
    for (listener, by_smqp) in
        Protocol::ALL.map(|protocol| (protocol, false)).into_iter().chain([(Protocol::Snqp, true)])
    {
        let is_qi = listener == Protocol::Ccso && upstream.contains("\"ccso\"");
        let mut answered = 0;
        for _ in 0..QUERY_COUNT {
            let query = std::iter::repeat_with(|| RandomQuery::random(rng, listener, entries))
                .find(|query| !(by_smqp && query.compare_ccso))
                .unwrap();
            let text = query.text(listener);
            let mut expected = query.scan(entries, is_qi);
            let answer = if by_smqp {
                subscriber.publish("/directory", "", &text);
                client::read_answer(listener, &subscriber.receive().text())
            } else {
                gateway.ask(listener, &text)
            };
            for mut record in answer.records.clone() {
                record.retain(|name, value| name != "source" && !value.is_empty());
                let position = expected.iter().position(|candidate| *candidate == record);
                expected.swap_remove(
                    position.unwrap_or_else(|| {
                        panic!("{text}\nwrong: {record:?}\nin:\n{}", answer.raw)
                    }),
                );
            }
            query.check_order(&answer.records, &text);
            let fault_codes = listener.of([["660", "761"], ["502", "515"], ["3.2.0", "3.1.0"]]);
            assert!(
                answer.faults.iter().all(|(code, _)| fault_codes.contains(&code.as_str())),
                "{text}\n{}",
                answer.raw
            );
            assert_eq!(answer.says_no_match, answer.faults.is_empty() && answer.records.is_empty());
            assert!(
                expected.is_empty()
                    || query.is_limited_to(answer.records.len())
                    || !answer.faults.is_empty()
                    || (is_qi && is_verdict_of_qi(upstream, &text, &answer)),
                "{text}\nmissing: {expected:?}\nin:\n{}",
                answer.raw
            );
            if answer.faults.is_empty() && !answer.records.is_empty() {
                answered += 1;
            }
        }
        println!("{listener}: {answered} of {QUERY_COUNT} complete with records");
        assert!(
            answered * 100 >= QUERY_COUNT * min_answered_percent,
            "{listener}: only {answered} answered"
        );
    }
    let ldap = modern_clients::check_ldap(&gateway, entries, rng);
    let api = modern_clients::check_api(&gateway, entries, rng);
    println!("LDAP: {ldap}%, API: {api}% complete with records");
    // These send fewer queries, so their share varies more.
    assert!(ldap.min(api) >= min_answered_percent / 2, "only {ldap}% and {api}% answered");
    if upstream.contains("cache") {
        assert!(
            ["hit", "derived"]
                .iter()
                .all(|result| gateway.metric("cache_lookups_total", &[result]) > 0.0)
        );
    }
}

/// A Ph client gets no fault for a query that qi answers, though qi's index misses some matches of
/// a wildcard. Returns whether this is such a query, and qi itself finds no more than the gateway.
fn is_verdict_of_qi(upstream: &str, text: &str, answer: &Answer) -> bool {
    let (terms, _) = text.rsplit_once(" return ").unwrap_or((text, ""));
    let address = upstream.split('"').nth(3).unwrap().parse().unwrap();
    let mut direct = RawClient::connect(address);
    let query = format!("query {terms} return alias\n");
    direct.send(if upstream.contains("latin1") { latin1(&query) } else { query.into_bytes() });
    let direct = direct.answer(Protocol::Ccso);
    terms.contains(['*', '?', '[', '+'])
        && direct.faults.is_empty()
        && direct.records.len() <= answer.records.len()
}

fn check_double(start: impl Fn(Vec<Entry>) -> Double, config: &str, min_answered_percent: usize) {
    let mut rng = seeded();
    let entries = data::entries(&mut rng);
    let double = start(entries.clone());
    check(&(double.upstream() + config), &entries, &mut rng, min_answered_percent);
}

#[test]
fn over_qi() {
    check_double(qi::start, "", 25);
}

#[test]
fn over_qi_known_to_use_latin1() {
    check_double(qi::start, "charset = \"latin1\"", 25);
}

#[test]
fn over_minimal_snqp_servers() {
    for style in
        [snqp::Style::Whole, snqp::Style::Words, snqp::Style::NoWildcards, snqp::Style::Vague]
    {
        check_double(|entries| snqp::start(entries, style), "", 55);
    }
}

#[test]
fn over_cnrp_services() {
    for minimal in [false, true] {
        check_double(
            |entries| cnrp::start(entries, cnrp::Style { minimal, ..Default::default() }),
            "",
            20,
        );
    }
}

#[test]
fn with_the_cache_on() {
    let cache = "cache = { ttl = \"1h\" }";
    check_double(qi::start, cache, 25);
    check_double(|entries| snqp::start(entries, snqp::Style::Whole), cache, 55);
    check_double(|entries| snqp::start(entries, snqp::Style::Words), cache, 55);
    check_double(|entries| cnrp::start(entries, cnrp::Style::default()), cache, 20);
}

#[test]
fn over_a_file() {
    let mut rng = seeded();
    check(Gateway::FILE.1, &data::entries(&mut rng), &mut rng, 55);
}

#[test]
fn over_another_gateway() {
    let mut rng = seeded();
    let mut entries = data::entries(&mut rng);
    for entry in &mut entries {
        entry.remove("nickname");
    }
    let origin = gateway(Gateway::FILE.1, &entries);
    for protocol in Protocol::ALL {
        check(&origin.upstream(protocol), &entries, &mut rng, 50);
    }
    check(&whois_upstream(origin.address(WHOIS), ""), &entries, &mut rng, 50);
}

#[test]
fn over_old_whois_servers() {
    let mut rng = seeded();
    let entries = data::entries(&mut rng);
    for has_substrings in [false, true] {
        let double = whois::start(entries.clone(), has_substrings);
        check(&whois_upstream(double.address, ""), &entries, &mut rng, 55);
    }
}

#[test]
fn over_roads() {
    let mut rng = seeded();
    let mut entries = data::entries(&mut rng);
    let mut records = Vec::new();
    for entry in &mut entries {
        // ROADS shows each value on one line.
        for value in entry.values_mut() {
            *value = value.replace(['\n', '\t'], " ");
        }
        let fields =
            entry.iter().filter(|(name, _)| !["alias", "nickname"].contains(&name.as_str()));
        let fields: Vec<_> =
            fields.map(|(name, value)| (name.as_str(), value.as_bytes())).collect();
        records.push(roads::Record::new("user", &entry["alias"], &fields));
    }
    let double = roads::start(records, entries.len() - 1);
    let keys = "template = \"user\"\ncentroid.poll = \"1h\"";
    check(&whois_upstream(double.address, keys), &entries, &mut rng, 40);
}

/// The entries are dealt to qi servers with dumps, SNQP servers with dumps, polled gateways and data files.
#[test]
fn pruning_changes_no_answer() {
    let mut rng = seeded();
    let entries = &mut data::entries(&mut rng)[..48];
    // A file must have each field that is mapped.
    for first in entries.iter_mut().step_by(4) {
        first.entry("email".to_owned()).or_insert_with(|| "moss".to_owned());
    }
    // In each pair, the first is for the gateway without pruning and the second for the one with it.
    let mut folders = [Folder::new(), Folder::new()];
    let mut tables = [Vec::new(), Vec::new()];
    let mut doubles = Vec::new();
    let mut gateways = Vec::new();
    for (number, share) in entries.chunks(4).enumerate() {
        let present = |field: &&str| share.iter().any(|entry| entry.contains_key(*field));
        let fields: Vec<&str> =
            ["alias", "name", "nickname", "email", "department", "title", "notes"]
                .into_iter()
                .filter(present)
                .collect();
        let (upstream, centroids) = match number % 4 {
            kind @ (0 | 1) => {
                doubles.push(Double::of([Protocol::Ccso, Protocol::Snqp][kind], share.to_vec()));
                (
                    doubles[doubles.len() - 1].upstream(),
                    ["".to_owned(), format!("centroid.file = \"{number}.centroid\"")],
                )
            }
            2 => {
                gateways.push(gateway(Gateway::FILE.1, share));
                (
                    whois_upstream(gateways[gateways.len() - 1].address(WHOIS), ""),
                    ["", "centroid.poll = \"1h\""].map(str::to_owned),
                )
            }
            _ => (
                format!("protocol = \"file\"\npath = \"{number}.json\"\n"),
                ["centroid = false", ""].map(str::to_owned),
            ),
        };
        let centroid = centroid_of(share, &["--complete", "--fields", &fields.join(",")]);
        folders = folders.map(|folder| {
            folder
                .with(&format!("{number}.centroid"), &centroid)
                .with(&format!("{number}.json"), serde_json::to_string(share).unwrap())
        });
        for (upstreams, centroid_config) in tables.iter_mut().zip(centroids) {
            let config = format!("{upstream}{centroid_config}\n{}", data::mapping(&upstream));
            upstreams.push((format!("u{number}"), config));
        }
    }
    let mut tables = tables.iter().map(|upstreams| {
        Gateway::routed(
            &upstreams
                .iter()
                .map(|(name, rest)| (name.as_str(), rest.as_str()))
                .collect::<Vec<_>>(),
        )
    });
    let [without_pruning, with_pruning] = folders.map(|folder| {
        let config = format!("{LISTENERS}{}{}", data::RELATION, tables.next().unwrap());
        Gateway::run(folder.with("gateway.toml", config))
    });
    wait_until("all are known", || with_pruning.metric("centroids", &[]) == 12.0);
    for listener in Protocol::ALL {
        for query in std::iter::repeat_with(|| RandomQuery::random(&mut rng, listener, entries))
            .filter(|query| !query.has_limit())
            .take(QUERY_COUNT)
        {
            let text = query.text(listener);
            let [mut all, mut pruned] =
                [&without_pruning, &with_pruning].map(|gateway| gateway.ask(listener, &text));
            all.records.sort();
            pruned.records.sort();
            // A centroid can prove that an upstream which could not be asked has no match.
            assert!(
                all.records == pruned.records
                    && pruned.faults.iter().all(|fault| all.faults.contains(fault)),
                "{text}\n{}\n{}",
                all.raw,
                pruned.raw
            );
        }
    }
    let [pruned_count, asked] = ["upstream_pruned_total", "upstream_queries_total"]
        .map(|name| with_pruning.metric(name, &[]));
    println!("{pruned_count} pruned, {asked} asked");
    assert!(
        pruned_count > asked / 2.0 && without_pruning.metric("upstream_pruned_total", &[]) == 0.0
    );
}
