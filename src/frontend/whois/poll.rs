//! POLL and DATA-CHANGED.

use std::collections::BTreeSet;
use std::sync::Arc;

use jiff::Timestamp;
use sha2::{Digest, Sha256};

use super::{Refusal, enclose, search, syntax_error};
use crate::frontend::{Service, Session};
use crate::ir::{Attribute, Predicate, Protocol, Query};
use crate::router::{Export, Poller, Tagging};
use crate::wire::whois::cip::{
    Changes, Field, Headers, LATIN_1, REVISION, Template, Transfer, UTF_8, write_time,
};
use crate::wire::whois::{Request, Writer};

fn require(headers: &Headers, names: &[&str]) -> Result<(), Refusal> {
    names
        .iter()
        .find(|name| headers.get(name).is_none())
        .map_or(Ok(()), |name| Err((503, format!("Required attribute missing: {name}"))))
}

fn authenticate(session: &Session, service: &Service, request: &Headers) -> Result<(), Refusal> {
    let peer = service
        .settings
        .indexing
        .peers
        .iter()
        .find(|(handle, _)| request.is("Server-handle", handle));
    match (
        peer,
        request
            .get("Authentication-data")
            .filter(|_| request.is("Authentication-type", "PASSWORD")),
    ) {
        // Digests are compared, so that the time taken says nothing of the password.
        (Some((_, password)), Some(given))
            if Sha256::digest(password.expose()) == Sha256::digest(given) =>
        {
            Ok(())
        }
        (None, _) if session.peer.ip().is_loopback() => Ok(()),
        (_, None) => Err((430, "Authentication needed".to_owned())),
        _ => Err((530, "Authentication failed".to_owned())),
    }
}

pub(crate) fn data_changed(
    session: &Session,
    service: &Service,
    message: &Headers,
) -> Result<Vec<u8>, Refusal> {
    require(message, &["Version-number", "Server-handle", "Host-Name", "Host-Port"])?;
    let port = message.get("Host-Port").and_then(|own| own.parse().ok());
    match service.directory.note_data_changed(
        session.peer.ip(),
        port,
        message.get("Server-handle").unwrap_or(""),
    ) {
        true => Ok(b"% 227 Update request acknowledged\r\n".to_vec()),
        false => {
            Err((530, "Authentication failed: that server is not polled from here".to_owned()))
        }
    }
}

fn export(session: &Session, service: &Service, request: &Headers) -> Export {
    let asks_for = |header: &str, name: &str| {
        request.get(header).unwrap_or("").split([',', ' ']).any(|own| {
            own.eq_ignore_ascii_case(name)
                || (header != "Options" && own.eq_ignore_ascii_case("all"))
        })
    };
    let relations = service
        .directory
        .open_relations(session.client(service))
        .filter(|own| asks_for("Template", &own.name));
    let attributes: Vec<String> = service
        .settings
        .indexing
        .export
        .iter()
        .filter(|own| asks_for("Field", own))
        .cloned()
        .collect();
    Export {
        listener: service.settings.name.clone(),
        address: session.peer.ip(),
        wanted: relations.map(|own| (own.name.clone(), attributes.clone())).collect(),
        tagging: Tagging {
            handle: asks_for("Options", "HANDLE"),
            host: asks_for("Options", "HOST"),
        },
    }
}

pub(crate) async fn answer(
    session: &Session,
    service: &Service,
    request: Headers,
) -> Result<Vec<u8>, Refusal> {
    require(
        &request,
        &[
            "Version-number",
            "Type-of-poll",
            "Poll-scope",
            "Template",
            "Field",
            "Server-handle",
            "Host-Name",
            "Host-Port",
        ],
    )?;
    authenticate(session, service, &request)?;
    let (mut export, mut out) = (export(session, service, &request), Writer::default());
    if request.get("Options").is_some_and(|own| own.to_ascii_uppercase().contains("WEIGHT")) {
        out.message(114, "Requested option not available: WEIGHT");
        export.tagging = Tagging::default();
    }
    if request.is("Type-of-poll", "QUERY") {
        let scope = request
            .get("Poll-scope")
            .filter(|own| !own.is_empty())
            .map(Request::parse)
            .transpose()
            .map_err(syntax_error)?;
        let (expression, constraints) = match &scope {
            Some((Request::System(..), _)) => {
                return Err(syntax_error("the Poll-scope is not a search"));
            }
            Some((Request::Search(expression), constraints)) => {
                (Some(expression), &constraints[..])
            }
            None => (None, &[][..]),
        };
        let relations = export
            .relations(&service.directory)
            .filter(|(_, attributes)| !attributes.is_empty())
            .collect();
        search::answer(&mut out, session, service, relations, expression, constraints).await;
        return Ok(enclose(out.0.as_bytes(), true));
    }
    if !request.is("Type-of-poll", "CENTROID")
        || !(request.is("Poll-scope", "FULL") || request.is("Poll-scope", "RELATIVE"))
    {
        return Err(syntax_error("a poll is a QUERY, or a CENTROID that is FULL or RELATIVE"));
    }
    let reports = centroid(session, service, request, export, &mut out).await?;
    Ok(enclose(&[out.0.as_bytes(), &reports].concat(), false))
}

