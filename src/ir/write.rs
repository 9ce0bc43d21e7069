//! Logins and writes, which go to one upstream and are judged by it alone.

use bytes::Bytes;

use super::Attribute;

/// A step of a login. Secrets are bytes, since nothing may read or re-encode them.
pub(crate) enum LoginStep {
    /// `method` is the number of an extended login.
    Begin {
        account: String,
        method: Option<u32>,
    },
    /// The response to a challenge.
    Answer(Bytes),
    Password(Bytes),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WriteKind {
    Add,
    Change,
    /// A change that stores a secret field as it is given.
    Force,
    Delete,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Written {
    Attribute(Attribute),
    /// Can be written, though it is never an attribute.
    Password,
}

/// A value to select by, exactly as the client gave it. A write is never widened.
pub(crate) struct Selector {
    pub attribute: Attribute,
    pub value: String,
    pub quoted: bool,
}

pub(crate) struct Write {
    pub kind: WriteKind,
    pub selection: Vec<Selector>,
    pub values: Vec<(Written, String)>,
    /// The most records that it may affect.
    pub limit: Option<u32>,
    /// It may fill empty attributes, but not replace values.
    pub add_only: bool,
    /// The client wrote Latin-1, for an upstream whose character set is not known.
    pub latin1: bool,
}

/// An upstream's reply to a login or a write: lines with the codes of RFC 2378 appendix B.
#[derive(Debug)]
pub(crate) struct Verdict(pub Vec<(i32, Bytes)>);

impl Verdict {
    pub(crate) fn new(code: i32, text: &str) -> Self {
        Self(vec![(code, super::text::one_line(text).into())])
    }

    pub(crate) fn code(&self) -> i32 {
        self.0.last().map_or(500, |(code, _)| *code)
    }
}
