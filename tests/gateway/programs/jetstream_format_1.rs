//! A JetStream store of format 1, written by the release that introduced the format, opens whole.

use std::process::Command;

use super::nats::{Node, store};
use super::succeed;
use crate::smqp::format_1::{assert_opens_whole, fixture};
use crate::support::Folder;

#[test]
fn a_jetstream_store_opens_whole() {
    let folder = Folder::new();
    let streams = folder.path("data/jetstream/$G/streams");
    std::fs::create_dir_all(&streams).unwrap();
    succeed(Command::new("cp").arg("-R").arg(fixture("jetstream")).arg(streams.join("nomengate")));
    let nodes = [Node::new(folder, "")];
    assert_opens_whole(Folder::new(), &store(&nodes), "jetstream.ids");
}
