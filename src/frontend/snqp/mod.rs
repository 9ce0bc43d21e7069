//! The SNQP frontend.
//!
//! Each command is one line, except that `query` is followed by a block of SQL. This module reads
//! the commands and answers those that need no upstream.

mod advice;
mod block;
mod help;

use std::pin::pin;

use advice::Advice;
use jiff::Timestamp;

use super::lines::LineConn;
use super::window_size::WindowSize;
use super::{CloseReason, ConnInfo, ListenerSnapshot};
use crate::ir::{Comparison, Relation, Via};
use crate::net::Stream;
use crate::wire::snqp::{ReplyWriter, format_time, parse_time};
use crate::wire::{Charset, LineEndings, VIA_NAME, parse_via};

/// The protocol state of one SNQP connection.
struct SnqpSession<'a> {
    lines: LineConn,
    conn: &'a ConnInfo,
    /// What `=` means in a query. The `compare` command sets it.
    comparison: Comparison,
    charset: Charset,
    /// Whether a block of records has been started in the output and not yet ended.
    in_record_block: bool,
    advice: Advice,
    /// Whether `imagui` has turned on progress reports and error positions.
    gui: bool,
    /// The Via chain for the next block of queries, if another gateway has sent one.
    via: Via,
    window_size: WindowSize,
}

/// Serves an SNQP connection until it closes. If `rejection` is set, it only sends that error.
pub(crate) async fn serve(stream: Stream, conn: ConnInfo, rejection: Option<CloseReason>) {
    let lines = LineConn::new(stream, LineEndings::CrOrLf);
    let mut session = SnqpSession {
        lines,
        conn: &conn,
        comparison: Comparison::Whole,
        charset: Charset::Auto,
        in_record_block: false,
        advice: Advice::default(),
        gui: false,
        via: Via::new(),
        window_size: WindowSize::ONE,
    };
    let name = conn.snapshot().router.name.clone();
    let reason = match rejection {
        Some(reason) => reason,
        None => {
            session.reply().status(220, &format!("{name} Nomengate Query Service ready"));
            conn.run_until_aborted(pin!(session.serve_requests())).await
        }
    };
    // An unfinished block of records is ended, or the last reply would be read as part of it.
    if session.in_record_block {
        session.reply().end_block();
    }
    match reason {
        CloseReason::Closed => {}
        CloseReason::Quit => {
            session.reply().status(221, &format!("{name} closing transmission channel"))
        }
        CloseReason::Denied => session.reply().status(520, &reason.to_string()),
        CloseReason::TooManyConnections => {
            session.reply().status(420, &format!("{reason}. Try later."))
        }
        CloseReason::Draining => session.reply().status(499, "nomengate shutting down"),
        CloseReason::IdleTimeout | CloseReason::ReadTimeout | CloseReason::TooLong(_) => {
            session.reply().status(421, &format!("{reason}, closing transmission channel"));
        }
    }
    session.lines.close(&conn).await;
}

