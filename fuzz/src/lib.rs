//! Feeds bytes to each protocol's parsers, in both directions. The codecs do no I/O, so they are
//! compiled in from their source, and the product needs no public API for this.

#![allow(dead_code, unused_imports)]

#[path = "../../src/ir/mod.rs"]
mod ir;
#[path = "../../src/wire/mod.rs"]
mod wire;

use wire::checks;

pub fn snqp(bytes: &[u8]) {
    checks::snqp(bytes);
}

pub fn ccso(bytes: &[u8]) {
    checks::ccso(bytes);
}

pub fn cnrp(bytes: &[u8]) {
    checks::cnrp(bytes);
}

pub fn smqp(bytes: &[u8]) {
    checks::smqp(bytes);
}

pub fn whois(bytes: &[u8]) {
    checks::whois(bytes);
}
