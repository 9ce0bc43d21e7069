//! Says which option would cure a failure to connect.
//!
//! The errors of TLS and of a bind reach this command only as text, so they are known by their words.

/// Returns the message, with a hint on a second line if one is known.
pub(super) fn with_hint(url: &str, message: &str) -> String {
    match hint(&url.to_ascii_lowercase(), message) {
        Some(hint) => format!("{message}\n  hint: {hint}"),
        None => message.to_owned(),
    }
}

fn hint(url: &str, message: &str) -> Option<&'static str> {
    let has = |words: &str| message.contains(words);
    if has("UnknownIssuer") {
        return Some(
            "give the certificate of the server's authority with --ca FILE, or its own if it is self-signed",
        );
    }
    if has("not valid for any names") {
        return Some(
            "it has no subjectAltName, so give the server's own certificate with --ca, which becomes `ca`",
        );
    }
    if has("not valid for name") {
        return Some("give a name that the certificate has with --server-name");
    }
    if has("strongerAuthRequired") || has("confidentialityRequired") {
        return Some("the server wants TLS; write ldaps://, or give --starttls");
    }
    if !has("TLS handshake failed") || has("certificate") {
        return None;
    }
    Some(if url.starts_with("ldap") {
        "if that port does not start with TLS, write ldap:// and give --starttls"
    } else {
        "if that port does not speak TLS, leave out the TLS options"
    })
}
