//! One client conversation: from the wire to a query, and from the answer back to the wire.

mod admit;
mod ccso;
mod cnrp;
mod entrance;
mod limits;
mod lines;
mod replay;
mod report;
mod session;
mod smqp;
mod snqp;
mod whois;

pub(crate) use admit::serve;
pub(crate) use entrance::{Entrance, Service};
use session::{Ended, Session};
