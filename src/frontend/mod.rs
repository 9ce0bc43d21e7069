//! One client conversation: from the wire to a query, and from the answer back to the wire.

mod ccso;
mod cnrp;
mod lines;
mod session;
mod snqp;

pub(crate) use session::{Service, Session};

use crate::ir::Protocol;
use crate::net::Stream;

pub(crate) async fn serve(protocol: Protocol, stream: Stream, session: Session) {
    match protocol {
        Protocol::Snqp => Box::pin(snqp::serve(stream, session)).await,
        Protocol::Ccso => Box::pin(ccso::serve(stream, session)).await,
        Protocol::Cnrp => Box::pin(cnrp::serve(stream, session)).await,
    }
}
