//! An SMQP client written from the draft, and the configuration of brokers to test it against.

use std::io::{BufRead, Read};
use std::net::SocketAddr;
use std::sync::LazyLock;

use argon2::password_hash::PasswordHasher;

use super::{Gateway, RawClient};

pub(crate) const SMQP: &str = "smqp";
pub(crate) const SMQP_LISTENER: &str =
    "[[listener]]\nprotocol = \"smqp\"\nlisten = \"127.0.0.1:0\"\n";
pub(crate) const PASSWORD: &str = "open sesame";

/// The hash of [`PASSWORD`], with the cheapest parameters that argon2 allows.
pub(crate) static HASH: LazyLock<String> = LazyLock::new(|| {
    let hasher = argon2::Argon2::from(argon2::Params::new(8, 1, 1, None).unwrap());
    hasher.hash_password(PASSWORD.as_bytes()).unwrap().to_string()
});

/// The configuration line that gives a broker the embedded store.
pub(crate) const EMBEDDED: &str = "path = \"broker.db\"";

/// Returns the configuration of a broker that has these topics, and where ann and bob may do
/// anything.
pub(crate) fn broker(name: &str, topics: &str, rest: &str) -> String {
    let account = |user| {
        format!(
            "accounts.{user} = {{ password_hash = \"{}\", publish = \"/*\", subscribe = \"/*\", manage = \"/*\" }}\n",
            *HASH
        )
    };
    let topics: Vec<&str> = topics.split_whitespace().collect();
    format!(
        "[upstream.{name}]\nprotocol = \"broker\"\ntopics = {topics:?}\n{}{}{rest}\n",
        account("ann"),
        account("bob")
    )
}

pub(crate) fn route(topic: &str, to: &str) -> String {
    format!("[[route]]\ntopic = \"{topic}\"\nto = [\"{to}\"]\n")
}

/// Returns the configuration of an upstream of remote SMQP servers.
pub(crate) fn remote(name: &str, servers: &[SocketAddr], rest: &str) -> String {
    let servers: Vec<String> = servers.iter().map(SocketAddr::to_string).collect();
    format!("[upstream.{name}]\nprotocol = \"smqp\"\nservers = {servers:?}\n{rest}\n")
}

impl Gateway {
    /// Starts a gateway whose configuration is an admin listener, an SMQP listener and then `rest`.
    pub(crate) fn smqp(rest: &str) -> Self {
        Self::run(Self::folder(&format!(
            "[admin]\nlisten = \"127.0.0.1:0\"\n{SMQP_LISTENER}{rest}"
        )))
    }

    /// Starts a gateway that routes all topics to one built-in broker.
    pub(crate) fn broker(topics: &str, rest: &str) -> Self {
        Self::smqp(&(broker("local", topics, rest) + &route("/*", "local")))
    }

    pub(crate) fn log_in(&self, account: &str) -> Session {
        Session::log_in(self.address(SMQP), account)
    }
}

/// An SMQP client connection.
pub(crate) struct Session(pub RawClient);

/// A message that the server delivered.
#[derive(Debug)]
pub(crate) struct Notification {
    /// The lines of the notification other than its data.
    pub head: String,
    /// The data of each part.
    pub parts: Vec<Vec<u8>>,
}

impl Notification {
    pub(crate) fn header(&self, name: &str) -> &str {
        self.head
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
            .unwrap_or_else(|| panic!("no {name} in {}", self.head))
    }

    pub(crate) fn text(&self) -> String {
        String::from_utf8(self.parts.concat()).unwrap()
    }
}

/// Builds a PUB MESSAGE command with one part.
pub(crate) fn publication(
    topic: &str,
    cmuid: &str,
    headers: &str,
    data: impl AsRef<[u8]>,
) -> Vec<u8> {
    let head = format!(
        "PUB MESSAGE {topic} {cmuid}\r\n{headers}\r\nContent-Type: application/octet-stream\r\nContent-Length: {}\r\n\r\n",
        data.as_ref().len()
    );
    [head.as_bytes(), data.as_ref(), b"\r\n.\r\n\r\n"].concat()
}

