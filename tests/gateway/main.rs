//! Runs the real binary between raw-byte clients and strict doubles of real servers.

mod doubles;
mod support;

mod architecture;
mod bad_input;
mod cache;
mod ccso_examples;
mod ccso_listener;
mod ccso_writes;
mod cip;
mod cnrp_listener;
mod cnrp_upstreams;
mod commands;
mod compatibility;
mod configuration;
mod control_characters;
mod data_files;
mod exactness;
mod exports;
mod faults;
mod heavy_requests;
mod http_listener;
mod ldap;
mod ldap_listener;
mod long_answers;
mod operations;
mod pipelining;
#[cfg(feature = "real-programs")]
mod programs;
mod qi;
mod referrals;
mod repeats;
mod request_mails;
mod routing;
mod several_values;
mod smqp;
mod snqp_listener;
mod snqp_scenarios;
mod soak;
mod tools;
mod upstreams;
mod verify;
