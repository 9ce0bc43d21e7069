//! Workbooks.

use std::io::{Cursor, Write};

use super::{assert_refused, folder, records};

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
fn a_null_in_a_workbook_is_treated_as_in_csv() {
    let text = |place, text| format!(r#"<c r="{place}" t="inlineStr"><is><t>{text}</t></is></c>"#);
    for null in ["NULL", r"\N", "n/a"] {
        let cells = [text("A1", "Alias"), text("B1", "Name"), text("A2", r"a\b"), text("B2", null)];
        let sheet = format!(
            r#"<row r="1">{}</row><row r="2">{}</row>"#,
            cells[..2].concat(),
            cells[2..].concat()
        );
        let with_keys = |keys: &str| folder("a.xlsx", workbook(&[&sheet]), keys);
        assert_eq!(records(&with_keys(&format!("null = '{null}'"))), r"a\b");
        let warnings = with_keys("").run(&["check"]).stderr;
        assert_eq!(warnings.contains("NULL is served as text"), null == "NULL");
        assert_refused(&with_keys("escapes = true"), "a workbook has no escapes");
    }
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
