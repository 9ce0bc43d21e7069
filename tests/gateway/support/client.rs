//! Clients written from the specifications. They panic on any reply that breaks its specification.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};

use super::{Entry, TEST_TIMEOUT};

/// A directory protocol that the tests can speak both as a client and as a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Protocol {
    Snqp,
    Ccso,
    Cnrp,
}

impl Protocol {
    pub(crate) const ALL: [Self; 3] = [Self::Snqp, Self::Ccso, Self::Cnrp];

    /// Picks this protocol's value from the values for SNQP, CCSO and CNRP, in that order.
    pub(crate) fn of<T>(self, choices: [T; 3]) -> T {
        choices.into_iter().nth(self as usize).unwrap()
    }
}

impl std::fmt::Display for Protocol {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.of(["snqp", "ccso", "cnrp"]))
    }
}

/// A blocking TCP connection on which a test sends and reads raw bytes.
pub(crate) struct RawClient(pub BufReader<TcpStream>);

impl RawClient {
    pub(crate) fn connect(address: SocketAddr) -> Self {
        Self::over(TcpStream::connect(address).unwrap())
    }

    /// Wraps a stream that is already connected.
    pub(crate) fn over(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    pub(crate) fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
        self
    }

    /// Reads through the first line that starts with `prefix`.
    #[track_caller]
    pub(crate) fn until(&mut self, prefix: &str) -> String {
        let mut text = String::new();
        loop {
            let start = text.len();
            let read = self.0.read_line(&mut text);
            assert!(
                read.as_ref().is_ok_and(|count| *count > 0),
                "no {prefix:?} ({read:?}) in:\n{text}"
            );
            if text[start..].starts_with(prefix) {
                return text;
            }
        }
    }

    /// Reads one whole reply to a query, and leaves the connection open.
    pub(crate) fn answer(&mut self, protocol: Protocol) -> Answer {
        let reply = match protocol {
            Protocol::Snqp => self.until("250 "),
            Protocol::Ccso => {
                let mut reply = String::new();
                while !reply.lines().last().is_some_and(|line| line.starts_with(['2', '4', '5'])) {
                    reply += &self.until("");
                }
                reply
            }
            Protocol::Cnrp => self.until("</cnrp>"),
        };
        read_answer(protocol, &reply)
    }

    /// Reads until the server closes.
    pub(crate) fn rest(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.0.read_to_end(&mut bytes).unwrap();
        bytes
    }

    pub(crate) fn rest_text(&mut self) -> String {
        String::from_utf8(self.rest()).unwrap()
    }

    /// Sends the request, shuts down the sending side, and returns all that comes back.
    pub(crate) fn finish(mut self, request: impl AsRef<[u8]>) -> String {
        self.send(request);
        _ = self.0.get_ref().shutdown(Shutdown::Write);
        self.rest_text()
    }
}

/// A parsed reply to a query, in the same form for every protocol.
#[derive(Debug, Default)]
pub(crate) struct Answer {
    pub records: Vec<Entry>,
    /// The code and text of each line or status that says something is wrong or missing.
    pub faults: Vec<(String, String)>,
    /// The codes of the CNRP statuses that only remark on the query.
    pub notices: Vec<String>,
    /// Whether the reply claims that nothing matches.
    pub says_no_match: bool,
    /// The reply as it was received.
    pub raw: String,
}

impl Answer {
    /// Returns this field of each record, in the order received.
    pub(crate) fn values(&self, field: &str) -> Vec<&str> {
        self.records.iter().map(|record| record.get(field).map_or("", String::as_str)).collect()
    }

    /// Returns the records' aliases, sorted and joined by blanks.
    pub(crate) fn aliases(&self) -> String {
        let mut aliases = self.values("alias");
        aliases.sort_unstable();
        aliases.join(" ")
    }

    /// Asserts that the answer has no fault, and returns its aliases.
    #[track_caller]
    pub(crate) fn complete(&self) -> String {
        assert!(
            self.faults.is_empty() && self.says_no_match == self.records.is_empty(),
            "{}",
            self.raw
        );
        self.aliases()
    }

    /// Asserts that the answer has exactly one fault, with this code, and returns its text.
    #[track_caller]
    pub(crate) fn fault(&self, code: &str) -> &str {
        assert!(
            self.faults.len() == 1 && self.faults[0].0 == code,
            "not one {code} in:\n{}",
            self.raw
        );
        assert!(!self.says_no_match, "{}", self.raw);
        &self.faults[0].1
    }
}

/// Wraps a CNRP document in an HTTP request.
pub(crate) fn post(document: &str) -> String {
    let length = document.len();
    format!(
        "POST / HTTP/1.1\r\nHost: gateway.example\r\nContent-Type: application/xml\r\nContent-Length: {length}\r\n\r\n{document}"
    )
}

/// Frames a query for the protocol. SQL may start with `compare ccso` and a line break.
pub(crate) fn request(protocol: Protocol, query: &str) -> String {
    match (protocol, query.strip_prefix("compare ccso\n")) {
        (Protocol::Snqp, Some(sql)) => format!("compare ccso\r\nquery\r\n{sql};\r\n.\r\n"),
        (Protocol::Snqp, None) => format!("query\r\n{query};\r\n.\r\n"),
        (Protocol::Ccso, _) => format!("query {query}\r\n"),
        (Protocol::Cnrp, _) => post(&format!("<cnrp><query>{query}</query></cnrp>")),
    }
}

