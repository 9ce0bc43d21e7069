//! Tests against real programs. Each fails if its program is missing.

mod browser;
mod cluster;
mod container;
mod demo;
mod full_disk;
mod jetstream;
mod jetstream_format_1;
mod jetstream_model;
mod ldap;
mod ldap_clients;
mod ldap_limits;
mod ldap_replicas;
mod ldap_tools;
mod monitoring;
mod nats;
mod neighbours;
mod ph_clients;
mod qi_transcript;
mod samba;
mod search_page;
mod status_page;
mod tutorial;

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use crate::support::{Output, wait_until};

/// A server process that is killed when dropped.
pub(crate) struct Program(Child);

impl Program {
    /// Starts the command and waits until it listens on `address`.
    pub(crate) fn serving(command: &mut Command, address: SocketAddr) -> Self {
        let child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        let program = Self(child.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}")));
        wait_until(&format!("{command:?} listens"), || TcpStream::connect(address).is_ok());
        program
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// Finds a free port for a program that cannot pick one itself. The port is below the range that
/// the kernel assigns to outgoing connections.
pub(crate) fn free_address() -> SocketAddr {
    let candidates = std::iter::repeat_with(|| fastrand::u16(22_000..30_000)).take(100);
    candidates
        .filter_map(|port| TcpListener::bind(("127.0.0.1", port)).ok())
        .next()
        .unwrap()
        .local_addr()
        .unwrap()
}

pub(crate) fn project_file(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(name)
}

/// Runs a command that must succeed, and returns its standard output.
#[track_caller]
pub(crate) fn succeed(command: &mut Command) -> String {
    let output = Output::of(command);
    assert_eq!(output.status, 0, "{command:?}\n{}{}", output.stdout, output.stderr);
    output.stdout
}
