//! LDIF as search tools write it.

use super::{BOTH, assert_refused, folder, records};

#[test]
fn ldif_may_be_folded_inside_a_character_and_must_have_its_last_page() {
    let folded =
        b"dn: a\r\nalias: zm\r\nname: Zo\xc3\r\n \xab \xe2\x82\r\n \xac\r\nphone:: 4oCqNTU1\r\n";
    assert_eq!(records(&folder("a.ldif", folded, "")), "zm|Zoë €|||555");
    let first_page = "dn: a\nalias: ib\nname: Ilse Brandt\n\n# pagedresults: cookie=AgAAAA==\n";
    assert_refused(&folder("a.ldif", first_page, ""), "a.ldif:5: more pages follow");
    let both = format!(
        "{first_page}dn: b\nalias: to\nname: Tunde Okafor\n\nresult: 0 Success\npagedresults: cookie=\n"
    );
    assert_eq!(records(&folder("a.ldif", both, "")), BOTH);
}

#[test]
fn ldif_from_a_search_that_was_referred_or_cut_short_is_refused() {
    let entry = "dn: a\nalias: ib\n\n";
    let referred = format!("{entry}# refldap://branch.example/ou=East??sub\n");
    assert_refused(&folder("a.ldif", referred, ""), "a.ldif:4: this is a referral");
    let cut = format!("# extended LDIF\n#\n# LDAPv3\n\n{entry}");
    assert_refused(
        &folder("a.ldif", &cut, ""),
        "a.ldif:3: the search that starts here has no result",
    );
    let joined = format!("{cut}{cut}result: 0 Success\n");
    assert_refused(&folder("a.ldif", joined, ""), "a.ldif:3: the search that starts here");
    let whole = folder("a.ldif", format!("{cut}dn: b\n\n# search result\nresult: 0 Success\n"), "");
    assert_eq!(records(&whole), "ib");
    assert!(!whole.run(&["check"]).stderr.contains("rows have no value"));
}
