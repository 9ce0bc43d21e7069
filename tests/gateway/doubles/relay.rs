//! A TCP relay that makes the server behind it half work, whatever its protocol.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

/// What a relay does wrong. A search is a request that holds the relay's marker.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Fault {
    #[default]
    None,
    /// Answers each search with the protocol's general error, and passes health checks on.
    Errors,
    /// Drops one search in this many, and all that follows on its connection.
    DropsSearches(usize),
    /// Drops everything, health checks too.
    Silent,
    /// Closes every connection, old and new.
    Closes,
    /// Refuses a connection if it has this many already.
    Capped(usize),
}

impl Fault {
    pub(crate) const ALL: [Self; 6] = [
        Self::Errors,
        Self::DropsSearches(1),
        Self::DropsSearches(2),
        Self::Silent,
        Self::Closes,
        Self::Capped(1),
    ];
}

/// One client's connection.
struct Flow {
    client: TcpStream,
    /// Nothing passes any more, and neither side is told.
    is_forgotten: AtomicBool,
}

struct State {
    protocol: &'static str,
    marker: &'static str,
    fault: Mutex<Fault>,
    flows: Mutex<Vec<Arc<Flow>>>,
    peers: Mutex<Vec<SocketAddr>>,
    searches: AtomicUsize,
    stopped: AtomicBool,
}

/// A relay on a loopback port. It stops when dropped.
pub(crate) struct Relay {
    pub address: SocketAddr,
    state: Arc<State>,
}

impl Relay {
    pub(crate) fn start(server: SocketAddr, protocol: &'static str, marker: &'static str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let state = Arc::new(State {
            protocol,
            marker,
            fault: Mutex::default(),
            flows: Mutex::default(),
            peers: Mutex::default(),
            searches: AtomicUsize::new(0),
            stopped: AtomicBool::new(false),
        });
        let relay = Self { address: listener.local_addr().unwrap(), state: Arc::clone(&state) };
        std::thread::spawn(move || {
            for client in listener.incoming().map_while(Result::ok) {
                if state.stopped.load(Ordering::SeqCst) {
                    return;
                }
                let state = Arc::clone(&state);
                std::thread::spawn(move || state.serve(client, server));
            }
        });
        relay
    }

    pub(crate) fn set(&self, fault: Fault) {
        *self.state.fault.lock().unwrap() = fault;
        let kept = match fault {
            Fault::Closes => 0,
            Fault::Capped(limit) => limit,
            _ => return,
        };
        for flow in self.state.flows.lock().unwrap().iter().skip(kept) {
            _ = flow.client.shutdown(Shutdown::Both);
        }
    }

    /// Forgets the connections that are open now, as a firewall does. New ones work.
    pub(crate) fn forget_connections(&self) {
        for flow in self.state.flows.lock().unwrap().iter() {
            flow.is_forgotten.store(true, Ordering::SeqCst);
        }
    }

    pub(crate) fn searches(&self) -> usize {
        self.state.searches.load(Ordering::SeqCst)
    }

    pub(crate) fn connections(&self) -> usize {
        self.state.flows.lock().unwrap().len()
    }

    /// Returns the address of every connection so far.
    pub(crate) fn peers(&self) -> Vec<SocketAddr> {
        self.state.peers.lock().unwrap().clone()
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.state.stopped.store(true, Ordering::SeqCst);
        self.set(Fault::Closes);
        // This wakes the accept loop, so that it sees the flag.
        _ = TcpStream::connect(self.address);
    }
}

impl State {
    fn fault(&self) -> Fault {
        *self.fault.lock().unwrap()
    }

    fn serve(&self, client: TcpStream, server: SocketAddr) -> io::Result<()> {
        self.peers.lock().unwrap().push(client.peer_addr()?);
        client.set_nodelay(true)?;
        let flow = Arc::new(Flow { client, is_forgotten: AtomicBool::new(false) });
        {
            let mut flows = self.flows.lock().unwrap();
            match self.fault() {
                Fault::Closes => return Ok(()),
                Fault::Capped(limit) if flows.len() >= limit => {
                    drop(flows);
                    return self.refuse(&flow.client);
                }
                _ => flows.push(Arc::clone(&flow)),
            }
        }
        let result = self.pass(&flow, server);
        self.flows.lock().unwrap().retain(|open| !Arc::ptr_eq(open, &flow));
        result
    }

