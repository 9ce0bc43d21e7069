//! Parses `go:` URIs (RFC 3368), which write a CNRP request as a URI.

use percent_encoding::percent_decode_str;

use super::{Property, Request};

/// Returns the server and the request that a URI names. The server is `None` if the URI leaves that
/// choice to the client.
pub(crate) fn parse_go_uri(uri: &str) -> Option<(Option<&str>, Request)> {
    let (scheme, rest) = uri.split_at_checked(3)?;
    if !scheme.eq_ignore_ascii_case("go:") {
        return None;
    }
    let Some(rest) = rest.strip_prefix("//") else { return Some((None, parse_name_query(rest)?)) };
    let (server, request) = match rest.split_once('?') {
        None => (rest, Request::Service),
        Some((server, query)) => match query.strip_prefix("id=") {
            Some(id) => (server, Request::Id(percent_decode(id)?)),
            None => (server, parse_name_query(query)?),
        },
    };
    let server = server.trim_end_matches('/');
    Some((Some(if server.is_empty() { "localhost" } else { server }), request))
}

fn percent_decode(text: &str) -> Option<String> {
    Some(percent_decode_str(text).decode_utf8().ok()?.into_owned())
}

/// Parses a common name followed by any number of `;property`.
fn parse_name_query(query: &str) -> Option<Request> {
    let mut parts = query.split(';');
    let common_name = percent_decode(parts.next()?)?;
    let properties = parts.map(parse_property).collect::<Option<_>>()?;
    Some(Request::Name { common_name, properties })
}

/// Parses `name=[type,]value`.
fn parse_property(text: &str) -> Option<Property> {
    let (name, value) = text.split_once('=')?;
    let (value_type, value) = match value.split_once(',') {
        Some((value_type, value)) => (percent_decode(value_type), value),
        None => (None, value),
    };
    Some(Property { name: percent_decode(name)?, value_type, value: percent_decode(value)? })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_are_read() {
        let place = Property {
            value_type: Some("iso3166-1".into()),
            ..Property::new("geography", "a,b;c")
        };
        let named = Request::Name { common_name: "Zoë K".into(), properties: vec![place] };
        let query = "Zo%C3%AB%20K;geography=iso3166-1,a%2Cb%3Bc";
        assert_eq!(parse_go_uri(&format!("go://h:1?{query}")), Some((Some("h:1"), named.clone())));
        assert_eq!(parse_go_uri(&format!("GO:{query}")), Some((None, named)));
        assert_eq!(parse_go_uri("go://?id=7"), Some((Some("localhost"), Request::Id("7".into()))));
        assert_eq!(parse_go_uri("go://h"), Some((Some("h"), Request::Service)));
        assert_eq!(
            [parse_go_uri("go:a;b"), parse_go_uri("go:%FF"), parse_go_uri("é€")],
            [None, None, None]
        );
    }
}
