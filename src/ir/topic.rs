//! Topics: paths in a broker's tree, compared without regard to case.

use std::fmt;

use super::text::fold;

const LONGEST_NAME: usize = 32;
pub(crate) const MOST_LEVELS: usize = 32;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Topic {
    /// Empty for the root.
    pub names: Vec<String>,
    /// Written with a final `*`: stands for what is below it too.
    pub wildcard: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum TopicError {
    #[error("a topic is a path such as /stocks/quotes, of letters, digits, _, - and .")]
    Malformed,
    #[error("a topic has at most {MOST_LEVELS} names of at most {LONGEST_NAME} characters")]
    TooLong,
}

fn same_topic_name(a: &str, b: &str) -> bool {
    a.chars().map(fold).eq(b.chars().map(fold))
}

impl Topic {
    pub(crate) const EVERYTHING: Self = Self { names: Vec::new(), wildcard: true };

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
        if names.len() > MOST_LEVELS || names.iter().any(|name| name.chars().count() > LONGEST_NAME)
        {
            return Err(TopicError::TooLong);
        }
        Ok(Self { names: names.into_iter().map(str::to_owned).collect(), wildcard })
    }

    /// Whether `other` is this topic or lies below it.
    pub(crate) fn leads_to(&self, other: &Self) -> bool {
        self.names.len() <= other.names.len()
            && self.names.iter().zip(&other.names).all(|(a, b)| same_topic_name(a, b))
    }

    /// Whether all that `other` stands for is among what this stands for.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        self.leads_to(other)
            && (self.wildcard || (!other.wildcard && self.names.len() == other.names.len()))
    }

    pub(crate) fn and_below(&self) -> Self {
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
        self.names.iter().try_for_each(|name| write!(f, "/{name}"))?;
        f.write_str(if self.wildcard {
            "/*"
        } else if self.names.is_empty() {
            "/"
        } else {
            ""
        })
    }
}
