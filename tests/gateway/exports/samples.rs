//! The invented exports in `tests/fixtures/exports`, byte for byte as their tools write them.

use std::path::Path;

use super::{assert_refused, folder, records};
use crate::support::{Folder, assert_contains};

const ILSE: &str = "i-brandt|Ilse Brandt";
const ILSE_AND_TUNDE: &str = "i-brandt|Ilse Brandt; t-okafor|Tunde Okafor";
const ACTIVE_DIRECTORY_MAP: &str = r#"map = { Alias = "sAMAccountName", Name = "cn" }"#;

fn sample(file: &str, keys: &str) -> Folder {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/exports").join(file);
    folder(file, std::fs::read(path).unwrap(), keys)
}

#[test]
fn each_readable_sample_gives_the_right_records() {
    for (file, keys, expected) in [
        ("ad-root.ldif", ACTIVE_DIRECTORY_MAP, ILSE),
        ("backslash-quotes.csv", "", "p-lund|Per \"Pelle\" Lund"),
        ("columns.json", "", ILSE_AND_TUNDE),
        ("contacts.vcf", "", "|Ilse Brandt|ilse@example.edu; |Tunde Okafor|tunde@example.edu"),
        ("csvde-hex.csv", ACTIVE_DIRECTORY_MAP, "i-brandt|Ilse Brandt; z-munoz|Zoë Muñoz"),
        (
            "folded-in-character.ldif",
            r#"map = { Alias = "uid", Name = "cn" }"#,
            "z-munoz|Zoë Munoz",
        ),
        ("helpdesk.csv", "", "i-brandt|Ilse Brandt; help|Email||Phone"),
        ("invisible.csv", "", "i-brandt|Ilse Brandt|||555-0101"),
        ("joined-bom-quoted.csv", "", ILSE_AND_TUNDE),
        ("joined-bom.csv", "", ILSE_AND_TUNDE),
        ("mysql-null.tsv", r#"null = "NULL""#, ILSE),
        ("psql-footer.txt", "", ILSE),
        ("qi.input", r#"map = { Alias = "6", Name = "3" }"#, ILSE_AND_TUNDE),
        ("scim.json", r#"map = { Alias = "userName", Name = "name.formatted" }"#, ILSE),
        ("titled-list.json", "", ILSE),
    ] {
        assert_eq!(records(&sample(file, keys)), expected, "{file}");
    }
}

#[test]
fn each_doubtful_sample_is_refused_with_its_cause() {
    for (file, message) in [
        ("graph-page-one.json", "one page of a longer export"),
        ("line-break-unquoted.txt", ":2: this row and the next are short"),
        ("quote-inside.csv", ":2: a quote stands inside a quoted value"),
        ("quote-open-at-end.csv", ":3: a quote is not closed"),
    ] {
        assert_refused(&sample(file, ""), message);
    }
}

#[test]
fn an_unconfigured_null_gets_a_warning_and_a_password_is_never_printed() {
    let warnings = sample("mysql-null.tsv", "").run(&["check"]).stderr;
    assert_contains(&warnings, ":2: NULL is served as text");
    let unmapped = sample("qi.input", "").run(&["check"]);
    assert_eq!(unmapped.status, 1);
    assert!(!unmapped.stderr.contains("sesame"), "{}", unmapped.stderr);
}
