//! The [`Broker`], which ties a store to its mirror.
//!
//! `broker` defines it, with the locks and the commit that commands build on, and `password` has
//! its login limiter. `housekeeping` is its background task, and `lifecycle` starts and stops it.

mod broker;
mod housekeeping;
mod lifecycle;
mod password;

pub(crate) use self::broker::Broker;
pub(crate) use self::password::hash_password;
