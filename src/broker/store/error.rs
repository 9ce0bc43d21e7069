//! Why a store cannot be used, or why a commit failed.
//!
//! These messages reach the log, the admin status, and clients in a 503 reply. Each includes the
//! message of its cause.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use async_nats::jetstream::ErrorCode;

use super::record::FORMAT;
use crate::config::Diagnostic;

/// A failure of either kind of store. It can be cloned, since one failure is reported to the broker
/// and to every command that was waiting.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum StoreError {
    /// The store has not yet reported whether it can be used.
    #[error("The store is not open yet")]
    NotOpenYet,
    /// The broker has released the store.
    #[error("The broker has closed")]
    BrokerClosed,
    /// The embedded store's writer thread could not be started.
    #[error("{0}")]
    SpawnWriter(Arc<io::Error>),
    /// The writer thread has panicked, which is taken to mean that the file is damaged.
    #[error("{} is damaged", path.display())]
    Damaged { path: PathBuf },
    /// The writer thread has stopped, or its queue is full.
    #[error("the store is closed or overloaded")]
    ClosedOrOverloaded,
    /// The embedded store's file could not be opened or read.
    #[error("cannot open {}: {error}", path.display())]
    Open { path: PathBuf, error: Arc<FileError> },
    /// A commit arrived between two attempts to open the file.
    #[error("the store cannot be opened")]
    Reopening,
    /// A commit to the file failed, and may or may not have taken effect.
    #[error("cannot write to the store: {0}. The outcome is unknown")]
    FileWrite(Arc<FileError>),
    /// The disk, or the limit on the file's size, has been reached.
    #[error("the store has no room for new messages")]
    Full,
    #[error("cannot read the store: {0}")]
    FileRead(Arc<FileError>),
    /// A message's record is not one.
    #[error("a message in the store cannot be read")]
    Unreadable,
    #[error("cannot write {}: {error}", path.display())]
    Backup { path: PathBuf, error: Arc<FileError> },
    /// Another gateway has changed a record since this one read it.
    #[error("another gateway is changing the same topic or account; try again")]
    Conflict,
    /// The mirror may lack a record that the command depends on.
    #[error("this gateway is still catching up with the store")]
    CatchingUp,
    /// Another error with the path of the file added, which the failed commit's caller is not told.
    #[error("{}: {error}", path.display())]
    InFile { path: PathBuf, error: Box<Self> },
    /// The JetStream store is closed, or has never been connected.
    #[error("the store is closed")]
    Closed,
    /// JetStream cannot be used.
    #[error("{0}")]
    JetStream(Arc<JetStreamError>),
    /// A commit to JetStream failed, and may or may not have taken effect.
    #[error("{0}. The outcome is unknown")]
    JetStreamWrite(Arc<JetStreamError>),
}

impl StoreError {
    /// Returns whether a write failed for lack of room.
    pub(crate) fn is_full(&self) -> bool {
        match self {
            Self::Full => true,
            Self::FileWrite(error) => error.full_cause().is_some(),
            Self::JetStreamWrite(error) => error.is_storage_full(),
            _ => false,
        }
    }
}

impl From<JetStreamError> for StoreError {
    fn from(error: JetStreamError) -> Self {
        Self::JetStream(Arc::new(error))
    }
}