/// Builds a request for everyone who has this word in their name.
pub(crate) fn name_request(protocol: Protocol, word: &str) -> String {
    let sql = format!("compare ccso\nselect * from People where Name = \"{word}\"");
    request(protocol, protocol.of([&sql, word, &format!("<commonname>{word}</commonname>")]))
}

pub(crate) fn read_answer(protocol: Protocol, reply: &str) -> Answer {
    let mut answer = Answer { raw: reply.to_owned(), ..Answer::default() };
    protocol.of([read_snqp, read_ccso, read_cnrp])(reply, &mut answer);
    answer
}

/// Adds one `name: value` line to a record. An empty name continues the previous field.
fn add_value(record: &mut Entry, last_field: &mut String, name: &str, value: &str) {
    let value = value.strip_prefix(' ').unwrap_or(value);
    if name.trim().is_empty() {
        let continued = record.get_mut(last_field).unwrap();
        continued.push('\n');
        continued.push_str(value);
    } else {
        *last_field = name.trim().to_lowercase();
        record.insert(last_field.clone(), value.to_owned());
    }
}

fn read_snqp(reply: &str, answer: &mut Answer) {
    let mut lines = reply.split_terminator("\r\n");
    while let Some(line) = lines.next() {
        match line.split_once(' ').unwrap() {
            ("220" | "213" | "350", _) => {}
            ("351", _) => {
                let block: Vec<&str> = lines.by_ref().take_while(|line| *line != ".").collect();
                for tuple in block.split(|line| line.is_empty()) {
                    let mut record = Entry::new();
                    let mut last = String::new();
                    for (name, value) in tuple.iter().map(|line| line.split_once(':').unwrap()) {
                        add_value(&mut record, &mut last, name, value);
                    }
                    answer.records.push(record);
                }
            }
            ("250", _) => {
                answer.says_no_match = answer.records.is_empty() && answer.faults.is_empty();
                assert_eq!(lines.next(), None);
                return;
            }
            (code, text) => answer.faults.push((code.to_owned(), text.to_owned())),
        }
    }
    panic!("no 250 in:\n{reply}");
}

fn read_ccso(reply: &str, answer: &mut Answer) {
    let mut lines =
        reply.split_terminator('\n').map(|line| line.split_once(':').unwrap()).peekable();
    while let Some((code, text)) = lines.next_if(|(code, _)| code.starts_with('-')) {
        answer.faults.push((code[1..].to_owned(), text.to_owned()));
    }
    let (code, text) = lines.next().unwrap_or_else(|| panic!("no end in:\n{reply}"));
    if code != "102" {
        answer.says_no_match = code == "501";
        if answer.faults.is_empty() && code != "501" {
            answer.faults.push((code.to_owned(), text.to_owned()));
        }
        assert_eq!(lines.next(), None);
        return;
    }
    answer.records = vec![Entry::new(); text.split(' ').nth(2).unwrap().parse().unwrap()];
    let mut last = String::new();
    while let Some((code, rest)) = lines.next_if(|(code, _)| ["-200", "-508"].contains(code)) {
        let [index, name, value] = rest.splitn(3, ':').collect::<Vec<_>>()[..] else {
            panic!("{rest}")
        };
        if code == "-200" {
            add_value(
                &mut answer.records[index.parse::<usize>().unwrap() - 1],
                &mut last,
                name,
                value,
            );
        }
    }
    assert_eq!(lines.collect::<Vec<_>>(), [("200", "Ok.")]);
}

/// Saves a document that the gateway wrote, so that CI can validate it against the DTD.
pub(crate) fn save_document(document: &str) {
    if let Ok(folder) = std::env::var("NOMENGATE_CNRP_DOCUMENTS") {
        let mut hasher = DefaultHasher::new();
        document.hash(&mut hasher);
        std::fs::write(format!("{folder}/{:016x}.xml", hasher.finish()), document).unwrap();
    }
}

/// Returns the body of an HTTP response, which must be a success with the right length.
#[track_caller]
pub(crate) fn cnrp_document(reply: &str) -> &str {
    let (head, body) = reply.split_once("\r\n\r\n").unwrap();
    assert!(head.starts_with("HTTP/1.1 200 "), "{reply}");
    assert!(head.contains(&format!("Content-Length: {}", body.len())), "{reply}");
    save_document(body);
    body
}

fn read_cnrp(reply: &str, answer: &mut Answer) {
    let document = roxmltree::Document::parse(cnrp_document(reply)).unwrap();
    for node in document.descendants() {
        let text = |node: roxmltree::Node<'_, '_>| node.text().unwrap_or("").to_owned();
        match (node.tag_name().name(), node.attribute("code")) {
            ("status", Some("2.1.0")) => answer.says_no_match = true,
            ("status", Some(code @ ("3.1.1" | "3.1.2" | "3.1.3" | "3.1.4" | "3.1.5"))) => {
                answer.notices.push(code.into())
            }
            ("status", Some(code)) => answer.faults.push((code.to_owned(), text(node))),
            ("resourcedescriptor", _) => {
                let fields = node.children().filter_map(|child| {
                    let name = match child.tag_name().name() {
                        "commonname" => "name",
                        "id" => "alias",
                        "resourceuri" => "www",
                        "property" => child.attribute("name")?.trim_start_matches("x-"),
                        _ => return None,
                    };
                    let value = text(child);
                    if value.is_empty() { None } else { Some((name.to_owned(), value)) }
                });
                let mut record: Entry = fields.collect();
                if record["www"] == record["source"] {
                    record.remove("www");
                }
                answer.records.push(record);
            }
            _ => {}
        }
    }
}
