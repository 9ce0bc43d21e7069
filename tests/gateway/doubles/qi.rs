//! A double of qi, the original CCSO server. It speaks Latin-1, folds only ASCII, needs an indexed
//! field in each query, and returns at most 25 matches.

use std::fmt::Write;
use std::sync::Mutex;

use super::qi_accounts::QiSession;
use super::{Double, latin1};
use crate::support::glob::{Case, SEPARATORS, qi_pattern, words};
use crate::support::{Entry, Protocol};

/// The name of each field, and its properties separated by blanks.
pub(crate) type Fields = Vec<(String, String)>;

const MAX_MATCHES: usize = 25;

/// Returns the fields of the default server.
pub(crate) fn fields() -> Fields {
    let fields = [
        ("alias", "Indexed Lookup Public Default"),
        ("name", "Indexed Lookup Public Default"),
        ("nickname", "Indexed Lookup Public Change"),
        ("email", "Indexed Lookup Public Default Change"),
        ("department", "Lookup Public Default Change"),
        ("title", "Lookup Public NoMeta"),
        ("notes", "Public Change"),
        ("www", "Lookup Public Change"),
        ("room", "Lookup LocalPub"),
        ("home_phone", "Change"),
        ("id", "Indexed Lookup"),
        ("password", "Change Encrypt"),
        ("all", ""),
    ];
    fields.iter().map(|(name, properties)| (name.to_string(), properties.to_string())).collect()
}

/// The server's database.
pub(crate) struct Qi {
    pub fields: Fields,
    pub entries: Vec<Entry>,
}

pub(crate) fn start(entries: Vec<Entry>) -> Double {
    serve(Qi { fields: fields(), entries })
}

pub(crate) fn serve(qi: Qi) -> Double {
    let qi = Mutex::new(qi);
    Double::start(Protocol::Ccso, move |conn| {
        let mut session = QiSession::default();
        loop {
            let line = conn.line()?;
            let reply = latin1(&session.reply(&mut qi.lock().unwrap(), &line));
            let is_recorded = ["query", "change", "add", "delete"]
                .iter()
                .any(|keyword| line.starts_with(keyword));
            if is_recorded { conn.answer(&line, &reply)? } else { conn.send(reply)? }
        }
    })
}

/// One argument of a command, which is `value` or `field=value`.
pub(crate) struct Argument {
    pub field: Option<String>,
    pub value: String,
    pub quoted: bool,
}

/// Splits a line into arguments. Returns `None` if a quote is not closed.
pub(crate) fn arguments(line: &str) -> Option<Vec<Argument>> {
    let mut chars = line.chars().peekable();
    let mut arguments = Vec::new();
    while chars.peek().is_some() {
        let mut argument = Argument { field: None, value: String::new(), quoted: false };
        let mut in_quotes = false;
        while let Some(c) = chars.next().filter(|c| in_quotes || !" \t".contains(*c)) {
            match c {
                '"' => {
                    in_quotes = !in_quotes;
                    argument.quoted = true;
                }
                '\\' if in_quotes => argument.value.push(match chars.next()? {
                    'n' => '\n',
                    't' => '\t',
                    other => other,
                }),
                '=' if !in_quotes => {
                    argument.field = Some(std::mem::take(&mut argument.value).to_lowercase())
                }
                _ => argument.value.push(c),
            }
        }
        if in_quotes {
            return None;
        }
        if argument.quoted || !argument.value.is_empty() {
            arguments.push(argument);
        }
    }
    Some(arguments)
}

impl Qi {
    /// Answers a command that does not depend on the connection's state.
    pub(crate) fn reply(&self, line: &str) -> String {
        let arguments = arguments(line).unwrap_or_default();
        let Some((keyword, arguments)) = arguments.split_first() else { return String::new() };
        match keyword.value.as_str() {
            "query" | "ph" => self.query(arguments, None),
            "status" => "200:Database ready.\n".into(),
            "fields" => {
                let descriptions = self.fields.iter().enumerate().map(|(id, (name, properties))| {
                    format!("-200:{id}:{name}:max 256 {properties}\n-200:{id}:{name}:Public Indexed text.\n")
                });
                descriptions.collect::<String>() + "200:Ok.\n"
            }
            other => format!("598:{other}:Command not recognized.\n"),
        }
    }

    /// Returns whether the field has this property.
    pub(crate) fn has(&self, field: &str, property: &str) -> bool {
        self.fields.iter().any(|(name, properties)| {
            name == field && properties.split(' ').any(|word| word == property)
        })
    }

