//! The client's end of the control socket.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use serde_json::Value;

use crate::server::{ControlReply, ControlRequest};

/// A backup may have a large store to copy.
const REPLY_TIMEOUT: Duration = Duration::from_secs(3600);
const MAX_REPLY_BYTES: u64 = 1 << 30;

/// This holds the path of the socket.
pub(super) struct Client(pub PathBuf);

/// Why a command gave no result.
#[derive(Debug, thiserror::Error)]
pub(super) enum CallError {
    #[error(
        "cannot connect to {}: {cause}\n  hint: the gateway must be running with this `control_socket`, as the same user",
        path.display()
    )]
    Connect { path: PathBuf, cause: io::Error },
    #[error("the gateway gave no reply, so the outcome is unknown: {0}")]
    NoReply(#[from] io::Error),
    #[error("{0}")]
    Refused(String),
}

impl Client {
    pub(super) fn call(&self, request: &ControlRequest) -> Result<Value, CallError> {
        let stream = UnixStream::connect(&self.0)
            .map_err(|cause| CallError::Connect { path: self.0.clone(), cause })?;
        exchange(stream, request)?.map_err(CallError::Refused)
    }
}

fn exchange(mut stream: UnixStream, request: &ControlRequest) -> io::Result<ControlReply> {
    stream.set_read_timeout(Some(REPLY_TIMEOUT))?;
    let mut line = serde_json::to_vec(request)?;
    line.push(b'\n');
    stream.write_all(&line)?;
    let mut reply = Vec::new();
    stream.take(MAX_REPLY_BYTES).read_to_end(&mut reply)?;
    if reply.is_empty() {
        return Err(io::Error::other("it closed the connection"));
    }
    Ok(serde_json::from_slice(&reply)?)
}
