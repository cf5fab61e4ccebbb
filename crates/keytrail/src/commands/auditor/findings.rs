//! `keytrail auditor findings` and `triage`.

use std::process::ExitCode;

use keytrail_auditor::{Case, CaseFilter, Freshness, MAX_PAGE, TriageState};
use keytrail_detect::Severity;

use super::shared::{self, PeriodArgs};
use crate::config::ConfigFile;
use crate::terminal::{Output, table, tell};

#[derive(clap::Args)]
pub(super) struct ListArgs {
    /// open, acknowledged, resolved or false-positive
    #[arg(long)]
    state: Option<TriageState>,
    /// The least severity: low, medium, high or critical
    #[arg(long)]
    severity: Option<Severity>,
    /// Only findings about this person
    #[arg(long, visible_alias = "email", value_name = "EMAIL")]
    user: Option<String>,
    #[arg(long, default_value = "table")]
    format: Format,
    #[command(flatten)]
    period: PeriodArgs,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Table,
    #[value(alias = "json")]
    Jsonl,
}

pub(super) fn list(args: ListArgs, config: &ConfigFile) -> anyhow::Result<ExitCode> {
    args.period.resolve(None)?;
    let auditor = shared::open_fresh(config, Freshness::Findings)?;
    let period = args.period.resolve(None)?;
    let filter = CaseFilter { period, state: args.state, min_severity: args.severity, email: args.user };
    let reading = auditor.read(&shared::operator(), "findings", &filter.to_string())?;
    let mut skip = 0;
    loop {
        let cases = reading.cases(&filter, skip, MAX_PAGE)?;
        if args.format == Format::Jsonl {
            let mut out = Output::new();
            cases.iter().try_for_each(|case| out.line(&serde_json::to_vec(case)?))?;
            out.flush()?;
        } else {
            let row = |Case { finding: it, state, .. }: &Case| {
                let (time, severity) = (args.period.show(it.time), it.severity.to_string());
                [it.id.clone(), time, severity, state.to_string(), it.rule.clone(), it.summary.clone()]
            };
            let rows: Vec<_> = cases.iter().map(row).collect();
            table(["id", "time", "severity", "state", "rule", "summary"], rows)?;
        }
        skip += cases.len();
        if cases.len() < MAX_PAGE {
            break;
        }
    }
    if skip == 0 {
        tell(format!("no findings: {filter}"));
    }
    Ok(ExitCode::SUCCESS)
}

#[derive(clap::Args)]
pub(super) struct TriageArgs {
    /// Findings, as `keytrail auditor findings` lists them
    #[arg(required = true, value_name = "ID")]
    ids: Vec<String>,
    /// acknowledged, resolved or false-positive; open takes a verdict back
    #[arg(long)]
    state: TriageState,
    /// Why. It appears in reports
    #[arg(long)]
    note: Option<String>,
}

pub(super) fn triage(args: TriageArgs, config: &ConfigFile) -> anyhow::Result<ExitCode> {
    let auditor = config.load()?.open_auditor()?;
    for id in &args.ids {
        auditor.triage(&shared::operator(), id, args.state, args.note.as_deref())?;
        tell(format!("finding {id} is {}", args.state));
    }
    Ok(ExitCode::SUCCESS)
}
