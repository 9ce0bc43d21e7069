//! The servers that poll this one. Keeps the index up to date, and tells them when their copy is not.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use jiff::Timestamp;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use super::export::Exported;
use super::{Export, Index};
use crate::router::Directory;
use crate::sync::lock;
use crate::wire::whois::cip::{Headers, write_time};

const MOST_POLLERS: usize = 1024;
/// A centroid can grow too old with no event to say so.
const ROUND: Duration = Duration::from_secs(1);
/// Lets a burst of polls end before the index is built again.
const SETTLING: Duration = Duration::from_millis(20);
const TELLING_TIME: Duration = Duration::from_secs(3);
const MOST_TELLINGS: u8 = 5;

#[derive(Clone)]
pub(crate) struct Poller {
    /// Its POLL, without the password.
    pub request: Headers,
    pub export: Export,
    /// The port that it polled.
    pub local_port: u16,
    pub sent: Arc<Exported>,
    /// Tries left at telling it of a change. None are, once it knows.
    tellings: u8,
}

#[derive(Default)]
pub(crate) struct Pollers {
    all: Mutex<Vec<Poller>>,
    stirred: Notify,
}

impl Poller {
    pub(crate) fn new(
        mut request: Headers,
        export: Export,
        local_port: u16,
        sent: Arc<Exported>,
    ) -> Self {
        request.0.retain(|(name, _)| !name.eq_ignore_ascii_case("Authentication-data"));
        Self { request, export, local_port, sent, tellings: MOST_TELLINGS }
    }

    fn is_same(&self, other: &Self) -> bool {
        self.export == other.export
            && ["Server-handle", "Host-Port"]
                .iter()
                .all(|name| self.request.get(name) == other.request.get(name))
    }

    /// Only ever at the address that it polled from, whatever its Host-Name says.
    async fn tell(&self, handle: &str) -> Option<()> {
        let port = self.request.get("Host-Port")?.parse().ok().filter(|port| *port != 0)?;
        let now = write_time(Timestamp::now());
        let message = Headers::of([
            ("Version-number", "2.0"),
            ("Time-of-latest-centroid-change", &now),
            ("Time-of-message-generation", &now),
            ("Server-handle", handle),
            ("Host-Name", &handle.to_lowercase()),
            ("Host-Port", &self.local_port.to_string()),
            ("Protocol", "WHOIS++"),
        ]);
        let (mut stream, mut reply) = (
            TcpStream::connect(SocketAddr::new(self.export.address, port)).await.ok()?,
            Vec::new(),
        );
        stream.write_all(message.message("DATA-CHANGED").as_bytes()).await.ok()?;
        stream.take(4096).read_to_end(&mut reply).await.ok()?;
        memchr::memmem::find(&reply, b"% 227").map(|_| ())
    }
}

impl Pollers {
    pub(crate) fn all(&self) -> MutexGuard<'_, Vec<Poller>> {
        lock(&self.all)
    }

    pub(super) fn stir(&self) {
        self.stirred.notify_one();
    }

    /// Returns what the same poller was sent before.
    pub(crate) fn note(&self, poller: Poller) -> Option<Arc<Exported>> {
        let mut all = self.all();
        let earlier = all.iter().position(|own| own.is_same(&poller)).map(|at| all.remove(at).sent);
        all.truncate(MOST_POLLERS - 1);
        all.insert(0, poller);
        self.stir();
        earlier
    }
}

/// Everything that an export depends on, in a form that is cheap to compare.
fn outline(directory: &Directory) -> Vec<(Option<usize>, u8)> {
    let each = directory.targets.iter().map(|own| {
        (
            own.known().map(|known| Arc::as_ptr(&known).addr()),
            own.slot.hops.load(std::sync::atomic::Ordering::Relaxed),
        )
    });
    each.collect()
}

pub(crate) async fn keep_up(directory: Weak<Directory>) -> Option<()> {
    let pollers = Arc::clone(&directory.upgrade()?.mesh.pollers);
    let (mut seen, mut must_look) = (Vec::new(), true);
    loop {
        let directory = directory.upgrade()?;
        let now = outline(&directory);
        if must_look || now != seen {
            let (own, waiting) = (
                Arc::clone(&directory),
                pollers.all().iter().filter(|own| own.tellings > 0).cloned().collect::<Vec<_>>(),
            );
            let outdated: Vec<Poller> = spawn_blocking(move || {
                if !own.mesh.index.load().is_of(&own.targets) {
                    own.mesh.index.store(Arc::new(Index::new(&own.targets)));
                }
                waiting
                    .into_iter()
                    .filter(|poller| poller.export.make(&own) != *poller.sent)
                    .collect()
            })
            .await
            .ok()?;
            let handle = directory.handle();
            let told =
                join_all(outdated.iter().map(|poller| timeout(TELLING_TIME, poller.tell(&handle))))
                    .await;
            for own in pollers.all().iter_mut() {
                if let Some((_, told)) = outdated
                    .iter()
                    .zip(&told)
                    .find(|(poller, _)| Arc::ptr_eq(&poller.sent, &own.sent))
                {
                    own.tellings = if matches!(told, Ok(Some(()))) {
                        0
                    } else {
                        own.tellings.saturating_sub(1)
                    };
                }
            }
            (seen, must_look) = (now, told.iter().any(|own| !matches!(own, Ok(Some(())))));
        }
        drop(directory);
        must_look |= timeout(ROUND, pollers.stirred.notified()).await.is_ok();
        sleep(SETTLING).await;
    }
}
