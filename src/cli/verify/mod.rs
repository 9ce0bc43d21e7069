//! `nomengate verify`: asks one upstream many questions through the gateway's own planner, and
//! counts the answers that are wrong with no fault.
//!
//! `questions` makes the questions from real values, `reference` knows which records each should
//! find, and `judge` compares. `direct` also compares with a CCSO server's own answers.

mod coverage;
mod direct;
mod judge;
mod questions;
mod reference;
mod report;
mod target;

use std::io::{self, IsTerminal, Write};
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::process::ExitCode;

use questions::Question;
use reference::Reference;
use report::{Report, Verdict};
use target::Target;

use super::runtime::block_on;
use super::{CliResult, terminal};
use crate::config::Config;
use crate::router::Router;

/// The command ends with this status if any answer was silently wrong.
const SILENTLY_WRONG: u8 = 4;
/// The command fails if the server did not answer more than this share of the questions.
const MAX_UNANSWERED_PERCENT: usize = 2;

#[derive(clap::Args)]
#[command(after_help = "It only reads. The exit status is 4 if any answer is wrong with no fault.")]
pub(crate) struct Arguments {
    /// The configuration file
    #[arg(short, long, value_name = "FILE", env = "NOMENGATE_CONFIG")]
    config: PathBuf,
    /// The upstream to ask
    #[arg(long, value_name = "NAME")]
    upstream: String,
    /// The relation to ask for [default: the first that is routed to the upstream]
    #[arg(long, value_name = "NAME")]
    relation: Option<String>,
    /// All of the upstream's records, in its own field names: CSV, xlsx, JSON, LDIF, vCard or a dump of qi
    #[arg(long, value_name = "FILE")]
    dump: Option<PathBuf>,
    /// How many questions to ask
    #[arg(long, default_value = "1000", value_name = "COUNT")]
    queries: NonZeroU32,
    /// The same seed and data give the same questions
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// The most queries to send in a second
    #[arg(long, default_value = "20", value_name = "COUNT")]
    rate: NonZeroU32,
    #[arg(long, value_enum, default_value_t = Format::Text)]
    format: Format,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

/// Why the questions cannot be asked.
#[derive(Debug, thiserror::Error)]
enum VerifyError {
    #[error("no route leads to an upstream `{name}`\n  hint: {hint}")]
    UnknownUpstream { name: String, hint: String },
    #[error("there is no relation `{name}`\n  hint: {hint}")]
    UnknownRelation { name: String, hint: String },
    #[error("the upstream `{upstream}` does not serve {relation}\n  hint: it serves {served}")]
    NotServed { upstream: String, relation: String, served: String },
    #[error("{0}\n  hint: nomengate check --probe tests the connection and the mapping")]
    Probe(String),
    #[error("the dump has none of the upstream's fields\n  hint: they are {0}")]
    NoCommonField(String),
    #[error("found no record to make questions from\n  hint: give all records with --dump FILE")]
    NoRecords,
    #[error("every answer had a fault, so nothing is proven")]
    NoAnswers,
    #[error(
        "the server did not answer {count} of {questions} questions, so too little is proven\n  \
         hint: check that it is up, or lower --rate, or raise the upstream's `timeout`"
    )]
    Unanswered { count: usize, questions: usize },
    #[error("the server showed no field but the key, so nothing is proven")]
    AllHidden,
}

pub(crate) fn verify(arguments: &Arguments) -> CliResult {
    let config = Config::load(&arguments.config)?;
    let report = block_on(Some(1), run(arguments, &config))??;
    match arguments.format {
        Format::Text => report.write_text(&mut terminal::stdout())?,
        Format::Json => writeln!(terminal::stdout(), "{}", serde_json::to_string_pretty(&report)?)?,
    }
    if report.silently_wrong > 0 {
        return Ok(SILENTLY_WRONG.into());
    }
    if 100 * report.unanswered > MAX_UNANSWERED_PERCENT * report.questions {
        let Report { unanswered: count, questions, .. } = report;
        return Err(VerifyError::Unanswered { count, questions }.into());
    }
    if report.is_all_hidden {
        return Err(VerifyError::AllHidden.into());
    }
    if report.exact == 0 {
        return Err(VerifyError::NoAnswers.into());
    }
    Ok(ExitCode::SUCCESS)
}

async fn run(arguments: &Arguments, config: &Config) -> CliResult<Report> {
    let router = Router::new(config, None)?;
    router.poll_once().await;
    let mut target = Target::new(&router, arguments).await?;
    let mut rng = fastrand::Rng::with_seed(arguments.seed);
    let mut reference = match &arguments.dump {
        Some(path) => Reference::from_dump(path, &target)?,
        None => Reference::from_samples(&mut target, &mut rng).await,
    };
    let mut report = Report::new(arguments);
    let shows_progress = io::stderr().is_terminal();
    for number in 1..=arguments.queries.get() {
        let question = Question::random(&reference, target.relation(), &mut rng);
        let question = question.ok_or(VerifyError::NoRecords)?;
        let mut verdict = judge::judge(&question, &mut target, &mut reference).await;
        if matches!(verdict, Verdict::Exact | Verdict::Marked(_))
            && let Some(finding) = direct::compare(&question, &mut target).await
        {
            verdict = Verdict::SilentlyWrong(finding);
        }
        report.add(verdict);
        if shows_progress {
            let wrong = report.silently_wrong;
            write!(
                io::stderr(),
                "\r{number} of {} asked, {wrong} silently wrong",
                arguments.queries
            )?;
        }
    }
    if shows_progress {
        writeln!(io::stderr())?;
    }
    report.records = reference.records.len();
    (report.attributes, report.not_compared) = reference.coverage(target.relation());
    report.hidden_attributes = reference.hidden_attributes(target.relation());
    report.is_all_hidden = reference.is_all_hidden();
    if !report.hidden_attributes.is_empty() {
        report.hidden_attributes_cure = judge::cure_for_hidden_fields(&target);
    }
    Ok(report)
}
