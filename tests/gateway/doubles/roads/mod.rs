//! A WHOIS++ server that behaves as ROADS 2.3 was seen to, with its stock settings.

mod index;

use index::Index;

use super::{Double, latin1};
use crate::support::Protocol;

/// Each template comes with its fields. Most templates of a real server are empty, as FAQ is.
const OUTLINES: [(&str, &str); 3] = [
    ("faq", "Title"),
    ("document", "Title URI-v* Author-(USER*)"),
    ("user", "Name URI-v* Department Email Title Notes Job-Title"),
];

/// One stored record.
pub(crate) struct Record {
    template: &'static str,
    handle: String,
    /// The values have one character for each stored byte.
    fields: Vec<(String, String)>,
}

impl Record {
    pub(crate) fn new(template: &'static str, handle: &str, fields: &[(&str, &[u8])]) -> Self {
        let as_text = |bytes: &[u8]| bytes.iter().copied().map(char::from).collect();
        let fields = fields.iter().map(|(name, value)| (name.to_string(), as_text(value)));
        Self { template, handle: handle.to_owned(), fields: fields.collect() }
    }

    fn full(&self) -> String {
        let lines = self.fields.iter().map(|(name, value)| format!(" {name}: {value}\r\n"));
        let lines: String = lines.collect();
        format!("# FULL {} test01 {}\r\n{lines}# END\r\n\r\n", self.template, self.handle)
    }
}

/// Writes the whole index. Each template's last field is ended only inside the next template.
fn centroid(index: &Index) -> String {
    let mut text =
        "# CENTROID-CHANGES\r\n Version-number: 1.0\r\n Server-handle: test01\r\n".to_owned();
    let mut previous: Option<(&String, &String)> = None;
    for (template, field, word) in index.words.keys() {
        if previous.is_none_or(|(previous_template, _)| previous_template != template) {
            text += if previous.is_some() { "# END TEMPLATE\r\n" } else { "" };
            text += &format!("# BEGIN TEMPLATE\r\n Template: {template}\r\nAny-Field: FALSE\r\n");
        }
        if previous.is_some_and(|(_, previous_field)| previous_field == field) {
            text += &format!("-{word}\r\n");
        } else {
            text += if previous.is_some() { "# END FIELD\r\n" } else { "" };
            text += &format!("# BEGIN FIELD\r\n Field: {field}\r\n Data: {word}\r\n");
        }
        previous = Some((template, field));
    }
    text + "# END FIELD\r\n# END TEMPLATE\r\n# END CENTROID-CHANGES\r\n"
}

fn search(line: &str, records: &[Record], index: &Index, hit_limit: usize) -> String {
    let (terms, constraints) = line.split_once(':').unwrap_or((line, ""));
    if let Some(handle) = terms.strip_prefix('!') {
        assert!(!handle.contains(['/', '|', ' ']), "{handle} is opened as a file");
        return records.iter().filter(|record| record.handle == handle).map(Record::full).collect();
    }
    let constraint = |name: &str| constraints.split(';').find_map(|text| text.strip_prefix(name));
    let hits = index.search(terms, constraint("search=").unwrap_or("exact"));
    let count = hits.len();
    let max_full = constraint("maxfull=").map_or(hit_limit, |text| text.parse().unwrap());
    let mut text = "% 200 Searching\r\n".to_owned();
    if count > hit_limit {
        text += "% 110 Too many hits\r\n";
    }
    if count > max_full || constraint("format=") == Some("summary") {
        // With no hits, the last line of the summary has no line break.
        let templates = if count == 0 { "" } else { " SOME\r\n" };
        text +=
            &format!("# SUMMARY test01\r\n Matches: {count}\r\n Templates:{templates}# END\r\n");
    } else {
        text.extend(hits.iter().take(hit_limit).map(|position| records[*position].full()));
    }
    text + &format!("# FULL COUNT test01 HITS\r\n Local-Count: {count}\r\n# END\n\n")
}

/// These are the changes that an operator has made to the server's files.
#[derive(Default)]
pub(crate) struct Settings {
    /// `search-restrict` does not list these, so they are neither searched nor shown.
    pub unlisted_fields: &'static [&'static str],
    /// `stopattr` lists these, so they are shown but not searched.
    pub unindexed_fields: &'static [&'static str],
}

pub(crate) fn start(records: Vec<Record>, hit_limit: usize) -> Double {
    start_with(records, hit_limit, &Settings::default())
}

pub(crate) fn start_with(
    mut records: Vec<Record>,
    hit_limit: usize,
    settings: &Settings,
) -> Double {
    for record in &mut records {
        record.fields.retain(|(name, _)| !settings.unlisted_fields.contains(&name.as_str()));
    }
    let index = Index::new(&records, settings.unindexed_fields);
    Double::start(Protocol::Snqp, move |conn| {
        conn.send("% 220 Ready\r\n")?;
        let line = conn.line()?;
        let end = "% 226 Transaction complete\r\n% 203 Bye\r\n";
        let body = match line.split_once(' ').unwrap_or((&line, "")) {
            ("version", _) => " Program-Name: ROADS\r\n".to_owned(),
            ("constraints", _) => " Constraint: search\r\n Range: exact,lstring\r\n".to_owned(),
            ("list", _) => {
                format!(" Templates:  {}\r\n", OUTLINES.map(|(name, _)| name).join("\r\n-"))
            }
            ("show", wanted) => {
                let outline = OUTLINES.iter().find(|(name, _)| name.eq_ignore_ascii_case(wanted));
                let Some((_, fields)) = outline else { return Ok(()) };
                format!(" Template-Type:\r\n Handle:\r\n {}:\r\n", fields.replace(' ', ":\r\n "))
            }
            ("#", _) => {
                while conn.line()? != "# END" {}
                return conn.send(latin1(&centroid(&index)));
            }
            _ => {
                let reply = search(&line, &records, &index, hit_limit) + end;
                return conn.answer(&line, &latin1(&reply));
            }
        };
        conn.send(format!("# FULL SYSTEM test01 SYSTEM\r\n{body}# END\r\n{end}"))
    })
}
