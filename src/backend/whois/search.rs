//! A search that is ready to send, with the searches to try if its reply does not settle the query.

use std::sync::Arc;

use crate::backend::mapping::Prepared;
use crate::ir::Term;
use crate::upstream::Request;

/// This is one command line, with what is needed to read its reply.
pub(crate) struct Search {
    pub line: Request,
    pub kind: SearchKind,
    /// This search is sent next if the reply is of no use, as `kind` defines it.
    pub fallback: Option<Arc<Prepared<Search>>>,
    /// This search is sent next if a handle is found, since another spelling may exist too.
    pub after_hit: Option<Arc<Prepared<Search>>>,
    /// These terms come from a WHOIS++ client, each with its field. A record also matches one if it
    /// does by the server's rules for words.
    pub client_terms: Vec<(usize, Arc<Term>)>,
    /// The line has the negations of these terms, so the server has judged them.
    pub sent_negations: Vec<Arc<Term>>,
}

/// The kind of a search says what its reply proves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SearchKind {
    /// It finds every match, unless it has too many hits. For a WHOIS++ client's last resort, the
    /// matches are those that the client would find by itself.
    Superset,
    /// It asks for one spelling of a handle, so an empty reply says nothing of the others.
    Handle,
    /// It may miss matches. It is sent only when every superset has had too many hits.
    Partial,
}

impl Search {
    /// Makes a search that finds every match, and has no fallback.
    pub(super) fn new(line: Request) -> Self {
        Self {
            line,
            kind: SearchKind::Superset,
            fallback: None,
            after_hit: None,
            client_terms: Vec::new(),
            sent_negations: Vec::new(),
        }
    }
}

impl AsRef<Request> for Search {
    fn as_ref(&self) -> &Request {
        &self.line
    }
}
