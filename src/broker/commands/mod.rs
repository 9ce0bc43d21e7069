//! The SMQP commands, as methods of `Broker` and of `AccountView`.
//!
//! A command checks its arguments and the account's rights against the mirror, commits any changes,
//! and only then replies. `dispatch` chooses the method for each command. Section numbers (§) refer
//! to the SMQP draft.

mod account;
mod ack;
mod dispatch;
mod publish;
mod read;
mod subscribe;
mod topics;

pub(super) use self::ack::DeliveryOutcome;
