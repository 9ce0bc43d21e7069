//! The search command: each relation is a template.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::frontend::{Service, Session};
use crate::ir::{
    Attribute, Comparison, Path, Pattern, Predicate, Protocol, Query, Record, Relation, Term, Token,
};
use crate::router::Merged;
use crate::wire::whois::{Constraint, Expression, Writer};
use crate::wire::{PATH_NAME, read_path};

pub(crate) const FORMATS: [&str; 5] = ["full", "abridged", "handle", "summary", "server-to-ask"];
pub(crate) const METHODS: [&str; 3] = ["exact", "lstring", "substring"];

#[derive(Clone)]
struct Options {
    method: &'static str,
    format: &'static str,
    most_hits: usize,
    most_full: usize,
    include: Vec<String>,
    ignore: Vec<String>,
    path: Path,
}

/// A 111 or a 112, and the constraint that it is about.
type Remarks = BTreeSet<(u16, String)>;

impl Options {
    fn apply(&mut self, constraints: &[Constraint], is_local: bool, remarks: &mut Remarks) {
        for (name, value) in constraints {
            let among = |choices: &[&'static str]| {
                choices.iter().copied().find(|own| own.eq_ignore_ascii_case(value))
            };
            let (count, names) = (
                value.parse().ok().filter(|count| *count > 0),
                value.split(',').map(|own| own.trim().to_lowercase()),
            );
            let taken = match name.as_str() {
                "search" => among(&METHODS).map(|method| self.method = method),
                "case" => among(&["ignore"]).map(|_| ()),
                _ if is_local => None,
                "format" => among(&FORMATS).map(|format| self.format = format),
                "maxhits" => count
                    .filter(|count| *count <= self.most_hits)
                    .map(|count| self.most_hits = count),
                "maxfull" => count.map(|count| self.most_full = count),
                "include" | "ignore" => {
                    if name == "include" { &mut self.include } else { &mut self.ignore }
                        .extend(names);
                    Some(())
                }
                "incharset" => encoding_rs::Encoding::for_label(value.as_bytes())
                    .filter(|own| own.is_ascii_compatible())
                    .map(|_| ()),
                "hold" => Some(()),
                PATH_NAME => Some(read_path(value)).map(|path| self.path = path),
                _ => {
                    remarks.insert((111, name.clone()));
                    continue;
                }
            };
            remarks.extend(taken.is_none().then(|| (112, name.clone())));
        }
        remarks.extend(
            self.include
                .iter()
                .any(|own| self.ignore.contains(own))
                .then(|| (112, "ignore".to_owned())),
        );
    }

    fn shows(&self, name: &str) -> bool {
        let lists = |names: &[String]| names.iter().any(|own| own.eq_ignore_ascii_case(name));
        lists(&self.include) || (self.include.is_empty() && !lists(&self.ignore))
    }
}

fn bind(
    expression: &Expression,
    relation: &Relation,
    options: &Options,
    remarks: &mut Remarks,
) -> Predicate {
    let (specifier, text, constraints) = match expression {
        Expression::Not(inner) => return bind(inner, relation, options, remarks).negated(),
        Expression::And(parts) => {
            return Predicate::all(parts.iter().map(|part| bind(part, relation, options, remarks)));
        }
        Expression::Or(parts) => {
            return Predicate::any(parts.iter().map(|part| bind(part, relation, options, remarks)));
        }
        Expression::Term { specifier, text, constraints } => (specifier, text, constraints),
    };
    let mut local = options.clone();
    local.apply(constraints, true, remarks);
    let (before, after) = (
        (local.method == "substring").then_some(Token::Many),
        (local.method != "exact").then_some(Token::Many),
    );
    let pattern: Pattern = before
        .into_iter()
        .chain(Pattern::literal(text).tokens().iter().cloned())
        .chain(after)
        .collect();
    let on = |attribute| relation.compare(attribute, Comparison::Words, pattern.clone());
    let is_called = |name: &str| Predicate::Always(pattern.matches(name));
    match specifier.as_str() {
        "template" => is_called(&relation.name),
        "handle" => relation.key.map_or(Predicate::Always(false), |key| {
            relation.compare(key, Comparison::Whole, pattern.clone())
        }),
        "value" => Predicate::any(relation.declared().map(on)),
        "search-all" => {
            let named = relation.declared().filter(|own| pattern.matches(relation.name_of(*own)));
            let present =
                named.map(|own| Term::new(own, Comparison::Whole, Pattern::starred("*")).into());
            Predicate::any(
                relation.declared().map(on).chain(present).chain([is_called(&relation.name)]),
            )
        }
        name => relation.find(name).map_or(Predicate::Always(false), on),
    }
}

