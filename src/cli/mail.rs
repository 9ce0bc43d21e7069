//! `nomengate mail`: CNRP's SMTP transport (§7.2), as a program for a mail alias.

use std::io::{self, Read, Write};
use std::process::ExitCode;

use mail_builder::MessageBuilder;
use mail_builder::headers::content_type::ContentType;
use mail_builder::headers::raw::Raw;
use mail_builder::mime::MimePart;
use mail_parser::decoders::base64::base64_decode;
use mail_parser::decoders::quoted_printable::quoted_printable_decode;
use mail_parser::{Address, Encoding, Message, MessageParser, MessagePart, MimeHeaders};
use tokio::time::Instant;

use super::Outcome;
use super::runtime::block_on;
use super::target::{self, Connection};
use crate::ir::Protocol;
use crate::ir::text::one_line;
use crate::upstream::Request;
use crate::wire::cnrp::MEDIA_TYPES;

const MOST_MAIL_BYTES: u64 = 1 << 20;

/// From sysexits.h, which mail servers go by: bounce the mail, or try it again later.
const DATA_ERROR: u8 = 65;
const TEMPORARY_FAILURE: u8 = 75;

#[derive(clap::Args)]
#[command(
    after_help = "In /etc/aliases:  cnrp: \"|nomengate mail cnrp://127.0.0.1:1096 | sendmail -t -f '<>'\""
)]
pub(crate) struct Arguments {
    /// The CNRP listener to ask
    url: String,
    /// The sender of the reply [default: the address that the request was sent to]
    #[arg(long, value_name = "ADDRESS")]
    from: Option<String>,
    #[command(flatten)]
    connection: Connection,
}

pub(crate) fn mail(arguments: &Arguments) -> Outcome {
    let remote = arguments.connection.remote(&arguments.url)?;
    if remote.protocol != Protocol::Cnrp {
        return Err("mail is a transport of CNRP only\n  hint: write cnrp://HOST:PORT".into());
    }
    let mut raw = Vec::new();
    io::stdin().take(MOST_MAIL_BYTES + 1).read_to_end(&mut raw)?;
    let request =
        MessageParser::default().parse(&raw).filter(|_| raw.len() as u64 <= MOST_MAIL_BYTES);
    let Some(request) = request else {
        return give_up(DATA_ERROR, "this is not a mail of at most 1 MiB");
    };
    // RFC 3834: answering these is how two programs come to mail each other for ever.
    let automatic = request.header_raw("Auto-Submitted");
    let is_bounce = request.header_raw("Return-Path").is_some_and(|own| own.trim() == "<>");
    if is_bounce
        || automatic.is_some_and(|own| own.trim().to_lowercase().starts_with("auto-replied"))
    {
        return give_up(0, "a bounce or an automatic reply gets no answer");
    }
    let first = |list: Option<&Address<'_>>| Some(one_line(list?.first()?.address()?));
    let delivered_to = request.header_raw("Delivered-To").map(one_line);
    let sender = arguments.from.clone().or(delivered_to).or_else(|| first(request.to()));
    let (Some(sender), Some(recipient)) =
        (sender, first(request.reply_to()).or_else(|| first(request.from())))
    else {
        return give_up(DATA_ERROR, "the mail needs a From and a To address");
    };
    let (media_type, document) = document(&request);
    let cluster = target::cluster(&remote)?;
    let results = match block_on(
        Some(1),
        cluster.read(&Request::new(document), Instant::now() + arguments.connection.timeout),
    )? {
        Ok(results) => results,
        Err(failure) => {
            return give_up(
                TEMPORARY_FAILURE,
                &format!("{}: {}", remote.location(), failure.cause),
            );
        }
    };
    let mut reply = MessageBuilder::new()
        .from(sender)
        .to(recipient)
        .subject(format!("Re: {}", one_line(request.subject().unwrap_or("CNRP query"))))
        .header("Auto-Submitted", Raw::new("auto-replied"))
        .body(MimePart::new(
            ContentType::new(media_type).attribute("charset", "utf-8"),
            String::from_utf8_lossy(&results),
        ));
    if let Some(id) = request.message_id().map(one_line) {
        reply = reply.in_reply_to(id.clone()).references(id);
    }
    reply.write_to(io::stdout().lock())?;
    Ok(ExitCode::SUCCESS)
}

/// The first XML part and its type; or else the text, since people paste queries into mails.
fn document(request: &Message<'_>) -> (&'static str, Vec<u8>) {
    let xml = request.parts.iter().find_map(|part| {
        let is_of = |own: &&str| {
            own.split_once('/').is_some_and(|(main, sub)| part.is_content_type(main, sub))
        };
        Some((MEDIA_TYPES.into_iter().find(is_of)?, part))
    });
    let (media_type, text) = match xml {
        Some((media_type, part)) => {
            let bytes = undecoded(request, part).unwrap_or_default();
            let charset = part.content_type().and_then(|own| own.attribute("charset"));
            match charset.and_then(|label| encoding_rs::Encoding::for_label(label.as_bytes())) {
                Some(encoding) => (media_type, Some(encoding.decode(&bytes).0.into_owned().into())),
                None => return (media_type, bytes),
            }
        }
        None => (MEDIA_TYPES[0], request.body_text(0)),
    };
    // Text has been decoded, so an encoding that it declares no longer holds.
    let text = text.unwrap_or_default();
    let end = text.rfind("</cnrp>").map_or(text.len(), |at| at + "</cnrp>".len());
    (media_type, text[text[..end].find("<cnrp").unwrap_or(0)..end].into())
}

/// A part's bytes in its own charset. The parser would take text with none for UTF-8.
fn undecoded(request: &Message<'_>, part: &MessagePart<'_>) -> Option<Vec<u8>> {
    let raw = request.raw_message().get(part.offset_body as usize..part.offset_end as usize)?;
    match part.encoding {
        Encoding::None => Some(raw.to_vec()),
        Encoding::Base64 => base64_decode(raw),
        Encoding::QuotedPrintable => quoted_printable_decode(raw),
    }
}

fn give_up(status: u8, why: &str) -> Outcome {
    writeln!(io::stderr(), "{why}")?;
    Ok(ExitCode::from(status))
}
