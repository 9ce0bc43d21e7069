//! `nomengate check`

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use futures_util::future::join_all;
use tokio::time::Instant;

use super::Outcome;
use super::runtime::block_on;
use crate::config::Config;
use crate::router::Directory;
use crate::server::Loaded;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The configuration file
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// Also contact each upstream, and check the mapping against its fields
    #[arg(long)]
    probe: bool,
}

pub(crate) fn check(arguments: &Arguments) -> Outcome {
    let config = Config::load(&arguments.config)?;
    block_on(Some(1), async {
        let Loaded { config, directory, .. } = Loaded::new(config, None)?;
        for notice in &directory.notices {
            writeln!(io::stderr(), "warning: {notice}")?;
        }
        if arguments.probe && !probe(&directory).await? {
            return Ok(ExitCode::FAILURE);
        }
        writeln!(io::stdout(), "{}: ok", config.path.display())?;
        Ok(ExitCode::SUCCESS)
    })?
}

/// True if every upstream answers and has the fields that are mapped.
async fn probe(directory: &Directory) -> io::Result<bool> {
    let surveys =
        directory.targets.iter().map(|t| t.backend.survey(Instant::now() + t.settings.timeout));
    let mut sound = true;
    for (target, survey) in directory.targets.iter().zip(join_all(surveys).await) {
        let (upstream, relation) = (&target.settings.name, &target.binding.relation.name);
        let problems = match survey {
            Err(fault) => vec![fault.to_string()],
            Ok(survey) if survey.problems.is_empty() => {
                let absent = if survey.absent.is_empty() {
                    "nothing".into()
                } else {
                    survey.absent.join(", ")
                };
                writeln!(io::stdout(), "{upstream}: answers, and lacks {absent} of {relation}")?;
                continue;
            }
            Ok(survey) => {
                let hint = format!("\n  hint: its fields are {}", survey.fields.join(", "));
                survey.problems.into_iter().map(|problem| problem + &hint).collect()
            }
        };
        sound = false;
        problems.iter().try_for_each(|problem| writeln!(io::stderr(), "{upstream}: {problem}"))?;
    }
    Ok(sound)
}
