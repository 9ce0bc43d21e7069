//! Makes a valid URI (RFC 3986) from a stored value, for `resourceuri`.

use std::borrow::Cow;
use std::net::Ipv6Addr;

use percent_encoding::percent_encode_byte;

/// Returns the first line of a value as a URI, with every character escaped that may not stand
/// where it does. It gives `None` if there is no scheme, or if the host or port cannot be one.
pub(crate) fn as_uri(value: &str) -> Option<Cow<'_, str>> {
    let line = value.lines().next()?;
    let (scheme, mut rest) = line.split_once(':')?;
    let is_scheme = scheme.starts_with(|c: char| c.is_ascii_alphabetic())
        && scheme.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte));
    if !is_scheme {
        return None;
    }
    let mut uri = String::with_capacity(line.len());
    uri.extend([scheme, ":"]);
    if let Some(after_slashes) = rest.strip_prefix("//") {
        let end = after_slashes.find(['/', '?', '#']).unwrap_or(after_slashes.len());
        uri.push_str("//");
        push_authority(&after_slashes[..end], &mut uri)?;
        rest = &after_slashes[end..];
    }
    let (before_fragment, fragment) = match rest.split_once('#') {
        Some((before, fragment)) => (before, Some(fragment)),
        None => (rest, None),
    };
    push_escaped(before_fragment, b":@/?", &mut uri);
    if let Some(fragment) = fragment {
        uri.push('#');
        push_escaped(fragment, b":@/?", &mut uri);
    }
    Some(if uri == line { line.into() } else { uri.into() })
}

fn push_authority(authority: &str, uri: &mut String) -> Option<()> {
    let mut server = authority;
    if let Some((user, after_user)) = authority.rsplit_once('@') {
        push_escaped(user, b":", uri);
        uri.push('@');
        server = after_user;
    }
    let (host, port) = match server.rfind([':', ']']) {
        Some(colon) if server[colon..].starts_with(':') => server.split_at(colon),
        _ => (server, ""),
    };
    if !port.bytes().skip(1).all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(address) if address.parse::<Ipv6Addr>().is_ok() => uri.push_str(host),
        _ if host.contains(['[', ']', ':']) => return None,
        _ => push_escaped(host, b"", uri),
    }
    uri.push_str(port);
    Some(())
}

/// Appends text, keeping its escapes and the characters that any part of a URI may have.
fn push_escaped(text: &str, also_allowed: &[u8], uri: &mut String) {
    let bytes = text.as_bytes();
    for (index, byte) in bytes.iter().enumerate() {
        let starts_an_escape = *byte == b'%'
            && bytes
                .get(index + 1..index + 3)
                .is_some_and(|hex| hex.iter().all(u8::is_ascii_hexdigit));
        if byte.is_ascii_alphanumeric()
            || b"-._~!$&'()*+,;=".contains(byte)
            || also_allowed.contains(byte)
            || starts_an_escape
        {
            uri.push(char::from(*byte));
        } else {
            uri.push_str(percent_encode_byte(*byte));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_becomes_a_valid_uri_or_none() {
        for (value, uri) in [
            ("http://example.edu/100%", Some("http://example.edu/100%25")),
            ("http://example.edu/a%20b%2", Some("http://example.edu/a%20b%252")),
            ("http://example.edu/x[1]?y[]=ü", Some("http://example.edu/x%5B1%5D?y%5B%5D=%C3%BC")),
            ("http://example.edu#a#b", Some("http://example.edu#a%23b")),
            ("http://a@b@[::1]:80/", Some("http://a%40b@[::1]:80/")),
            ("mailto:ada@example.edu\nsecond", Some("mailto:ada@example.edu")),
            ("http://[1]/", None),
            ("http://example.edu:www/", None),
            ("www.example.edu/a:b", None),
        ] {
            assert_eq!(as_uri(value).as_deref(), uri, "{value}");
        }
    }
}
