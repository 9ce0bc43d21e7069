//! An LDAP listener in front of three slapd servers, beside slapd's own back-meta and pcache.

use crate::load::{LDAP, Load, compare};
use crate::proxies::{PEOPLE, Proxy, folder, routed};

const PEOPLE_COUNT: usize = 30_000;
const SITES: [&str; 3] = ["a", "b", "c"];
const PCACHE: &str = "moduleload back_mdb\nmoduleload pcache\n";
const PCACHE_OVERLAY: &str = "overlay pcache\npcache mdb 10000 1 100 3600\ndirectory .\ndbnosync\n\
    index objectClass,uid,pcacheQueryID eq\npcacheAttrset 0 uid cn mail\npcacheTemplate (uid=) 0 3600\n";

/// Starts a server that has every third person.
fn origin(index: usize) -> Proxy {
    let site = SITES[index];
    let mut entries =
        format!("dn: ou={site},dc=example\nobjectClass: organizationalUnit\nou: {site}\n\n");
    for number in (index..PEOPLE_COUNT).step_by(SITES.len()) {
        entries += &format!(
            "dn: uid=u{number},ou={site},dc=example\nobjectClass: inetOrgPerson\nuid: u{number}\n\
             cn: Ada Okafor\nsn: Okafor\nmail: u{number}@example.edu\n\n"
        );
    }
    let folder = folder();
    let path = folder.path().join("entries.ldif");
    std::fs::write(&path, entries).unwrap();
    let config = format!(
        "moduleload back_mdb\ndatabase mdb\nmaxsize 100000000\nsuffix ou={site},dc=example\ndirectory .\nindex objectClass,uid eq\n"
    );
    Proxy::slapd(&config, Some(&path))
}

pub(crate) async fn three_servers() {
    let origins = [0, 1, 2].map(origin);
    let mut meta = "moduleload back_ldap\nmoduleload back_meta\ndatabase meta\nsuffix dc=example\nrootdn dc=example\n".to_owned();
    for (site, origin) in SITES.iter().zip(&origins) {
        meta += &format!("uri ldap://{}/ou={site},dc=example\n", origin.address);
    }
    let gateway = |keys: &str| {
        let mut config = format!("base = \"dc=example\"\n{PEOPLE}");
        for (site, origin) in SITES.iter().zip(&origins) {
            config += &format!(
                "[upstream.{site}]\nprotocol = \"ldap\"\nservers = [\"{}\"]\nbase = \"ou={site},dc=example\"\n{keys}\n",
                origin.address
            );
        }
        Proxy::gateway("ldap", &(config + &routed(&SITES.map(str::to_owned))))
    };
    let load = Load { name: |number| format!("u{}", number % PEOPLE_COUNT), ..Load::of(LDAP) };
    compare(&[("back-meta", &Proxy::slapd(&meta, None), &load), ("LDAP", &gateway(""), &load)])
        .await;
    let load = Load { name: |number| format!("u{}", number % 1000), ..load };
    compare(&[
        (
            "back-meta with pcache",
            &Proxy::slapd(&format!("{PCACHE}{meta}{PCACHE_OVERLAY}"), None),
            &load,
        ),
        ("LDAP, cache hits", &gateway("cache = { ttl = \"1h\" }"), &load),
    ])
    .await;
}
