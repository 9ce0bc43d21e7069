//! Counts the verdicts, and prints them with a few examples of each kind.

use std::collections::BTreeMap;
use std::io::{self, Write};

use serde::Serialize;

use super::Arguments;
use crate::ir::text::one_line;

const MAX_EXAMPLES: usize = 3;
/// A server may quote the query in its errors, so this bounds the kinds of faults.
const MAX_FAULT_KINDS: usize = 10;

/// This is how one answer compares with the reference.
pub(super) enum Verdict {
    Exact,
    /// It has a fault, so the client knows that records may be missing.
    Marked(Finding),
    /// The server was down, busy or too slow, so the answer proves nothing.
    Unanswered(Finding),
    SilentlyWrong(Finding),
}

/// A finding is one kind of answer that is not exact.
#[derive(Serialize)]
pub(super) struct Finding {
    kind: String,
    count: usize,
    examples: Vec<String>,
    cure: Option<&'static str>,
}

/// This is the result of a run. Its fields are the keys of the JSON output.
#[derive(Default, Serialize)]
pub(super) struct Report {
    upstream: String,
    seed: u64,
    has_dump: bool,
    /// The answers were compared with this many records, on these attributes.
    pub records: usize,
    pub attributes: Vec<String>,
    /// Each of these attributes was not compared, for the reason beside it.
    pub not_compared: BTreeMap<String, String>,
    /// The server showed so many of the dump's records without each of these attributes.
    pub hidden_attributes: BTreeMap<String, usize>,
    pub hidden_attributes_cure: Option<&'static str>,
    /// The server showed no field but the key.
    #[serde(skip)]
    pub is_all_hidden: bool,
    pub questions: usize,
    pub exact: usize,
    marked: usize,
    pub unanswered: usize,
    pub silently_wrong: usize,
    marked_kinds: Vec<Finding>,
    unanswered_kinds: Vec<Finding>,
    silently_wrong_kinds: Vec<Finding>,
}

impl Finding {
    pub(super) fn new(kind: &str, example: &str, cure: Option<&'static str>) -> Self {
        Self { kind: one_line(kind), count: 1, examples: vec![one_line(example)], cure }
    }

    fn add_to_faults(mut self, findings: &mut Vec<Self>) {
        let is_new = findings.iter().all(|known| known.kind != self.kind);
        if is_new && findings.len() >= MAX_FAULT_KINDS {
            "Other faults".clone_into(&mut self.kind);
        }
        self.add_to(findings);
    }

    fn add_to(mut self, findings: &mut Vec<Self>) {
        let Some(same) = findings.iter_mut().find(|finding| finding.kind == self.kind) else {
            return findings.push(self);
        };
        same.count += 1;
        if same.examples.len() < MAX_EXAMPLES {
            same.examples.append(&mut self.examples);
        }
    }
}

impl Report {
    pub(super) fn new(arguments: &Arguments) -> Self {
        let upstream = arguments.upstream.clone();
        Self {
            upstream,
            seed: arguments.seed,
            has_dump: arguments.dump.is_some(),
            ..Self::default()
        }
    }

    pub(super) fn add(&mut self, verdict: Verdict) {
        self.questions += 1;
        match verdict {
            Verdict::Exact => self.exact += 1,
            Verdict::Marked(finding) => {
                self.marked += 1;
                finding.add_to_faults(&mut self.marked_kinds);
            }
            Verdict::Unanswered(finding) => {
                self.unanswered += 1;
                finding.add_to_faults(&mut self.unanswered_kinds);
            }
            Verdict::SilentlyWrong(finding) => {
                self.silently_wrong += 1;
                finding.add_to(&mut self.silently_wrong_kinds);
            }
        }
    }

    pub(super) fn write_text(&self, out: &mut impl Write) -> io::Result<()> {
        let source = if self.has_dump { "in the dump" } else { "seen in answers" };
        writeln!(
            out,
            "{}: {} questions with seed {}, against {} records {source}",
            self.upstream, self.questions, self.seed, self.records
        )?;
        writeln!(out, "attributes: {}", self.attributes.join(", "))?;
        for (attribute, reason) in &self.not_compared {
            writeln!(out, "warning: {attribute} was not compared: {reason}")?;
        }
        for (attribute, count) in &self.hidden_attributes {
            writeln!(
                out,
                "warning: {count} records came without the {attribute} that the dump has"
            )?;
        }
        if let Some(cure) = self.hidden_attributes_cure {
            writeln!(out, "  hint: {cure}")?;
        }
        writeln!(out)?;
        for (label, count) in [
            ("exact", self.exact),
            ("marked", self.marked),
            ("unanswered", self.unanswered),
            ("silently wrong", self.silently_wrong),
        ] {
            let percent = 100.0 * count as f64 / self.questions as f64;
            writeln!(out, "{label:<15}{count:>7} {percent:>6.1}%")?;
        }
        for (label, findings) in [
            ("silently wrong", &self.silently_wrong_kinds),
            ("unanswered", &self.unanswered_kinds),
            ("marked", &self.marked_kinds),
        ] {
            for Finding { kind, count, examples, cure } in findings {
                writeln!(out, "\n{count} {label}: {kind}")?;
                for example in examples {
                    writeln!(out, "  {example}")?;
                }
                if let Some(cure) = cure {
                    writeln!(out, "  hint: {cure}")?;
                }
            }
        }
        Ok(())
    }
}
