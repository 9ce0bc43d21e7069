//! Exports as database, directory and office tools write them.

use std::io::{Cursor, Write};

use crate::support::Protocol::Snqp;
use crate::support::{Folder, Gateway, assert_contains, binary, nomengate, run_on_free_ports};

const BOTH: &str = "ib|Ilse Brandt; to|Tunde Okafor";

fn folder(file: &str, content: impl AsRef<[u8]>, keys: &str) -> Folder {
    let relation = "[[listener]]\nprotocol = \"snqp\"\nlisten = \"127.0.0.1:0\"\n[relation.People]\nattributes = [\"Alias\", \"Name\", \"Email\", \"Department\", \"Phone\"]\n";
    let upstream = format!("protocol = \"file\"\npath = \"{file}\"\n{keys}");
    let config = format!("{relation}{}", Gateway::routed(&[("data", &upstream)]));
    Folder::new().with("gateway.toml", config).with(file, content)
}

/// Returns each record's values between bars, without the empty ones at its end.
#[track_caller]
fn records(folder: &Folder) -> String {
    let mut command = binary();
    command.args(["run", "--config"]).arg(folder.path("gateway.toml"));
    let answer = Gateway::spawn(&mut command, Folder::new()).ask(Snqp, "select * from People");
    let columns = ["alias", "name", "email", "department", "phone"].map(|name| answer.values(name));
    let mut rows = Vec::new();
    for index in 0..columns[0].len() {
        let values = columns.each_ref().map(|column| column[index]);
        rows.push(values.join("|").trim_end_matches('|').to_owned());
    }
    rows.join("; ")
}

#[track_caller]
fn assert_refused(folder: &Folder, message: &str) {
    let output = folder.run(&["check"]);
    assert_eq!(output.status, 1, "{message}");
    assert_contains(&output.stderr, message);
    assert!(!output.stderr.contains("sesame") && output.stderr.len() < 2000, "{}", output.stderr);
}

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

