//! The CCSO (Ph) listener.

mod answer;
mod fields;
mod help;
mod options;
mod query;

use std::sync::Arc;

use super::lines::Lines;
use super::{Ended, Service, Session};
use crate::ir::Relation;
use crate::net::Stream;
use crate::wire::ccso::{Argument, Command, ReplyWriter};
use crate::wire::{Charset, LineEnds};
use options::Options;

struct Conversation<'a> {
    lines: Lines,
    session: &'a Session,
    options: Options,
    /// For replies to the current request.
    charset: Charset,
}

pub(crate) async fn serve(stream: Stream, session: Session, refusal: Option<Ended>) {
    let lines = Lines::new(stream, LineEnds::Lf);
    let mut conversation = Conversation {
        lines,
        session: &session,
        options: Options::default(),
        charset: Charset::Auto,
    };
    let ended = match refusal {
        Some(ended) => ended,
        None => session.converse(conversation.serve_requests()).await,
    };
    match ended {
        Ended::Closed => {}
        Ended::Quit => conversation.reply().status(200, "Bye!"),
        Ended::TooLong(_) => conversation.reply().status(599, &format!("{ended}.")),
        Ended::Idle | Ended::Slow => conversation.reply().status(400, &format!("{ended}.")),
        Ended::Denied => conversation.reply().status(590, &format!("{ended}.")),
        Ended::Draining | Ended::Crowded => {
            conversation.reply().status(475, &format!("{ended}; try later."))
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
        let (text, charset) = self.options.decode(&line, service.settings.charset);
        self.charset = charset;
        match (Command::parse(&text), &service.settings.relation) {
            (Ok(None), _) => {}
            (Ok(Some(command)), Some(relation)) => {
                if self.options.echo {
                    self.reply().status(-101, &text);
                }
                match command.keyword.as_str() {
                    "query" | "ph" => {
                        Box::pin(self.query(&service, relation, &command.arguments)).await?
                    }
                    "quit" | "exit" | "stop" => return Err(Ended::Quit),
                    _ => self.inform(&service, relation, &command),
                }
            }
            (Ok(_), None) => self.reply().status(475, "This listener has no relation."),
            (Err(error), _) => {
                self.session.note_invalid();
                self.reply().status(599, &format!("Syntax error: {error}."));
            }
        }
        Ok(())
    }

    /// The commands that need no upstream.
    fn inform(&mut self, service: &Service, relation: &Relation, command: &Command) {
        let mut reply = ReplyWriter { out: &mut self.lines.output, charset: self.charset };
        let arguments = &command.arguments;
        match command.keyword.as_str() {
            "fields" => fields::describe(&mut reply, relation, arguments),
            "siteinfo" => siteinfo(&mut reply, service, relation),
            "status" => reply.status(200, "Database ready."),
            "set" => self.options.set(&mut reply, arguments),
            "help" => help::help(&mut reply, arguments),
            "id" => {
                let id: Vec<&str> =
                    arguments.iter().map(|argument| argument.value.as_str()).collect();
                tracing::debug!(client = %self.session.peer, ?id, "client identified itself");
                reply.status(200, "Thanks.");
            }
            "login" | "xlogin" | "answer" | "clear" | "email" | "logout" | "add" | "change"
            | "delete" => {
                reply.status(517, "Operation failed because the database is read-only.");
            }
            other => {
                self.session.note_invalid();
                reply.status(598, &format!("{other}:Command not recognized."));
            }
        }
    }

    async fn query(
        &mut self,
        service: &Service,
        relation: &Arc<Relation>,
        arguments: &[Argument],
    ) -> Result<(), Ended> {
        if let Err(over_rate) = self.session.charge(service) {
            self.reply().status(400, &format!("{over_rate}."));
            return Ok(());
        }
        let (query, columns) = match query::translate(relation, arguments) {
            Ok(translated) => translated,
            Err(complaints) => {
                self.session.note_invalid();
                complaints.iter().for_each(|(code, text)| self.reply().status(-code, text));
                self.reply().status(500, "Did not understand query.");
                return Ok(());
            }
        };
        let (plan, report) = self.session.plan(service, query);
        if self.options.verbose {
            self.reply()
                .status(-100, &format!("Searching {} data repositories.", plan.upstream_count()));
        }
        // Earlier pipelined replies must not wait for this query's upstreams.
        self.lines.flush(self.session).await?;
        let merged = match report.merge(&plan).await {
            Ok(merged) => merged,
            Err(too_many) => {
                self.reply().status(502, &format!("{too_many}."));
                return Ok(());
            }
        };
        if answer::begin(&mut self.reply(), &merged) {
            for (index, record) in merged.records.iter().enumerate() {
                answer::entry(&mut self.reply(), index + 1, record, &columns);
                self.lines.flush_if_large(self.session).await?;
            }
            self.reply().ok();
        }
        Ok(())
    }
}

fn siteinfo(reply: &mut ReplyWriter<'_>, service: &Service, relation: &Relation) {
    let mut items = vec![("version", concat!("nomengate ", env!("CARGO_PKG_VERSION")))];
    if relation.find("email").is_some() {
        items.extend([("mailfield", "email"), ("mailbox", "email")]);
    }
    let configured = &service.settings.siteinfo;
    items.retain(|(name, _)| configured.iter().all(|(own, _)| own != name));
    items.extend(configured.iter().map(|(name, value)| (name.as_str(), value.as_str())));
    for (index, (name, value)) in items.iter().enumerate() {
        reply.status(-200, &format!("{}:{name}:{value}", index + 1));
    }
    reply.ok();
}
