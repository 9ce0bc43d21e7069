//! What a broker holds in memory: the mirror of its store, and the mailboxes of its sessions.
//!
//! All of it is behind one lock, and nothing here waits or does I/O. `tree`, `message` and
//! `mailbox` are the parts of the [`State`] in `mirror`. `garbage`, `view` and `deliver` work on a
//! `State`.

mod deliver;
mod garbage;
mod mailbox;
mod message;
mod mirror;
mod tree;
mod view;

pub(super) use self::deliver::next_notification;
pub(super) use self::mailbox::{Mailbox, is_link, link_account};
pub(super) use self::message::StoredMessage;
pub(super) use self::mirror::State;
pub(super) use self::tree::{account_topic, case_fold, owner};
pub(super) use self::view::AccountView;
