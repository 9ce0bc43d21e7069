//! The LDAP listener.

pub(crate) mod address_books;
mod searches;
mod sessions;

use crate::support::Gateway;
use crate::support::ldap::LDAP_LISTENER;

const ILONA: &str = "uniqueIdentifier=file1@file,dc=example,dc=edu";

/// Starts a gateway whose LDAP listener has these further keys.
fn gateway(keys: &str, upstreams: &[(&str, &str)]) -> Gateway {
    Gateway::with_listener(&format!("{LDAP_LISTENER}{keys}"), upstreams)
}
