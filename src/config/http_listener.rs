//! The keys of an HTTP listener: the title of its search page, and who may use its API from a browser.

use super::reader::{Item, Table};

/// What an HTTP listener has beyond the keys of every listener.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct HttpListener {
    pub title: String,
    /// The origins whose scripts may read the API, in lower case. `*` stands for all.
    pub cors_origins: Vec<String>,
}

fn read_origin(item: &Item<'_>) -> Option<String> {
    let expected = "an origin such as \"https://www.example.edu\", with no path, or \"*\"";
    item.parse_with(expected, |text| {
        let origin = text.trim_end_matches('/').to_ascii_lowercase();
        let host = origin.strip_prefix("https://").or(origin.strip_prefix("http://"));
        let is_host = |host: &str| {
            !host.is_empty()
                && host.chars().all(|c| c.is_ascii_alphanumeric() || "-.:[]".contains(c))
        };
        (origin == "*" || host.is_some_and(is_host)).then_some(origin)
    })
}

pub(super) fn read(table: &mut Table<'_>) -> HttpListener {
    HttpListener {
        title: table.text("title").unwrap_or_else(|| "Directory".to_owned()),
        cors_origins: table.list("cors").iter().filter_map(read_origin).collect(),
    }
}
