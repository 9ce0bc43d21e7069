//! LDAPv3 (RFC 4511) as the listener speaks it: messages, distinguished names and the schema.

pub(crate) mod ber;
mod dn;
mod incomplete;
mod message;
mod schema;

pub(crate) use dn::Dn;
pub(crate) use incomplete::relayed_faults;
pub(crate) use message::{
    EntryWriter, MAX_REQUEST_BYTES, Operation, PAGED_RESULTS_OID, PagedResults, ReadError,
    START_TLS_OID, Status, WHO_AM_I_OID, read_request, write_entry, write_extended, write_notice,
    write_result,
};
pub(crate) use schema::{
    AttributeType, ID_ATTRIBUTE, Syntax, default_names, object_classes, standard_type,
    standard_types, usual_name,
};
