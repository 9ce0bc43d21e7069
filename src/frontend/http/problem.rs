//! Errors, which the API sends as problem details (RFC 9457).

use hyper::header::{HeaderValue, RETRY_AFTER};
use hyper::{Response, StatusCode};
use serde_json::{Value, json};

use crate::frontend::ConnInfo;
use crate::frontend::conn::RateLimitedError;
use crate::ir::text::one_line;
use crate::ir::{Fault, FaultKind};
use crate::net::http::{ResponseBody, response};
use crate::router::TooManyRecordsError;
use crate::wire::answer::fault_to_json;
use crate::wire::escape_controls;

pub(super) const PROBLEM_MEDIA_TYPE: &str = "application/problem+json";

/// Why a request gets no records.
#[derive(Debug)]
pub(super) struct Problem {
    pub status: StatusCode,
    pub detail: String,
    pub faults: Vec<Fault>,
}

impl Problem {
    pub(super) fn new(status: StatusCode, detail: &str) -> Self {
        Self { status, detail: one_line(detail), faults: Vec::new() }
    }

    pub(super) fn bad_request(detail: &str) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    /// Makes a 503 if asking again may help, and otherwise a 502.
    pub(super) fn from_faults(detail: &str, faults: Vec<Fault>) -> Self {
        let is_temporary =
            |fault: &Fault| matches!(fault.kind, FaultKind::Unavailable | FaultKind::Busy);
        let status = if faults.iter().any(is_temporary) {
            StatusCode::SERVICE_UNAVAILABLE
        } else {
            StatusCode::BAD_GATEWAY
        };
        Self { faults, ..Self::new(status, detail) }
    }

    /// Makes the error for a query to which no upstream gave an answer.
    pub(super) fn without_answer(faults: Vec<Fault>) -> Self {
        let detail = if faults.iter().all(is_too_many) {
            "Too many people match. Narrow the search."
        } else {
            "No directory answered."
        };
        Self::from_faults(detail, faults)
    }

    /// Gives a response the status of this problem, and counts a request that was not understood.
    pub(super) fn apply_to(&self, response: &mut Response<ResponseBody>, conn: &ConnInfo) {
        *response.status_mut() = self.status;
        match self.status {
            StatusCode::BAD_REQUEST | StatusCode::METHOD_NOT_ALLOWED => {
                conn.record_invalid_request()
            }
            StatusCode::TOO_MANY_REQUESTS => {
                response.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("1"));
            }
            _ => {}
        }
    }

    pub(super) fn into_response(self, conn: &ConnInfo) -> Response<ResponseBody> {
        let mut response = response(self.status, PROBLEM_MEDIA_TYPE, self.to_json());
        self.apply_to(&mut response, conn);
        response
    }

    pub(super) fn to_json(&self) -> String {
        let mut document = json!({
            "type": "about:blank",
            "title": self.status.canonical_reason(),
            "status": self.status.as_u16(),
            "detail": self.detail,
        });
        if !self.faults.is_empty() {
            document["complete"] = false.into();
            document["records"] = json!([]);
            document["faults"] = Value::from_iter(self.faults.iter().map(fault_to_json));
        }
        escape_controls(&format!("{document}\n")).into_owned()
    }
}

/// Recognises an upstream's own limit on matches, by the words that qi, SNQP, WHOIS++ and LDAP use for it.
pub(super) fn is_too_many(fault: &Fault) -> bool {
    let message = fault.message.to_ascii_lowercase();
    let phrases = [
        "too many matches",
        "too many entries",
        "too many hits",
        "too many responses",
        "will not list more than",
        "sizelimitexceeded",
    ];
    fault.kind == FaultKind::Error && phrases.iter().any(|phrase| message.contains(phrase))
}

impl From<RateLimitedError> for Problem {
    fn from(error: RateLimitedError) -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, &format!("{error}."))
    }
}

impl From<TooManyRecordsError> for Problem {
    fn from(error: TooManyRecordsError) -> Self {
        let detail =
            format!("{error}. Narrow the search, or ask for pages with `limit` and `offset`.");
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, &detail)
    }
}
