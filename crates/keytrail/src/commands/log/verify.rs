//! `keytrail log verify`.

use std::io::{self, ErrorKind, IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::bail;
use keytrail_journal::verify::Verification;

use super::checkpoint;
use super::keys::Trusted;
use super::trail::{self, Item};
use super::verdict::{Demands, Verdict};
use super::witnesses::{self, Demand};
use crate::terminal::Output;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    trusted: Trusted,
    /// A journal folder, an export, a topic dump, or - for standard input
    path: PathBuf,
    /// Checkpoints that were kept earlier, which show a cut tail or a rewrite; may be repeated
    #[arg(long = "checkpoint", value_name = "FILE")]
    checkpoints: Vec<PathBuf>,
    /// Fail unless each log begins at event 0, or where a signed event says that retention cut it
    #[arg(long)]
    require_start: bool,
    /// Fail if any event is not signed yet or, with --witnessed, not witnessed yet
    #[arg(long)]
    strict: bool,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    /// What `keytrail auditor witness export` printed. Give the auditor's key too, and the witnesses to demand
    #[arg(long, value_name = "FILE", requires = "demand", help_heading = "Witnesses")]
    witnessed: Option<PathBuf>,
    /// Allow the trail to lack the start of a log, or some of the witnessed logs as one node's export does
    #[arg(long, requires = "witnessed", help_heading = "Witnesses")]
    partial: bool,
    #[command(flatten)]
    demand: Demand,
}

pub(super) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let (trusted, mut kept) = (args.trusted.into_list(), Vec::new());
    for path in &args.checkpoints {
        kept.extend(checkpoint::read_kept(path, &trusted)?);
    }
    let mut witnessed = match (args.demand.quorum()?, &args.witnessed) {
        (Some(quorum), Some(path)) => Some(witnesses::read_evidence(path, &trusted, &quorum)?),
        (Some(_), None) => {
            bail!("to demand witnesses, give --witnessed what `keytrail auditor witness export` prints")
        }
        (None, _) => None,
    };
    let recorded = witnessed.as_mut().map(|it| std::mem::take(&mut it.checkpoints)).unwrap_or_default();
    let mut verification = Verification::with_witnessed(trusted, kept, recorded);
    let mut progress = Progress::new();
    trail::read(&args.path, 0, |item| {
        match item {
            Item::Record { line, bytes } => {
                progress.count(bytes.len());
                verification.push(line, bytes);
            }
            Item::Damage(what) => verification.unreadable(what),
        }
        Ok(())
    })?;
    drop(progress);

    // A journal's folder holds one log by its nature.
    let all_logs = !args.partial && !args.path.is_dir();
    let start = args.require_start || (witnessed.is_some() && !args.partial);
    let demands = Demands { start, strict: args.strict, all_logs };
    let verdict = Verdict::new(verification.finish(), demands, witnessed);
    let lines = if args.json { vec![serde_json::to_string(&verdict)?] } else { verdict.in_words() };
    let mut output = Output::new();
    match lines.iter().try_for_each(|line| output.line(line.as_bytes())).and_then(|()| output.flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        // A reader that hangs up must not turn a failure into a success.
        _ => Ok(if verdict.whole { ExitCode::SUCCESS } else { ExitCode::FAILURE }),
    }
}

/// On standard error: one line that changes on a terminal, and a line now and then elsewhere.
struct Progress {
    records: u64,
    bytes: u64,
    last_shown: Instant,
    is_terminal: bool,
}

impl Progress {
    fn new() -> Self {
        Self { records: 0, bytes: 0, last_shown: Instant::now(), is_terminal: io::stderr().is_terminal() }
    }

    fn count(&mut self, bytes: usize) {
        const RECORDS_PER_LOOK_AT_THE_CLOCK: u64 = 1024;
        self.records += 1;
        self.bytes += bytes as u64;
        let (pause_ms, end) = if self.is_terminal { (200, '\r') } else { (2000, '\n') };
        if self.records.is_multiple_of(RECORDS_PER_LOOK_AT_THE_CLOCK)
            && self.last_shown.elapsed() >= Duration::from_millis(pause_ms)
        {
            self.last_shown = Instant::now();
            let _ = write!(io::stderr(), "read {} events ({} MB){end}", self.records, self.bytes / 1_000_000);
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        const ERASE_LINE: &str = "\x1b[K";
        if self.is_terminal {
            let _ = write!(io::stderr(), "{ERASE_LINE}");
        }
    }
}
