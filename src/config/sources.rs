//! Finds and reads the files of a configuration, and notices when any of them changes.
//!
//! The files are polled through their paths. Unlike inotify, that sees every way of replacing a
//! file, such as Kubernetes swapping a link further up, and it works on network file systems.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use glob::{MatchOptions, Pattern};
use toml::de::DeTable;

use super::diagnostic::{Diagnostic, Diagnostics};
use super::document::SourceFile;
use super::{Config, FileStamp};

/// The fingerprints of a configuration's files, each taken just before the file was last read.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct FileStamps {
    stamps: BTreeMap<PathBuf, FileStamp>,
    /// The patterns of `include`, which may come to match further files.
    patterns: Vec<String>,
}

impl FileStamps {
    /// Loads a configuration, and records the fingerprint of every file that it depends on.
    pub(crate) fn load_config(path: &Path) -> (Result<Config, Diagnostics>, Self) {
        let mut stamps = Self::default();
        let files = stamps.read_files(path).map_err(Diagnostics::from);
        let config = files.and_then(|files| Config::from_files(&files));
        if let Ok(config) = &config {
            for file in config.files() {
                stamps.add(&file);
            }
        }
        (config, stamps)
    }

    /// Returns the fingerprints that the same files, and any newly included ones, have now.
    pub(crate) fn restat(&self) -> Self {
        let mut current = Self { patterns: self.patterns.clone(), ..Self::default() };
        for path in self.stamps.keys() {
            current.add(path);
        }
        for pattern in &self.patterns {
            for path in matching_files(pattern).unwrap_or_default() {
                current.add(&path);
            }
        }
        current
    }

    /// A file is stamped before it is read, so that a write during the read shows up as a change.
    fn add(&mut self, path: &Path) {
        self.stamps.entry(path.to_owned()).or_insert_with(|| FileStamp::of(path));
    }

    /// Reads the main file and then each that it includes, once.
    fn read_files(&mut self, path: &Path) -> Result<Vec<SourceFile>, Diagnostic> {
        self.add(path);
        let main = SourceFile::read(path)?;
        let mut included = Vec::new();
        for (entry, line) in include_entries(&main) {
            let error = |message| Diagnostic::new(path, Some(line), message);
            if entry.contains(['*', '?', '[']) {
                let folder = Pattern::escape(&main.folder().to_string_lossy());
                let pattern = Path::new(&folder).join(&entry).to_string_lossy().into_owned();
                let files = matching_files(&pattern)
                    .map_err(|cause| error(format!("cannot include {entry}: {cause}")))?;
                self.patterns.push(pattern);
                for file in &files {
                    self.add(file);
                }
                included.extend(files);
            } else {
                let file = main.folder().join(&entry);
                self.add(&file);
                if !file.is_file() {
                    return Err(error(format!("there is no file {}", file.display())));
                }
                included.push(file);
            }
        }
        let mut seen = vec![path.canonicalize().ok()];
        let mut files = vec![main];
        for file in included {
            let canonical = file.canonicalize().ok();
            if canonical.is_none() || !seen.contains(&canonical) {
                seen.push(canonical);
                files.push(SourceFile::read(&file)?);
            }
        }
        Ok(files)
    }
}

/// Returns each entry of `include` with its line. Mistakes are reported when the file is validated.
fn include_entries(main: &SourceFile) -> Vec<(String, usize)> {
    let Ok(root) = DeTable::parse(&main.text) else { return Vec::new() };
    let Some(value) = root.get_ref().get("include") else { return Vec::new() };
    let values = match value.get_ref().as_array() {
        Some(values) => values.iter().collect(),
        None => vec![value],
    };
    let mut entries = Vec::new();
    for value in values {
        if let Some(text) = value.get_ref().as_str() {
            entries.push((text.trim().to_owned(), main.line_at(value.span().start)));
        }
    }
    entries
}

/// Lists the files that match a pattern, in the order of their names. Hidden files, such as an
/// editor's, are left out.
fn matching_files(pattern: &str) -> Result<Vec<PathBuf>, Box<dyn std::error::Error>> {
    let options = MatchOptions { require_literal_leading_dot: true, ..MatchOptions::new() };
    let mut files = Vec::new();
    for path in glob::glob_with(pattern, options)? {
        let path = path?;
        if !path.is_dir() {
            files.push(path);
        }
    }
    Ok(files)
}

/// Returns the `control_socket` of a configuration that may be invalid in other ways.
pub(crate) fn find_control_socket(path: &Path) -> Result<PathBuf, Diagnostic> {
    let files = match FileStamps::default().read_files(path) {
        Ok(files) => files,
        Err(_) => vec![SourceFile::read(path)?],
    };
    for file in &files {
        // After a syntax error, the key can still be read from its own line.
        let mut texts = std::iter::once(file.text.as_str()).chain(file.text.lines());
        if let Some(socket) = texts.find_map(control_socket_in) {
            return Ok(file.folder().join(socket.trim()));
        }
    }
    Err(Diagnostic::new(path, None, "there is no `control_socket`")
        .hint("add control_socket = \"nomengate.sock\" to [server], or give --socket"))
}

fn control_socket_in(text: &str) -> Option<String> {
    let root = DeTable::parse(text).ok()?.into_inner();
    let server = root.get("server").and_then(|server| server.get_ref().as_table());
    let value = server.unwrap_or(&root).get("control_socket")?;
    value.get_ref().as_str().map(str::to_owned)
}
