//! A client of the HTTP listener.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use super::Gateway;

/// The configuration of an HTTP listener. Further keys of it may follow.
pub(crate) const HTTP_LISTENER: &str =
    "[[listener]]\nprotocol = \"http\"\nlisten = \"127.0.0.1:0\"\n";

pub(crate) fn url_encode(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

#[derive(Debug)]
pub(crate) struct WebReply {
    pub status: u16,
    head: String,
    pub body: String,
}

impl WebReply {
    pub(crate) fn parse(reply: &str) -> Self {
        let (head, body) = reply.split_once("\r\n\r\n").unwrap();
        Self { status: head[9..12].parse().unwrap(), head: head.to_owned(), body: body.to_owned() }
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_else(|_| panic!("{self:?}"))
    }

    /// Asserts that this is an answer, complete or not, and returns its aliases in order.
    #[track_caller]
    pub(crate) fn aliases(&self, is_complete: bool) -> String {
        let answer = self.json();
        assert!(self.status == 200 && answer["complete"] == is_complete, "{self:?}");
        assert_eq!(answer["faults"].as_array().unwrap().is_empty(), is_complete);
        let records = answer["records"].as_array().unwrap().iter();
        records.map(|record| record["Alias"].as_str().unwrap()).collect::<Vec<_>>().join(" ")
    }

    /// Asserts that this is a problem document with this status, and returns its detail.
    #[track_caller]
    pub(crate) fn problem(&self, status: u16) -> String {
        assert_eq!(self.header("Content-Type"), Some("application/problem+json"), "{self:?}");
        assert!(self.status == status && self.json()["status"] == status, "{self:?}");
        self.json()["detail"].as_str().unwrap().to_owned()
    }
}

impl Gateway {
    /// Sends a GET to the HTTP listener.
    pub(crate) fn web(&self, path: &str) -> WebReply {
        self.web_with(path, "")
    }

    /// Does the same with headers that each end in CRLF. HTTP/1.0 keeps a long body out of chunks.
    pub(crate) fn web_with(&self, path: &str, headers: &str) -> WebReply {
        WebReply::parse(&self.exchange("http", format!("GET {path} HTTP/1.0\r\n{headers}\r\n")))
    }
}
