//! `nomengate mail`: CNRP's SMTP transport (§7.2), as a program for a mail alias.
//!
//! It reads one request mail on standard input and writes the reply mail on standard output. The
//! exit status tells the mail server whether to bounce the request or to try it again later.

mod document;
mod text;

use std::io::{self, Read, Write};
use std::process::ExitCode;

use mail_builder::MessageBuilder;
use mail_builder::headers::content_type::ContentType;
use mail_builder::headers::raw::Raw;
use mail_builder::mime::MimePart;
use mail_parser::{Address, MessageParser};
use tokio::time::Instant;

use super::CliResult;
use super::runtime::block_on;
use super::server_args::{self, ServerArgs};
use crate::ir::Protocol;
use crate::ir::text::one_line;
use crate::upstream::Request;

const MAX_MAIL_BYTES: u64 = 1 << 20;

/// `EX_DATAERR` from sysexits.h, on which a mail server bounces the mail.
const DATA_ERROR: u8 = 65;
/// `EX_TEMPFAIL` from sysexits.h, on which a mail server tries again later.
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
    server: ServerArgs,
}

/// The URL is not that of a CNRP server.
#[derive(Debug, thiserror::Error)]
#[error("mail is a transport of CNRP only\n  hint: write cnrp://HOST:PORT")]
struct NotCnrpError;

/// Sends the mail's CNRP document to the server, and prints a reply mail with the results.
pub(crate) fn mail(arguments: &Arguments) -> CliResult {
    let remote = arguments.server.remote(&arguments.url)?;
    if remote.protocol != Protocol::Cnrp {
        return Err(NotCnrpError.into());
    }
    let mut raw = Vec::new();
    io::stdin().take(MAX_MAIL_BYTES + 1).read_to_end(&mut raw)?;
    let request = match MessageParser::default().parse(&raw) {
        Some(request) if raw.len() as u64 <= MAX_MAIL_BYTES => request,
        _ => return exit_with(DATA_ERROR, "this is not a mail of at most 1 MiB"),
    };
    // RFC 3834: answering these is how two programs come to mail each other for ever.
    let is_bounce = request.header_raw("Return-Path").is_some_and(|path| path.trim() == "<>");
    let is_auto_reply = request
        .header_raw("Auto-Submitted")
        .is_some_and(|value| value.trim().to_lowercase().starts_with("auto-replied"));
    if is_bounce || is_auto_reply {
        return exit_with(0, "a bounce or an automatic reply gets no answer");
    }
    let first_address = |list: Option<&Address<'_>>| Some(one_line(list?.first()?.address()?));
    let delivered_to = request.header_raw("Delivered-To").map(one_line);
    let sender = arguments.from.clone().or(delivered_to).or_else(|| first_address(request.to()));
    let recipient = first_address(request.reply_to()).or_else(|| first_address(request.from()));
    let (Some(sender), Some(recipient)) = (sender, recipient) else {
        return exit_with(DATA_ERROR, "the mail needs a From and a To address");
    };
    let (media_type, document) = document::extract(&request);
    let cluster = server_args::cluster(&remote)?;
    let deadline = Instant::now() + arguments.server.timeout;
    let results = match block_on(Some(1), cluster.call(&Request::new(document), deadline))? {
        Ok(results) => results,
        Err(error) => {
            return exit_with(TEMPORARY_FAILURE, &format!("{}: {}", remote.location(), error.kind));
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

/// Ends the command without a reply mail.
fn exit_with(status: u8, reason: &str) -> CliResult {
    writeln!(io::stderr(), "{reason}")?;
    Ok(ExitCode::from(status))
}