    /// Answers a query. `owner` is the alias that is logged in, which may see more of its entry.
    pub(crate) fn query(&self, arguments: &[Argument], owner: Option<&str>) -> String {
        let is_return = |argument: &Argument| {
            argument.field.is_none() && !argument.quoted && argument.value == "return"
        };
        let (terms, returned) =
            arguments.split_at(arguments.iter().position(is_return).unwrap_or(arguments.len()));
        let returned: Vec<&str> =
            returned.iter().skip(1).map(|argument| argument.value.as_str()).collect();
        let field_of = |term: &Argument| term.field.clone().unwrap_or("name".into());
        let is_known = |field: &str| self.fields.iter().any(|(name, _)| name == field);
        let mut errors = String::new();
        let is_key = |term: &Argument| {
            self.has(&field_of(term), "Indexed")
                && term.value.chars().count() > 1
                && !term.value.starts_with('*')
        };
        if !terms.iter().any(is_key) {
            if !terms
                .iter()
                .any(|term| self.has(&field_of(term), "Indexed") && term.value.len() > 1)
            {
                errors += "-515:no non-null key field in query.\n";
            }
            errors += "-515:Initial metas may be used as qualifiers only.\n";
        }
        for (field, term) in terms.iter().map(|term| (field_of(term), term)) {
            let forbidden = !self.has(&field, "Lookup")
                || (self.has(&field, "NoMeta") && term.value.contains(['*', '?', '[']));
            if !is_known(&field) {
                writeln!(errors, "-507:{field}:unknown field.").unwrap();
            } else if forbidden {
                writeln!(errors, "-504:{field}:you may not use this field for lookup.").unwrap();
            }
        }
        for field in &returned {
            if !is_known(field) {
                writeln!(errors, "-507:{field}:unknown field.").unwrap();
            }
        }
        if !errors.is_empty() {
            return errors + "500:Did not understand query.\n";
        }
        let matches = |entry: &&Entry| {
            terms.iter().all(|term| {
                let field = field_of(term);
                let pattern = qi_pattern(&term.value);
                let nickname = if field == "name" { entry.get("nickname") } else { None };
                let is_phrase = term.quoted && term.value.contains(SEPARATORS);
                [entry.get(&field), nickname].into_iter().flatten().any(|value| {
                    if is_phrase {
                        Case::Ascii.whole(&pattern, value)
                    } else {
                        words(value).iter().any(|word| Case::Ascii.whole(&pattern, word))
                    }
                })
            })
        };
        self.print(&self.entries.iter().filter(matches).collect::<Vec<_>>(), &returned, owner)
    }

    /// Formats the reply that lists the `returned` fields of the entries found.
    fn print(&self, found: &[&Entry], returned: &[&str], owner: Option<&str>) -> String {
        let mut reply = match found.len() {
            0 => return "501:No matches to your query.\n".into(),
            1 => "102:There was 1 match to your request.\n".to_owned(),
            count @ ..=MAX_MATCHES => format!("102:There were {count} matches to your request.\n"),
            _ => return "502:Too many entries to print.\n".into(),
        };
        for (index, entry) in (1..).zip(found) {
            // Every client counts as a local host, so LocalPub fields are visible.
            let is_owner = owner == Some(&entry["alias"]);
            let visible = |field: &str| {
                self.has(field, "Public")
                    || self.has(field, "LocalPub")
                    || (is_owner && !self.has(field, "Encrypt"))
            };
            let present = self
                .fields
                .iter()
                .map(|(name, _)| name.as_str())
                .filter(|field| visible(field) && entry.contains_key(*field));
            let fields: Vec<&str> = match returned {
                [] => present.filter(|field| self.has(field, "Default")).collect(),
                _ if returned.contains(&"all") => present.collect(),
                _ => returned.to_vec(),
            };
            for field in fields {
                let (code, value) = match entry.get(field) {
                    _ if !visible(field) => (503, "You may not view this field."),
                    None => (508, "Not present in entry."),
                    Some(value) => (200, value.as_str()),
                };
                for (number, line) in value.split('\n').enumerate() {
                    writeln!(
                        reply,
                        "-{code}:{index}:{:>11}: {line}",
                        if number == 0 { field } else { "" }
                    )
                    .unwrap();
                }
            }
        }
        reply + "200:Ok.\n"
    }
}
