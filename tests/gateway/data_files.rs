//! Data files as people save them.

use crate::support::Protocol::Snqp;
use crate::support::{
    Folder, Gateway, LISTENERS, PEOPLE, assert_contains, nomengate, run_on_free_ports,
};

const CLEAN: &str = "alias,name,notes\n007,Peña Rocío,\"a, \"\"b\"\";\nc\"\n1.50,Moss,\n";

fn folder(file: &str, content: impl AsRef<[u8]>) -> Folder {
    let upstream = Gateway::routed(&[("data", &format!("protocol = \"file\"\npath = \"{file}\""))]);
    Gateway::folder(&format!("{LISTENERS}{PEOPLE}{upstream}")).with(file, content)
}

#[test]
fn every_way_of_saving_gives_the_same_records() {
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>();
    let object = r#"{"Alias": "007", "name": "Peña\u00a0Rocío", "notes": ["a, \"b\";", "c"], "extra": {"x": 1}}"#;
    let other = r#"{"alias": 1.50, "name": "Moss", "notes": null}"#;
    let files: [(&str, Vec<u8>); 15] = [
        ("a.csv", CLEAN.into()),
        ("a.csv", "\"alias\", \"name\",  \"notes\"\n007, \"Peña Rocío\" , \"a, \"\"b\"\";\nc\"\n1.50, Moss".into()),
        ("a.csv", "alias|name|notes\n---|:--|---\n007|Peña Rocío|\"a, \"\"b\"\";\nc\"\n-----+----\n1.50|Moss".into()),
        ("a.csv", format!("\u{feff}{}", CLEAN.replace('\n', "\r\n")).into()),
        ("a.csv", CLEAN.replace('\n', "\r").into()),
        ("a.csv", utf16(&format!("\u{feff}{CLEAN}"))),
        ("a.csv", utf16(CLEAN)),
        ("a.csv", format!("```csv\n{}```\n", CLEAN.replace("a R", "a\u{a0}R")).into()),
        ("a.csv", crate::doubles::latin1(CLEAN)),
        ("a.csv", CLEAN.replace('ñ', "n\u{303}").into()),
        ("a.csv", "Staff, by name\n\n ALIAS ;Name;Notes;\n;;;\n007; Peña Rocío ;\"a, \"\"b\"\";\nc\";\n\n1.50;Moss".into()),
        ("a.txt", "alias\tname\tnotes\n007\tPeña Rocío\t\"a, \"\"b\"\";\nc\"\n1.50\tMoss\t\n".into()),
        ("a.json", format!("[{object}, {other}]").into()),
        ("a.json", format!("{{\"count\": 2, \"people\": [{object}, {other}]}}").into()),
        ("a.jsonl", format!("\u{feff}{object}\r\n\r\n{other}").into()),
    ];
    for (number, (file, content)) in files.into_iter().enumerate() {
        let answer = Gateway::run(folder(file, content)).ask(Snqp, "select * from People");
        assert_eq!(answer.values("alias"), ["007", "1.50"], "file {number}");
        assert_eq!(answer.values("name"), ["Peña Rocío", "Moss"], "file {number}");
        assert_eq!(answer.values("notes"), ["a, \"b\";\nc", ""], "file {number}");
    }
}

#[test]
fn a_file_that_could_be_misread_is_refused_with_its_line() {
    let files: [(&str, &[u8], &str); 17] = [
        ("a.ldif", b"dn: a\nname:: SvxyZ2Vu\n", "a.ldif:2: this base64 value is not UTF-8"),
        ("a.ldif", b"version: 1\n", "the file has no records"),
        ("a.csv", b"alias,name\n\na,\"open\nb,Moss\n", "a.csv:3: a quote is not closed"),
        ("a.csv", b"alias,name\r\na,b\r\nc,Moss, Ada\r\n", "a.csv:3: value 3 has no column"),
        ("a.csv", b"alias,name,NAME\n", "a.csv:1: two columns are called"),
        ("a.csv", b"login,cn\na,b\n", "and map the attributes to them"),
        ("a.csv", b"alias,name\na,\xc3\xa9\nb,\xe9\n", "a.csv:3: this line is not valid UTF-8"),
        ("a.csv", b"alias,name\na,\xc8\xe2\xe0\xed\n", "set the upstream's `encoding`"),
        (
            "a.csv",
            b"alias,name,www\na,\"Ann Lee,x\nb,Bo,y\nc,\"Cy\",z\n",
            "a.csv:2: a quote is not closed",
        ),
        (
            "a.csv",
            b"alias,name\na,b\nalias,name,www\nc,d,e\n",
            "a.csv:1: this row and line 3 both look like headers",
        ),
        (
            "a.csv",
            b"alias,name\na,b\nname,alias\nc,d\n",
            "a.csv:3: this row and line 1 both look like headers",
        ),
        (
            "a.json",
            b"{\"department\": \"Law\", \"staff\": [{\"name\": \"a\"}]}",
            "both in \"staff\" and outside it",
        ),
        ("a.csv", b"PK\x03\x04", "save it as CSV"),
        ("a.csv", b"", "the file is empty"),
        ("a.json", b"[\n{\"name\": \"a\"},\n{\"name\": ", "a.json:3: not valid JSON"),
        ("a.json", b"[\n{\"name\": {\"first\": \"a\"}}]", "a.json:2: bad value for \"Name\""),
        (
            "a.jsonl",
            b"{\"name\": \"a\"}\n{\"name\": \"b\", \"Name\": \"c\"}",
            "a.jsonl:2: this record has \"Name\" twice",
        ),
    ];
    for (file, content, expected) in files {
        let output = folder(file, content).run(&["check"]);
        assert_eq!(output.status, 1, "{expected}");
        assert_contains(&output.stderr, expected);
    }
}

