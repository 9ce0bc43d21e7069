//! Parses the address of an upstream's server.

use std::fmt;

use hyper::Uri;

use crate::ir::Protocol;

/// The address of a server as it was configured, before any DNS lookup.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Address {
    /// A name or an IP address, without brackets.
    pub host: String,
    pub port: u16,
    /// The path and query of HTTP requests. It is `/` for other protocols.
    pub path: String,
    /// Whether the URL's scheme asks for TLS.
    pub tls: bool,
}

impl Address {
    /// Reads `host`, `host:port` or a URL whose scheme suits the protocol.
    pub(crate) fn parse(text: &str, protocol: Protocol) -> Option<Self> {
        let (scheme, rest) = text.split_once("://").unwrap_or((protocol.name(), text));
        let scheme = scheme.to_ascii_lowercase();
        let tls = scheme == "https" || scheme == "ldaps" || scheme.ends_with("+tls");
        let default_port = match (scheme.trim_end_matches("+tls"), protocol) {
            ("https", Protocol::Cnrp) => 443,
            ("http", Protocol::Cnrp) => 80,
            ("ldaps", Protocol::Ldap) => 636,
            ("cso" | "ph", Protocol::Ccso) => protocol.default_port(),
            (scheme, _) if scheme == protocol.name() => protocol.default_port(),
            _ => return None,
        };
        let uri: Uri = format!("any://{rest}").parse().ok()?;
        let authority = uri.authority()?.as_str();
        let host = uri.host()?;
        let port = match authority.strip_prefix(host)? {
            "" => default_port,
            port => port.strip_prefix(':')?.parse().ok().filter(|port| *port != 0)?,
        };
        let path = match uri.query() {
            Some(query) => format!("{}?{query}", uri.path()),
            None => uri.path().to_owned(),
        };
        let host = host.trim_matches(['[', ']']).to_ascii_lowercase();
        if host.is_empty() || (path != "/" && protocol != Protocol::Cnrp) {
            return None;
        }
        Some(Self { host, port, path, tls })
    }
}

/// Writes `host:port`, with an IPv6 address in brackets.
impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.contains(':') {
            write!(f, "[{}]:{}", self.host, self.port)
        } else {
            write!(f, "{}:{}", self.host, self.port)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ports_default_by_scheme_and_bad_ones_are_refused() {
        let read = |text, protocol| {
            Address::parse(text, protocol).map(|address| format!("{address}{}", address.path))
        };
        assert_eq!(read("ph.example", Protocol::Ccso).unwrap(), "ph.example:105/");
        assert_eq!(read("[::1]:7", Protocol::Snqp).unwrap(), "[::1]:7/");
        assert_eq!(read("http://h/a?b", Protocol::Cnrp).unwrap(), "h:80/a?b");
        for bad in ["h:99999", "h:", "h:0", "http://h", "h:1/x", "u@h:1", ""] {
            assert_eq!(read(bad, Protocol::Ccso), None, "{bad}");
        }
    }
}
