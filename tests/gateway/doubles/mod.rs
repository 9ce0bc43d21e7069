//! Test doubles: servers that are as strict as the real ones, and can be told to misbehave. They
//! are written from the specifications and share no code with the product.

pub(crate) mod cnrp;
pub(crate) mod dns;
pub(crate) mod qi;
pub(crate) mod relay;
pub(crate) mod roads;
pub(crate) mod snqp;
pub(crate) mod whois;

use std::io::{self, BufRead, BufReader, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Condvar, Mutex};

use socket2::{Domain, Socket, Type};

use crate::support::{Entry, Protocol};

/// What a double does with each search. Other commands are always answered.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) enum Behavior {
    #[default]
    Normal,
    /// Holds the reply back until the behavior changes.
    Hang,
    /// Sends the reply up to the last occurrence of this text, and closes.
    CutAt(&'static str),
    /// As `CutAt`, but goes silent instead of closing.
    StallAt(&'static str),
    /// Sends these bytes instead.
    Reply(String),
}

/// What a double shares with the threads that serve its connections.
#[derive(Default)]
struct State {
    behavior: Mutex<Behavior>,
    behavior_changed: Condvar,
    searches: Mutex<Vec<String>>,
    connections: Mutex<Vec<TcpStream>>,
    accepted: AtomicUsize,
    stopped: AtomicBool,
}

/// A server on a loopback port, with a thread for each connection. It stops when dropped.
pub(crate) struct Double {
    pub address: SocketAddr,
    protocol: Protocol,
    state: Arc<State>,
}

/// The server's end of one connection.
pub(crate) struct ServerConn {
    pub reader: BufReader<TcpStream>,
    state: Arc<State>,
}

impl ServerConn {
    /// Reads the next line as Latin-1, without its line ending.
    pub(crate) fn line(&mut self) -> io::Result<String> {
        let mut bytes = Vec::new();
        if self.reader.read_until(b'\n', &mut bytes)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(bytes
            .iter()
            .map(|byte| char::from(*byte))
            .collect::<String>()
            .trim_end_matches(['\r', '\n'])
            .into())
    }

    pub(crate) fn send(&mut self, reply: impl AsRef<[u8]>) -> io::Result<()> {
        self.reader.get_mut().write_all(reply.as_ref())
    }

    /// Records a search, and sends its reply according to the current [`Behavior`].
    pub(crate) fn answer(&mut self, search: &str, reply: &[u8]) -> io::Result<()> {
        self.state.searches.lock().unwrap().push(search.to_owned());
        let behavior = self.state.behavior.lock().unwrap();
        let behavior = self
            .state
            .behavior_changed
            .wait_while(behavior, |behavior| *behavior == Behavior::Hang)
            .unwrap()
            .clone();
        match behavior {
            Behavior::Normal | Behavior::Hang => self.send(reply),
            Behavior::Reply(text) => self.send(text),
            Behavior::CutAt(text) | Behavior::StallAt(text) => {
                let cut = reply.windows(text.len()).rposition(|window| window == text.as_bytes());
                self.send(&reply[..cut.unwrap_or(0)])?;
                while matches!(behavior, Behavior::StallAt(_)) && self.line().is_ok() {}
                Err(io::ErrorKind::ConnectionAborted.into())
            }
        }
    }
}

pub(crate) fn latin1(text: &str) -> Vec<u8> {
    text.chars().map(|c| u8::try_from(c).unwrap()).collect()
}

impl Double {
    /// Starts the default double for a protocol.
    pub(crate) fn of(protocol: Protocol, entries: Vec<Entry>) -> Self {
        match protocol {
            Protocol::Snqp => snqp::start(entries, snqp::Style::Whole),
            Protocol::Ccso => qi::start(entries),
            Protocol::Cnrp => cnrp::start(entries, cnrp::Style::default()),
        }
    }

    /// Starts a double that runs `serve` on each connection.
    pub(crate) fn start(
        protocol: Protocol,
        serve: impl Fn(&mut ServerConn) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let double =
            Self { address: listener.local_addr().unwrap(), protocol, state: Arc::default() };
        let state = Arc::clone(&double.state);
        let serve = Arc::new(serve);
        std::thread::spawn(move || {
            for stream in listener.incoming().map_while(Result::ok) {
                if state.stopped.load(Ordering::SeqCst) {
                    return;
                }
                stream.set_nodelay(true).unwrap();
                state.accepted.fetch_add(1, Ordering::SeqCst);
                state.connections.lock().unwrap().push(stream.try_clone().unwrap());
                let mut conn =
                    ServerConn { reader: BufReader::new(stream), state: Arc::clone(&state) };
                let serve = Arc::clone(&serve);
                std::thread::spawn(move || {
                    _ = serve(&mut conn);
                    _ = conn.reader.get_ref().shutdown(Shutdown::Both);
                });
            }
        });
        double
    }

    /// Returns the configuration for using this double as an upstream.
    pub(crate) fn upstream(&self) -> String {
        format!("protocol = \"{}\"\nservers = [\"{}\"]\n", self.protocol, self.address)
    }

    /// Returns the URL by which faults name this double.
    pub(crate) fn location(&self) -> String {
        format!("{}://{}", self.protocol, self.address)
    }

    pub(crate) fn set(&self, behavior: Behavior) {
        *self.state.behavior.lock().unwrap() = behavior;
        self.state.behavior_changed.notify_all();
    }

    /// Returns the searches received so far.
    pub(crate) fn searches(&self) -> Vec<String> {
        self.state.searches.lock().unwrap().clone()
    }

    /// Returns the number of connections accepted so far.
    pub(crate) fn accepted(&self) -> usize {
        self.state.accepted.load(Ordering::SeqCst)
    }

    pub(crate) fn close_connections(&self) {
        for stream in self.state.connections.lock().unwrap().drain(..) {
            _ = stream.shutdown(Shutdown::Both);
        }
    }
}

impl Drop for Double {
    fn drop(&mut self) {
        self.state.stopped.store(true, Ordering::SeqCst);
        // This wakes the accept loop, so that it sees the flag.
        _ = TcpStream::connect(self.address);
        self.close_connections();
        self.set(Behavior::Normal);
    }
}

/// A port that refuses connections, and that nothing else can take meanwhile.
pub(crate) struct ClosedPort {
    pub address: SocketAddr,
    _socket: Socket,
}

impl ClosedPort {
    pub(crate) fn new() -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
        Self { address: socket.local_addr().unwrap().as_socket().unwrap(), _socket: socket }
    }

    pub(crate) fn upstream(&self, protocol: Protocol) -> String {
        format!("protocol = \"{protocol}\"\nservers = [\"{}\"]\n", self.address)
    }
}
