//! Reads the referrals in a search's reply.

use percent_encoding::percent_decode_str;

use crate::ir::Referral;

/// A search at the root of an Active Directory domain refers to these partitions, which hold no
/// people. A reference to a child domain starts in another way.
const SYSTEM_PARTITIONS: [&str; 3] =
    ["cn=configuration,", "dc=domaindnszones,", "dc=forestdnszones,"];

/// Splits an LDAP URL into the part that names the server, and what follows the slash after it.
pub(crate) fn split_url(url: &str) -> (&str, &str) {
    let slash = url.match_indices('/').nth(2).map_or(url.len(), |(index, _)| index);
    (&url[..slash], url.get(slash + 1..).unwrap_or(""))
}

/// Makes a referral. Its dataset is what follows the server in the URL: a DN, and perhaps a scope.
pub(super) fn from_urls(urls: &[String]) -> Referral {
    let (service, dataset) = urls.first().map(|url| split_url(url)).unwrap_or_default();
    let servers = urls
        .iter()
        .map(|url| split_url(url))
        .filter(|(_, path)| *path == dataset)
        .map(|(server, _)| server.to_owned())
        .collect();
    let dataset = if dataset.is_empty() { None } else { Some(dataset.to_owned()) };
    Referral { service: service.to_owned(), servers, dataset }
}

pub(super) fn is_to_system_partition(referral: &Referral) -> bool {
    is_system_partition(referral.dataset.as_deref().unwrap_or(""))
}

pub(crate) fn is_url_of_system_partition(url: &str) -> bool {
    is_system_partition(split_url(url).1)
}

fn is_system_partition(encoded_dn: &str) -> bool {
    let dn = percent_decode_str(encoded_dn).decode_utf8_lossy();
    SYSTEM_PARTITIONS.iter().any(|start| dn.to_ascii_lowercase().starts_with(start))
}
