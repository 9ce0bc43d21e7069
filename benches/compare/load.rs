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
const ROUND: Duration = Duration::from_millis(500);

thread_local!(static NEXT: Cell<usize> = const { Cell::new(0) });

#[derive(Clone, Copy)]
pub(crate) struct Talk {
    /// What to send first, and how the last line of the reply to that starts.
    pub(crate) opening: Option<(&'static str, &'static str)>,
    pub(crate) request: fn(&str) -> String,
    pub(crate) last_line: &'static str,
    /// What follows the name, once for each record.
    pub(crate) mark: &'static str,
}

pub(crate) const CCSO: Talk = Talk {
    opening: None,
    request: |name| format!("query name={name} return alias name email\r\n"),
    last_line: "200:",
    mark: "@example.edu",
};
pub(crate) const SNQP: Talk = Talk {
    opening: Some(("compare ccso\r\n", "213 ")),
    request: |name| {
        format!("query\r\nselect Alias, Name, Email from People where Name = \"{name}\";\r\n.\r\n")
    },
    last_line: "250 ",
    ..CCSO
};
pub(crate) const CNRP: Talk = Talk {
    request: |name| {
        let body = format!("<cnrp><query><commonname>{name}</commonname></query></cnrp>");
        format!(
            "POST / HTTP/1.1\r\nHost: bench\r\nContent-Type: application/xml\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        )
    },
    last_line: "</cnrp>",
    ..CCSO
};
pub(crate) const SMQP: Talk = Talk {
    opening: Some(("LOGIN ann CLEAR/1.0\r\nPASS ann bench\r\n", "200 Guid")),
    request: |name| {
        format!(
            "PUB MESSAGE /a {name}\r\nCreated: D20260815T08341245Z\r\n\r\nContent-Type: text/plain\r\nContent-Length: 100\r\n\r\n{:100}\r\n.\r\n\r\n",
            ""
        )
    },
    last_line: "200 ",
    mark: " ",
};

#[derive(Clone)]
pub(crate) struct Load {
    pub(crate) talk: Talk,
    pub(crate) connections: usize,
    pub(crate) keeps_alive: bool,
    pub(crate) tls: Option<TlsConnector>,
    /// From a number that is never given twice.
    pub(crate) name: fn(usize) -> String,
    pub(crate) records: usize,
}

#[derive(Clone, Copy)]
pub(crate) struct Figures {
    pub(crate) rate: f64,
    /// These three are in microseconds.
    pub(crate) p50: f64,
    pub(crate) p99: f64,
    pub(crate) cpu: f64,
}

pub(crate) trait Connection: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Connection for T {}

async fn exchange(
    connection: &mut Box<dyn Connection>,
    request: &str,
    last_line: &str,
    reply: &mut Vec<u8>,
) {
    connection.write_all(request.as_bytes()).await.unwrap();
    connection.flush().await.unwrap();
    reply.clear();
    let is_last = |line: &[u8]| {
        line.starts_with(last_line.as_bytes()) || line.ends_with(last_line.as_bytes())
    };
    let is_whole = |reply: &[u8]| {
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
    pub(crate) fn of(talk: Talk) -> Self {
        Self {
            talk,
            connections: 64,
            keeps_alive: true,
            tls: None,
            name: |number| format!("u{number}"),
            records: 1,
        }
    }

    pub(crate) async fn connect(&self, address: SocketAddr) -> Box<dyn Connection> {
        let stream = TcpStream::connect(address).await.unwrap();
        // A reset leaves no TIME_WAIT, which would use up the ports.
        stream.set_nodelay(true).and_then(|()| stream.set_zero_linger()).unwrap();
        let mut connection: Box<dyn Connection> = match &self.tls {
            Some(tls) => {
                Box::new(tls.connect("localhost".try_into().unwrap(), stream).await.unwrap())
            }
            None => Box::new(stream),
        };
        if let Some((request, last_line)) = self.talk.opening {
            exchange(&mut connection, request, last_line, &mut Vec::new()).await;
        }
        connection
    }

    pub(crate) async fn ask(&self, connection: &mut Box<dyn Connection>, reply: &mut Vec<u8>) {
        let name = (self.name)(NEXT.replace(NEXT.get() + 1));
        exchange(connection, &(self.talk.request)(&name), self.talk.last_line, reply).await;
        let has_fault = ["\n653 ", "\n660 ", "code=\"3."]
            .iter()
            .any(|own| find(reply, own.as_bytes()).is_some())
            || reply.starts_with(b"-4")
            || reply.starts_with(b"-5");
        assert!(
            !has_fault && find_iter(reply, &(name + self.talk.mark)).count() == self.records,
            "wrong answer: {}",
            reply[..reply.len().min(600)].escape_ascii()
        );
    }

    async fn round(&self, proxy: &Proxy, time: Duration) -> Figures {
        let kept = (0..self.connections).map(|_| async {
            if self.keeps_alive { Some(self.connect(proxy.address).await) } else { None }
        });
        let kept: Vec<_> = kept.collect::<FuturesUnordered<_>>().collect().await;
        let (began, cpu) = (Instant::now(), proxy.cpu());
        let clients = kept.into_iter().map(|mut kept| async move {
            let (mut times, mut reply) = (Vec::new(), Vec::with_capacity(4096));
            while began.elapsed() < time {
                let asked = Instant::now();
                match &mut kept {
                    Some(connection) => self.ask(connection, &mut reply).await,
                    None => self.ask(&mut self.connect(proxy.address).await, &mut reply).await,
                }
                times.push(asked.elapsed().as_secs_f64() * 1e6);
            }
            times
        });
        let all = clients.collect::<FuturesUnordered<_>>().concat();
        let mut times =
            tokio::time::timeout(Duration::from_secs(20), all).await.expect("an answer");
        let (seconds, count) = (began.elapsed().as_secs_f64(), times.len());
        times.sort_by(f64::total_cmp);
        Figures {
            rate: count as f64 / seconds,
            p50: times[count / 2],
            p99: times[count * 99 / 100],
            cpu: (proxy.cpu() - cpu) / count as f64,
        }
    }
}

/// Runs interleaved rounds, and prints and returns the median of each figure. Ratios are to the first row.
pub(crate) async fn compare(rows: &[(&str, &Proxy, &Load)]) -> Vec<Figures> {
    // For a profile of one row.
    let only = std::env::var("NOMENGATE_BENCH_ROW").unwrap_or_default();
    let rows: Vec<_> = rows.iter().filter(|(name, ..)| name.contains(&only)).collect();
    let mut rounds = vec![Vec::new(); rows.len()];
    for number in 0..=ROUNDS {
        for ((_, proxy, load), own) in rows.iter().zip(&mut rounds) {
            // The first round only warms up.
            let figures = load.round(proxy, if number == 0 { ROUND / 4 } else { ROUND }).await;
            own.extend((number > 0).then_some(figures));
        }
    }
    let medians = rounds.iter().map(|all| {
        let median = |of: fn(&Figures) -> f64| {
            let mut values: Vec<f64> = all.iter().map(of).collect();
            values.sort_by(f64::total_cmp);
            values[ROUNDS / 2]
        };
        Figures {
            rate: median(|own| own.rate),
            p50: median(|own| own.p50),
            p99: median(|own| own.p99),
            cpu: median(|own| own.cpu),
        }
    });
    let medians: Vec<Figures> = medians.collect();
    println!(
        "| | per second | ratio | p50 µs | p99 µs | CPU µs | MiB |\n| --- | --- | --- | --- | --- | --- | --- |"
    );
    for ((name, proxy, _), Figures { rate, p50, p99, cpu }) in rows.iter().zip(&medians) {
        println!(
            "| {name} | {rate:.0} | {:.2} | {p50:.0} | {p99:.0} | {cpu:.1} | {:.0} |",
            rate / medians[0].rate,
            proxy.memory("VmRSS") / 1024.0
        );
    }
    println!();
    medians
}

/// With no resumption, so that each new connection is a full handshake.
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
