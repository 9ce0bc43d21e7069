//! Typed, validated settings.
//!
//! A [`Config`] exists only if the file has no problem at all, and a file with problems reports
//! every one of them, each with its line.

mod address;
mod listener;
mod mapping;
mod problem;
mod reader;
mod relation;
mod route;
mod upstream;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub(crate) use address::Address;
pub(crate) use listener::Listener;
pub(crate) use mapping::{Mapping, WordRange};
pub(crate) use problem::{Problem, Problems, closest};
pub(crate) use route::Route;
pub(crate) use upstream::{DataFile, FileFormat, NameMatching, Remote, Repository, Upstream};

use crate::ir::Relation;
use reader::{Document, Table};

#[derive(Clone, Debug)]
pub(crate) struct Config {
    pub path: PathBuf,
    pub server: Server,
    pub listeners: Vec<Listener>,
    pub relations: Vec<Arc<Relation>>,
    pub upstreams: Vec<Upstream>,
    pub routes: Vec<Route>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Server {
    pub name: String,
    /// `None` is one for each core.
    pub workers: Option<usize>,
    pub drain: Duration,
}

impl Config {
    pub(crate) fn load(path: &Path) -> Result<Self, Problems> {
        let unreadable = |error: String| {
            Problem::new(path, None, format!("cannot read the file: {error}"))
                .hint("name a TOML file with --config; config/gateway.toml is an example")
        };
        let bytes = std::fs::read(path).map_err(|error| unreadable(error.to_string()))?;
        let (text, encoding, malformed) = encoding_rs::UTF_8.decode(&bytes);
        if malformed {
            let line = text.lines().position(|line| line.contains(char::REPLACEMENT_CHARACTER));
            let message = format!("this line is not valid {}", encoding.name());
            let problem = Problem::new(path, line.map(|line| line + 1), message);
            return Err(problem.hint("save the file as UTF-8").into());
        }
        Self::parse(&text, path)
    }

    /// `path` is named in problems, and relative paths start from its folder.
    pub(crate) fn parse(text: &str, path: &Path) -> Result<Self, Problems> {
        Document::read(text, path, |mut root| {
            let server = read_server(root.section("server"));
            let relations = relation::read_all(&mut root);
            let listeners = listener::read_all(&mut root, &relations);
            let declared = root.section("upstream").entries();
            let names: Vec<&str> = declared.iter().map(|(name, _)| *name).collect();
            let routes = route::read_all(&mut root, &relations, &listeners, &names);
            let upstreams = declared.iter().filter_map(|(name, item)| {
                let served = routes.iter().filter(|route| route.to.iter().any(|to| to == name));
                let served: Vec<_> = served.map(|route| Arc::clone(&route.relation)).collect();
                upstream::read(name, item, if served.is_empty() { &relations } else { &served })
            });
            let upstreams = upstreams.collect();
            Self { path: path.to_owned(), server, listeners, relations, upstreams, routes }
        })
    }
}

fn read_server(mut table: Table<'_>) -> Server {
    Server {
        name: table.get("name").and_then(|item| item.name()).unwrap_or("nomengate").to_owned(),
        workers: table.get("workers").and_then(|item| item.count(1..=1024)),
        drain: table.duration("drain", Duration::from_secs(10)),
    }
}
