//! The SNQP listener.

mod advice;
mod block;
mod help;

use std::pin::pin;

use advice::Advice;
use jiff::Timestamp;

use super::lines::Lines;
use super::{Ended, Service, Session};
use crate::ir::{Comparison, Path, Relation};
use crate::net::Stream;
use crate::wire::snqp::{ReplyWriter, parse_time, write_time};
use crate::wire::{Charset, LineEnds, PATH_NAME, read_path};

struct Conversation<'a> {
    lines: Lines,
    session: &'a Session,
    /// What `=` means.
    comparison: Comparison,
    charset: Charset,
    in_block: bool,
    advice: Advice,
    gui: bool,
    /// Of the next block, if another gateway has sent it.
    path: Path,
}

pub(crate) async fn serve(stream: Stream, session: Session, refusal: Option<Ended>) {
    let lines = Lines::new(stream, LineEnds::CrOrLf);
    let mut conversation = Conversation {
        lines,
        session: &session,
        comparison: Comparison::Whole,
        charset: Charset::Auto,
        in_block: false,
        advice: Advice::default(),
        gui: false,
        path: Path::new(),
    };
    let name = session.current().directory.name.clone();
    let ended = match refusal {
        Some(ended) => ended,
        None => {
            conversation.reply().status(220, &format!("{name} Nomengate Query Service ready"));
            session.converse(pin!(conversation.serve_requests())).await
        }
    };
    // A block of records that was broken off must not swallow the goodbye.
    if conversation.in_block {
        conversation.reply().end_block();
    }
    match ended {
        Ended::Closed => {}
        Ended::Quit => {
            conversation.reply().status(221, &format!("{name} closing transmission channel"))
        }
        Ended::Denied => conversation.reply().status(520, &ended.to_string()),
        Ended::Crowded => conversation.reply().status(420, &format!("{ended}. Try later.")),
        Ended::Draining => conversation.reply().status(499, "nomengate shutting down"),
        Ended::Idle | Ended::Slow | Ended::TooLong(_) => {
            conversation.reply().status(421, &format!("{ended}, closing transmission channel"));
        }
    }
    conversation.lines.close(&session).await;
}

impl Conversation<'_> {
    async fn serve_requests(&mut self) -> Ended {
        loop {
            if let Err(ended) = self.serve_request().await {
                return ended;
            }
        }
    }

    fn reply(&mut self) -> ReplyWriter<'_> {
        ReplyWriter { out: &mut self.lines.output, charset: self.charset }
    }

    async fn serve_request(&mut self) -> Result<(), Ended> {
        let line = self.lines.request(self.session).await?;
        let service = self.session.admitted()?;
        self.charset = service.settings.charset;
        let text = self.charset.decode(&line);
        let words: Vec<&str> = text.split_whitespace().collect();
        let Some((keyword, arguments)) = words.split_first() else { return Ok(()) };
        match (keyword.to_ascii_lowercase().as_str(), arguments) {
            ("query", time) => match t_bound(time, &service) {
                Ok(bound) => Box::pin(self.serve_block(bound)).await?,
                Err(problem) => self.reply().status(502, problem),
            },
            ("quit", []) => return Err(Ended::Quit),
            (keyword, arguments) => self.inform(&service, keyword, arguments),
        }
        Ok(())
    }

    /// The commands that need no upstream.
    fn inform(&mut self, service: &Service, keyword: &str, arguments: &[&str]) {
        match (keyword, arguments) {
            ("relations", time) | ("attributes", [_, time @ ..])
                if let Err(problem) = t_bound(time, service) =>
            {
                self.reply().status(502, problem);
            }
            ("relations", time) => self.list_relations(service, !time.is_empty()),
            ("attributes", [name, time @ ..]) => {
                self.list_attributes(
                    service,
                    service.directory.relation(name).map(|own| &**own),
                    !time.is_empty(),
                );
            }
            ("attributes", []) if let Some(relation) = &service.settings.relation => {
                self.list_attributes(service, Some(relation), false)
            }
            ("attributes", []) | ("advice", [_]) => {
                self.reply().status(502, "Not enough arguments for this command")
            }
            ("compare", [] | [_]) => self.compare(arguments.first().copied()),
            ("help", [] | [_]) => help::help(&mut self.reply(), arguments.first().copied()),
            ("next" | "stop", []) => self.reply().status(450, "No query in progress"),
            ("advice", [] | [_, _]) => self.enable_advice(service, arguments),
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
            (PATH_NAME, [path]) => {
                self.path = read_path(path);
                self.reply().status(210, "Noted");
            }
            _ if help::is_command(keyword) => {
                self.reply().status(502, "Too many arguments for this command")
            }
            _ => {
                self.session.note_invalid();
                self.reply().status(501, "Unknown command");
            }
        }
    }

    fn list_relations(&mut self, service: &Service, dated: bool) {
        let relations = &service.directory.relations;
        let heading = match relations.len() {
            1 => "There is 1 relation defined:".to_owned(),
            count => format!("There are {count} relations defined:"),
        };
        let names = relations.iter().map(|relation| relation.name.as_str());
        let time = dated.then(|| current_through(Timestamp::now(), service));
        self.reply().list(211, [heading.as_str()].into_iter().chain(names).chain(time.as_deref()));
    }

    fn list_attributes(&mut self, service: &Service, relation: Option<&Relation>, dated: bool) {
        let Some(relation) = relation else { return self.reply().status(553, "Unknown relation") };
        let count = relation.attributes().len();
        let heading = format!("There are {count} attributes in relation \"{}\":", relation.name);
        let names = relation.attributes().map(|attribute| relation.name_of(attribute));
        let time = dated.then(|| current_through(Timestamp::now(), service));
        self.reply().list(212, [heading.as_str()].into_iter().chain(names).chain(time.as_deref()));
    }

    fn compare(&mut self, wanted: Option<&str>) {
        match wanted.map(str::to_ascii_lowercase).as_deref() {
            None => {}
            Some("default") => self.comparison = Comparison::Whole,
            Some("ccso") => self.comparison = Comparison::Words,
            Some(_) => return self.reply().status(555, "Unknown comparison type"),
        }
        let name = if self.comparison == Comparison::Words { "ccso" } else { "default" };
        self.reply().status(213, &format!("Performing {name} equality comparisons"));
    }
}

/// A t-bound names a minute, and "more recent" than that is after its end.
fn t_bound(words: &[&str], service: &Service) -> Result<Option<Timestamp>, &'static str> {
    let bound = |time: Timestamp| time.min(Timestamp::now()) + jiff::SignedDuration::from_secs(59);
    match parse_time(words, Some(&service.settings.time_zone)) {
        None if !words.is_empty() => {
            Err("Write a time as DD-MMM-YYYY HH:MM, with a US time zone or none")
        }
        time => Ok(time.map(bound)),
    }
}

fn current_through(time: Timestamp, service: &Service) -> String {
    ["Current through ", &write_time(time, &service.settings.time_zone), "."].concat()
}
