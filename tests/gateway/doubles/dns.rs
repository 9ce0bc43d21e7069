//! A name server over UDP, written from RFC 1035 and RFC 2782. Every record has a TTL of 1 second.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};
use std::time::Duration;

#[derive(Clone)]
pub(crate) enum Data {
    Address(IpAddr),
    /// Priority, weight, port and target.
    Service(u16, u16, u16, &'static str),
    /// SERVFAIL to a question for IPv4 addresses.
    Failure,
}

/// `None` makes the server silent.
type Zone = Option<Vec<(&'static str, Data)>>;

pub(crate) struct NameServer {
    pub address: SocketAddr,
    zone: Arc<Mutex<Zone>>,
}

impl NameServer {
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

    pub(crate) fn settings(&self) -> String {
        format!("[dns]\nservers = [\"{}\"]\ntimeout = \"300ms\"\n", self.address)
    }
}

fn encode(name: &str) -> Vec<u8> {
    name.split_terminator('.')
        .flat_map(|label| [&[label.len() as u8], label.as_bytes()].concat())
        .chain([0])
        .collect()
}

fn reply(query: &[u8], records: &[(&str, Data)]) -> Vec<u8> {
    let name_end = 13 + query[12..].iter().position(|byte| *byte == 0).unwrap();
    let named: Vec<_> = records
        .iter()
        .filter(|(name, _)| encode(name).eq_ignore_ascii_case(&query[12..name_end]))
        .collect();
    let typed = named.iter().map(|(_, data)| match data {
        Data::Address(IpAddr::V4(ip)) => (1, ip.octets().to_vec()),
        Data::Address(IpAddr::V6(ip)) => (28, ip.octets().to_vec()),
        Data::Failure => (0, Vec::new()),
        Data::Service(priority, weight, port, target) => (
            33,
            [priority, weight, port]
                .iter()
                .flat_map(|n| n.to_be_bytes())
                .chain(encode(target))
                .collect(),
        ),
    });
    let answers: Vec<(u8, Vec<u8>)> =
        typed.filter(|(kind, _)| *kind == query[name_end + 1]).collect();
    let fails =
        query[name_end + 1] == 1 && named.iter().any(|(_, data)| matches!(data, Data::Failure));
    let code = if named.is_empty() { 3 } else { 2 * u8::from(fails) };
    let mut reply =
        vec![query[0], query[1], 0x85, 0x80 | code, 0, 1, 0, answers.len() as u8, 0, 0, 0, 0];
    reply.extend(&query[12..name_end + 4]);
    for (kind, data) in answers {
        reply.extend([0xc0, 12, 0, kind, 0, 1, 0, 0, 0, 1, 0, data.len() as u8]);
        reply.extend(data);
    }
    reply
}
