//! What serves one connection. qi starts a process for each, and they share only the files.

use std::sync::{Arc, Mutex};

use super::accounts::{Account, extended_login};
use super::database::{Charset, Database};
use super::lexer::Command;
use super::options::Options;
use super::schema::Schema;
use super::search::OpenFiles;
use super::selection::Selection;
use super::{Qi, information};
use crate::support::Entry;

pub(super) const OUT_OF_TIME: &str = "520: CPU time limit exceeded for this session.\n200:Bye!\n";

/// What the processes of one server share.
pub(super) struct Site {
    pub schema: Schema,
    /// The files that a process gets if it opens them now.
    pub database: Arc<Mutex<Database>>,
    pub message_of_the_day: String,
    pub is_read_only: bool,
}

impl Site {
    pub(super) fn new(qi: &Qi, charset: Charset) -> Self {
        let schema = Schema::new(&qi.fields);
        let database = Arc::new(Mutex::new(Database::new(&schema, &qi.entries, charset)));
        Self { schema, database, message_of_the_day: String::new(), is_read_only: false }
    }
}

/// Why a process ends during a command.
pub(super) enum Exit {
    Quit,
    Crash,
    OutOfTime,
}

#[derive(Default)]
pub(super) struct Reply {
    pub text: String,
    /// The connection closes after the text.
    pub is_last: bool,
}

impl Reply {
    pub(super) fn line(&mut self, line: impl AsRef<str>) {
        self.text.push_str(line.as_ref());
        self.text.push('\n');
    }

    pub(super) fn lines(&mut self, lines: impl IntoIterator<Item = impl AsRef<str>>) {
        for line in lines {
            self.line(line);
        }
    }
}

pub(super) struct Process {
    pub account: Account,
    /// The alias of a login whose challenge is not yet answered.
    pub claimed_alias: Option<String>,
    pub options: Options,
    files: Option<OpenFiles>,
}

impl Process {
    pub(super) fn new() -> Self {
        let account = Account::default();
        Self { account, claimed_alias: None, options: Options::new(), files: None }
    }

    pub(super) fn run(&mut self, site: &Site, command: &Command) -> Reply {
        let mut reply = Reply::default();
        let text = match self.dispatch(site, command, &mut reply) {
            Ok(()) => return reply,
            Err(Exit::Quit) => "200:Bye!\n",
            Err(Exit::Crash) => "",
            Err(Exit::OutOfTime) => OUT_OF_TIME,
        };
        Reply { text: text.into(), is_last: true }
    }

    fn dispatch(&mut self, site: &Site, command: &Command, reply: &mut Reply) -> Result<(), Exit> {
        let keyword = command.keyword.as_str();
        if !command.is_known() {
            if !keyword.is_empty() {
                reply.line(format!("598:{keyword}:Command not recognized."));
            }
            return Ok(());
        }
        let is_proof = ["answer", "clear", "email"].contains(&keyword);
        if !is_proof && self.claimed_alias.take().is_some() {
            reply.line("-523:Expecting answer, clear, or email; login discarded.");
        }
        match keyword {
            "query" | "ph" => self.query(site, command, reply)?,
            "change" | "add" | "delete" => {
                let outcome = match keyword {
                    "change" => self.change(site, command, reply)?,
                    "add" => self.add(site, command, reply)?,
                    _ => self.delete(site, command, reply)?,
                };
                reply.line(outcome);
            }
            "login" => reply.line(self.login(command)),
            "xlogin" => reply.line(extended_login(command)),
            "answer" | "clear" | "email" => reply.line(self.prove(site, command)),
            "logout" => reply.line(self.logout(command)),
            "set" => self.options.set(command, reply),
            "status" => information::status(site, reply),
            "siteinfo" => reply.lines(information::SITE_INFO),
            "fields" => information::fields(&site.schema, command, reply),
            "help" => information::help(command, reply),
            "id" => reply.line("200:Thanks."),
            "quit" | "stop" | "exit" => return Err(Exit::Quit),
            _ => unreachable!("{keyword} has no handler"),
        }
        Ok(())
    }

    pub(super) fn files(&mut self, site: &Site) -> &mut OpenFiles {
        self.files.get_or_insert_with(|| OpenFiles::open(site))
    }

    pub(super) fn search(
        &mut self,
        site: &Site,
        selection: &Selection,
    ) -> Result<Vec<(usize, Entry)>, Exit> {
        let files = self.files.get_or_insert_with(|| OpenFiles::open(site));
        files.search(site, &self.account, selection)
    }
}
