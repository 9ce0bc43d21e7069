//! Closed-loop clients that check every answer.

use std::cell::Cell;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::stream::{FuturesUnordered, StreamExt};
use memchr::memmem::{find, find_iter};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::proxies::Proxy;

const ROUNDS: usize = 11;
const ROUND_DURATION: Duration = Duration::from_millis(500);

thread_local!(static NEXT_QUERY_NUMBER: Cell<usize> = const { Cell::new(0) });

/// How a client words its requests in one protocol, and how it recognizes the replies.
#[derive(Clone, Copy)]
pub(crate) struct ClientProtocol {
    /// What to send after connecting, and how the last line of the reply to it starts.
    pub(crate) handshake: Option<(&'static str, &'static str)>,
    /// Builds the request for a name.
    pub(crate) request: fn(&str) -> Vec<u8>,
    /// The text that starts or ends the last line of a reply.
    pub(crate) last_line: &'static str,
    /// The text that follows the name once in each record, by which the records are counted.
    pub(crate) record_suffix: &'static str,
}

pub(crate) const CCSO: ClientProtocol = ClientProtocol {
    handshake: None,
    request: |name| format!("query name={name} return alias name email\r\n").into(),
    last_line: "200:",
    record_suffix: "@example.edu",
};
pub(crate) const SNQP: ClientProtocol = ClientProtocol {
    handshake: Some(("compare ccso\r\n", "213 ")),
    request: |name| {
        format!("query\r\nselect Alias, Name, Email from People where Name = \"{name}\";\r\n.\r\n")
            .into()
    },
    last_line: "250 ",
    ..CCSO
};
pub(crate) const CNRP: ClientProtocol = ClientProtocol {
    request: |name| {
        let body = format!("<cnrp><query><commonname>{name}</commonname></query></cnrp>");
        format!(
            "POST / HTTP/1.1\r\nHost: bench\r\nContent-Type: application/xml\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        ).into()
    },
    last_line: "</cnrp>",
    ..CCSO
};
pub(crate) const SMQP: ClientProtocol = ClientProtocol {
    handshake: Some(("LOGIN ann CLEAR/1.0\r\nPASS ann bench\r\n", "200 Guid")),
    request: |name| {
        format!(
            "PUB MESSAGE /a {name}\r\nCreated: D20260815T08341245Z\r\n\r\nContent-Type: text/plain\r\nContent-Length: 100\r\n\r\n{:100}\r\n.\r\n\r\n",
            ""
        ).into()
    },
    last_line: "200 ",
    record_suffix: " ",
};

/// This is a SearchResultDone with the result success.
const LDAP_SUCCESS: &str = "\x65\x07\x0a\x01\x00\x04\x00\x04\x00";
pub(crate) const LDAP: ClientProtocol = ClientProtocol {
    request: |name| {
        let element = |tag: u8, content: &[u8]| [&[tag, content.len() as u8], content].concat();
        let string = |text: &str| element(0x04, text.as_bytes());
        // The whole subtree, with no limits.
        let options = b"\x0a\x01\x02\x0a\x01\x00\x02\x01\x00\x02\x01\x00\x01\x01\x00".to_vec();
        let filter = element(0xa3, &[string("uid"), string(name)].concat());
        let attributes = element(0x30, &["uid", "cn", "mail"].map(string).concat());
        let search = element(0x63, &[string("dc=example"), options, filter, attributes].concat());
        element(0x30, &[element(0x02, &[1]), search].concat())
    },
    last_line: LDAP_SUCCESS,
    ..CCSO
};

/// A workload: the clients, their requests, and the answer that they expect.
#[derive(Clone)]
pub(crate) struct Load {
    pub(crate) protocol: ClientProtocol,
    pub(crate) connections: usize,
    pub(crate) keeps_alive: bool,
    pub(crate) tls: Option<TlsConnector>,
    /// Makes the name to search for from a number that is never given twice.
    pub(crate) name: fn(usize) -> String,
    /// The number of records that each answer must have.
    pub(crate) records: usize,
    /// The number of Ph queries that a client sends at a time. Latencies are those of the whole set.
    pub(crate) depth: usize,
}

/// The results of one round, or the medians of several.
#[derive(Clone, Copy)]
pub(crate) struct Measurement {
    /// Requests answered per second.
    pub(crate) rate: f64,
    /// The median latency in microseconds.
    pub(crate) p50: f64,
    /// The 99th percentile of latency in microseconds.
    pub(crate) p99: f64,
    /// The proxy's CPU time per request in microseconds.
    pub(crate) cpu: f64,
}

/// A client connection, with or without TLS.
pub(crate) trait Connection: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Connection for T {}

/// Sends a request and reads the whole reply into `reply`.
async fn exchange(
    connection: &mut Box<dyn Connection>,
    request: &[u8],
    last_line: &str,
    reply: &mut Vec<u8>,
) {
    connection.write_all(request).await.unwrap();
    connection.flush().await.unwrap();
    reply.clear();
    let is_last = |line: &[u8]| {
        line.starts_with(last_line.as_bytes()) || line.ends_with(last_line.as_bytes())
    };
    let is_whole = |reply: &[u8]| {
        if last_line == LDAP_SUCCESS {
            return reply.ends_with(LDAP_SUCCESS.as_bytes());
        }
        reply.ends_with(if last_line.starts_with("200 ") { b"\r\n\r\n" } else { b"\n" })
            && reply.trim_ascii_end().rsplit(|byte| *byte == b'\n').next().is_some_and(is_last)
    };
    while !is_whole(reply) {
        assert!(
            connection.read_buf(reply).await.unwrap() > 0,
            "closed after: {}",
            reply.escape_ascii()
        );
    }
}

impl Load {
    /// Returns the default workload: 64 kept-alive connections, and a new name in each request.
    pub(crate) fn of(protocol: ClientProtocol) -> Self {
        Self {
            protocol,
            connections: 64,
            keeps_alive: true,
            tls: None,
            name: |number| format!("u{number}"),
            records: 1,
            depth: 1,
        }
    }

    pub(crate) async fn connect(&self, address: SocketAddr) -> Box<dyn Connection> {
        let stream = TcpStream::connect(address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        // A reset leaves no TIME_WAIT, which would use up the ports.
        stream.set_zero_linger().unwrap();
        let mut connection: Box<dyn Connection> = match &self.tls {
            Some(tls) => {
                Box::new(tls.connect("localhost".try_into().unwrap(), stream).await.unwrap())
            }
            None => Box::new(stream),
        };
        if let Some((request, last_line)) = self.protocol.handshake {
            exchange(&mut connection, request.as_bytes(), last_line, &mut Vec::new()).await;
        }
        connection
    }

    /// Sends one request, and panics if the answer has a fault or the wrong number of records.
    pub(crate) async fn ask(&self, connection: &mut Box<dyn Connection>, reply: &mut Vec<u8>) {
        if self.depth > 1 {
            return self.ask_many(connection, reply).await;
        }
        let name = self.next_name();
        exchange(connection, &(self.protocol.request)(&name), self.protocol.last_line, reply).await;
        let has_fault = ["\n653 ", "\n660 ", "code=\"3."]
            .iter()
            .any(|marker| find(reply, marker.as_bytes()).is_some())
            || reply.starts_with(b"-4")
            || reply.starts_with(b"-5");
        assert!(
            !has_fault
                && find_iter(reply, &(name + self.protocol.record_suffix)).count() == self.records,
            "wrong answer: {}",
            reply[..reply.len().min(600)].escape_ascii()
        );
    }

    fn next_name(&self) -> String {
        (self.name)(NEXT_QUERY_NUMBER.replace(NEXT_QUERY_NUMBER.get() + 1))
    }

    /// Sends several Ph queries in one write, and panics unless each gets its own record, in order.
    async fn ask_many(&self, connection: &mut Box<dyn Connection>, replies: &mut Vec<u8>) {
        const END: &str = "\n200:Ok.\n";
        let names: Vec<String> = (0..self.depth).map(|_| self.next_name()).collect();
        let requests: Vec<u8> =
            names.iter().flat_map(|name| (self.protocol.request)(name)).collect();
        connection.write_all(&requests).await.unwrap();
        replies.clear();
        let mut start = 0;
        for name in names {
            let length = loop {
                match find(&replies[start..], END.as_bytes()) {
                    Some(position) => break position + END.len(),
                    None => assert!(connection.read_buf(replies).await.unwrap() > 0),
                }
            };
            let reply = &replies[start..start + length];
            let has_record = find(reply, (name + self.protocol.record_suffix).as_bytes()).is_some();
            assert!(
                reply.starts_with(b"102:") && has_record,
                "wrong answer: {}",
                reply.escape_ascii()
            );
            start += length;
        }
    }

    /// Runs all the clients against the proxy for `duration`.
    async fn round(&self, proxy: &Proxy, duration: Duration) -> Measurement {
        let kept = (0..self.connections).map(|_| async {
            if self.keeps_alive { Some(self.connect(proxy.address).await) } else { None }
        });
        let kept: Vec<_> = kept.collect::<FuturesUnordered<_>>().collect().await;
        let start = Instant::now();
        let cpu = proxy.cpu();
        let clients = kept.into_iter().map(|mut kept| async move {
            let mut latencies = Vec::new();
            let mut reply = Vec::with_capacity(4096);
            while start.elapsed() < duration {
                let sent_at = Instant::now();
                match &mut kept {
                    Some(connection) => self.ask(connection, &mut reply).await,
                    None => self.ask(&mut self.connect(proxy.address).await, &mut reply).await,
                }
                // What matters is whether a slow query holds up the others.
                if self.protocol.last_line != CCSO.last_line || find(&reply, b" slow").is_none() {
                    latencies.push(sent_at.elapsed().as_secs_f64() * 1e6);
                }
            }
            latencies
        });
        let all = clients.collect::<FuturesUnordered<_>>().concat();
        let mut latencies =
            tokio::time::timeout(Duration::from_secs(20), all).await.expect("an answer");
        let seconds = start.elapsed().as_secs_f64();
        let count = latencies.len();
        latencies.sort_by(f64::total_cmp);
        Measurement {
            rate: (count * self.depth) as f64 / seconds,
            p50: latencies[count / 2],
            p99: latencies[count * 99 / 100],
            cpu: (proxy.cpu() - cpu) / (count * self.depth) as f64,
        }
    }
}

/// Runs interleaved rounds, and prints and returns the median of each figure. Ratios are to the first row.
pub(crate) async fn compare(rows: &[(&str, &Proxy, &Load)]) -> Vec<Measurement> {
    // Selecting one row is useful under a profiler.
    let only = std::env::var("NOMENGATE_BENCH_ROW").unwrap_or_default();
    let rows: Vec<_> = rows.iter().filter(|(name, ..)| name.contains(&only)).collect();
    let mut rounds = vec![Vec::new(); rows.len()];
    for number in 0..=ROUNDS {
        for ((_, proxy, load), samples) in rows.iter().zip(&mut rounds) {
            // The first round only warms up.
            let measurement = load
                .round(proxy, if number == 0 { ROUND_DURATION / 4 } else { ROUND_DURATION })
                .await;
            if number > 0 {
                samples.push(measurement);
            }
        }
    }
    let medians = rounds.iter().map(|samples| {
        let median = |figure: fn(&Measurement) -> f64| {
            let mut values: Vec<f64> = samples.iter().map(figure).collect();
            values.sort_by(f64::total_cmp);
            values[ROUNDS / 2]
        };
        Measurement {
            rate: median(|sample| sample.rate),
            p50: median(|sample| sample.p50),
            p99: median(|sample| sample.p99),
            cpu: median(|sample| sample.cpu),
        }
    });
    let medians: Vec<Measurement> = medians.collect();
    println!(
        "| | per second | ratio | p50 µs | p99 µs | CPU µs | MiB |\n| --- | --- | --- | --- | --- | --- | --- |"
    );
    for ((name, proxy, _), Measurement { rate, p50, p99, cpu }) in rows.iter().zip(&medians) {
        println!(
            "| {name} | {rate:.0} | {:.2} | {p50:.0} | {p99:.0} | {cpu:.1} | {:.0} |",
            rate / medians[0].rate,
            proxy.memory("VmRSS") / 1024.0
        );
    }
    println!();
    medians
}

/// Builds a TLS client with resumption disabled, so that each new connection makes a full
/// handshake.
pub(crate) fn connector(certificate: &rcgen::Certificate) -> TlsConnector {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(certificate.der().clone()).unwrap();
    let mut config = rustls::ClientConfig::builder_with_provider(
        rustls::crypto::aws_lc_rs::default_provider().into(),
    )
    .with_safe_default_protocol_versions()
    .unwrap()
    .with_root_certificates(roots)
    .with_no_client_auth();
    config.resumption = rustls::client::Resumption::disabled();
    Arc::new(config).into()
}