impl Session {
    pub(crate) fn connect(address: SocketAddr) -> Self {
        let mut conn = RawClient::connect(address);
        assert!(conn.until("").starts_with("SMQP/1.0 Ready. "));
        Self(conn)
    }

    #[track_caller]
    pub(crate) fn log_in(address: SocketAddr, account: &str) -> Self {
        let mut session = Self::connect(address);
        assert_eq!(
            session.0.send(format!("LOGIN {account} CLEAR/1.0\r\n")).until(""),
            "200 OK\r\n"
        );
        let welcome = session.ask(&format!("PASS {account} {PASSWORD}"));
        assert!(welcome.starts_with("200-OK|200"), "{welcome}");
        session
    }

    /// Reads a reply up to its blank line, and joins its lines with `|`.
    #[track_caller]
    pub(crate) fn reply(&mut self) -> String {
        self.0.until("\r\n").trim_end().replace("\r\n", "|")
    }

    /// Sends a command and reads its reply.
    #[track_caller]
    pub(crate) fn ask(&mut self, command: &str) -> String {
        self.0.send(format!("{command}\r\n\r\n"));
        self.reply()
    }

    /// Runs a script in which each line is a command, ` => `, and the expected reply. A final `…`
    /// stands for any text.
    #[track_caller]
    pub(crate) fn play(&mut self, script: &str) {
        for (command, expected) in script.lines().filter_map(|line| line.trim().split_once(" => "))
        {
            let reply = self.ask(command);
            assert!(
                expected
                    .strip_suffix('…')
                    .map_or(reply == expected, |start| reply.starts_with(start)),
                "{command}\n  gave {reply}\n   not {expected}"
            );
        }
    }

    /// Publishes a message and returns its Smuid.
    #[track_caller]
    pub(crate) fn publish(&mut self, topic: &str, headers: &str, text: &str) -> String {
        let cmuid = format!("c{}", fastrand::u64(..));
        self.0.send(publication(topic, &cmuid, headers, text));
        let reply = self.reply();
        reply
            .strip_prefix(&format!("200-OK|200 {cmuid} "))
            .unwrap_or_else(|| panic!("{reply}"))
            .to_owned()
    }

    /// Reads a notification. Returns `None` if the connection ends or something else arrives.
    pub(crate) fn try_notification(&mut self) -> Option<Notification> {
        let reader = &mut self.0.0;
        let mut notification = Notification { head: String::new(), parts: Vec::new() };
        let mut length = None;
        loop {
            let mut line = String::new();
            if reader.read_line(&mut line).is_err() || !line.ends_with("\r\n") {
                return None;
            }
            if let Some(value) = line.strip_prefix("Content-Length: ") {
                length = Some(value.trim().parse::<usize>().unwrap());
            }
            match (line.as_str(), length) {
                ("\r\n", Some(count)) => {
                    let mut data = vec![0; count + 2];
                    reader.read_exact(&mut data).ok()?;
                    assert_eq!(data.split_off(count), b"\r\n");
                    notification.parts.push(data);
                    length = None;
                }
                (".\r\n", _) => {
                    reader.read_line(&mut line).ok()?;
                    return if line == ".\r\n\r\n" { Some(notification) } else { None };
                }
                _ if notification.head.is_empty() && !line.starts_with("NOTIFY MESSAGE ") => {
                    return None;
                }
                _ => notification.head += &line,
            }
        }
    }

    #[track_caller]
    pub(crate) fn notification(&mut self) -> Notification {
        self.try_notification().expect("a message")
    }

    /// Reads the next message and completes both phases of its acknowledgement.
    #[track_caller]
    pub(crate) fn receive(&mut self) -> Notification {
        let notification = self.notification();
        assert_eq!(self.ask("310 ACK"), "310 ACK");
        notification
    }

    /// Asserts that no notification is waiting. One that was would arrive before the second reply.
    #[track_caller]
    pub(crate) fn assert_quiet(&mut self) {
        self.play("COUNT TOPIC / => 200-OK…\nCOUNT TOPIC / => 200-OK…");
    }
}
