//! The signals that control the process.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};

/// A handler for each signal.
pub(crate) struct Signals {
    pub(super) stop: StopSignals,
    pub(super) reload: Signal,
    pub(super) reopen_log: Signal,
    pub(super) upgrade: Signal,
}

/// The two signals that ask for a shutdown.
pub(super) struct StopSignals {
    terminate: Signal,
    interrupt: Signal,
}

impl Signals {
    /// Installs the handlers. From then on, none of these signals kills the process.
    pub(crate) fn install() -> io::Result<Self> {
        Ok(Self {
            stop: StopSignals {
                terminate: signal(SignalKind::terminate())?,
                interrupt: signal(SignalKind::interrupt())?,
            },
            reload: signal(SignalKind::hangup())?,
            reopen_log: signal(SignalKind::user_defined1())?,
            upgrade: signal(SignalKind::user_defined2())?,
        })
    }
}

impl StopSignals {
    pub(super) async fn recv(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}
