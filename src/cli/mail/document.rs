//! Finds the CNRP document in a request mail.
//!
//! An XML part comes first, then an attached file, and last the text, since people paste queries
//! into mails.

use mail_parser::decoders::base64::base64_decode;
use mail_parser::decoders::quoted_printable::quoted_printable_decode;
use mail_parser::{Encoding, Message, MessagePart, MimeHeaders};

use super::text::{self, Line};
use crate::wire::Charset;
use crate::wire::cnrp::MEDIA_TYPES;

/// A query that is quoted more often than this is not looked for.
const MAX_QUOTE_DEPTH: usize = 8;

/// Returns the media type for the reply, and the bytes of the request. If the mail has no request
/// it returns the text, so that the server's reply says what is wrong.
pub(super) fn extract(mail: &Message<'_>) -> (&'static str, Vec<u8>) {
    for part in &mail.parts {
        if let Some(media_type) = MEDIA_TYPES.into_iter().find(|name| has_type(part, name)) {
            return (media_type, file_document(mail, part));
        }
    }
    let attached = mail.attachments().find_map(|part| attached_request(mail, part));
    (MEDIA_TYPES[0], attached.unwrap_or_else(|| pasted_request(&text::lines(mail)).into()))
}

fn has_type(part: &MessagePart<'_>, media_type: &str) -> bool {
    media_type.split_once('/').is_some_and(|(main, sub)| part.is_content_type(main, sub))
}

/// Returns the request in a file whose type the mail program did not know.
fn attached_request(mail: &Message<'_>, part: &MessagePart<'_>) -> Option<Vec<u8>> {
    if !has_type(part, "application/octet-stream") && !has_type(part, "text/plain") {
        return None;
    }
    let document = file_document(mail, part);
    let text = Charset::Auto.decode(&document);
    let request = first_request(&text)?;
    // An XML declaration may name the encoding, which the server then heeds.
    Some(if text.starts_with("<?xml") { document.clone() } else { request.into() })
}

/// Returns a part as it is, unless a byte order mark or its header names a character set.
fn file_document(mail: &Message<'_>, part: &MessagePart<'_>) -> Vec<u8> {
    let bytes = part_bytes(mail, part).unwrap_or_default();
    let label = part.content_type().and_then(|content_type| content_type.attribute("charset"));
    let encoding = match encoding_rs::Encoding::for_bom(&bytes) {
        Some((encoding, _)) => Some(encoding),
        None => label.and_then(|label| encoding_rs::Encoding::for_label(label.as_bytes())),
    };
    let Some(encoding) = encoding else { return bytes };
    // Only the <cnrp> element is kept. The text has been decoded, so an encoding that its XML
    // declaration names no longer applies.
    let text = encoding.decode(&bytes).0;
    first_request(&text).unwrap_or(&text).into()
}

/// Returns a part's bytes with only the transfer encoding undone. The parser's own decoding would
/// treat text that names no charset as UTF-8.
fn part_bytes(mail: &Message<'_>, part: &MessagePart<'_>) -> Option<Vec<u8>> {
    let raw = mail.raw_message().get(part.offset_body as usize..part.offset_end as usize)?;
    match part.encoding {
        Encoding::None => Some(raw.to_vec()),
        Encoding::Base64 => base64_decode(raw),
        Encoding::QuotedPrintable => quoted_printable_decode(raw),
    }
}

/// Returns the request that is quoted least. Of several it takes the first, because a mail program
/// that does not mark the earlier mail puts it below the new text.
fn pasted_request(lines: &[Line]) -> String {
    let text_to_depth = |depth: usize| {
        let kept = lines.iter().filter(|line| line.quote_depth <= depth);
        kept.map(|line| line.text.as_str()).collect::<Vec<_>>().join("\n")
    };
    for depth in 0..=MAX_QUOTE_DEPTH {
        let text = text_to_depth(depth);
        if let Some(request) = first_request(&text) {
            return request.to_owned();
        }
        // The sender meant this request, though it is unfinished, and not an earlier one.
        if let Some(start) = last_start_tag(&text)
            && !text[start..].contains("<results")
            && (text[start..].contains("<query") || text[start..].contains("<servicequery"))
        {
            return text[start..].to_owned();
        }
    }
    text_to_depth(0)
}

/// Returns the first whole `cnrp` element that is not the results of an earlier request.
fn first_request(text: &str) -> Option<&str> {
    text.split_inclusive("</cnrp>")
        .filter(|piece| piece.ends_with("</cnrp>"))
        .filter_map(|piece| Some(&piece[last_start_tag(piece)?..]))
        .find(|element| !element.contains("<results"))
}

/// Returns where the last `<cnrp>` tag starts. An address such as `<cnrp@example.edu>` is no tag.
fn last_start_tag(text: &str) -> Option<usize> {
    let mut candidates = text.rmatch_indices("<cnrp");
    let (start, _) = candidates.find(|(start, name)| {
        text[start + name.len()..].starts_with(|c: char| c == '>' || c.is_ascii_whitespace())
    })?;
    Some(start)
}
