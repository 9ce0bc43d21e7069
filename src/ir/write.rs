//! Logins and writes.
//!
//! Each goes to exactly one upstream, and only that upstream decides whether it is allowed.

use bytes::Bytes;

use super::Attribute;

/// One step of a login. Secrets are held as bytes, because nothing may read or re-encode them.
pub(crate) enum LoginStep {
    /// Starts a login. `method` is the number of an extended login method.
    Begin { account: String, method: Option<u32> },
    /// Carries the client's response to the upstream's challenge.
    ChallengeResponse(Bytes),
    /// Carries a password in clear text.
    Password(Bytes),
}

/// The operation that a [`Write`] performs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WriteKind {
    Add,
    Change,
    /// This is a change that stores a secret field exactly as it is given.
    Force,
    Delete,
}

/// The target of one assignment in a [`Write`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WriteField {
    Attribute(Attribute),
    /// The password can be written, although it is never an attribute.
    Password,
}

/// A condition that selects the records to write.
///
/// The value stays exactly as the client gave it, because a write is never widened.
pub(crate) struct Selector {
    pub attribute: Attribute,
    pub value: String,
    pub quoted: bool,
}

/// A request to add, change or delete records.
pub(crate) struct Write {
    pub kind: WriteKind,
    pub selection: Vec<Selector>,
    pub values: Vec<(WriteField, String)>,
    /// The write may affect at most this many records.
    pub limit: Option<u32>,
    /// The write may fill empty attributes, but may not replace values.
    pub add_only: bool,
    /// The client wrote in Latin-1. This matters for an upstream whose character set is not known.
    pub latin1: bool,
}

/// An upstream's reply to a login or a write, as lines with the codes of RFC 2378 appendix B.
#[derive(Debug)]
pub(crate) struct WriteReply(pub Vec<(i32, Bytes)>);

impl WriteReply {
    /// Builds a reply of one line.
    pub(crate) fn new(code: i32, text: &str) -> Self {
        Self(vec![(code, super::text::one_line(text).into())])
    }

    /// Returns the code of the last line, or 500 if there are no lines.
    pub(crate) fn code(&self) -> i32 {
        self.0.last().map_or(500, |(code, _)| *code)
    }
}
