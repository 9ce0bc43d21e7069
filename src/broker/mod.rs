//! The SMQP broker.
//!
//! Its whole state is a set of records in a store, mirrored in memory but for the bodies of
//! messages. A command never writes to the mirror: it commits changes to the store, which reports
//! them back in order once they are durable. So nothing is acknowledged or delivered before it is
//! safe, and brokers that share a store agree.
//!
//! The modules form layers. Each imports only from the rows below it, and the files inside a folder
//! import each other in one direction too.
//!
//! | Layer | Its job |
//! | --- | --- |
//! | `transport` | One in-process session: its login and its commands |
//! | `outbox` | Delivery to one session, with retries |
//! | `commands` | Checks each SMQP command, and turns it into a reply and changes to commit |
//! | `core` | The [`Broker`], which owns the store and the state, and its background task |
//! | `state` | The mirror in memory, the sessions' mailboxes and access checks; it does no I/O |
//! | `store` | The stored records, and the embedded and JetStream stores that keep them |
//! | `headers`, `reply` | The header names and error replies that several layers use |
//!
//! Data flows upward in one place: a store calls the `EventSink` that `core` gave it.

mod commands;
mod core;
mod headers;
mod outbox;
mod reply;
mod state;
mod store;
mod transport;

pub(crate) use self::core::Broker;
pub(crate) use self::headers::{IN_REPLY_TO_HEADER, ORIGIN_HEADER, ROUTE_HEADER};
pub(crate) use self::store::{StoreError, copy_to_jetstream};
pub(crate) use self::transport::LocalTransport;
