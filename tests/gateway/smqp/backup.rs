//! Backups of a running broker.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};

use super::durability::Ledger;
use crate::support::load::StopOnDrop;
use crate::support::smqp::{EMBEDDED, SMQP};
use crate::support::{CONTROL, Gateway, assert_contains, wait_until};

pub(crate) struct Backup {
    pub path: PathBuf,
    /// The messages that were acknowledged before the backup began.
    published: HashSet<String>,
    /// The id of a message that was published after it.
    later_id: u64,
}

/// Backs up the upstream `local` while four clients publish to `/a`, to which bob subscribes.
pub(crate) fn back_up_under_load(gateway: &Gateway) -> Backup {
    let mut ann = gateway.log_in("ann");
    let mut bob = gateway.log_in("bob");
    ann.play("CREATE TOPIC /b (KEPT) => 200…");
    bob.play("SUB MESSAGE /a => 200…");
    ann.publish("/a", "", "done");
    bob.receive();
    drop(bob);
    let path = gateway.folder.path("backup.db");
    let ledger = &Ledger::default();
    let stop = &AtomicBool::new(false);
    let published = std::thread::scope(|scope| {
        let _stop = StopOnDrop(stop);
        for publisher in [(); 4].map(|()| gateway.log_in("ann")) {
            scope.spawn(move || ledger.publish(publisher, || !stop.load(Ordering::Relaxed)));
        }
        wait_until("some are acknowledged", || ledger.count() > 200);
        let published = ledger.published.lock().unwrap().clone();
        gateway.ctl(&["backup", "local", "backup.db"]);
        published
    });
    Backup { path, published, later_id: ann.publish("/a", "", "later").parse().unwrap() }
}

pub(crate) fn assert_is_restored(gateway: &Gateway, backup: &Backup) {
    let mut ann = gateway.log_in("ann");
    ann.play("GET TOPIC KEY /b => 200-OK|200 KEPT");
    assert!(ann.publish("/b", "", "new").parse::<u64>().unwrap() > backup.later_id);
    let ledger = Ledger::default();
    ledger.published.lock().unwrap().clone_from(&backup.published);
    ledger.assert_nothing_is_lost(gateway.address(SMQP));
    assert!(!ledger.seen.lock().unwrap().contains("done"));
}

#[test]
fn a_backup_taken_under_load_opens_as_a_store() {
    let gateway = Gateway::broker("/a", &format!("{EMBEDDED}\n{CONTROL}"));
    let mut backup = back_up_under_load(&gateway);
    // The second restore must not repeat the ids of the first either.
    for _ in 0..2 {
        let folder = Gateway::folder(&gateway.config());
        std::fs::copy(&backup.path, folder.path("broker.db")).unwrap();
        let restored = Gateway::run(folder);
        assert_is_restored(&restored, &backup);
        backup.later_id = restored.log_in("ann").publish("/b", "", "later").parse().unwrap();
    }
}

#[test]
fn a_backup_that_cannot_be_written_harms_nothing() {
    let gateway = Gateway::broker("/a", &format!("{EMBEDDED}\n{CONTROL}"));
    let mut ann = gateway.log_in("ann");
    ann.publish("/a", "", "one");
    for (upstream, file, cause) in [
        ("local", "nowhere/backup.db", "No such file"),
        ("local", "broker.db", "broker.db"),
        ("local", "gateway.toml", "gateway.toml"),
        ("other", "backup.db", "other"),
    ] {
        let output = gateway.try_ctl(&["backup", upstream, file]);
        assert_ne!(output.status, 0, "{file}");
        assert_contains(&output.stderr, cause);
    }
    ann.publish("/a", "", "two");
    super::durability::restart(gateway).log_in("ann").play("COUNT MESSAGE /a => 200-OK|200 2");
}