#[test]
fn json_in_columns_wrappers_and_pages_gives_the_right_records() {
    let ilse = r#"{"alias": "ib", "name": "Ilse Brandt"}"#;
    let tunde = r#"{"alias": "to", "name": "Tunde Okafor"}"#;
    for content in [
        r#"{"alias": ["ib", "to"], "name": ["Ilse Brandt", "Tunde Okafor"]}"#.to_owned(),
        r#"{"alias": {"0": "ib", "1": "to"}, "name": {"0": "Ilse Brandt", "1": "Tunde Okafor"}}"#
            .to_owned(),
        format!(r#"{{"name": "Staff list", "tags": [], "people": [{ilse}, {tunde}]}}"#),
        format!(r#"{{"count": 2, "next": null, "page": 1, "results": [{ilse}, {tunde}]}}"#),
        format!(
            r#"{{"total": 2, "next": "/2", "value": [{ilse}]}} {{"total": 2, "value": [{tunde}]}}"#
        ),
        format!("\u{feff}[{ilse}]\n\u{feff}[{tunde}]"),
    ] {
        assert_eq!(records(&folder("a.json", &content, "")), BOTH, "{content}");
    }
    for marker in [
        r#""@odata.nextLink": "https://graph.example/?sesame""#,
        r#""nextPageToken": "sesame""#,
        r#""has_more": true"#,
        r#""next_page_uri": "/2""#,
        r#""next_marker": "sesame""#,
        r#""links": [{"rel": "self", "href": "/1"}, {"rel": "next", "href": "/2"}]"#,
        r#""totalResults": 2"#,
        r#""startIndex": 101"#,
        r#""previous": "/1""#,
        r#""links": {"next": {"href": "/2"}}"#,
        r#""meta": {"pagination": {"total_pages": 3}}"#,
        r#""response_metadata": {"next_cursor": "sesame"}"#,
    ] {
        let content = format!("{{\"value\": [{ilse}],\n{marker}}}");
        let page = folder("a.json", content, "");
        assert_refused(&page, "a.json:2: ");
        assert_refused(&page, "one page of a longer export");
    }
}

#[test]
fn joined_pages_of_json_must_all_be_there() {
    let page = r#"{"total_pages": 3, "data": [{"alias": "ib"}]}"#;
    assert_eq!(records(&folder("a.json", [page; 3].join("\n"), "")), "ib; ib; ib");
    for (second, message) in [
        (page, "a.json:2: \"total_pages\" shows that this is one page"),
        (r#"{"name": "Throttled", "message": "sesame"}"#, "a.json:2: this page has no list"),
        (r#"{"errors": [{"message": "sesame"}]}"#, "a.json:2: the server reported an error"),
    ] {
        assert_refused(&folder("a.json", format!("{page}\n{second}"), ""), message);
    }
}

#[test]
fn the_groups_of_a_person_in_json_are_not_people() {
    let groups = r#""groups": [{"name": "Staff"}]"#;
    let ilse = format!(r#"{{"alias": "ib", "name": "Ilse Brandt", {groups}}}"#);
    assert_refused(&folder("a.json", &ilse, ""), "records both in \"groups\" and outside it");
    assert_eq!(records(&folder("a.json", format!("{{{groups}}}\n{ilse}"), "")), "ib|Ilse Brandt");
    let only_names = format!(r#"{{"name": "Ilse Brandt", {groups}}}"#);
    assert_refused(&folder("a.json", only_names, ""), "records both in \"groups\" and outside it");
    let nested = format!(r#"{{"errors": [], "data": {{"users": [{ilse}]}}}}"#);
    assert_refused(&folder("a.json", nested, ""), "the list of records is inside \"data\"");
    let pretty = format!(r#"{{"errors" : [ ], "next" : {{ }}, "users" : [{ilse}]}}"#);
    assert_eq!(records(&folder("a.json", pretty, "")), "ib|Ilse Brandt");
    assert_refused(&folder("a.json", r#"[{"name": "\ud83d"}]"#, ""), "half of a character");
}

#[test]
fn a_dotted_path_reaches_nested_values() {
    let scim = r#"{"Resources": [{"userName": "ib", "name": {"formatted": "Ilse Brandt"},
        "emails": [{"value": "a@x"}, {"value": "b@x"}], "urn:2.0:User": {"department": "Law"}}]}"#;
    let map = r#"map = { Alias = "userName", Name = "name.formatted", Email = "emails.value", Department = "urn:2.0:User.department" }"#;
    let mapped = folder("a.json", scim, map);
    assert_eq!(records(&mapped), "ib|Ilse Brandt|a@x\nb@x|Law");
    assert_eq!(
        Gateway::run(mapped).ask(Snqp, "select * from People where Email = \"b@x\"").complete(),
        "ib"
    );
    assert_refused(&folder("a.json", scim, ""), "nested value as \"Name.KEY\"");
    assert_refused(&folder("a.json", scim, &map.replace("formatted", "formated")), "name.formated");
}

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
    ] {
        let group = card(b"X-ADDRESSBOOKSERVER-KIND:group\r\nFN:Staff");
        assert_eq!(records(&folder("a.vcf", [card(lines), group].concat(), "")), expected);
    }
}

/// Builds a workbook from the rows of its sheets, which merged regions may follow. Style 1 is the number
/// format `000`, and style 2 a duration.
fn workbook(sheets: &[&str]) -> Vec<u8> {
    const RELATIONS: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    let mut add = |name: &str, xml: String| {
        archive.start_file(name, zip::write::SimpleFileOptions::default()).unwrap();
        archive.write_all(xml.as_bytes()).unwrap();
    };
    let (mut list, mut links) = (String::new(), String::new());
    for (rows, number) in sheets.iter().zip(1..) {
        list += &format!(r#"<sheet name="S{number}" sheetId="{number}" r:id="r{number}"/>"#);
        links += &format!(
            r#"<Relationship Id="r{number}" Type="{RELATIONS}/worksheet" Target="worksheets/{number}.xml"/>"#
        );
        let (rows, merged) = rows.split_at(rows.find("<mergeCells").unwrap_or(rows.len()));
        add(
            &format!("xl/worksheets/{number}.xml"),
            format!("<worksheet><sheetData>{rows}</sheetData>{merged}</worksheet>"),
        );
    }
    add(
        "_rels/.rels",
        format!(
            r#"<Relationships><Relationship Id="r" Type="{RELATIONS}/officeDocument" Target="xl/workbook.xml"/></Relationships>"#
        ),
    );
    add(
        "xl/workbook.xml",
        format!(r#"<workbook xmlns:r="{RELATIONS}"><sheets>{list}</sheets></workbook>"#),
    );
    add("xl/_rels/workbook.xml.rels", format!("<Relationships>{links}</Relationships>"));
    add("xl/styles.xml", r#"<styleSheet><numFmts><numFmt numFmtId="164" formatCode="000"/></numFmts><cellXfs><xf numFmtId="0"/><xf numFmtId="164"/><xf numFmtId="46"/></cellXfs></styleSheet>"#.to_owned());
    archive.finish().unwrap().into_inner()
}

#[test]
fn a_workbook_is_read_like_its_csv() {
    let text = |place, text| format!(r#"<c r="{place}" t="inlineStr"><is><t>{text}</t></is></c>"#);
    let staff = format!(
        r#"<row r="1">{}</row><row r="3">{}{}{}</row><row r="4"><c r="B4" s="1"><v>7</v></c>{}<c r="D4"><v>2175550101</v></c></row><row r="6">{}</row>"#,
        text("A1", "Staff"),
        text("B3", "Alias"),
        text("C3", "NAME"),
        text("D3", "Phone"),
        text("C4", "Lund, \"Pelle\""),
        text("C6", "Zoë"),
    );
    let expected = "007|Lund, \"Pelle\"|||2175550101; |Zoë";
    let single = folder("a.xlsx", workbook(&[&staff, ""]), "");
    assert_eq!(records(&single), expected);
    assert!(!single.run(&["check"]).stderr.contains("a.xlsx"));
    let failed = staff.replace(r#"<c r="D4"><v>2175550101"#, r#"<c r="D4" t="e"><v>#REF!"#);
    assert_eq!(
        records(&folder("a.xlsx", workbook(&[&failed, &staff]), "sheet = \"s2\"")),
        expected
    );
    assert_refused(
        &folder("a.xlsx", workbook(&[&staff, &staff]), ""),
        "choose one with `sheet`: S1, S2",
    );
    assert_refused(
        &folder("a.xlsx", workbook(&[&failed]), ""),
        "a.xlsx:4: the cell in column 4 has a formula that failed",
    );
}

#[test]
fn merged_cells_formulas_and_totals_make_no_wrong_record() {
    let row = |number: u32, cells: &[&str]| {
        let mut xml = format!(r#"<row r="{number}">"#);
        for (column, cell) in ('A'..).zip(cells) {
            xml += &match cell.contains('>') {
                true => format!(r#"<c r="{column}{number}" {cell}</c>"#),
                false => {
                    format!(r#"<c r="{column}{number}" t="inlineStr"><is><t>{cell}</t></is></c>"#)
                }
            };
        }
        xml + "</row>"
    };
    let start = row(1, &["Alias", "Department", "Name"]) + &row(2, &["ib", "Law", "Ilse\nBrandt"]);
    let sheet = |rest: &str| folder("a.xlsx", workbook(&[&format!("{start}{rest}")]), "");
    let merged = row(3, &["to", "", r#"t="str"><f>""</f><v></v>"#])
        + &row(4, &["Guests of the year"])
        + &row(5, &["pl", "", r#"s="2"><v>1.5</v>"#])
        + r#"<mergeCells><mergeCell ref="B2:B3"/><mergeCell ref="A4:C4"/></mergeCells>"#;
    assert_eq!(records(&sheet(&merged)), "ib|Ilse\nBrandt||Law; to|||Law; pl|36:00:00");
    for (cells, message) in [
        (
            &["Total", "><f>SUBTOTAL(103,B2:B2)</f><v>1</v>"][..],
            "a.xlsx:3: the cell in column 2 totals",
        ),
        (&["to", "><f>B2</f><v></v>"], "a.xlsx:3: the cell in column 2 has a formula and no saved"),
        (
            &["to", r#"s="2"><v>-1</v>"#],
            "a.xlsx:3: the cell in column 2 has a date that is out of range",
        ),
        (&["to", "", "", "sesame"], "a.xlsx:3: value 4 has no column"),
    ] {
        assert_refused(&sheet(&row(3, cells)), message);
    }
}
