//! Builds the centroid that pollers are given: the union of its upstreams' centroids.
//!
//! An exported list never lacks a word. If the words of any reachable upstream are unknown, the
//! field is exported as "any value".

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use jiff::Timestamp;

use crate::config::UpstreamKind;
use crate::ir::{Attribute, Relation};
use crate::router::{BoundUpstream, ClientInfo, Router};
use crate::wire::whois::cip::{Field, MAX_HOPS, Template};

/// What a poller has asked for, cut down to what it is allowed to have.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct ExportSpec {
    /// The name of the listener that was polled.
    pub listener: String,
    /// The address that the poll came from.
    pub address: IpAddr,
    /// Each relation's name, with the names of its attributes.
    pub wanted: Vec<(String, Vec<String>)>,
    pub tagging: Tagging,
}

/// Pollers with equal keys get the same centroid, whatever their listeners and addresses.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct ExportKey {
    wanted: Vec<(String, Vec<String>)>,
    tagging: Tagging,
    /// The upstreams that the poller can reach, for each relation.
    upstream_positions: Vec<Vec<usize>>,
}

/// Whether each word comes with the handle, and the host, of the upstream that has it.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) struct Tagging {
    pub handle: bool,
    pub host: bool,
}

/// The gateway's centroid as built for one poller. Each list of words is sorted.
#[derive(Default, PartialEq, Eq, Hash)]
pub(crate) struct ExportedCentroid {
    pub templates: Vec<Template>,
    /// The highest hop count among the upstreams' centroids.
    pub hops: u8,
}

impl Tagging {
    /// Returns the tag lines that follow each of the upstream's words.
    fn lines(self, upstream: &BoundUpstream) -> String {
        let mut lines = String::new();
        if self.handle {
            let handle = match upstream.polled_handle() {
                Some(handle) => handle.to_string(),
                None => upstream.config.name.to_uppercase(),
            };
            lines += &format!("+<handle> {handle}\r\n");
        }
        if self.host
            && let UpstreamKind::Remote(remote) = &upstream.config.kind
            && let Some(address) = remote.public_address()
        {
            lines += &format!("+<host> {}\r\n+<port> {}\r\n", address.host, address.port);
        }
        lines
    }
}

/// Returns the sorted words of one attribute at all the upstreams, each with its tag lines.
/// Returns `None`, which stands for any word, unless every upstream has a fresh and exact list.
/// Otherwise it lowers `as_of` to the date of the oldest list.
fn union(
    upstreams: &[&Arc<BoundUpstream>],
    attribute: Attribute,
    tagging: Tagging,
    as_of: &mut i64,
) -> Option<Vec<(String, String)>> {
    let mut lists = Vec::new();
    let mut oldest = *as_of;
    for upstream in upstreams {
        let dated = upstream.fresh_centroid()?;
        if dated.centroid.foreign_tokenizer {
            return None;
        }
        let list = dated.centroid.attributes[attribute.index()].clone()?;
        lists.push((list, tagging.lines(upstream)));
        oldest = oldest.min(dated.as_of());
    }
    *as_of = oldest;
    let words: BTreeSet<(&str, &str)> = lists
        .iter()
        .flat_map(|(list, tags)| list.iter().map(move |word| (word, tags.as_str())))
        .collect();
    Some(words.into_iter().map(|(word, tags)| (word.to_owned(), tags.to_owned())).collect())
}

impl ExportSpec {
    /// Returns the poller as a client, since routes limit what it may see.
    pub(crate) fn client(&self) -> ClientInfo<'_> {
        ClientInfo { listener: &self.listener, address: self.address }
    }

    /// Returns the wanted relations and attributes that still exist in this router, without Source.
    pub(crate) fn relations<'a>(
        &'a self,
        router: &'a Router,
    ) -> impl Iterator<Item = (&'a Arc<Relation>, Vec<Attribute>)> {
        self.wanted.iter().filter_map(|(relation_name, attribute_names)| {
            let relation = router.relation(relation_name)?;
            let attributes = attribute_names
                .iter()
                .filter_map(|name| relation.find(name))
                .filter(|attribute| *attribute != relation.source())
                .collect();
            Some((relation, attributes))
        })
    }

    pub(super) fn key(&self, router: &Router) -> ExportKey {
        let mut upstream_positions = Vec::new();
        for (relation, _) in self.relations(router) {
            let upstreams = router.reachable_upstreams(relation, self.client());
            upstream_positions.push(upstreams.iter().map(|upstream| upstream.position).collect());
        }
        ExportKey { wanted: self.wanted.clone(), tagging: self.tagging, upstream_positions }
    }

    /// Builds the centroid, and returns it with the date of its oldest words unless all are current.
    /// Call it on a blocking thread, since there may be millions of words.
    pub(crate) fn build(&self, router: &Router) -> (ExportedCentroid, Option<Timestamp>) {
        let mut exported = ExportedCentroid::default();
        let mut as_of = i64::MAX;
        for (relation, attributes) in self.relations(router) {
            let upstreams = router.reachable_upstreams(relation, self.client());
            let field = |attribute: &Attribute| Field {
                names: vec![relation.name_of(*attribute).to_owned()],
                values: union(&upstreams, *attribute, self.tagging, &mut as_of),
            };
            exported.templates.push(Template {
                names: vec![relation.name.clone()],
                // There is always a field that is not listed, because Source never is.
                any_field: true,
                fields: attributes.iter().map(field).collect(),
            });
            for upstream in &upstreams {
                let hops = upstream.centroid_cell.hops.load(Ordering::Relaxed);
                exported.hops = exported.hops.max(hops).min(MAX_HOPS);
            }
        }
        (exported, Timestamp::from_millisecond(as_of).ok())
    }
}

impl ExportedCentroid {
    /// Returns a hash of the contents, by which a poller can say which centroid it already has.
    pub(crate) fn revision(&self) -> String {
        let mut hasher = DefaultHasher::new();
        self.hash(&mut hasher);
        format!("{:016x}", hasher.finish())
    }

    /// Returns the words that this centroid has and `other` lacks, or `None` if the difference
    /// cannot be expressed as lists of words.
    pub(crate) fn diff(&self, other: &Self) -> Option<Vec<Template>> {
        let mut other_fields = BTreeMap::new();
        for template in &other.templates {
            for field in &template.fields {
                other_fields.insert((&template.names, &field.names), &field.values);
            }
        }
        let mut templates = Vec::new();
        for template in &self.templates {
            let mut fields = Vec::new();
            for field in &template.fields {
                let other_values = other_fields.get(&(&template.names, &field.names))?;
                let values: Vec<_> = match (&field.values, other_values) {
                    (None, None) => continue,
                    (Some(values), Some(other_values)) => values
                        .iter()
                        .filter(|value| other_values.binary_search(value).is_err())
                        .cloned()
                        .collect(),
                    _ => return None,
                };
                // Alone in a list, the word `*` would be read as the keyword for any value.
                if values.iter().any(|(word, _)| word == "*") {
                    return None;
                }
                fields.push(Field { names: field.names.clone(), values: Some(values) });
            }
            templates.push(Template { names: template.names.clone(), any_field: true, fields });
        }
        Some(templates)
    }
}