/// Each relation comes with the attributes that may be shown. No expression asks for every record.
pub(crate) async fn answer(
    out: &mut Writer,
    session: &Session,
    service: &Service,
    relations: Vec<(&Arc<Relation>, Vec<Attribute>)>,
    expression: Option<&Expression>,
    constraints: &[Constraint],
) {
    let (include, ignore, path, mut remarks) = Default::default();
    let mut options = Options {
        method: METHODS[0],
        format: FORMATS[0],
        most_hits: service.settings.max_records,
        most_full: usize::MAX,
        include,
        ignore,
        path,
    };
    options.apply(constraints, false, &mut remarks);
    let (mut found, mut rest, mut is_cut) = (Vec::new(), Merged::default(), false);
    for (relation, mut shown) in relations {
        let predicate = expression
            .map_or(Predicate::Always(true), |own| bind(own, relation, &options, &mut remarks));
        if predicate == Predicate::Always(false) {
            continue;
        }
        shown.retain(|own| options.shows(relation.name_of(*own)));
        let mut query = Query {
            projection: shown[..].into(),
            takes_referrals: true,
            path: options.path.clone(),
            ..Query::new(relation, predicate, Protocol::Whois)
        };
        query.arrangement.limit = Some(options.most_hits + 1);
        let (plan, mut report) = session.plan(service, query, false);
        let merged = match options.format {
            "server-to-ask" => Ok(plan.as_referrals()),
            _ => plan.merge(usize::MAX, None).await,
        };
        report.add(&merged);
        report.finish();
        let Ok(mut merged) = merged else { continue };
        let room = options.most_hits
            - found
                .iter()
                .map(|(_, _, records): &(_, _, Vec<Record>)| records.len())
                .sum::<usize>();
        is_cut |= merged.records.len() > room;
        merged.records.truncate(room);
        rest.faults.append(&mut merged.faults);
        rest.referrals.append(&mut merged.referrals);
        found.extend((!merged.records.is_empty()).then_some((relation, shown, merged.records)));
    }
    for (code, name) in remarks {
        out.message(
            code,
            &format!(
                "Requested constraint not {}: {name}",
                if code == 111 { "supported" } else { "fulfilled" }
            ),
        );
    }
    is_cut
        .then(|| out.message(110, &format!("Too many hits: only {} are shown", options.most_hits)));
    rest.faults.iter().for_each(|fault| out.fault(fault));
    let (server, count) = (
        service.directory.handle(),
        found.iter().map(|(.., records)| records.len()).sum::<usize>(),
    );
    if options.format == "summary" || count >= options.most_full {
        let templates: Vec<&str> =
            found.iter().map(|(relation, ..)| relation.name.as_str()).collect();
        out.block(
            &format!("SUMMARY {server}"),
            [("matches", count.to_string()), ("templates", templates.join("\n"))],
        );
    } else {
        for (relation, shown, records) in &found {
            records.iter().for_each(|record| {
                write_record(out, options.format, &server, relation, shown, record)
            });
        }
    }
    for referral in rest.referrals {
        let place = crate::config::Address::parse(&referral.service, Protocol::Whois)
            .filter(|_| referral.service.contains("://"));
        let by_host = place
            .into_iter()
            .flat_map(|own| [("Host-Name", own.host), ("Host-Port", own.port.to_string())]);
        let url = referral.dataset.map_or(referral.service.clone(), |dataset| {
            format!("{}/{dataset}", referral.service.trim_end_matches('/'))
        });
        out.block(
            &format!("SERVERS-TO-ASK {server}"),
            [("Version-number", "2.0".to_owned()), ("URL", url)].into_iter().chain(by_host),
        );
    }
}

fn write_record(
    out: &mut Writer,
    format: &str,
    server: &str,
    relation: &Relation,
    shown: &[Attribute],
    record: &Record,
) {
    let handle = relation
        .key
        .map_or("", |key| record.get(key))
        .replace(|c: char| c.is_whitespace() || c.is_control(), "_");
    let heading = format!("{} {} {server} {handle}", format.to_uppercase(), relation.name);
    let values = shown
        .iter()
        .map(|own| (relation.name_of(*own), record.get(*own)))
        .filter(|(_, value)| !value.is_empty());
    match format {
        "full" => out.block(heading.trim_end(), values),
        "handle" => out.line(&format!("# {}", heading.trim_end())),
        _ => {
            let excerpt = values
                .filter(|(name, _)| relation.find(name) != relation.key)
                .take(2)
                .map(|(_, value)| value.lines().next().unwrap_or(""));
            [
                format!("# {}", heading.trim_end()),
                format!(" {}", excerpt.collect::<Vec<_>>().join("  ")),
                "# END".to_owned(),
            ]
            .iter()
            .for_each(|line| out.line(line));
        }
    }
}
