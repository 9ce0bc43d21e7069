//! An SMQP client written from the draft, and the settings of a broker.

use std::io::{BufRead, Read};
use std::net::SocketAddr;
use std::sync::LazyLock;

use argon2::password_hash::PasswordHasher;

use super::{Gateway, Wire};

pub(crate) const SMQP: &str = "smqp";
pub(crate) const SMQP_LISTENER: &str =
    "[[listener]]\nprotocol = \"smqp\"\nlisten = \"127.0.0.1:0\"\n";
pub(crate) const PASSWORD: &str = "open sesame";

/// As cheap as argon2 allows.
pub(crate) static HASH: LazyLock<String> = LazyLock::new(|| {
    let hasher = argon2::Argon2::from(argon2::Params::new(8, 1, 1, None).unwrap());
    hasher.hash_password(PASSWORD.as_bytes()).unwrap().to_string()
});

pub(crate) const EMBEDDED: &str = "path = \"broker.db\"";

/// An upstream where ann and bob may do anything, and which has these topics.
pub(crate) fn broker(name: &str, topics: &str, rest: &str) -> String {
    let account = |own| {
        format!(
            "accounts.{own} = {{ password_hash = \"{}\", publish = \"/*\", subscribe = \"/*\", manage = \"/*\" }}\n",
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

pub(crate) fn remote(name: &str, servers: &[SocketAddr], rest: &str) -> String {
    let servers: Vec<String> = servers.iter().map(SocketAddr::to_string).collect();
    format!("[upstream.{name}]\nprotocol = \"smqp\"\nservers = {servers:?}\n{rest}\n")
}

impl Gateway {
    /// An SMQP listener, and then `rest`.
    pub(crate) fn smqp(rest: &str) -> Self {
        Self::run(Self::folder(&format!(
            "[admin]\nlisten = \"127.0.0.1:0\"\n{SMQP_LISTENER}{rest}"
        )))
    }

    /// Serves one broker.
    pub(crate) fn broker(topics: &str, rest: &str) -> Self {
        Self::smqp(&(broker("local", topics, rest) + &route("/*", "local")))
    }

    pub(crate) fn log_in(&self, account: &str) -> Session {
        Session::log_in(self.address(SMQP), account)
    }
}

pub(crate) struct Session(pub Wire);

/// A notification's lines up to its first data, and the data of each part.
#[derive(Debug)]
pub(crate) struct Notification {
    pub head: String,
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
        let mut wire = Wire::connect(address);
        assert!(wire.until("").starts_with("SMQP/1.0 Ready. "));
        Self(wire)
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

    /// Up to the blank line, with `|` between its lines.
    #[track_caller]
    pub(crate) fn reply(&mut self) -> String {
        self.0.until("\r\n").trim_end().replace("\r\n", "|")
    }

    #[track_caller]
    pub(crate) fn ask(&mut self, command: &str) -> String {
        self.0.send(format!("{command}\r\n\r\n"));
        self.reply()
    }

    /// Each line of the script is a command, ` => `, and its reply. A final `…` stands for any text.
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

    /// Returns the Smuid.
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

    pub(crate) fn try_notification(&mut self) -> Option<Notification> {
        let (reader, mut found) =
            (&mut self.0.0, Notification { head: String::new(), parts: Vec::new() });
        let mut length = None;
        loop {
            let mut line = String::new();
            reader.read_line(&mut line).ok().filter(|_| line.ends_with("\r\n"))?;
            length = line
                .strip_prefix("Content-Length: ")
                .map(|own| own.trim().parse::<usize>().unwrap())
                .or(length);
            match (line.as_str(), length) {
                ("\r\n", Some(count)) => {
                    let mut data = vec![0; count + 2];
                    reader.read_exact(&mut data).ok()?;
                    assert_eq!(data.split_off(count), b"\r\n");
                    found.parts.push(data);
                    length = None;
                }
                (".\r\n", _) => {
                    return reader
                        .read_line(&mut line)
                        .ok()
                        .filter(|_| line == ".\r\n\r\n")
                        .map(|_| found);
                }
                _ if found.head.is_empty() && !line.starts_with("NOTIFY MESSAGE ") => return None,
                _ => found.head += &line,
            }
        }
    }

    #[track_caller]
    pub(crate) fn notification(&mut self) -> Notification {
        self.try_notification().expect("a message")
    }

    /// The next message, after both phases of its acknowledgement.
    #[track_caller]
    pub(crate) fn receive(&mut self) -> Notification {
        let notification = self.notification();
        assert_eq!(self.ask("310 ACK"), "310 ACK");
        notification
    }

    /// Nothing is waiting: a waiting notification would come before the second reply.
    #[track_caller]
    pub(crate) fn assert_quiet(&mut self) {
        self.play("COUNT TOPIC / => 200-OK…\nCOUNT TOPIC / => 200-OK…");
    }
}
