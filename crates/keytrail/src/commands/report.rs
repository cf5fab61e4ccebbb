//! `keytrail report`.

use std::io::{self, BufWriter, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;

use keytrail_auditor::{Error, Format, Framework, Freshness, Report};

use super::auditor::shared::{self, PeriodArgs};
use crate::config::ConfigFile;
use crate::terminal::tell;

const DEFAULT_DAYS: Option<i32> = Some(30);

#[derive(clap::Args)]
#[command(after_help = "With no period, the report is of the last 30 days.")]
pub(crate) struct Args {
    /// html, json or csv [default: by the ending of --output, or else html]
    #[arg(long)]
    format: Option<Format>,
    /// Write to this file instead of standard output
    #[arg(long, short, value_name = "FILE", alias = "out")]
    output: Option<PathBuf>,
    /// Add evidence for each control of nist-800-53, pci-dss, hipaa, soc2 or iso-27001
    #[arg(long)]
    framework: Option<Framework>,
    /// Only one table, such as accesses, refusals, users or findings
    #[arg(long, value_name = "NAME")]
    table: Option<String>,
    /// The most rows of a table [default: 100 in HTML, 10000 in JSON, all in CSV]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    max_rows: Option<u64>,
    #[command(flatten)]
    period: PeriodArgs,
}

pub(crate) fn run(args: Args, config: &ConfigFile) -> anyhow::Result<ExitCode> {
    shared::finish(write(args, config))
}

fn write(args: Args, config: &ConfigFile) -> anyhow::Result<ExitCode> {
    let Args { format, output, framework, table, max_rows, period } = args;
    let output = output.filter(|path| path.as_os_str() != "-");
    let by_ending = || output.as_ref()?.extension()?.to_str()?.parse().ok();
    let chosen = format.or_else(by_ending);
    if chosen.is_none() && output.is_none() && io::stdout().is_terminal() {
        return Err(
            Error::Request("name a file, as in --output report.html, or choose a --format".into()).into()
        );
    }
    // A mistake should show before the wait, and "now" is after it.
    let asked = period.resolve(DEFAULT_DAYS)?;
    if let minutes @ ..60 = asked.end.duration_since(asked.start).as_mins() {
        tell(format!("warning: the period is only {minutes} min long; `m` is minutes, and months are `mo`"));
    }
    let auditor = shared::open_fresh(config, Freshness::Findings)?;
    let format = chosen.unwrap_or(Format::Html);
    let report = Report {
        period: period.resolve(DEFAULT_DAYS)?,
        zone: period.zone,
        format,
        framework,
        table,
        max_rows,
    };

    match output {
        Some(path) => {
            auditor.report_to_file(&shared::operator(), &report, &path)?;
            tell(format!("wrote {}", path.display()));
        }
        None => auditor.report(&shared::operator(), &report, &mut BufWriter::new(io::stdout().lock()))?,
    }
    Ok(ExitCode::SUCCESS)
}
