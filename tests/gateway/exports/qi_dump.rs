//! qi's own dump, with its field list.

use super::{BOTH, assert_refused, folder, records};
use crate::support::Protocol::Snqp;
use crate::support::{nomengate, run_on_free_ports};

const QI_DUMP: &str =
    "6:ib\t3:Ilse Brandt\t7:sesame\t9:Law\\nRoom 7\t1:*555\t2:i@x\n6:to\t3:Tunde Okafor\t43:yes\n";
const QI_FIELDS: &str = "# Fields\n6:alias:32:Id.:O:Public:ForcePub:\n3:name:256:Name.:O:Public:\n2:email:64:Mail.:O:LocalPub:\n\
    7:password:16:Secret.:O:Change:\n9:department:64:Unit.:O:Public:\n1:phone:64:Phone.:O:Public:Turn:\n43:suppress:10:Hide.:::\n";

#[test]
fn a_dump_of_qi_shows_only_what_qi_shows_a_stranger() {
    let expected = "ib|Ilse Brandt||Law\nRoom 7; to";
    let beside = folder("prod.input", QI_DUMP, "").with("prod.cnf", QI_FIELDS);
    assert_eq!(records(&beside), expected);
    assert_eq!(
        records(&folder("a.txt", QI_DUMP, "fields = \"list\"").with("list", QI_FIELDS)),
        expected
    );
    let abbreviated =
        QI_FIELDS.replace("Public", "Pub").replace("Turn", "t").replace("ForcePub", "F");
    assert_eq!(records(&folder("a.txt", QI_DUMP, "").with("a.cnf", abbreviated)), expected);
    let numbered = "map = { Alias = \"6\", Name = \"3\" }";
    assert_eq!(records(&folder("a.txt", QI_DUMP.replace("\t43:yes", ""), numbered)), BOTH);
    assert_refused(&folder("a.txt", QI_DUMP, ""), "a dump of qi, which needs its field list");
    assert_refused(
        &folder("a.txt", QI_DUMP, "map.Name = \"7\"").with("a.cnf", QI_FIELDS),
        "choose from: alias",
    );
    assert_refused(
        &folder("a.txt", format!("{QI_DUMP}sesame\n"), numbered),
        "a.txt:3: this line is not",
    );

    let config = nomengate(&["init", beside.path("prod.input").to_str().unwrap()]).stdout;
    assert!(!config.contains("assword"), "{config}");
    assert_eq!(run_on_free_ports(&config).find(Snqp, "brandt").complete(), "ib");
}
