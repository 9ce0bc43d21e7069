//! Referrals, by which an upstream says that another service may have more matching records.

use std::sync::Arc;

use super::{Fault, FaultKind, UpstreamId};

/// A pointer to another service that the same query can be sent to.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Referral {
    /// This URI identifies the service.
    pub service: String,
    /// These are the URLs of the service's servers, if the referral lists them apart from its URI.
    pub servers: Vec<String>,
    /// The referral is limited to this dataset of the service.
    pub dataset: Option<String>,
}

impl Referral {
    /// Builds the fault for a referral that is neither followed nor passed on to the client.
    ///
    /// `reason` is appended to the message as it is, so it must bring its own leading punctuation.
    pub(crate) fn not_followed_fault(&self, reason: &str, upstream_id: &Arc<UpstreamId>) -> Fault {
        let dataset = match &self.dataset {
            Some(dataset) => format!(" (dataset {dataset})"),
            None => String::new(),
        };
        let message = format!("Referral to {}{dataset} not followed{reason}", self.service);
        Fault::new(FaultKind::Error, &message, upstream_id)
    }
}
