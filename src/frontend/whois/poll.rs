//! The CIP messages POLL and DATA-CHANGED.
//!
//! A poller sees only the attributes that the listener is configured to export, whether it asks for
//! a centroid or for records.

use sha2::{Digest, Sha256};

use super::{OkReply, RequestError, centroid, search};
use crate::frontend::{ConnInfo, ListenerSnapshot};
use crate::router::{ExportSpec, Tagging};
use crate::wire::whois::Request;
use crate::wire::whois::cip::Headers;

const REQUIRED_POLL_HEADERS: [&str; 8] = [
    "Version-number",
    "Type-of-poll",
    "Poll-scope",
    "Template",
    "Field",
    "Server-handle",
    "Host-Name",
    "Host-Port",
];

fn require_headers(headers: &Headers, names: &[&'static str]) -> Result<(), RequestError> {
    for name in names {
        if headers.get(name).is_none() {
            return Err(RequestError::MissingHeader(name));
        }
    }
    Ok(())
}

/// Accepts a configured peer that gives its password, or any other handle from a loopback address.
fn authenticate(
    conn: &ConnInfo,
    snapshot: &ListenerSnapshot,
    request: &Headers,
) -> Result<(), RequestError> {
    let peers = &snapshot.config.cip.peers;
    let peer = peers.iter().find(|(handle, _)| request.has_value("Server-handle", handle));
    if peer.is_none() && conn.peer.ip().is_loopback() {
        return Ok(());
    }
    if !request.has_value("Authentication-type", "PASSWORD") {
        return Err(RequestError::AuthenticationNeeded);
    }
    let given = request.get("Authentication-data").ok_or(RequestError::AuthenticationNeeded)?;
    match peer {
        // Digests are compared, so that the time taken says nothing of the password.
        Some((_, password)) if Sha256::digest(password.expose()) == Sha256::digest(given) => Ok(()),
        _ => Err(RequestError::AuthenticationFailed),
    }
}

/// Handles an upstream's notice that its centroid is out of date.
pub(crate) fn handle_data_changed(
    conn: &ConnInfo,
    snapshot: &ListenerSnapshot,
    message: &Headers,
) -> Result<(), RequestError> {
    require_headers(message, &["Version-number", "Server-handle", "Host-Name", "Host-Port"])?;
    let port = message.get("Host-Port").and_then(|port| port.parse().ok());
    let handle = message.get("Server-handle").unwrap_or("");
    if !snapshot.router.record_data_changed(conn.peer.ip(), port, handle) {
        return Err(RequestError::NotPolled);
    }
    Ok(())
}

/// Returns what a poll asks for, cut down to what the poller may have.
fn export_spec(conn: &ConnInfo, snapshot: &ListenerSnapshot, request: &Headers) -> ExportSpec {
    let lists = |header: &str, name: &str| {
        let mut words = request.get(header).unwrap_or("").split([',', ' ']);
        words.any(|word| word.eq_ignore_ascii_case(name))
    };
    let selects = |header: &str, name: &str| lists(header, name) || lists(header, "all");
    let exportable = &snapshot.config.cip.export;
    let attributes: Vec<String> =
        exportable.iter().filter(|attribute| selects("Field", attribute)).cloned().collect();
    let wanted = snapshot
        .router
        .allowed_relations(conn.client_info(snapshot))
        .filter(|relation| selects("Template", &relation.name))
        .map(|relation| (relation.name.clone(), attributes.clone()))
        .collect();
    ExportSpec {
        listener: snapshot.config.name.clone(),
        address: conn.peer.ip(),
        wanted,
        tagging: Tagging { handle: lists("Options", "HANDLE"), host: lists("Options", "HOST") },
    }
}

/// Answers a poll with either records or centroid reports.
pub(super) async fn handle_poll(
    mut reply: OkReply<'_>,
    conn: &ConnInfo,
    snapshot: &ListenerSnapshot,
    request: Headers,
) -> Result<(), RequestError> {
    require_headers(&request, &REQUIRED_POLL_HEADERS)?;
    authenticate(conn, snapshot, &request)?;
    let mut spec = export_spec(conn, snapshot, &request);
    if request.get("Options").is_some_and(|options| options.to_ascii_uppercase().contains("WEIGHT"))
    {
        reply.out.system_message(114, "Requested option not available: WEIGHT");
        spec.tagging = Tagging::default();
    }
    if request.has_value("Type-of-poll", "QUERY") {
        let scope = request.get("Poll-scope").unwrap_or("");
        answer_query_poll(&mut reply, conn, snapshot, &spec, scope).await?;
        reply.finish();
        return Ok(());
    }
    let is_known_scope =
        request.has_value("Poll-scope", "FULL") || request.has_value("Poll-scope", "RELATIVE");
    if !request.has_value("Type-of-poll", "CENTROID") || !is_known_scope {
        return Err(RequestError::UnsupportedPoll);
    }
    let reports = centroid::build_reports(conn, snapshot, request, spec, &mut reply.out).await;
    reply.add_encoded(&reports).await?;
    reply.finish();
    Ok(())
}

/// Runs the search in the scope of a QUERY poll. An empty scope asks for every record.
async fn answer_query_poll(
    reply: &mut OkReply<'_>,
    conn: &ConnInfo,
    snapshot: &ListenerSnapshot,
    spec: &ExportSpec,
    scope: &str,
) -> Result<(), RequestError> {
    let (expression, constraints) = if scope.is_empty() {
        (None, Vec::new())
    } else {
        match Request::parse(scope).map_err(RequestError::Syntax)? {
            (Request::Search(expression), constraints) => (Some(expression), constraints),
            (Request::System(..), _) => return Err(RequestError::ScopeNotSearch),
        }
    };
    let relations =
        spec.relations(&snapshot.router).filter(|(_, attributes)| !attributes.is_empty()).collect();
    Ok(search::answer(reply, conn, snapshot, relations, expression.as_ref(), &constraints).await?)
}
