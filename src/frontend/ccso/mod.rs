//! The CCSO (Ph) listener.

mod account;
mod answer;
mod fields;
mod help;
mod options;
mod query;

use std::pin::pin;
use std::sync::Arc;

use account::Standing;
use options::Options;

use super::lines::Lines;
use super::replay::Question;
use super::{Ended, Service, Session};
use crate::ir::{Path, Query, Relation};
use crate::net::Stream;
use crate::wire::ccso::{Argument, Command, ReplyWriter};
use crate::wire::{Charset, LineEnds, PATH_NAME, read_path};

struct Conversation<'a> {
    lines: Lines,
    session: &'a Session,
    options: Options,
    standing: Standing,
    /// Of the next query, if another gateway has sent it.
    path: Path,
    /// For replies to the current request.
    charset: Charset,
}

pub(crate) async fn serve(stream: Stream, session: Session, refusal: Option<Ended>) {
    let lines = Lines::new(stream, LineEnds::Lf);
    let mut conversation = Conversation {
        lines,
        session: &session,
        options: Options::default(),
        standing: Standing::Anonymous,
        path: Path::new(),
        charset: Charset::Auto,
    };
    let ended = match refusal {
        Some(ended) => ended,
        None => session.converse(pin!(conversation.serve_requests())).await,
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
        let setting = self.setting();
        let question = setting.as_ref().map(|setting| Question {
            service: &service,
            client: self.session.peer,
            setting,
            request: &line,
        });
        if let Some(repeat) = question.as_ref().and_then(Question::repeat) {
            if self.charge(&service) {
                self.lines.output.extend_from_slice(repeat.take());
            }
            return Ok(());
        }
        match (Command::parse(&text), &service.settings.relation) {
            (Ok(None), _) => {}
            (Ok(Some(command)), Some(relation)) => {
                if self.options.echo {
                    self.reply().status(-101, &text);
                }
                self.review_standing(&service, &command.keyword);
                match &*command.keyword {
                    keyword if account::COMMANDS.contains(&keyword) && self.lines.is_cut_short => {
                        self.reply().status(599, "The line has no ending; nothing was done.")
                    }
                    keyword if account::COMMANDS.contains(&keyword) => {
                        let rest = line.slice_ref(Command::after_keyword(&line));
                        self.lines.flush(self.session).await?;
                        let verdict =
                            Box::pin(self.account_command(&service, relation, &command, rest))
                                .await;
                        self.reply().verdict(&verdict);
                    }
                    "query" | "ph" => {
                        self.query(&service, relation, &command.arguments, question.as_ref())
                            .await?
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

    /// All that shapes the reply to a query besides its line, unless that is too much to say.
    fn setting(&self) -> Option<[u8; 3]> {
        let Options { echo, verbose, external, no_log, .. } = self.options;
        let is_plain = matches!(self.standing, Standing::Anonymous)
            && self.path.is_empty()
            && !echo
            && !verbose;
        is_plain.then_some([self.charset as u8, external.into(), no_log.into()])
    }

    /// False if the query has been refused.
    fn charge(&mut self, service: &Service) -> bool {
        let charged = self.session.charge(service);
        charged.inspect_err(|over_rate| self.reply().status(400, &format!("{over_rate}."))).is_ok()
    }

    /// The commands that need no upstream.
    fn inform(&mut self, service: &Service, relation: &Relation, command: &Command) {
        let mut reply = ReplyWriter { out: &mut self.lines.output, charset: self.charset };
        let arguments = &command.arguments;
        match &*command.keyword {
            "fields" => fields::describe(&mut reply, relation, arguments, is_writable(service)),
            "siteinfo" => siteinfo(&mut reply, service, relation),
            "status" if service.settings.read_only => {
                reply.status(201, "Database ready, read-only.")
            }
            "status" => reply.status(200, "Database ready."),
            "set" => self.options.set(&mut reply, arguments),
            "help" => help::help(&mut reply, arguments),
            "id" if let [Argument { field: Some(name), value, .. }] = &arguments[..]
                && name == PATH_NAME =>
            {
                self.path = read_path(value);
                reply.status(200, "Thanks.");
            }
            "id" => {
                let id: Vec<&str> = arguments.iter().map(|argument| &*argument.value).collect();
                tracing::debug!(client = %self.session.peer, ?id, "client identified itself");
                reply.status(200, "Thanks.");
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
        arguments: &[Argument<'_>],
        question: Option<&Question<'_>>,
    ) -> Result<(), Ended> {
        let path = std::mem::take(&mut self.path);
        if !self.charge(service) {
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
        let query = Query { path, external: self.options.external, ..query };
        let (plan, report) = self.session.plan(service, query, self.options.no_log);
        if self.options.verbose {
            self.reply().status(-100, &format!("Searching {} data repositories.", plan.legs.len()));
        }
        // Earlier pipelined replies must not wait for this query's upstreams.
        self.lines.flush(self.session).await?;
        let login = if let Standing::LoggedIn(login) = &self.standing { Some(login) } else { None };
        let (mut merged, summary) = match report.merge(&plan, login).await {
            Ok(found) => found,
            Err(too_many) => {
                self.reply().status(502, &format!("{too_many}."));
                return Ok(());
            }
        };
        if answer::begin(&mut self.reply(), &merged) {
            for (index, record) in merged.records.iter().enumerate() {
                answer::entry(&mut self.reply(), index + 1, record, &columns);
                if self.lines.has_much_output() {
                    merged.grounds = None;
                    self.lines.flush(self.session).await?;
                }
            }
            self.reply().ok();
        }
        if let Some((question, grounds)) = question.zip(merged.grounds) {
            question.keep(&self.lines.output, grounds, summary);
        }
        Ok(())
    }
}

fn is_writable(service: &Service) -> bool {
    !service.settings.read_only && service.directory.has_accounts()
}

fn siteinfo(reply: &mut ReplyWriter<'_>, service: &Service, relation: &Relation) {
    let mut items = vec![("version", concat!("nomengate ", env!("CARGO_PKG_VERSION")))];
    if relation.find("email").is_some() {
        items.extend([("mailfield", "email"), ("mailbox", "email")]);
    }
    items.extend(is_writable(service).then_some(("authenticate", "128:256")));
    let configured = &service.settings.siteinfo;
    items.retain(|(name, _)| configured.iter().all(|(own, _)| own != name));
    items.extend(configured.iter().map(|(name, value)| (name.as_str(), value.as_str())));
    for (index, (name, value)) in items.iter().enumerate() {
        reply.status(-200, &format!("{}:{name}:{value}", index + 1));
    }
    reply.ok();
}