    fn refuse(&self, mut client: &TcpStream) -> io::Result<()> {
        let refusal = match self.protocol {
            "ccso" => "400:Too many connections.\n",
            "snqp" => "420 Too many connections\r\n",
            "cnrp" => "HTTP/1.1 503 Busy\r\nContent-Length: 0\r\n\r\n",
            _ => return Ok(()),
        };
        if self.protocol == "cnrp" {
            _ = client.read(&mut [0; 4096])?;
        }
        client.write_all(refusal.as_bytes())?;
        // Closing with a request unread would reset the connection, and lose the refusal.
        client.shutdown(Shutdown::Write)?;
        io::copy(&mut client, &mut io::sink()).map(drop)
    }

    fn pass(&self, flow: &Flow, server: SocketAddr) -> io::Result<()> {
        let server = &TcpStream::connect(server)?;
        server.set_nodelay(true)?;
        std::thread::scope(|scope| {
            scope.spawn(|| {
                _ = self.copy(flow, server, |bytes| (&flow.client).write_all(bytes));
                if !flow.is_forgotten.load(Ordering::SeqCst) {
                    _ = flow.client.shutdown(Shutdown::Both);
                }
            });
            _ = self.copy(flow, &flow.client, |request| self.forward(flow, server, request));
            server.shutdown(Shutdown::Both)
        })
    }

    fn copy(
        &self,
        flow: &Flow,
        mut source: &TcpStream,
        deliver: impl Fn(&[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut buffer = vec![0; 64 << 10];
        loop {
            let length = source.read(&mut buffer)?;
            if length == 0 {
                return Ok(());
            }
            if self.fault() == Fault::Silent {
                flow.is_forgotten.store(true, Ordering::SeqCst);
            }
            if !flow.is_forgotten.load(Ordering::SeqCst) {
                deliver(&buffer[..length])?;
            }
        }
    }

    fn forward(&self, flow: &Flow, mut server: &TcpStream, request: &[u8]) -> io::Result<()> {
        let marker = self.marker.as_bytes();
        if !request.windows(marker.len()).any(|window| window.eq_ignore_ascii_case(marker)) {
            return server.write_all(request);
        }
        let number = self.searches.fetch_add(1, Ordering::SeqCst);
        match self.fault() {
            Fault::Errors => (&flow.client).write_all(&self.error_reply(request)),
            Fault::DropsSearches(period) if number.is_multiple_of(period) => {
                flow.is_forgotten.store(true, Ordering::SeqCst);
                Ok(())
            }
            _ => server.write_all(request),
        }
    }

    /// Returns an error for each command in the request.
    fn error_reply(&self, request: &[u8]) -> Vec<u8> {
        let text = String::from_utf8_lossy(request);
        let mut reply = String::new();
        match self.protocol {
            "ccso" => reply = "500:Database error.\n".repeat(text.lines().count()),
            "snqp" => {
                for line in text.lines() {
                    if line.starts_with("compare") {
                        reply += "213 Performing the comparisons\r\n";
                    } else if line.starts_with("query") {
                        reply += "500 Database error\r\n";
                    }
                }
            }
            "cnrp" => {
                let body = "<cnrp><results><status code=\"5.2.0\">Broken</status></results></cnrp>";
                reply = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len());
            }
            _ => {
                // This is a SearchResultDone with the request's message id and the code `other`.
                let length_bytes =
                    if request[1] < 0x80 { 0 } else { usize::from(request[1] & 0x7f) };
                let message = &request[2 + length_bytes..];
                let id = &message[..2 + usize::from(message[1])];
                let done = b"\x65\x07\x0a\x01\x50\x04\x00\x04\x00";
                return [&[0x30, (id.len() + done.len()) as u8], id, done].concat();
            }
        }
        reply.into_bytes()
    }
}
