//! Reads the referrals in a search's reply.

use percent_encoding::percent_decode_str;

use crate::ir::Referral;

/// A search at the root of an Active Directory domain refers to these partitions, which hold no
/// people. A reference to a child domain starts in another way.
const SYSTEM_PARTITIONS: [&str; 3] =
    ["cn=configuration,", "dc=domaindnszones,", "dc=forestdnszones,"];

/// Makes a referral. Its dataset is what follows the server in the URL: a DN, and perhaps a scope.
pub(super) fn from_urls(urls: &[String]) -> Referral {
    let split = |url: &str| {
        let at = url.match_indices('/').nth(2).map_or(url.len(), |(at, _)| at);
        (url[..at].to_owned(), url.get(at + 1..).unwrap_or("").to_owned())
    };
    let (service, dataset) = urls.first().map(|url| split(url)).unwrap_or_default();
    let servers = urls
        .iter()
        .map(|url| split(url))
        .filter(|(_, path)| *path == dataset)
        .map(|(server, _)| server)
        .collect();
    let dataset = if dataset.is_empty() { None } else { Some(dataset) };
    Referral { service, servers, dataset }
}

pub(super) fn is_to_system_partition(referral: &Referral) -> bool {
    let dn = percent_decode_str(referral.dataset.as_deref().unwrap_or("")).decode_utf8_lossy();
    SYSTEM_PARTITIONS.iter().any(|start| dn.to_ascii_lowercase().starts_with(start))
}
