//! The HTTP listener.

mod api;
mod connections;
mod page;

use crate::support::Gateway;
use crate::support::web::HTTP_LISTENER;

/// Starts a gateway whose HTTP listener has these further keys.
fn gateway(keys: &str, upstreams: &[(&str, &str)]) -> Gateway {
    Gateway::with_listener(&format!("{HTTP_LISTENER}{keys}"), upstreams)
}
