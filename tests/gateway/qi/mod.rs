//! The gateway in front of the original qi, as its double has it: its index, its processes, and a
//! listener that stands in for it.

mod chains;
mod drop_in;
mod index;
mod processes;

use crate::doubles::qi::{Charset, QiServer};
use crate::support::{Entry, RawClient, entry};

/// Returns one entry for each name, with the aliases `p0`, `p1` and so on.
fn named(names: &[&str]) -> Vec<Entry> {
    let person = |(number, name)| entry(&[("alias", &format!("p{number}")), ("name", name)]);
    names.iter().copied().enumerate().map(person).collect()
}

fn serve(names: &[&str]) -> QiServer {
    QiServer::start(named(names), Charset::Utf8)
}

/// Sends requests on a new connection, and returns the replies byte for byte.
fn exchange(address: std::net::SocketAddr, requests: &[u8]) -> Vec<u8> {
    let mut client = RawClient::connect(address);
    client.send([requests, b"quit\r\n"].concat()).rest()
}
