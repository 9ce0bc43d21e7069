//! An LDAP client written from RFC 4511. It writes every length in the long form, as Outlook does.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::{Gateway, TEST_TIMEOUT};

pub(crate) const BASE: &str = "dc=example,dc=edu";
/// The configuration of an LDAP listener. Further keys of it may follow.
pub(crate) const LDAP_LISTENER: &str =
    "[[listener]]\nprotocol = \"ldap\"\nlisten = \"127.0.0.1:0\"\nbase = \"dc=example,dc=edu\"\n";
pub(crate) const START_TLS: &str = "1.3.6.1.4.1.1466.20037";
pub(crate) const WHO_AM_I: &str = "1.3.6.1.4.1.4203.1.11.3";
const PAGED_RESULTS: &str = "1.2.840.113556.1.4.319";

/// Encodes one element.
pub(crate) fn element(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let content = parts.concat();
    [&[tag, 0x84][..], &(content.len() as u32).to_be_bytes(), &content].concat()
}

pub(crate) fn string(text: impl AsRef<[u8]>) -> Vec<u8> {
    element(0x04, &[text.as_ref()])
}

fn integer(tag: u8, number: u16) -> Vec<u8> {
    let [high, low] = number.to_be_bytes();
    if number < 128 { element(tag, &[&[low]]) } else { element(tag, &[&[high, low]]) }
}

fn number(content: &[u8]) -> u16 {
    content.iter().fold(0, |number, byte| number << 8 | u16::from(*byte))
}

/// Reads one element, or returns `None` at the end of the input.
fn read_element(input: &mut impl Read) -> Option<(u8, Vec<u8>)> {
    let mut head = [0; 2];
    match input.read_exact(&mut head) {
        Err(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => return None,
        result => result.unwrap(),
    }
    let mut length = usize::from(head[1]);
    if length > 127 {
        let mut bytes = vec![0; length - 128];
        input.read_exact(&mut bytes).unwrap();
        length = bytes.iter().fold(0, |length, byte| length << 8 | usize::from(*byte));
    }
    let mut content = vec![0; length];
    input.read_exact(&mut content).unwrap();
    Some((head[0], content))
}

fn children(mut content: &[u8]) -> Vec<(u8, Vec<u8>)> {
    std::iter::from_fn(|| read_element(&mut content)).collect()
}

fn text(content: &[u8]) -> String {
    String::from_utf8(content.to_vec()).unwrap()
}

/// Escapes a value for a filter (RFC 4515).
pub(crate) fn escape(value: &str) -> String {
    value.replace('\\', "\\5c").replace('*', "\\2a").replace('(', "\\28").replace(')', "\\29")
}

fn unescape(value: &str) -> String {
    value.replace("\\2a", "*").replace("\\28", "(").replace("\\29", ")").replace("\\5c", "\\")
}

/// Encodes the filter at the start of `rest`, and moves past it.
fn filter(rest: &mut &str) -> Vec<u8> {
    *rest = rest.strip_prefix('(').unwrap();
    if let Some(operator) = "&|!".find(&rest[..1]) {
        *rest = &rest[1..];
        let mut operands = Vec::new();
        while rest.starts_with('(') {
            operands.extend(filter(rest));
        }
        *rest = &rest[1..];
        return element(0xa0 + operator as u8, &[&operands]);
    }
    let (item, after) = rest.split_once(')').unwrap();
    *rest = after;
    let (name, value) = item.split_once('=').unwrap();
    for (suffix, tag) in [('>', 0xa5), ('<', 0xa6), ('~', 0xa8)] {
        if let Some(name) = name.strip_suffix(suffix) {
            return element(tag, &[&string(name), &string(unescape(value))]);
        }
    }
    if value == "*" {
        return element(0x87, &[name.as_bytes()]);
    }
    if !value.contains('*') {
        return element(0xa3, &[&string(name), &string(unescape(value))]);
    }
    let last = value.matches('*').count();
    let mut pieces = Vec::new();
    for (index, piece) in value.split('*').enumerate().filter(|(_, piece)| !piece.is_empty()) {
        let tag = match index {
            0 => 0x80,
            _ if index == last => 0x82,
            _ => 0x81,
        };
        pieces.extend(element(tag, &[unescape(piece).as_bytes()]));
    }
    element(0xa4, &[&string(name), &element(0x30, &[&pieces])])
}

#[derive(Clone, Copy)]
pub(crate) struct Search<'a> {
    pub base: &'a str,
    pub scope: u16,
    pub filter: &'a str,
    pub attributes: &'a [&'a str],
    pub size_limit: u16,
    pub time_limit: u16,
    /// The page size and the cookie.
    pub page: Option<(u16, &'a [u8])>,
}

impl<'a> Search<'a> {
    /// Makes a search of the whole tree.
    pub(crate) fn of(filter: &'a str) -> Self {
        Self {
            base: BASE,
            scope: 2,
            filter,
            attributes: &[],
            size_limit: 0,
            time_limit: 0,
            page: None,
        }
    }

    /// Makes a search that reads one entry.
    pub(crate) fn entry(dn: &'a str) -> Self {
        Self { base: dn, scope: 0, ..Self::of("(objectClass=*)") }
    }

