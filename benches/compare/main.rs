//! The release binary beside Debian's haproxy and nginx: `cargo bench [-- CASE...]`.
//!
//! The load and the origin share one thread on the first core, and each proxy has the second, unless
//! a case says otherwise.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::print_stdout)]

mod backlog;
mod heavy;
mod ldap;
mod load;
mod origin;
mod proxies;
mod relaying;
mod scaling;

use futures_util::FutureExt;

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let wanted: Vec<String> =
        std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    proxies::place(proxies::PINNED);
    let cases = [
        ("ccso", relaying::ccso().boxed_local()),
        ("unpinned", relaying::unpinned().boxed_local()),
        ("slow", relaying::slow_queries().boxed_local()),
        ("batch", relaying::batch_jobs().boxed_local()),
        ("ldap", ldap::three_servers().boxed_local()),
        ("connect", relaying::new_connections().boxed_local()),
        ("cnrp", relaying::cnrp().boxed_local()),
        ("tls", relaying::tls().boxed_local()),
        ("smqp", relaying::smqp().boxed_local()),
        ("durable", scaling::durable_publish().boxed_local()),
        ("backlog", backlog::embedded().boxed_local()),
        ("jetstream", backlog::jetstream().boxed_local()),
        ("idle", scaling::idle_connections().boxed_local()),
        ("files", scaling::files().boxed_local()),
        ("heavy", async { heavy::run() }.boxed_local()),
        ("fan-out", scaling::fan_out().boxed_local()),
        ("centroids", scaling::centroids().boxed_local()),
    ];
    for (name, case) in cases {
        if !wanted.is_empty() && !wanted.iter().any(|argument| argument == name) {
            continue;
        }
        println!("\n## {name}\n");
        case.await;
    }
}
