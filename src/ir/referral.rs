//! Referrals: an upstream's word that another service has more.

use std::sync::Arc;

use super::{Fault, FaultKind, Origin};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Referral {
    /// The URI that identifies the service.
    pub service: String,
    /// URLs of its servers, where they are given apart from that.
    pub servers: Vec<String>,
    pub dataset: Option<String>,
}

impl Referral {
    /// What is said of a referral that is neither followed nor handed on.
    pub(crate) fn not_followed(&self, why: &str, origin: &Arc<Origin>) -> Fault {
        let dataset =
            self.dataset.as_ref().map(|own| format!(" (dataset {own})")).unwrap_or_default();
        Fault::new(
            FaultKind::Error,
            &format!("Referral to {}{dataset} not followed{why}", self.service),
            origin,
        )
    }
}
