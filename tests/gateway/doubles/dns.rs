//! A name server over UDP, written from RFC 1035 and RFC 2782. Every record has a TTL of 1 second.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};
use std::time::Duration;

const TYPE_A: u8 = 1;
const TYPE_AAAA: u8 = 28;
const TYPE_SRV: u8 = 33;
const NOERROR: u8 = 0;
const SERVFAIL: u8 = 2;
const NXDOMAIN: u8 = 3;

/// The content of one DNS record.
#[derive(Clone)]
pub(crate) enum RecordData {
    /// An A or AAAA record.
    Address(IpAddr),
    /// An SRV record, with its priority, weight, port and target.
    Service(u16, u16, u16, &'static str),
    /// Makes the server answer SERVFAIL to a query for IPv4 addresses.
    Failure,
}

/// The records that the server has, each with its name. `None` makes the server silent.
type Zone = Option<Vec<(&'static str, RecordData)>>;

/// A name server on a loopback port, which stops soon after it is dropped.
pub(crate) struct DnsServer {
    pub address: SocketAddr,
    zone: Arc<Mutex<Zone>>,
}

impl DnsServer {
    pub(crate) fn start(zone: Zone) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
        let server =
            Self { address: socket.local_addr().unwrap(), zone: Arc::new(Mutex::new(zone)) };
        let zone = Arc::downgrade(&server.zone);
        std::thread::spawn(move || {
            let mut query = [0; 512];
            while let Some(zone) = zone.upgrade() {
                if let (Ok((_, peer)), Some(records)) =
                    (socket.recv_from(&mut query), &*zone.lock().unwrap())
                {
                    socket.send_to(&reply(&query, records), peer).unwrap();
                }
            }
        });
        server
    }

    pub(crate) fn set(&self, zone: Zone) {
        *self.zone.lock().unwrap() = zone;
    }

    /// Returns the `[dns]` table that makes a gateway use this server.
    pub(crate) fn dns_config(&self) -> String {
        format!("[dns]\nservers = [\"{}\"]\ntimeout = \"300ms\"\n", self.address)
    }
}

/// Encodes a domain name as length-prefixed labels.
fn encode(name: &str) -> Vec<u8> {
    name.split_terminator('.')
        .flat_map(|label| [&[label.len() as u8], label.as_bytes()].concat())
        .chain([0])
        .collect()
}

fn reply(query: &[u8], records: &[(&str, RecordData)]) -> Vec<u8> {
    let name_end = 13 + query[12..].iter().position(|byte| *byte == 0).unwrap();
    let named: Vec<_> = records
        .iter()
        .filter(|(name, _)| encode(name).eq_ignore_ascii_case(&query[12..name_end]))
        .collect();
    let typed = named.iter().map(|(_, data)| match data {
        RecordData::Address(IpAddr::V4(ip)) => (TYPE_A, ip.octets().to_vec()),
        RecordData::Address(IpAddr::V6(ip)) => (TYPE_AAAA, ip.octets().to_vec()),
        RecordData::Failure => (0, Vec::new()),
        RecordData::Service(priority, weight, port, target) => (
            TYPE_SRV,
            [priority, weight, port]
                .iter()
                .flat_map(|n| n.to_be_bytes())
                .chain(encode(target))
                .collect(),
        ),
    });
    let query_type = query[name_end + 1];
    let answers: Vec<(u8, Vec<u8>)> = typed.filter(|(kind, _)| *kind == query_type).collect();
    let fails =
        query_type == TYPE_A && named.iter().any(|(_, data)| matches!(data, RecordData::Failure));
    let code = if named.is_empty() {
        NXDOMAIN
    } else if fails {
        SERVFAIL
    } else {
        NOERROR
    };
    let mut reply =
        vec![query[0], query[1], 0x85, 0x80 | code, 0, 1, 0, answers.len() as u8, 0, 0, 0, 0];
    reply.extend(&query[12..name_end + 4]);
    for (kind, data) in answers {
        reply.extend([0xc0, 12, 0, kind, 0, 1, 0, 0, 0, 1, 0, data.len() as u8]);
        reply.extend(data);
    }
    reply
}
