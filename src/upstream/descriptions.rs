//! Remembers what an upstream has said about itself, such as its list of fields.
//!
//! A backend that a reload has built can then learn its schema while the upstream is down.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use bytes::Bytes;

use crate::sync::lock;

/// A transcript has the reply to each request of one schema discovery.
pub(crate) type Transcript = HashMap<Bytes, Bytes>;

/// The last transcript for each relation that an upstream serves.
#[derive(Default)]
pub(crate) struct Descriptions(Mutex<HashMap<String, Arc<Transcript>>>);

impl Descriptions {
    pub(crate) fn get(&self, relation: &str) -> Option<Arc<Transcript>> {
        lock(&self.0).get(relation).cloned()
    }

    pub(crate) fn set(&self, relation: &str, transcript: Transcript) {
        lock(&self.0).insert(relation.to_owned(), Arc::new(transcript));
    }
}
