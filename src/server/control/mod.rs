//! The control socket, through which `nomengate ctl` steers a running gateway.
//!
//! A connection carries one request and its reply, each a line of JSON. Only the socket's owner can
//! connect.

mod commands;
mod socket;

use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use serde_json::Value;
pub(super) use socket::{ControlSocket, ReloadRequest};

/// A command to the gateway.
#[derive(Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case")]
pub(crate) enum ControlRequest {
    Status,
    Drain { upstream: String, server: String },
    Enable { upstream: String, server: String },
    Reload,
    Purge { upstream: Option<String> },
    Reconnect { upstream: String },
    Sessions,
    LogLevel { level: Option<String> },
    Topics { upstream: String },
    Subscribers { upstream: String },
    Backup { upstream: String, file: PathBuf },
}

/// What a command gave, or the message that says why it was refused.
pub(crate) type ControlReply = Result<Value, String>;
