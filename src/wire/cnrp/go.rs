//! `go:` URIs, RFC 3368.

use percent_encoding::percent_decode_str;

use super::{Property, Request};

/// The server, unless the URI leaves that to the client, and the request.
pub(crate) fn parse_go(uri: &str) -> Option<(Option<&str>, Request)> {
    let rest = uri.get(3..).filter(|_| uri[..3].eq_ignore_ascii_case("go:"))?;
    let Some(rest) = rest.strip_prefix("//") else { return Some((None, by_name(rest)?)) };
    let (server, request) = match rest.split_once('?') {
        None => (rest, Request::Service),
        Some((server, query)) => (
            server,
            query
                .strip_prefix("id=")
                .map_or_else(|| by_name(query), |id| decode(id).map(Request::Id))?,
        ),
    };
    let server = server.trim_end_matches('/');
    Some((Some(if server.is_empty() { "localhost" } else { server }), request))
}

fn decode(text: &str) -> Option<String> {
    Some(percent_decode_str(text).decode_utf8().ok()?.into_owned())
}

fn by_name(query: &str) -> Option<Request> {
    let mut parts = query.split(';');
    let common_name = decode(parts.next()?)?;
    let property = |pair: &str| {
        let (name, value) = pair.split_once('=')?;
        let (kind, value) =
            value.split_once(',').map_or((None, value), |(kind, value)| (decode(kind), value));
        Some(Property { name: decode(name)?, kind, value: decode(value)? })
    };
    Some(Request::Name { common_name, properties: parts.map(property).collect::<Option<_>>()? })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_are_read() {
        let place =
            Property { kind: Some("iso3166-1".into()), ..Property::new("geography", "a,b;c") };
        let named = Request::Name { common_name: "Zoë K".into(), properties: vec![place] };
        let query = "Zo%C3%AB%20K;geography=iso3166-1,a%2Cb%3Bc";
        assert_eq!(parse_go(&format!("go://h:1?{query}")), Some((Some("h:1"), named.clone())));
        assert_eq!(parse_go(&format!("GO:{query}")), Some((None, named)));
        assert_eq!(parse_go("go://?id=7"), Some((Some("localhost"), Request::Id("7".into()))));
        assert_eq!(parse_go("go://h"), Some((Some("h"), Request::Service)));
        assert_eq!([parse_go("go:a;b"), parse_go("go:%FF"), parse_go("é€")], [None, None, None]);
    }
}
