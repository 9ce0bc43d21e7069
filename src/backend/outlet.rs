//! Takes the records of long answers from their backends to one client, a part at a time.

use std::sync::Mutex;
use std::task::{Context, Poll};

use futures_util::task::AtomicWaker;
use tokio::sync::Notify;

use crate::ir::Record;
use crate::sync::lock;

/// Far cheaper to make than a channel, which matters since most queries never use theirs.
#[derive(Default)]
pub(crate) struct Outlet {
    turn: tokio::sync::Mutex<()>,
    part: Mutex<Option<Vec<Record>>>,
    offered: AtomicWaker,
    taken: Notify,
}

impl Outlet {
    /// Returns when the records have been taken.
    pub(super) async fn offer(&self, records: Vec<Record>) {
        let _turn = self.turn.lock().await;
        *lock(&self.part) = Some(records);
        self.offered.wake();
        self.taken.notified().await;
    }

    pub(crate) fn poll_take(&self, cx: &mut Context<'_>) -> Poll<Vec<Record>> {
        self.offered.register(cx.waker());
        let part = lock(&self.part).take().inspect(|_| self.taken.notify_one());
        part.map_or(Poll::Pending, Poll::Ready)
    }
}
