//! Keeps a container running after an upgrade.
//!
//! When process 1 exits, the kernel kills every other process in its container. So once it has
//! handed over, it stays as a minimal init: it passes signals on, and reaps the processes that end.
//! Its successors share a process group, by which it finds them after further upgrades.

use std::io;

use rustix::process::{
    Pid, Signal, WaitOptions, kill_process_group, test_kill_process_group, wait,
};
use tokio::signal::unix::{SignalKind, signal};

pub(super) fn is_process_one() -> bool {
    std::process::id() == 1
}

/// Starts to pass signals to the group of `successor`. The future ends when that group is empty,
/// with an error unless a signal asked for that.
pub(super) fn stand_by(successor: u32) -> io::Result<impl Future<Output = io::Result<()>>> {
    let group =
        successor.try_into().ok().and_then(Pid::from_raw).ok_or(io::ErrorKind::InvalidInput)?;
    let mut child_ended = signal(SignalKind::child())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    let mut user1 = signal(SignalKind::user_defined1())?;
    let mut user2 = signal(SignalKind::user_defined2())?;
    Ok(async move {
        let mut is_stopping = false;
        loop {
            while let Ok(Some(_)) = wait(WaitOptions::NOHANG) {}
            if test_kill_process_group(group).is_err() {
                break;
            }
            let received = tokio::select! {
                _ = child_ended.recv() => continue,
                _ = terminate.recv() => Signal::TERM,
                _ = interrupt.recv() => Signal::TERM,
                _ = hangup.recv() => Signal::HUP,
                _ = user1.recv() => Signal::USR1,
                _ = user2.recv() => Signal::USR2,
            };
            is_stopping |= received == Signal::TERM;
            _ = kill_process_group(group, received);
        }
        if is_stopping {
            Ok(())
        } else {
            Err(io::Error::other("the process that took over has ended"))
        }
    })
}