/// A failure to read or write the embedded store's file.
#[derive(Debug, thiserror::Error)]
pub(crate) enum FileError {
    /// The file could not be created or copied.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// redb could not open the file.
    #[error(transparent)]
    Database(#[from] redb::DatabaseError),
    /// redb could not begin a transaction.
    #[error(transparent)]
    Transaction(#[from] redb::TransactionError),
    /// redb could not open a table.
    #[error(transparent)]
    Table(#[from] redb::TableError),
    /// redb could not read or write a row.
    #[error(transparent)]
    Storage(#[from] redb::StorageError),
    /// redb could not commit a transaction.
    #[error(transparent)]
    Commit(#[from] redb::CommitError),
    /// redb could not compact the file.
    #[error(transparent)]
    Compaction(#[from] redb::CompactionError),
    /// The file is closed, or is being opened again.
    #[error("the store is not open")]
    NotOpen,
    /// The file was written in another format.
    #[error("it has format {found}, and this version reads format {FORMAT}")]
    WrongFormat { found: u64 },
    /// The file is a redb database that no broker has written to.
    #[error("it is not a broker's store")]
    NotAStore,
    #[error("it exists, and is not an earlier backup")]
    NotABackup,
    /// The file was opened again, and is now behind what the broker has in memory.
    #[error("it lacks changes that were acknowledged; restart to use it as it is")]
    RolledBack,
}

impl FileError {
    /// Returns the kind of the cause, if that is a lack of room.
    pub(super) fn full_cause(&self) -> Option<io::ErrorKind> {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        let storage_error = match self {
            Self::Storage(error)
            | Self::Database(redb::DatabaseError::Storage(error))
            | Self::Transaction(redb::TransactionError::Storage(error))
            | Self::Table(redb::TableError::Storage(error))
            | Self::Commit(redb::CommitError::Storage(error))
            | Self::Compaction(redb::CompactionError::Storage(error)) => error,
            _ => return None,
        };
        let redb::StorageError::Io(error) = storage_error else { return None };
        Some(error.kind()).filter(|kind| matches!(kind, StorageFull | QuotaExceeded | FileTooLarge))
    }
}

/// A failure to reach NATS, or to read or write the stream.
#[derive(Debug, thiserror::Error)]
pub(crate) enum JetStreamError {
    /// The NATS credentials file could not be read or parsed.
    #[error("cannot use {}: {error}", path.display())]
    Credentials { path: PathBuf, error: io::Error },
    /// The TLS certificates or key could not be loaded.
    #[error(transparent)]
    Tls(Diagnostic),
    /// No NATS server accepted a connection.
    #[error("cannot connect to NATS: {0}")]
    Connect(async_nats::ConnectError),
    /// The client has given up reconnecting.
    #[error("the connection to NATS is lost")]
    ConnectionLost,
    /// A request got no reply in time.
    #[error("JetStream does not answer; it may have no quorum")]
    RequestTimeout,
    /// A request could not be sent, or nothing on the server listens for it.
    #[error("JetStream is not available ({0})")]
    Request(async_nats::RequestError),
    /// A reply was not JSON.
    #[error(transparent)]
    InvalidReply(serde_json::Error),
    /// JetStream replied with an error.
    #[error("JetStream: {description}")]
    Api { code: ErrorCode, description: String },
    /// The stream exists with another number of replicas than the configured one.
    #[error(
        "the stream {stream} has {found} replicas, not {configured}; change it in NATS, or change `replicas`"
    )]
    WrongReplicas { stream: String, found: serde_json::Value, configured: usize },
    /// The stream has another purpose or another format, or is an unfinished copy.
    #[error("the stream {stream} is not a whole broker store of format {FORMAT} ({description})")]
    NotAStore { stream: String, description: String },
    /// The stream that this gateway was using is gone, or an empty one has its name.
    #[error(
        "NATS has lost the stream {stream}; bring its data back, or restore a backup with `nomengate copy-store`, or restart the gateways to begin with no data"
    )]
    StreamLost { stream: String },
    /// The stream does not exist, and the configuration forbids creating it.
    #[error(
        "NATS has no stream {stream}; bring its data back, or restore a backup with `nomengate copy-store`, or set `create = true` to begin with no data"
    )]
    NoStream { stream: String },
    /// A write got a sequence number that an earlier one had.
    #[error("the stream has gone backwards")]
    WentBackwards,
    /// A record is larger than the server accepts.
    #[error("NATS takes at most {max_payload} bytes (max_payload)")]
    PayloadTooLarge { max_payload: usize },
    /// The acknowledgement of a write had no sequence number.
    #[error("JetStream gave no sequence number")]
    MissingSequence,
    /// The reader could not subscribe to its inbox.
    #[error(transparent)]
    Subscribe(async_nats::SubscribeError),
    /// The reader could not send a pull request in time.
    #[error("cannot ask JetStream for more")]
    Pull,
    /// The reader got no message in time, not even a heartbeat.
    #[error("JetStream has gone quiet")]
    ReadTimeout,
    /// The reader got something other than its consumer's next message.
    #[error("JetStream skipped a message")]
    SequenceGap,
    /// A write was not read back in time.
    #[error("this gateway is still catching up with JetStream")]
    CatchingUp,
    /// The mirror has been behind for so long that it may miss deletions.
    #[error("this gateway has been out of step for too long")]
    OutOfSync,
}

impl JetStreamError {
    /// Returns whether the server has used up its storage.
    pub(super) fn is_storage_full(&self) -> bool {
        matches!(self, Self::Api { code: ErrorCode::INSUFFICIENT_RESOURCES, .. })
    }
}
