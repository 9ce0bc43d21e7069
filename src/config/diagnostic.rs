//! Diagnostics: what is wrong with a file, where, and what to do about it.

use std::fmt;
use std::path::{Path, PathBuf};

/// One error or warning about the configuration or a file that it names.
///
/// It prints as `file:line: message`, with the hint on a second line.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) struct Diagnostic {
    file: PathBuf,
    /// The line, counted from 1, or `None` if the diagnostic is about the whole file.
    pub(super) line: Option<usize>,
    message: String,
    hint: Option<String>,
}

/// A line of one of the configuration's files. It prints as `file:line`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Position {
    pub(super) file: PathBuf,
    pub(super) line: usize,
}

impl Position {
    pub(crate) fn diagnostic(&self, message: impl Into<String>) -> Diagnostic {
        Diagnostic::new(&self.file, Some(self.line), message)
    }

    /// Names the line for a message about `other`. The file is left out if it is the same.
    pub(super) fn seen_from(&self, other: &Self) -> String {
        if self.file == other.file {
            format!("line {}", self.line)
        } else {
            format!("line {} of {}", self.line, self.file.display())
        }
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file.display(), self.line)
    }
}

impl Diagnostic {
    pub(crate) fn new(file: &Path, line: Option<usize>, message: impl Into<String>) -> Self {
        Self { file: file.to_owned(), line, message: message.into(), hint: None }
    }

    /// Adds advice on how to fix the mistake.
    pub(crate) fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.file.display())?;
        if let Some(line) = self.line {
            write!(f, ":{line}")?;
        }
        write!(f, ": {}", self.message)?;
        if let Some(hint) = &self.hint {
            write!(f, "\n  hint: {hint}")?;
        }
        Ok(())
    }
}

/// All the reasons why a configuration was rejected. The list is never empty.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) struct Diagnostics(pub Vec<Diagnostic>);

impl fmt::Display for Diagnostics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines: Vec<String> = self.0.iter().map(ToString::to_string).collect();
        f.write_str(&lines.join("\n"))
    }
}

impl From<Diagnostic> for Diagnostics {
    fn from(diagnostic: Diagnostic) -> Self {
        Self(vec![diagnostic])
    }
}

/// Returns a hint for a name that is not among `known`. It suggests the nearest name if that
/// could be a typing mistake, and otherwise lists them all.
pub(crate) fn suggest_name<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.into_iter().collect();
    let name = name.to_lowercase();
    let max_distance = name.len().div_ceil(3);
    let nearest = known
        .iter()
        .map(|candidate| (strsim::osa_distance(&name, &candidate.to_lowercase()), candidate))
        .min();
    match nearest {
        None => "none is defined".to_owned(),
        Some((distance, candidate)) if distance <= max_distance => {
            format!("did you mean `{candidate}`?")
        }
        Some(_) => format!("choose from: {}", known.join(", ")),
    }
}
