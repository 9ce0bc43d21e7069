//! Answers `status`, `siteinfo`, `fields` and `help` with the presented upstream's own replies.

use super::ClientRequest;
use crate::backend::{FieldAccess, ServerField};
use crate::frontend::ccso::CcsoSession;
use crate::ir::Fault;
use crate::wire::Charset;
use crate::wire::ccso::{IndexedLine, ReplyWriter, last_code};

/// qi's buffer for a path holds a longer name than any real help topic has.
const MAX_TOPIC_BYTES: usize = 128;

impl CcsoSession<'_> {
    pub(super) async fn relay_description(&mut self, request: &ClientRequest<'_>) {
        let mut reply = Vec::new();
        let result = match request.keyword.as_str() {
            "status" => status(request, &mut reply).await,
            "siteinfo" => siteinfo(request, &mut reply).await,
            "fields" => {
                let is_logged_in = self.login_at(request.presented).is_some();
                fields(request, is_logged_in, self.options.external, &mut reply).await
            }
            _ if self.check_rate(request.snapshot) => help(request, &mut reply).await,
            _ => return,
        };
        match result {
            Ok(()) => request.transcoder.to_client(&reply, self.client.output()),
            Err(fault) => self.write_unavailable(&fault),
        }
    }
}

impl ClientRequest<'_> {
    pub(super) async fn describe(&self, line: &[u8]) -> Result<bytes::Bytes, Fault> {
        self.presented.relay.describe(line, self.presented.deadline()).await
    }

    /// Returns a writer for lines that stand among the server's, before they are transcoded.
    fn server_writer<'a>(&self, out: &'a mut Vec<u8>) -> ReplyWriter<'a> {
        ReplyWriter { out, charset: self.presented.relay.charset() }
    }
}

/// Splits a whole reply before its last line.
fn split_last_line(reply: &[u8]) -> (&[u8], &[u8]) {
    let newline = memchr::memrchr(b'\n', reply.trim_ascii_end());
    reply.split_at(newline.map_or(0, |newline| newline + 1))
}

fn lines_with_endings(reply: &[u8]) -> impl Iterator<Item = &[u8]> {
    reply.split_inclusive(|byte| *byte == b'\n')
}

async fn status(request: &ClientRequest<'_>, out: &mut Vec<u8>) -> Result<(), Fault> {
    let reply = request.describe(b"status\r\n").await?;
    if request.snapshot.config.read_only && last_code(&reply) == Some(200) {
        out.extend_from_slice(split_last_line(&reply).0);
        request.server_writer(out).status(201, "Database ready, read-only.");
    } else {
        out.extend_from_slice(&reply);
    }
    Ok(())
}

/// An item of the listener's `siteinfo` replaces the server's of the same name.
async fn siteinfo(request: &ClientRequest<'_>, out: &mut Vec<u8>) -> Result<(), Fault> {
    let reply = request.describe(b"siteinfo\r\n").await?;
    let mut configured: Vec<_> = request.snapshot.config.siteinfo.iter().collect();
    let (items, last_line) = split_last_line(&reply);
    let mut last_index = 0;
    for line in lines_with_endings(items) {
        let Some(item) = IndexedLine::parse(line) else {
            out.extend_from_slice(line);
            continue;
        };
        last_index = item.index;
        match configured
            .iter()
            .position(|(name, _)| name.as_bytes().eq_ignore_ascii_case(item.name))
        {
            Some(position) => {
                let (name, value) = configured.remove(position);
                request.server_writer(out).status(-200, &format!("{last_index}:{name}:{value}"));
            }
            None => out.extend_from_slice(line),
        }
    }
    for (name, value) in configured {
        last_index = last_index.saturating_add(1);
        request.server_writer(out).status(-200, &format!("{last_index}:{name}:{value}"));
    }
    out.extend_from_slice(last_line);
    Ok(())
}

async fn help(request: &ClientRequest<'_>, out: &mut Vec<u8>) -> Result<(), Fault> {
    let command = request.transcoder.to_server(&request.command);
    // qi repeats a topic in its reply, where a line break would start a reply of the client's making.
    if command
        .texts()
        .any(|text| text.len() > MAX_TOPIC_BYTES || text.iter().any(u8::is_ascii_control))
    {
        request.server_writer(out).status(500, "No help available.");
        return Ok(());
    }
    out.extend_from_slice(&request.describe(&command.to_line()).await?);
    Ok(())
}

/// The fields that are asked for are picked from the whole list, so that it alone need be remembered.
async fn fields(
    request: &ClientRequest<'_>,
    is_logged_in: bool,
    external: bool,
    out: &mut Vec<u8>,
) -> Result<(), Fault> {
    let reply = request.describe(b"fields\r\n").await?;
    let known = request.presented.relay.fields(external, request.presented.deadline()).await?;
    let is_withheld = |name: &[u8]| {
        let field = find_field(&known, name);
        !is_logged_in && field.is_some_and(|field| field.access == FieldAccess::Withheld)
    };
    let (list, last_line) = split_last_line(&reply);
    let mut shown = Vec::new();
    for line in lines_with_endings(list) {
        if let Some(parsed) = IndexedLine::parse(line)
            && !is_withheld(parsed.name)
        {
            shown.push((parsed.name, line));
        }
    }
    let mut picked = Vec::new();
    let mut is_valid = true;
    for (index, argument) in request.command.arguments.iter().enumerate() {
        let Some(wanted) = argument.as_word() else {
            request
                .server_writer(out)
                .status(-599, &format!("argument {}:is not a field name.", index + 1));
            is_valid = false;
            continue;
        };
        let count_before = picked.len();
        picked.extend(shown.iter().filter(|(name, _)| name.eq_ignore_ascii_case(wanted)));
        if picked.len() == count_before {
            request
                .server_writer(out)
                .status(-507, &format!("{}:unknown field.", Charset::Auto.decode(wanted)));
            is_valid = false;
        }
    }
    if !is_valid {
        request.server_writer(out).status(599, "Invalid field request.");
        return Ok(());
    }
    for (_, line) in if request.command.arguments.is_empty() { shown } else { picked } {
        out.extend_from_slice(line);
    }
    out.extend_from_slice(last_line);
    Ok(())
}

pub(super) fn find_field<'a>(fields: &'a [ServerField], name: &[u8]) -> Option<&'a ServerField> {
    fields.iter().find(|field| field.name.as_bytes().eq_ignore_ascii_case(name))
}
