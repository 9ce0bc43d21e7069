//! The WHOIS++ listener, which also speaks CIP.

mod poll;
mod search;
mod system;

use std::pin::pin;

use encoding_rs::Encoding;
use tokio::time::Instant;

use super::lines::Lines;
use super::{Ended, Service, Session};
use crate::net::Stream;
use crate::wire::whois::cip::{Headers, marker};
use crate::wire::whois::{Request, Writer};
use crate::wire::{Charset, LineEnds};

const MOST_MESSAGE_LINES: usize = 128;

/// The code and text of a reply that ends a request before it has begun.
type Refusal = (u16, String);

pub(crate) async fn serve(stream: Stream, session: Session, refusal: Option<Ended>) {
    let mut lines = Lines::new(stream, LineEnds::Lf);
    let ended = match refusal {
        Some(ended) => ended,
        None => {
            say(
                &mut lines,
                220,
                &format!("{} WHOIS++ service ready", session.current().directory.name),
            );
            let requests = pin!(async {
                loop {
                    if let Err(ended) = request(&mut lines, &session).await {
                        return ended;
                    }
                }
            });
            session.converse(requests).await
        }
    };
    match ended {
        Ended::Closed => {}
        Ended::Quit => say(&mut lines, 203, "Bye"),
        Ended::TooLong(_) => say(&mut lines, 500, &ended.to_string()),
        _ => say(&mut lines, 203, &ended.to_string()),
    }
    lines.close(&session).await;
}

fn say(lines: &mut Lines, code: u16, text: &str) {
    let mut writer = Writer::default();
    writer.message(code, text);
    lines.output.extend_from_slice(writer.0.as_bytes());
}

/// Between the 200 and the 226.
fn enclose(body: &[u8], is_utf8: bool) -> Vec<u8> {
    let charset = if is_utf8 && !body.is_ascii() { &b"% 600 UTF-8\r\n"[..] } else { b"" };
    [b"% 200 Command okay\r\n", charset, body, b"% 226 Transaction complete\r\n"].concat()
}

/// A line says its own character set, in a constraint that reads the same in all of them.
fn decode(line: &[u8]) -> String {
    let text = Charset::Auto.decode(line);
    let label = Request::parse(&text)
        .ok()
        .and_then(|(_, all)| all.into_iter().find(|(name, _)| name == "incharset"));
    let encoding = label
        .and_then(|(_, label)| Encoding::for_label(label.as_bytes()))
        .filter(|own| own.is_ascii_compatible());
    encoding.map_or(text, |own| own.decode_without_bom_handling(line).0).into_owned()
}

async fn request(lines: &mut Lines, session: &Session) -> Result<(), Ended> {
    let line = decode(&lines.request(session).await?);
    if line.trim().is_empty() {
        return Ok(());
    }
    let message = match marker(line.trim()) {
        Some(name) => Some((name, read_message(lines, session).await?)),
        None => None,
    };
    let (service, mut holds) = (session.admitted()?, false);
    let outcome = match (session.charge(&service), message) {
        (Err(over_rate), _) => Err((505, over_rate.to_string())),
        (_, Some((name, headers))) if name == "POLL" => {
            poll::answer(session, &service, headers).await
        }
        (_, Some((name, headers))) if name == "DATA-CHANGED" => {
            poll::data_changed(session, &service, &headers)
        }
        (_, Some(_)) => Err((500, "Syntax error: only POLL and DATA-CHANGED are taken".to_owned())),
        (_, None) => command(session, &service, &line, &mut holds).await,
    };
    match outcome {
        Ok(reply) => lines.output.extend(reply),
        Err((code, text)) => {
            session.note_invalid();
            say(lines, code, &text);
        }
    }
    if holds { Ok(()) } else { Err(Ended::Quit) }
}

fn syntax_error(why: &str) -> Refusal {
    (500, format!("Syntax error: {why}"))
}

async fn command(
    session: &Session,
    service: &Service,
    line: &str,
    holds: &mut bool,
) -> Result<Vec<u8>, Refusal> {
    let (request, constraints) = Request::parse(line).map_err(syntax_error)?;
    *holds = constraints.iter().any(|(name, _)| name == "hold");
    let mut out = Writer::default();
    match request {
        Request::System(name, argument) => {
            system::answer(&mut out, session, service, name, &argument)
        }
        Request::Search(expression) => {
            let relations = service
                .directory
                .open_relations(session.client(service))
                .map(|own| (own, own.attributes().collect()));
            search::answer(
                &mut out,
                session,
                service,
                relations.collect(),
                Some(&expression),
                &constraints,
            )
            .await;
        }
    }
    Ok(enclose(out.0.as_bytes(), true))
}

async fn read_message(lines: &mut Lines, session: &Session) -> Result<Headers, Ended> {
    let (mut headers, deadline) = (Headers::default(), Instant::now() + session.read_timeout());
    for _ in 0..MOST_MESSAGE_LINES {
        let line = lines.continuation(session, deadline).await?;
        let line = Charset::Auto.decode(&line);
        if marker(line.trim()).is_some_and(|own| own.starts_with("END")) {
            return Ok(headers);
        }
        headers.add_line(line.trim());
    }
    say(lines, 500, &format!("Syntax error: a message can have {MOST_MESSAGE_LINES} lines"));
    Err(Ended::Quit)
}
