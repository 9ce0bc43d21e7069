//! Comma- and tab-separated exports.

use super::{BOTH, assert_refused, folder, records};
use crate::support::{assert_contains, nomengate};

#[test]
fn delimited_exports_give_the_right_records() {
    for (content, keys, expected) in [
        ("\"alias\",\"name\"\n\"pl\",\"Per \\\"Pelle\\\" Lund\"\n", "", "pl|Per \"Pelle\" Lund"),
        ("alias,name\npl,\"C:\\\"\n", "", "pl|C:\\"),
        ("alias\tname\npl\t\"Pelle\" Lund\n", "", "pl|\"Pelle\" Lund"),
        ("alias\tname\na\t\"Big\nb\tRack 32\"\n", "", "a|\"Big; b|Rack 32\""),
        ("alias\tname\temail\na\t\"Two\nlines\"\tx\n", "", "a|Two\nlines|x"),
        ("alias\tname\temail\na\tOne\\ntwo\\\\\t\\N\n", "", "a|One\ntwo\\"),
        ("alias\tname\na\tOne\\ntwo\n", "escapes = true", "a|One\ntwo"),
        ("alias\tname\nCAMPUS\\nick\tNick\n", "escapes = false", "CAMPUS\\nick|Nick"),
        ("alias,name,email\na,\"NULL\",NULL\n", "null = \"NULL\"", "a|NULL"),
        (" alias | name\n---+---\n ib | Ilse Brandt\n to | Tunde Okafor\n(2 rows)\n", "", BOTH),
        (
            "alias,name\n-----,----\nib,Ilse Brandt\nto,Tunde Okafor\n\n(2 rows affected)\n",
            "",
            BOTH,
        ),
        (
            "alias,name\n# checked in May\nib,Ilse Brandt\nto,Tunde Okafor\n2 rows selected.\n",
            "",
            BOTH,
        ),
        (
            "\u{feff}\"alias\",\"name\"\r\nib,Ilse Brandt\r\n\u{feff}\"alias\",\"name\"\r\nto,Tunde Okafor",
            "",
            BOTH,
        ),
        ("\u{feff}alias,name\nib,Ilse Brandt\u{feff}alias,name\nto,Tunde Okafor", "", BOTH),
        ("alias,name\nib,Ilse\u{202f}Brandt\nto,\u{202a}Tunde Oka\u{ad}for\u{202c}", "", BOTH),
        ("DN,alias,name\r\nX'434e',zm,X'5a6fc3abc2a04d'\r\n", "", "zm|Zoë M"),
        ("alias|name\npl|\"Pelle\" Lund\nto|\"Tee\"\n", "", "pl|\"Pelle\" Lund; to|\"Tee\""),
        ("alias\tname\temail\npl\t\"Pelle\"\t\\N\n", "", "pl|\"Pelle\""),
        ("alias\tname\na\tRack 32\"\npl\t\"Pelle\"\n", "", "a|Rack 32\"; pl|\"Pelle\""),
        (
            "alias,name,email\nCORP\\tom,Tom,\\N\nCORP\\jo,Jo,\\N\n",
            "",
            "CORP\\tom|Tom; CORP\\jo|Jo",
        ),
        ("alias,name,email\nCORP\\tom,Tom,\\N\n", "escapes = false", "CORP\\tom|Tom"),
        ("alias,name,email\nCORP\\\\tom,Tom,\\N\n", "", "CORP\\tom|Tom"),
        (
            "alias,name\rib,Ilse\rpl,\"Per\nLund\"\rto,Tunde\n",
            "",
            "ib|Ilse; pl|Per\nLund; to|Tunde",
        ),
        ("Staff,May\nalias,name\nib,Ilse Brandt\nto,Tunde Okafor\n", "", BOTH),
        ("alias,name,department\nib,Ilse,\nhelp,Email,Phone\n", "", "ib|Ilse; help|Email||Phone"),
    ] {
        assert_eq!(records(&folder("a.txt", content, keys)), expected, "{content}");
    }
}

