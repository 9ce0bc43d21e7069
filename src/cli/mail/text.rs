//! Recovers the lines that the sender typed from a mail's text or HTML.
//!
//! It undoes what mail programs add: quotation marks, soft line breaks and no-break spaces.

use mail_parser::decoders::html::html_to_text;
use mail_parser::{Message, MimeHeaders, PartType};

/// One line of a mail, without its quotation marks.
pub(super) struct Line {
    /// This is 0 for the sender's own text, 1 for the mail that is being answered, and so on.
    pub quote_depth: usize,
    pub text: String,
}

/// Returns the lines of the mail's body. Of alternatives, it reads the plain text.
pub(super) fn lines(mail: &Message<'_>) -> Vec<Line> {
    let mut lines = Vec::new();
    for part in mail.text_bodies() {
        let has_parameter = |name: &str, value: &str| {
            let found = part.content_type().and_then(|content_type| content_type.attribute(name));
            found.is_some_and(|found| found.eq_ignore_ascii_case(value))
        };
        match &part.body {
            PartType::Text(text) if has_parameter("format", "flowed") => {
                lines.extend(flowed_lines(text, has_parameter("delsp", "yes")));
            }
            PartType::Text(text) => lines.extend(text.lines().map(plain_line)),
            PartType::Html(html) => lines.extend(html_lines(html)),
            _ => {}
        }
    }
    for line in &mut lines {
        // Some programs leave the entity in the plain text that they make from HTML.
        line.text = line.text.replace("&nbsp;", " ").replace('\u{a0}', " ");
    }
    lines
}

/// Reads a line whose quotation marks may have blanks between them, as in `> > text`.
fn plain_line(line: &str) -> Line {
    let mut quote_depth = 0;
    let mut text = line;
    while let Some(rest) = text.strip_prefix('>') {
        quote_depth += 1;
        text = rest.strip_prefix([' ', '\u{a0}']).unwrap_or(rest);
    }
    Line { quote_depth, text: text.to_owned() }
}

/// Joins each line that ends in a space to the next of the same depth (RFC 3676 §4.1).
fn flowed_lines(text: &str, deletes_space: bool) -> Vec<Line> {
    let mut lines: Vec<Line> = Vec::new();
    let mut is_continued = false;
    for line in text.lines() {
        let unquoted = line.trim_start_matches('>');
        let quote_depth = line.len() - unquoted.len();
        let unstuffed = unquoted.strip_prefix(' ').unwrap_or(unquoted);
        let is_flowed = unstuffed.ends_with(' ') && unstuffed != "-- ";
        let text = match unstuffed.strip_suffix(' ') {
            Some(text) if is_flowed && deletes_space => text,
            _ => unstuffed,
        };
        match lines.last_mut() {
            Some(last) if is_continued && last.quote_depth == quote_depth => {
                last.text.push_str(text);
            }
            _ => lines.push(Line { quote_depth, text: text.to_owned() }),
        }
        is_continued = is_flowed;
    }
    lines
}

/// Converts HTML a block at a time, because `html_to_text` knows nothing of `blockquote`, and runs
/// the text of one `div` into the next.
fn html_lines(html: &str) -> Vec<Line> {
    let mut lines = Vec::new();
    let mut add_block = |block: &str, depth: usize| {
        for line in html_to_text(block).lines().map(plain_line) {
            lines.push(Line { quote_depth: depth + line.quote_depth, text: line.text });
        }
    };
    let lower_case = html.to_ascii_lowercase();
    let mut depth = 0;
    let mut block_start = 0;
    for (tag_start, _) in lower_case.match_indices('<') {
        let mut names = lower_case[tag_start + 1..].split(['>', '<', ' ', '\t', '\r', '\n']);
        let next_depth = match names.next() {
            Some("blockquote") => depth + 1,
            Some("/blockquote") => usize::saturating_sub(depth, 1),
            Some("div" | "/div" | "br") => depth,
            _ => continue,
        };
        add_block(&html[block_start..tag_start], depth);
        block_start = tag_start;
        depth = next_depth;
    }
    add_block(&html[block_start..], depth);
    lines.retain(|line| !line.text.is_empty());
    lines
}