impl SnqpSession<'_> {
    async fn serve_requests(&mut self) -> CloseReason {
        loop {
            if let Err(reason) = self.serve_request().await {
                return reason;
            }
        }
    }

    fn reply(&mut self) -> ReplyWriter<'_> {
        ReplyWriter { out: &mut self.lines.output, charset: self.charset }
    }

    async fn serve_request(&mut self) -> Result<(), CloseReason> {
        let line = self.lines.read_request_line(self.conn).await?;
        let snapshot = self.conn.check_acl()?;
        self.charset = snapshot.config.charset;
        let text = self.charset.decode(&line);
        let words: Vec<&str> = text.split_whitespace().collect();
        let Some((keyword, arguments)) = words.split_first() else { return Ok(()) };
        match (keyword.to_ascii_lowercase().as_str(), arguments) {
            ("query", time) => match parse_t_bound(time, &snapshot) {
                Ok(t_bound) => Box::pin(self.serve_block(t_bound)).await?,
                Err(error) => self.reply().status(502, &error.to_string()),
            },
            ("quit", []) => return Err(CloseReason::Quit),
            (keyword, arguments) => self.handle_local(&snapshot, keyword, arguments),
        }
        Ok(())
    }

    /// Answers the commands that need no upstream.
    fn handle_local(&mut self, snapshot: &ListenerSnapshot, keyword: &str, arguments: &[&str]) {
        match (keyword, arguments) {
            ("relations", time) | ("attributes", [_, time @ ..])
                if let Err(error) = parse_t_bound(time, snapshot) =>
            {
                self.reply().status(502, &error.to_string());
            }
            ("relations", time) => self.list_relations(snapshot, !time.is_empty()),
            ("attributes", [name, time @ ..]) => match snapshot.router.relation(name) {
                Some(relation) => self.list_attributes(snapshot, relation, !time.is_empty()),
                None => self.reply().status(553, "Unknown relation"),
            },
            ("attributes", []) if let Some(relation) = &snapshot.config.relation => {
                self.list_attributes(snapshot, relation, false)
            }
            ("attributes", []) | ("advice", [_]) => {
                self.reply().status(502, "Not enough arguments for this command")
            }
            ("compare", [] | [_]) => self.compare(arguments.first().copied()),
            ("help", [] | [_]) => help::help(&mut self.reply(), arguments.first().copied()),
            ("next" | "stop", []) => self.reply().status(450, "No query in progress"),
            ("advice", [] | [_, _]) => self.enable_advice(snapshot, arguments),
            ("noadvice", []) => {
                self.advice = Advice::default();
                self.reply().status(216, "Query responses enabled.  Advice disabled.");
            }
            ("imagui" | "noimagui", []) => {
                self.gui = keyword == "imagui";
                let text =
                    if self.gui { "GUI responses enabled" } else { "GUI responses disabled" };
                self.reply().status(215, text);
            }
            (VIA_NAME, [via]) => {
                self.via = parse_via(via);
                self.reply().status(210, "Noted");
            }
            _ if help::is_command(keyword) => {
                self.reply().status(502, "Too many arguments for this command")
            }
            _ => {
                self.conn.record_invalid_request();
                self.reply().status(501, "Unknown command");
            }
        }
    }

    /// Answers `relations`. `with_time` is set if the command had a t-bound.
    fn list_relations(&mut self, snapshot: &ListenerSnapshot, with_time: bool) {
        let relations = &snapshot.router.relations;
        let heading = match relations.len() {
            1 => "There is 1 relation defined:".to_owned(),
            count => format!("There are {count} relations defined:"),
        };
        let names = relations.iter().map(|relation| relation.name.as_str());
        let time = with_time.then(|| current_through(Timestamp::now(), snapshot));
        self.reply().list(211, [heading.as_str()].into_iter().chain(names).chain(time.as_deref()));
    }

    /// Answers `attributes`. `with_time` is set if the command had a t-bound.
    fn list_attributes(
        &mut self,
        snapshot: &ListenerSnapshot,
        relation: &Relation,
        with_time: bool,
    ) {
        let count = relation.attributes().len();
        let heading = format!("There are {count} attributes in relation \"{}\":", relation.name);
        let names = relation.attributes().map(|attribute| relation.name_of(attribute));
        let time = with_time.then(|| current_through(Timestamp::now(), snapshot));
        self.reply().list(212, [heading.as_str()].into_iter().chain(names).chain(time.as_deref()));
    }

    /// Answers `compare`, which sets the comparison if it names one, and reports the one in force.
    fn compare(&mut self, requested: Option<&str>) {
        match requested.map(str::to_ascii_lowercase).as_deref() {
            None => {}
            Some("default") => self.comparison = Comparison::Whole,
            Some("ccso") => self.comparison = Comparison::Words,
            Some(_) => return self.reply().status(555, "Unknown comparison type"),
        }
        let name = if self.comparison == Comparison::Words { "ccso" } else { "default" };
        self.reply().status(213, &format!("Performing {name} equality comparisons"));
    }
}

/// The arguments of a command are not a time in SNQP's format.
#[derive(Debug, thiserror::Error)]
#[error("Write a time as DD-MMM-YYYY HH:MM, with a US time zone or none")]
struct InvalidTimeError;

/// Parses a command's optional t-bound, and returns the time that data must be more recent than.
/// A t-bound names a minute, so that time is the minute's last second.
fn parse_t_bound(
    words: &[&str],
    snapshot: &ListenerSnapshot,
) -> Result<Option<Timestamp>, InvalidTimeError> {
    match parse_time(words, Some(&snapshot.config.time_zone)) {
        Some(time) => Ok(Some(time.min(Timestamp::now()) + jiff::SignedDuration::from_secs(59))),
        None if words.is_empty() => Ok(None),
        None => Err(InvalidTimeError),
    }
}

/// Returns the sentence that tells a client how recent an answer is.
fn current_through(time: Timestamp, snapshot: &ListenerSnapshot) -> String {
    ["Current through ", &format_time(time, &snapshot.config.time_zone), "."].concat()
}
