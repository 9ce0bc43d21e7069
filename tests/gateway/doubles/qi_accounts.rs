//! Logins and writes on the qi double. The alias `hero` may do anything.

use super::qi::{Argument, Qi, arguments};
use crate::support::Entry;

/// With quotes, a backslash, a blank at the end and a byte beyond ASCII, all of which must survive.
pub(crate) const CHALLENGE: &str = "4]&\"X5\\V:<é= ";

/// What the double takes for the challenge encrypted with a password.
pub(crate) fn encrypted(password: &str) -> String {
    format!("\"{password}\\ =")
}

/// What the server remembers about one connection.
#[derive(Default)]
pub(crate) struct Caller {
    challenged: Option<String>,
    alias: Option<String>,
    limit: Option<usize>,
    add_only: bool,
}

impl Caller {
    pub(crate) fn reply(&mut self, qi: &mut Qi, line: &str) -> String {
        let (keyword, rest) = line.split_once(' ').unwrap_or((line, ""));
        let arguments = arguments(rest).unwrap_or_default();
        let reply = match keyword {
            "login" if rest == "trusted" => "200:trusted:Hi how are you?".to_owned(),
            "login" | "xlogin" => {
                self.challenged = arguments.last().map(|own| own.value.clone());
                format!("301:{CHALLENGE}")
            }
            "answer" | "clear" | "email" => {
                let entry = self
                    .challenged
                    .take()
                    .and_then(|alias| qi.entries.iter().find(|own| own["alias"] == alias));
                let proves = |password: &String| {
                    keyword == "email"
                        || rest
                            == if keyword == "clear" {
                                password.clone()
                            } else {
                                encrypted(password)
                            }
                };
                self.alias = entry
                    .filter(|own| own.get("password").is_some_and(proves))
                    .map(|own| own["alias"].clone());
                self.alias.as_ref().map_or("500:Login failed.".into(), |alias| {
                    format!("200:{alias}:Hi how are you?")
                })
            }
            "set" => {
                self.add_only = rest == "addonly=on" || (self.add_only && rest != "addonly=off");
                self.limit =
                    rest.strip_prefix("limit=").map(|limit| limit.parse().unwrap()).or(self.limit);
                "200:Done.".into()
            }
            "query" => return qi.query(&arguments, self.alias.as_deref()),
            "change" | "add" | "delete" => {
                self.write(qi, keyword, &arguments).unwrap_or_else(|refusal| refusal)
            }
            _ => return qi.reply(line),
        };
        reply + "\n"
    }

    fn write(&self, qi: &mut Qi, keyword: &str, arguments: &[Argument]) -> Result<String, String> {
        let alias =
            self.alias.as_deref().ok_or("506:You must be logged in to use this command.")?;
        let make = arguments
            .iter()
            .position(|own| own.field.is_none() && ["make", "force"].contains(&own.value.as_str()));
        let (terms, values) =
            arguments.split_at(if keyword == "add" { 0 } else { make.unwrap_or(arguments.len()) });
        let values: Entry =
            values.iter().filter_map(|own| Some((own.field.clone()?, own.value.clone()))).collect();
        if keyword != "change" && alias != "hero" {
            return Err("511:You may not add or delete entries.".into());
        }
        if keyword == "add" {
            qi.entries.push(values);
            return Ok("200:Ok.".into());
        }
        let listing = qi.query(terms, None);
        let selected: Vec<&str> = listing
            .lines()
            .filter_map(|line| line.split_once(" alias: "))
            .map(|(_, own)| own)
            .collect();
        let (count, limit) = (selected.len(), self.limit.unwrap_or(2));
        let unchanged =
            |line: String| Err(format!("{line}\n500:{count} entry found, none changed."));
        if count == 0 || count > limit {
            return Err(if count == 0 {
                listing.trim_end().into()
            } else {
                format!("518:Too many entries ({count}) selected; limit is {limit}.")
            });
        }
        if keyword == "delete" {
            qi.entries.retain(|entry| !selected.contains(&entry["alias"].as_str()));
            return Ok(format!("200:{count} entries deleted."));
        }
        if let Some(other) = selected.iter().find(|own| **own != alias && alias != "hero") {
            return unchanged(format!("-510:{other}:You may not change this entry."));
        }
        if let Some(field) = values.keys().find(|field| !qi.has(field, "Change") && alias != "hero")
        {
            return unchanged(format!("-505:{field}:you may not change this field."));
        }
        for entry in
            qi.entries.iter_mut().filter(|entry| selected.contains(&entry["alias"].as_str()))
        {
            if let Some(field) =
                values.keys().find(|field| self.add_only && entry.contains_key(*field))
            {
                return unchanged(format!("-521:{field}:has a value, and addonly is on."));
            }
            entry.extend(values.clone());
            entry.retain(|_, value| !value.is_empty());
        }
        Ok(format!("200:{count} {} changed.", if count == 1 { "entry" } else { "entries" }))
    }
}
