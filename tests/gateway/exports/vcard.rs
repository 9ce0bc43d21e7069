//! vCards of each version.

use super::{assert_refused, folder, records};

#[test]
fn vcards_of_each_version_are_read() {
    let cards = "BEGIN:VCARD\r\nVERSION:3.0\r\nUID:ib\r\nFN:Brandt\\, Il\r\n se\r\nitem1.EMAIL;TYPE=INTERNET:a@x\r\nEMAIL:b@x\r\nORG:A\\;B;Law\r\nEND:VCARD\r\n\
        begin:vcard\nversion:2.1\nFN;CHARSET=ISO-8859-1;ENCODING=QUOTED-PRINTABLE:Zo=EB =\nMu=F1oz\nend:vcard\n\
        BEGIN:VCARD\nVERSION:4.0\nFN:Tunde\nTEL;VALUE=uri;LABEL=\"a:\n b\":tel:+1-555\nEND:VCARD\n";
    assert_eq!(
        records(&folder("a.vcf", cards, "map.Alias = \"UID\"")),
        "ib|Brandt, Ilse|a@x\nb@x|Law; |Zoë Muñoz; |Tunde|||+1-555"
    );
    assert_refused(&folder("a.vcf", "BEGIN:VCARD\nFN:Ilse\n", ""), "a.vcf:1: this card has no END");
}

#[test]
fn vcards_of_version_2_have_rules_of_their_own() {
    let card =
        |lines: &[u8]| [b"BEGIN:VCARD\r\nVERSION:2.1\r\n", lines, b"\r\nEND:VCARD\r\n"].concat();
    for (lines, expected) in [
        (&b"FN:CORP\\nick\r\nORG:A\\;B;Law"[..], "|CORP\\nick||Law"),
        (b"FN:Ilse\r\n Brandt", "|Ilse Brandt"),
        (b"FN;ENCODING=BASE64:Wm/D\r\nqyBN\r\n", "|Zoë M"),
        (b"FN;CHARSET=ISO-8859-2:\xa3ukasz", "|Łukasz"),
        (b"N:Brandt;Ilse;Maria;Dr.", "|Ilse Maria Brandt"),
        (b"FN:\r\nN:Brandt;Ilse", "|Ilse Brandt"),
    ] {
        let group = card(b"X-ADDRESSBOOKSERVER-KIND:group\r\nFN:Staff");
        assert_eq!(records(&folder("a.vcf", [card(lines), group].concat(), "")), expected);
    }
}
