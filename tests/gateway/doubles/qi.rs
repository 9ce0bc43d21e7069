//! The original CCSO server: Latin-1, ASCII folding, indexed fields, and at most 25 matches.

use std::fmt::Write;
use std::sync::Mutex;

use super::qi_accounts::Caller;
use super::{Double, latin1};
use crate::support::glob::{Case, SEPARATORS, qi_pattern, words};
use crate::support::{Entry, Protocol};

pub(crate) type Fields = Vec<(String, String)>;

const MOST_MATCHES: usize = 25;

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

pub(crate) struct Qi {
    pub fields: Fields,
    pub entries: Vec<Entry>,
}

pub(crate) fn start(entries: Vec<Entry>) -> Double {
    serve(Qi { fields: fields(), entries })
}

pub(crate) fn serve(qi: Qi) -> Double {
    let qi = Mutex::new(qi);
    Double::start(Protocol::Ccso, move |peer| {
        let mut caller = Caller::default();
        loop {
            let line = peer.line()?;
            let reply = latin1(&caller.reply(&mut qi.lock().unwrap(), &line));
            let is_noted = ["query", "change", "add", "delete"]
                .iter()
                .any(|keyword| line.starts_with(keyword));
            if is_noted { peer.answer(&line, &reply)? } else { peer.send(reply)? }
        }
    })
}

pub(crate) struct Argument {
    pub field: Option<String>,
    pub value: String,
    pub quoted: bool,
}

/// `None` for an unclosed quote.
pub(crate) fn arguments(line: &str) -> Option<Vec<Argument>> {
    let mut chars = line.chars().peekable();
    let mut arguments = Vec::new();
    while chars.peek().is_some() {
        let (mut argument, mut open) =
            (Argument { field: None, value: String::new(), quoted: false }, false);
        while let Some(c) = chars.next().filter(|c| open || !" \t".contains(*c)) {
            match c {
                '"' => (open, argument.quoted) = (!open, true),
                '\\' if open => argument.value.push(match chars.next()? {
                    'n' => '\n',
                    't' => '\t',
                    other => other,
                }),
                '=' if !open => {
                    argument.field = Some(std::mem::take(&mut argument.value).to_lowercase())
                }
                _ => argument.value.push(c),
            }
        }
        if open {
            return None;
        }
        arguments.extend((argument.quoted || !argument.value.is_empty()).then_some(argument));
    }
    Some(arguments)
}

impl Qi {
    pub(crate) fn reply(&self, line: &str) -> String {
        let arguments = arguments(line).unwrap_or_default();
        let Some((keyword, arguments)) = arguments.split_first() else { return String::new() };
        match keyword.value.as_str() {
            "query" | "ph" => self.query(arguments, None),
            "status" => "200:Database ready.\n".into(),
            "fields" => {
                let each = self.fields.iter().enumerate().map(|(id, (name, properties))| {
                    format!("-200:{id}:{name}:max 256 {properties}\n-200:{id}:{name}:Public Indexed text.\n")
                });
                each.collect::<String>() + "200:Ok.\n"
            }
            other => format!("598:{other}:Command not recognized.\n"),
        }
    }

    pub(crate) fn has(&self, field: &str, property: &str) -> bool {
        self.fields
            .iter()
            .any(|(name, own)| name == field && own.split(' ').any(|own| own == property))
    }

    /// `owner` is the alias that is logged in.
    pub(crate) fn query(&self, arguments: &[Argument], owner: Option<&str>) -> String {
        let is_return = |a: &Argument| a.field.is_none() && !a.quoted && a.value == "return";
        let (terms, returned) =
            arguments.split_at(arguments.iter().position(is_return).unwrap_or(arguments.len()));
        let returned: Vec<&str> =
            returned.iter().skip(1).map(|argument| argument.value.as_str()).collect();
        let field_of = |term: &Argument| term.field.clone().unwrap_or("name".into());
        let unknown = |field: &str| {
            self.fields
                .iter()
                .all(|(name, _)| name != field)
                .then(|| format!("-507:{field}:unknown field.\n"))
        };
        let mut errors = String::new();
        let is_key = |t: &Argument| {
            self.has(&field_of(t), "Indexed")
                && t.value.chars().count() > 1
                && !t.value.starts_with('*')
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
            let refusal =
                forbidden.then(|| format!("-504:{field}:you may not use this field for lookup.\n"));
            errors.extend(unknown(&field).or(refusal));
        }
        errors.extend(returned.iter().filter_map(|field| unknown(field)));
        if !errors.is_empty() {
            return errors + "500:Did not understand query.\n";
        }
        let matches = |entry: &&Entry| {
            terms.iter().all(|term| {
                let (field, pattern) = (field_of(term), qi_pattern(&term.value));
                let searched =
                    [entry.get(&field), entry.get("nickname").filter(|_| field == "name")];
                searched.into_iter().flatten().any(|value| {
                    match term.quoted && term.value.contains(SEPARATORS) {
                        true => Case::Ascii.whole(&pattern, value),
                        false => words(value).iter().any(|word| Case::Ascii.whole(&pattern, word)),
                    }
                })
            })
        };
        self.print(&self.entries.iter().filter(matches).collect::<Vec<_>>(), &returned, owner)
    }

    fn print(&self, found: &[&Entry], returned: &[&str], owner: Option<&str>) -> String {
        let mut reply = match found.len() {
            0 => return "501:No matches to your query.\n".into(),
            1 => "102:There was 1 match to your request.\n".to_owned(),
            count @ ..=MOST_MATCHES => format!("102:There were {count} matches to your request.\n"),
            _ => return "502:Too many entries to print.\n".into(),
        };
        for (index, entry) in (1..).zip(found) {
            // Every caller is a local host.
            let is_own = owner == Some(&entry["alias"]);
            let visible = |field: &str| {
                self.has(field, "Public")
                    || self.has(field, "LocalPub")
                    || (is_own && !self.has(field, "Encrypt"))
            };
            let present = self
                .fields
                .iter()
                .map(|(name, _)| name.as_str())
                .filter(|f| visible(f) && entry.contains_key(*f));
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
