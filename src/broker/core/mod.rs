//! The [`Broker`], which ties a store to its mirror.
//!
//! `broker` defines it, with the locks and the commit that commands build on.
//! `capacity` applies the quotas, and `report` describes it to the operator.
//! `housekeeping` is its background task, and `lifecycle` starts and stops it.

mod broker;
mod capacity;
mod housekeeping;
mod lifecycle;
mod report;

pub(crate) use self::broker::Broker;
