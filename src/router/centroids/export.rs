//! The gateway's own centroid: the union of its upstreams'.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use crate::ir::{Attribute, Relation};
use crate::router::{Client, Directory, Target};
use crate::wire::whois::cip::{Field, MOST_HOPS, Template};

/// What a poller has asked for, cut down to what it may have.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Export {
    pub listener: String,
    pub address: IpAddr,
    /// Each relation's name, with the names of its attributes.
    pub wanted: Vec<(String, Vec<String>)>,
    pub tagging: Tagging,
}

/// Whether each word comes with the handle, and the host, of the upstream that has it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Tagging {
    pub handle: bool,
    pub host: bool,
}

#[derive(Default, PartialEq, Eq, Hash)]
pub(crate) struct Exported {
    pub templates: Vec<Template>,
    pub hops: u8,
}

impl Tagging {
    fn lines(self, target: &Target) -> String {
        let handle = target
            .polled_handle()
            .map_or(target.settings.name.to_uppercase(), |own| own.to_string());
        let server = target
            .cluster
            .as_ref()
            .and_then(|cluster| cluster.settings.servers.first())
            .filter(|_| self.host);
        let host = server
            .map(|own| format!("+<host> {}\r\n+<port> {}\r\n", own.address.host, own.address.port));
        self.handle.then(|| format!("+<handle> {handle}\r\n")).into_iter().chain(host).collect()
    }
}

fn union(
    targets: &[&Arc<Target>],
    attribute: Attribute,
    tagging: Tagging,
) -> Option<Vec<(String, String)>> {
    let list = |target: &&Arc<Target>| {
        let known = target.known().filter(|own| !own.centroid.is_coarse)?;
        Some((known.centroid.attributes[attribute.index()].clone()?, tagging.lines(target)))
    };
    let lists = targets.iter().map(list).collect::<Option<Vec<_>>>()?;
    let words: BTreeSet<(&str, &str)> = lists
        .iter()
        .flat_map(|(list, tags)| list.iter().map(move |word| (word, tags.as_str())))
        .collect();
    Some(words.into_iter().map(|(word, tags)| (word.to_owned(), tags.to_owned())).collect())
}

impl Export {
    pub(crate) fn client(&self) -> Client<'_> {
        Client { listener: &self.listener, address: self.address }
    }

    /// Each relation that is still there, with those of its attributes that are.
    pub(crate) fn relations<'a>(
        &'a self,
        directory: &'a Directory,
    ) -> impl Iterator<Item = (&'a Arc<Relation>, Vec<Attribute>)> {
        self.wanted.iter().filter_map(|(name, attributes)| {
            let relation = directory.relation(name)?;
            Some((
                relation,
                attributes
                    .iter()
                    .filter_map(|own| relation.find(own))
                    .filter(|own| *own != relation.source())
                    .collect(),
            ))
        })
    }

    /// Blocks, since there may be millions of words.
    pub(crate) fn make(&self, directory: &Directory) -> Exported {
        let mut exported = Exported::default();
        for (relation, attributes) in self.relations(directory) {
            let targets = directory.reachable(relation, self.client());
            let field = |own: &Attribute| Field {
                names: vec![relation.name_of(*own).to_owned()],
                values: union(&targets, *own, self.tagging),
            };
            // Even with all attributes listed, Source is not.
            exported.templates.push(Template {
                names: vec![relation.name.clone()],
                any_field: true,
                fields: attributes.iter().map(field).collect(),
            });
            exported.hops = targets
                .iter()
                .map(|own| own.slot.hops.load(Ordering::Relaxed))
                .fold(exported.hops, u8::max)
                .min(MOST_HOPS);
        }
        exported
    }
}

impl Exported {
    pub(crate) fn revision(&self) -> String {
        let mut hasher = DefaultHasher::new();
        self.hash(&mut hasher);
        format!("{:016x}", hasher.finish())
    }

    /// What this has and `other` has not. `None` if that cannot be said with a list of words.
    pub(crate) fn without(&self, other: &Self) -> Option<Vec<Template>> {
        let others: BTreeMap<_, _> = other
            .templates
            .iter()
            .flat_map(|own| {
                own.fields.iter().map(move |field| ((&own.names, &field.names), &field.values))
            })
            .collect();
        let difference = |template: &Template| {
            let fields = template.fields.iter().map(|field| {
                match (&field.values, others.get(&(&template.names, &field.names))?) {
                    (None, None) => Some(None),
                    (Some(own), Some(theirs)) => {
                        let values: Vec<_> = own
                            .iter()
                            .filter(|value| theirs.binary_search(value).is_err())
                            .cloned()
                            .collect();
                        // Alone in a list, it would be read as the keyword.
                        values.iter().all(|(value, _)| value != "*").then(|| {
                            Some(Field { names: field.names.clone(), values: Some(values) })
                        })
                    }
                    _ => None,
                }
            });
            Some(Template {
                names: template.names.clone(),
                any_field: true,
                fields: fields.collect::<Option<Vec<_>>>()?.into_iter().flatten().collect(),
            })
        };
        self.templates.iter().map(difference).collect()
    }
}