async fn centroid(
    session: &Session,
    service: &Service,
    request: Headers,
    export: Export,
    out: &mut Writer,
) -> Result<Vec<u8>, Refusal> {
    let mut unavailable =
        |what: &str| out.message(113, &format!("Requested method not available: {what}"));
    let transfer = Transfer::parse(request.get("Content-Transfer-Encoding").unwrap_or(""))
        .unwrap_or_else(|| {
            unavailable("that transfer encoding");
            Transfer::EightBit
        });
    let is_old = request.get("Version-number").is_some_and(|own| own.starts_with('1'));
    let charset =
        request.charset().unwrap_or(if is_old { LATIN_1 } else { UTF_8 }).to_ascii_uppercase();
    let charset = [LATIN_1, UTF_8].into_iter().find(|own| *own == charset).unwrap_or_else(|| {
        unavailable("that character set");
        UTF_8
    });
    let mut tokenization =
        request.get("Tokenization-type").unwrap_or("TOKENS").to_ascii_uppercase();
    let whole = whole_values(service, &export, &tokenization).await;
    if whole.is_none() && tokenization != "TOKENS" {
        unavailable("that tokenization");
        "TOKENS".clone_into(&mut tokenization);
    }
    let (directory, wanted) = (Arc::clone(&service.directory), export.clone());
    let exported = Arc::new(
        tokio::task::spawn_blocking(move || wanted.make(&directory))
            .await
            .map_err(|_| (505, "Internal error".to_owned()))?,
    );
    let options = [("HANDLE", export.tagging.handle), ("HOST", export.tagging.host)]
        .into_iter()
        .filter(|(_, on)| *on && whole.is_none())
        .map(|(name, _)| name);
    let (options, now) = (options.collect::<Vec<_>>().join(","), write_time(Timestamp::now()));
    let earlier = service.directory.mesh.pollers.note(Poller::new(
        request.clone(),
        export,
        session.local.port(),
        Arc::clone(&exported),
    ));
    let earlier = earlier.filter(|own| {
        request.is("Poll-scope", "RELATIVE")
            && whole.is_none()
            // A field that cannot be written stands for any word, which is no list to add to.
            && (charset == UTF_8 || own.templates.iter().chain(&exported.templates).all(Template::is_latin1))
            && request.get(REVISION).is_none_or(|known| known == own.revision())
    });
    let reports =
        match earlier.and_then(|own| Some((own.without(&exported)?, exported.without(&own)?))) {
            Some((deleted, added)) => vec![("DELETE", deleted), ("ADD", added)],
            None => vec![("FULL", whole.unwrap_or_else(|| exported.templates.clone()))],
        };
    let write = |(operation, templates)| {
        let start = request
            .get("Start-time")
            .filter(|_| operation != "FULL")
            .unwrap_or("197001010000+0000");
        // RFC 1913 has no zones.
        let [start, now] =
            [start, &now].map(|time| time.strip_suffix("+0000").filter(|_| is_old).unwrap_or(time));
        let mut headers = Headers::of([
            ("Version-number", if is_old { "1.0" } else { "2.0" }),
            ("Start-time", start),
            ("End-time", now),
            ("Server-handle", &service.directory.handle()),
            ("Hop-Count", &exported.hops.to_string()),
            ("Operation", operation),
        ]);
        let newer = [
            ("Character-set", charset),
            ("Protocol", "WHOIS++"),
            ("Tokenization-type", &tokenization),
            ("Token", if tokenization == "TOKENS" { ", ; :" } else { "" }),
            ("Options", &options),
            (REVISION, &exported.revision()),
        ];
        newer
            .into_iter()
            .filter(|(_, value)| !is_old && !value.is_empty())
            .for_each(|(name, value)| headers.add(name, value));
        Changes { headers, templates }.write(transfer)
    };
    Ok(reports.into_iter().flat_map(write).collect())
}

/// ATTRIBUTES lists each value once, and RECORDS once for each record. Only data files can give either.
async fn whole_values(
    service: &Service,
    export: &Export,
    tokenization: &str,
) -> Option<Vec<Template>> {
    let is_distinct = [("ATTRIBUTES", true), ("RECORDS", false)]
        .into_iter()
        .find(|(name, _)| *name == tokenization)?
        .1;
    let mut templates = Vec::new();
    for (relation, attributes) in export.relations(&service.directory).collect::<Vec<_>>() {
        let plan = service
            .directory
            .plan(Query::new(relation, Predicate::Always(true), Protocol::Whois), export.client());
        let is_all_here = plan.legs.iter().all(|leg| leg.target.cluster.is_none())
            && service.directory.open_routes(relation, export.client()).len() == 1;
        is_all_here.then_some(())?;
        let records = plan
            .merge(service.settings.max_records, None)
            .await
            .ok()
            .filter(|own| own.faults.is_empty())?
            .records;
        let field = |attribute: &Attribute| {
            let mut seen = BTreeSet::new();
            let values = records
                .iter()
                .map(|own| own.get(*attribute))
                .filter(|value| !value.is_empty() && (!is_distinct || seen.insert(*value)));
            Field {
                names: vec![relation.name_of(*attribute).to_owned()],
                values: Some(
                    values.map(|value| (value.replace('\n', " "), String::new())).collect(),
                ),
            }
        };
        templates.push(Template {
            names: vec![relation.name.clone()],
            any_field: true,
            fields: attributes.iter().map(field).collect(),
        });
    }
    Some(templates)
}
