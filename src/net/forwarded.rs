//! Finds a request's client in the `Forwarded` (RFC 7239) and `X-Forwarded-For` headers.
//!
//! Each proxy appends the address that it saw, and a client can write anything before that. The
//! lists are therefore read from the right, up to the first address that is not a trusted proxy.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use hyper::HeaderMap;
use hyper::header::FORWARDED;

/// This stands for a client that the proxy calls `unknown`, or gives an obfuscated name.
const UNKNOWN_CLIENT: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

/// A proxy writes one of the two headers and passes the other on, so one came from the client.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("Forwarded and X-Forwarded-For name different clients")]
pub(crate) struct ConflictError;

/// Returns the client of a request that came from a trusted proxy, or `None` if it names none.
pub(crate) fn client(
    headers: &HeaderMap,
    is_trusted: impl Fn(IpAddr) -> bool,
) -> Result<Option<SocketAddr>, ConflictError> {
    let last_untrusted = |name: &str, parse: fn(&str) -> Option<SocketAddr>| {
        let mut client = None;
        for value in headers.get_all(name).iter().rev() {
            // Quotes are ignored, so that one that the client left open cannot hide what follows.
            for element in String::from_utf8_lossy(value.as_bytes()).rsplit(',') {
                if element.trim().is_empty() {
                    continue;
                }
                let Some(address) = parse(element) else { return Some(UNKNOWN_CLIENT) };
                client = Some(address);
                if !is_trusted(address.ip()) {
                    return client;
                }
            }
        }
        client
    };
    // A proxy may use `Forwarded` only for the host or the scheme.
    let names_anyone = headers.get_all(FORWARDED).iter().any(|value| {
        String::from_utf8_lossy(value.as_bytes()).to_ascii_lowercase().contains("for=")
    });
    let standard =
        if names_anyone { last_untrusted(FORWARDED.as_str(), parse_element) } else { None };
    let legacy = last_untrusted("x-forwarded-for", parse_node);
    match (standard, legacy) {
        (Some(standard), Some(legacy)) if standard.ip() != legacy.ip() => Err(ConflictError),
        _ => Ok(standard.or(legacy)),
    }
}

/// Reads the `for` parameter of one element of `Forwarded`.
fn parse_element(element: &str) -> Option<SocketAddr> {
    let mut parameters = element.split(';').filter_map(|pair| pair.split_once('='));
    let (_, node) = parameters.find(|(name, _)| name.trim().eq_ignore_ascii_case("for"))?;
    parse_node(node)
}

/// Reads an address with or without quotes, brackets and a port.
fn parse_node(node: &str) -> Option<SocketAddr> {
    let node = node.trim().trim_matches('"');
    // RFC 7239 §6.3 lets a proxy obfuscate the port.
    let node = node.split_once(":_").map_or(node, |(address, _)| address);
    let address = match node.parse::<SocketAddr>() {
        Ok(address) => address,
        Err(_) => SocketAddr::new(node.trim_matches(['[', ']']).parse().ok()?, 0),
    };
    Some(SocketAddr::new(address.ip().to_canonical(), address.port()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn client_of(lines: &[(&'static str, &'static str)]) -> Result<String, ConflictError> {
        let mut headers = HeaderMap::new();
        for (name, value) in lines {
            headers.append(*name, value.parse().unwrap());
        }
        let client = client(&headers, |address| address.is_loopback())?;
        Ok(client.map(|address| address.to_string()).unwrap_or_default())
    }

    #[test]
    fn the_client_is_the_last_address_that_is_not_a_trusted_proxy() {
        let legacy = "x-forwarded-for";
        for (lines, expected) in [
            (&[][..], ""),
            (&[(legacy, "198.51.100.1, 192.0.2.7"), (legacy, "127.0.0.2,")], "192.0.2.7:0"),
            (&[(legacy, "127.0.0.3, 127.0.0.2")], "127.0.0.3:0"),
            (&[(legacy, "192.0.2.7, unknown")], "0.0.0.0:0"),
            (&[("forwarded", "proto=https"), (legacy, "192.0.2.7")], "192.0.2.7:0"),
            (&[(legacy, "::ffff:192.0.2.7")], "192.0.2.7:0"),
            (&[("forwarded", "for=\"x, proto=https;For=\"[2001:db8::7]:47\"")], "[2001:db8::7]:47"),
            (&[("forwarded", "for=\"192.0.2.7:_p\""), (legacy, "192.0.2.7")], "192.0.2.7:0"),
        ] {
            assert_eq!(client_of(lines).unwrap(), expected, "{lines:?}");
        }
        let conflict = [("forwarded", "for=192.0.2.8"), (legacy, "192.0.2.7")];
        assert_eq!(client_of(&conflict), Err(ConflictError));
    }
}
