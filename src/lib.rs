//! A protocol-translating proxy and load balancer for legacy directories.
//!
//! The product is the `nomengate` command, and [`main`] is all that the library offers.
//! `docs/architecture.md` explains the modules.

mod admin;
mod backend;
mod broker;
mod broker_client;
mod cli;
mod config;
mod frontend;
#[cfg(fuzzing)]
pub mod fuzzing;
#[cfg(all(test, not(fuzzing)))]
mod fuzzing;
mod ir;
mod messaging;
mod net;
mod password;
mod router;
mod server;
mod sync;
mod telemetry;
mod upstream;
mod wire;

pub use cli::main;