#[test]
fn doubtful_delimited_exports_are_refused_without_quoting_a_value() {
    let long_header = "x".repeat(1_000_000);
    let long_row = format!("alias,name\n{}x", ",".repeat(100_000));
    for (content, message) in [
        ("alias,name\nib,Ilse\nto,\"Tunde,sesame", "a.txt:3: a quote is not closed"),
        ("alias,name\nib,\"Ilse,sesame\nto,Tunde\n", "a.txt:2: a quote is not closed"),
        ("\"alias\",\"name\"\n\"r\",\"Rack 32\" wide\"\n", "a.txt:2: a quote stands inside"),
        ("alias,name\nib,Ilse,sesame\n", "a.txt:2: value 3 has no column"),
        (
            "alias|name|department|phone\npl|Per|History\nArchives|555\n",
            "a.txt:2: this row and the next are short",
        ),
        ("alias|name\nib|Ilse\n(2 rows)\n", "a.txt:3: this footer counts 2 rows, and there are 1"),
        (
            "alias,name\nib,Ilse\nemail,phone\nx,y\n",
            "a.txt:3: this row and line 1 both look like headers",
        ),
        ("DN,alias,name\nx,a,X'ff00'\n", "a.txt:2: a hex value is not UTF-8"),
        ("ib,sesame,ilse@example.edu\n", "start the file with a row of column names"),
        ("ib,sesame,Ilse Brandt\n", "start the file with a row of column names"),
        (&long_header, "start the file with a row of column names"),
        (&long_row, "a.txt:2: this row has more than 2048 values"),
        ("uid,Wort,Ort\nib,x,y\nhelp,sesame,Email\n", "a.txt:1: either this row or line 3 may be"),
        ("alias,name,email\nCORP\\tom,Tom,\\N\n", "a.txt:2: a backslash here may be an escape"),
        (
            " alias | name\n---+---\n ib    | Ilse  +\n       | Brandt\n",
            "a.txt:3: a value seems to be wrapped",
        ),
        (
            "| alias | name   |\n|-------|--------|\n| ib    | Ilse   |\n|       | Brandt |\n",
            "a.txt:4: a value seems to be wrapped",
        ),
    ] {
        assert_refused(&folder("a.txt", content, ""), message);
    }
    assert_refused(&folder("a.json", "[]", "null = \"NULL\""), "`null` has no meaning");
    let huge = folder("a.csv", "", "");
    std::fs::File::create(huge.path("a.csv")).unwrap().set_len(1 << 36).unwrap();
    assert_refused(&huge, "larger than 1 GiB");
}

#[test]
fn what_may_be_a_null_an_escape_or_a_broken_row_gets_a_warning() {
    for (content, warning) in [
        ("alias\tname\temail\nib\tIlse\tNULL\n", "a.txt:2: NULL is served as text"),
        ("alias\tname\nib\tOne\\ntwo\n", "a.txt:2: a backslash is served as text"),
        ("alias,name,email\nib,Ilse\n", "a.txt:2: this row has fewer values"),
        ("alias,name,email\nib,Ilse,\npl,Lund, Per,\n", "a.txt:3: this row has more separators"),
        ("alias,name,email\npl,Lund, Per,\nib,Ilse,\n", "a.txt:2: this row has more separators"),
        (
            "alias,name,email\nib,Ilse,\nChecked in May,,\n",
            "a.txt:3: this row has only its first value",
        ),
        ("alias\tname\npl\t\"Pelle\"\n", "a.txt:2: the quotes around a value are dropped"),
        ("dn: a\nalias: ib\nname: Ilse Bra", "a.txt:3: the file ends without a line end"),
        (&format!("alias,name,{}\nib,Ilse,x\n", "x".repeat(1_000_000)), "xxx…"),
    ] {
        let folder = folder("a.txt", content, "");
        let output = folder.run(&["check"]);
        assert_eq!(output.status, 0);
        assert_contains(&output.stderr, warning);
        assert!(output.stderr.len() < 2000);
    }
}

#[test]
fn commands_that_read_a_dump_give_the_same_messages() {
    let folder =
        folder("a.csv", "alias,name,email\nib,Ilse\n", "").with("b.csv", "ib,sesame,i@x\n");
    let path = |name| folder.path(name).to_str().unwrap().to_owned();
    let centroid = nomengate(&["centroid", &path("a.csv"), "--fields", "name"]);
    assert_contains(&centroid.stderr, "a.csv:2: this row has fewer values");
    let init = nomengate(&["init", &path("b.csv")]);
    assert_contains(&init.stderr, "the first row looks like a record");
    assert!(!init.stdout.contains("sesame") && !init.stderr.contains("sesame"));
}
