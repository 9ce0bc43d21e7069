//! What a broker holds in memory: the mirror of its store, and the mailboxes of its sessions.
//!
//! All of it is behind one lock, and nothing here waits or does I/O. Message bodies stay in the
//! store. `tree`, `index`, `subscriptions` and `mailboxes` are the parts of the [`State`] in `mirror`.
//! The other modules work on a `State`.

mod backlog;
mod deliver;
mod eviction;
mod fan_out;
mod garbage;
mod index;
mod mailbox;
mod mailboxes;
mod message;
mod mirror;
mod notify;
mod queue;
mod subscriptions;
mod tree;
mod view;

pub(super) use self::deliver::{Outgoing, next_outgoing};
pub(super) use self::eviction::Shortage;
pub(super) use self::mailbox::{Mailbox, is_link, link_account};
pub(super) use self::message::{Envelope, StoredMessage};
pub(super) use self::mirror::State;
pub(super) use self::tree::{account_topic, folded_name, owner};
pub(super) use self::view::AccountView;