    pub(crate) fn encode(mut self) -> Vec<u8> {
        let attributes: Vec<u8> = self.attributes.iter().flat_map(string).collect();
        let mut request = element(
            0x63,
            &[
                &string(self.base),
                &integer(0x0a, self.scope),
                &integer(0x0a, 0),
                &integer(0x02, self.size_limit),
                &integer(0x02, self.time_limit),
                &element(0x01, &[&[0]]),
                &filter(&mut self.filter),
                &element(0x30, &[&attributes]),
            ],
        );
        if let Some((size, cookie)) = self.page {
            let value = element(0x30, &[&integer(0x02, size), &string(cookie)]);
            request.extend(element(
                0xa0,
                &[&element(0x30, &[&string(PAGED_RESULTS), &string(value)])],
            ));
        }
        request
    }
}

/// The values of an entry by attribute. Its DN is under `dn`.
pub(crate) type LdapEntry = BTreeMap<String, Vec<String>>;

#[derive(Debug, Default)]
pub(crate) struct Reply {
    pub id: u16,
    pub entries: Vec<LdapEntry>,
    pub code: u16,
    pub message: String,
    /// The value of an extended response.
    pub value: String,
    pub cookie: Vec<u8>,
}

impl Reply {
    /// Returns the values that the entries have for this attribute, sorted and joined by blanks.
    pub(crate) fn values(&self, name: &str) -> String {
        let mut values: Vec<String> =
            self.entries.iter().filter_map(|entry| entry.get(name)).flatten().cloned().collect();
        values.sort_unstable();
        values.join(" ")
    }

    /// Asserts that the result has this code, and returns the entries' uids.
    #[track_caller]
    pub(crate) fn uids(&self, code: u16) -> String {
        assert_eq!(self.code, code, "{self:?}");
        self.values("uid")
    }
}

pub(crate) struct LdapClient<S = TcpStream> {
    pub stream: S,
    last_id: u16,
}

impl LdapClient {
    pub(crate) fn connect(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
        Self::over(stream)
    }
}

impl<S: Read + Write> LdapClient<S> {
    pub(crate) fn over(stream: S) -> Self {
        Self { stream, last_id: 0 }
    }

    /// Sends an operation with any controls, and returns its message id.
    pub(crate) fn send(&mut self, operation: &[u8]) -> u16 {
        self.last_id += 1;
        self.stream.write_all(&element(0x30, &[&integer(0x02, self.last_id), operation])).unwrap();
        self.last_id
    }

    /// Reads entries up to the next result, which must all belong to one request.
    pub(crate) fn receive(&mut self) -> Reply {
        let mut reply = Reply::default();
        loop {
            let message = children(&read_element(&mut self.stream).expect("a message").1);
            let id = number(&message[0].1);
            assert!(reply.entries.is_empty() || reply.id == id);
            reply.id = id;
            let fields = children(&message[1].1);
            if message[1].0 == 0x64 {
                let mut entry = LdapEntry::from([("dn".to_owned(), vec![text(&fields[0].1)])]);
                for (_, attribute) in children(&fields[1].1) {
                    let parts = children(&attribute);
                    let values =
                        children(&parts[1].1).iter().map(|(_, value)| text(value)).collect();
                    assert!(entry.insert(text(&parts[0].1), values).is_none());
                }
                reply.entries.push(entry);
                continue;
            }
            reply.code = number(&fields[0].1);
            reply.message = text(&fields[2].1);
            if let Some((_, value)) = fields.iter().find(|(tag, _)| *tag == 0x8b) {
                reply.value = text(value);
            }
            if let Some((_, controls)) = message.get(2) {
                let (_, value) = children(&children(controls)[0].1).pop().unwrap();
                reply.cookie = children(&children(&value)[0].1).remove(1).1;
            }
            return reply;
        }
    }

    pub(crate) fn ask(&mut self, operation: &[u8]) -> Reply {
        let id = self.send(operation);
        let reply = self.receive();
        assert_eq!(reply.id, id, "{reply:?}");
        reply
    }

    pub(crate) fn search(&mut self, search: Search<'_>) -> Reply {
        self.ask(&search.encode())
    }

    pub(crate) fn find(&mut self, filter: &str) -> Reply {
        self.search(Search::of(filter))
    }

    pub(crate) fn bind(&mut self, name: &str, password: &str) -> u16 {
        let password = element(0x80, &[password.as_bytes()]);
        self.ask(&element(0x60, &[&integer(0x02, 3), &string(name), &password])).code
    }

    pub(crate) fn compare(&mut self, dn: &str, name: &str, value: &str) -> u16 {
        self.ask(&element(0x6e, &[&string(dn), &element(0x30, &[&string(name), &string(value)])]))
            .code
    }

    pub(crate) fn extended(&mut self, oid: &str) -> Reply {
        self.ask(&element(0x77, &[&element(0x80, &[oid.as_bytes()])]))
    }

    pub(crate) fn abandon(&mut self, id: u16) {
        self.send(&integer(0x50, id));
    }

    /// Reads the notice that the server is closing the connection, and returns its code.
    pub(crate) fn disconnection(&mut self) -> u16 {
        let notice = self.receive();
        assert_eq!(notice.id, 0, "{notice:?}");
        notice.code
    }
}

impl Gateway {
    pub(crate) fn ldap(&self) -> LdapClient {
        LdapClient::connect(self.address("ldap"))
    }
}
