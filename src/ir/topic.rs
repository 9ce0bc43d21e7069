//! Topics, which are paths in a broker's tree.
//!
//! A topic keeps the case that it was written in. `is_prefix_of` and `covers` ignore case, but `==`
//! does not.

use std::fmt;

use super::text::fold_case;

const MAX_NAME_CHARS: usize = 32;
/// A topic's path has at most this many names.
pub(crate) const MAX_LEVELS: usize = 32;

/// A path such as `/stocks/quotes`, or a whole subtree such as `/stocks/*`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Topic {
    /// These are the segments of the path. The root has none.
    pub names: Vec<String>,
    /// The topic was written with a final `*`, so it also stands for every topic below it.
    pub wildcard: bool,
}

/// The reason why a text is not a topic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum TopicError {
    /// The text is not a path, or a name has a character that is not allowed.
    #[error("a topic is a path such as /stocks/quotes, of letters, digits, _, - and .")]
    Malformed,
    /// The path has too many names, or one of them is too long.
    #[error("a topic has at most {MAX_LEVELS} names of at most {MAX_NAME_CHARS} characters")]
    TooLong,
}

fn same_topic_name(a: &str, b: &str) -> bool {
    a.chars().map(fold_case).eq(b.chars().map(fold_case))
}

impl Topic {
    /// This is `/*`, which covers every topic.
    pub(crate) const ALL: Self = Self { names: Vec::new(), wildcard: true };

    pub(crate) fn parse(text: &str) -> Result<Self, TopicError> {
        let path = if text == "*" { Some(text) } else { text.strip_prefix('/') };
        let mut names: Vec<&str> = path.ok_or(TopicError::Malformed)?.split('/').collect();
        let wildcard = names.pop_if(|last| matches!(*last, "*" | "")) == Some("*");
        let is_name = |name: &&str| {
            name.starts_with(char::is_alphanumeric)
                && name.chars().all(|c| c.is_alphanumeric() || "_-.".contains(c))
        };
        if !names.iter().all(is_name) {
            return Err(TopicError::Malformed);
        }
        if names.len() > MAX_LEVELS
            || names.iter().any(|name| name.chars().count() > MAX_NAME_CHARS)
        {
            return Err(TopicError::TooLong);
        }
        Ok(Self { names: names.into_iter().map(str::to_owned).collect(), wildcard })
    }

    /// Returns whether `other` is this topic or lies below it. Wildcards are ignored.
    pub(crate) fn is_prefix_of(&self, other: &Self) -> bool {
        self.names.len() <= other.names.len()
            && self.names.iter().zip(&other.names).all(|(a, b)| same_topic_name(a, b))
    }

    /// Returns whether this topic stands for every topic that `other` stands for.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        self.is_prefix_of(other)
            && (self.wildcard || (!other.wildcard && self.names.len() == other.names.len()))
    }

    /// Returns the wildcard topic for this topic and everything below it.
    pub(crate) fn subtree(&self) -> Self {
        Self { names: self.names.clone(), wildcard: true }
    }

    pub(crate) fn child(&self, name: &str) -> Self {
        Self {
            names: self.names.iter().cloned().chain([name.to_owned()]).collect(),
            wildcard: false,
        }
    }
}

impl fmt::Display for Topic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for name in &self.names {
            write!(f, "/{name}")?;
        }
        if self.wildcard {
            f.write_str("/*")?;
        } else if self.names.is_empty() {
            f.write_str("/")?;
        }
        Ok(())
    }
}
