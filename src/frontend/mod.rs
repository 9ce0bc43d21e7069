//! The client side of the proxy: turns requests into queries, and results into replies.
//!
//! [`serve`] takes an accepted socket through the listener's limits and handshakes, and hands it to
//! the frontend of the listener's protocol. Each protocol has a folder. The other modules hold what
//! they share.

mod accept;
mod ccso;
mod cnrp;
mod conn;
mod http;
mod http_conn;
mod ldap;
mod limits;
mod lines;
mod listener;
mod query_log;
mod record_id;
mod response_cache;
mod sessions;
mod smqp;
mod snqp;
mod timeout_stream;
mod whois;
mod window_size;

#[cfg(any(test, fuzzing))]
pub(crate) use self::{http::check as check_http, ldap::check as check_ldap};
pub(crate) use accept::serve;
use conn::{CloseReason, ConnInfo};
pub(crate) use listener::{ListenerSnapshot, ListenerState};