#[test]
fn an_assumed_code_page_is_said_and_can_be_set() {
    let folder = folder("a.csv", b"alias,name\na,Dvo\xf8ak\n");
    assert_contains(
        &folder.run(&["check"]).stderr,
        "a.csv:2: this line is not valid UTF-8, so the file is read as windows-1252",
    );
    let config = std::fs::read_to_string(folder.path("gateway.toml")).unwrap();
    let gateway = Gateway::run(
        folder
            .with("gateway.toml", config.replace("path =", "encoding = \"windows-1250\"\npath =")),
    );
    assert_eq!(gateway.find(Snqp, "DVOŘ*").values("name"), ["Dvořak"]);
}

#[test]
fn a_footer_or_a_column_under_another_name_gets_a_warning() {
    let output =
        folder("a.csv", "alias,name,E-mail Address\na,Ann,a@x\nConfidential\n").run(&["check"]);
    assert_eq!(output.status, 0);
    assert_contains(&output.stderr, "a.csv:3: this row has one value");
    assert_contains(&output.stderr, "map.Email = \"E-mail Address\"");
}

#[test]
fn quotes_that_do_not_enclose_a_whole_value_are_text() {
    let gateway = Gateway::run(folder("a.csv", "alias, name\na, \"Ann\" Lee\n"));
    assert_eq!(gateway.ask(Snqp, "select * from People").values("name"), ["\"Ann\" Lee"]);
}

#[test]
fn init_writes_a_configuration_for_data_files_and_leaves_out_passwords() {
    let folder = Folder::new()
        .with("a.csv", "Staff list\n\nAlias;NAME;Room No.;Password\nada;Ada Quill;7;sesame\n")
        .with("b.json", r#"{"people": [{"alias": "bo", "name": "Bo Quill", "floor": 2}]}"#)
        .with("c.ldif", "dn: uid=cy\nuid: cy\ncn: Cy Quill\nuserPassword: sesame\n");
    let paths = ["a.csv", "b.json", "c.ldif"].map(|name| folder.path(name).display().to_string());
    let config = nomengate(&["init", &paths[0], &paths[1], &paths[2]]).stdout;
    assert!(!config.to_lowercase().contains("password"), "{config}");
    let answer = run_on_free_ports(&config).find(Snqp, "quill");
    assert_eq!(answer.complete(), "ada bo cy");
    assert_eq!(["room_no", "floor"].map(|name| answer.values(name).concat()), ["7", "2"]);
}

#[test]
fn a_reference_in_ldif_is_ignored_only_if_it_leads_to_a_system_partition() {
    let with_reference = |dn: &str| {
        folder(
            "a.ldif",
            format!(
                "dn: cn=a\nalias: a\nname: Ada\n\nref: ldaps://example.test/{dn}\n\nresult: 0 Success\n"
            ),
        )
    };
    for dn in ["CN=Configuration,DC=example,DC=test", "DC=ForestDnsZones,\n DC=example,DC=test"] {
        assert_eq!(Gateway::run(with_reference(dn)).find(Snqp, "ada").complete(), "a");
    }
    let child = with_reference("DC=child,DC=example,DC=test").run(&["check"]);
    assert_contains(&child.stderr, "a.ldif:5: this is a referral");
}
