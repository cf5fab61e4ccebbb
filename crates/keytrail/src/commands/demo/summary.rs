//! What the demo shows. All of it is read back from the auditor.

use std::time::Duration;

use anyhow::ensure;
use jiff::Timestamp;
use keytrail_auditor::{Auditor, CaseFilter, Dimension, Filter, Freshness, OutcomeFilter, Period, Report};
use keytrail_files::printable;

use super::company::{Company, Resource};
use super::day::STAFF;
use super::{OPERATOR, history};
use crate::config::Config;
use crate::terminal::{say, table, tell_lines};

pub(super) const TOKEN_FILE: &str = "analyst.token";

/// Only what has really happened since `began` is listed.
pub(super) fn print(config: &Config, auditor: &Auditor, began: Timestamp) -> anyhow::Result<()> {
    ensure!(
        auditor.catch_up(Freshness::Findings, Duration::from_secs(60), |_| {})?,
        "the auditor did not catch up"
    );
    let reading = auditor.read(OPERATOR, "summary", "all")?;
    let period = Period { start: began, ..Period::default() };

    say("\nDecisions, each on disk before its reply:\n")?;
    let totals = reading.totals(Dimension::Person, &period)?;
    let row = |(user, tally): (String, keytrail_auditor::Tally)| {
        [user, tally.allowed().to_string(), tally.denied.to_string()]
    };
    table(["user", "allowed", "denied"], totals.into_iter().map(row))?;

    say("\nRefusals:\n")?;
    let filter = Filter { period, outcome: Some(OutcomeFilter::Denied), ..Filter::default() };
    let refusals = reading.search(&filter, None, 10)?.events;
    let rows = refusals.iter().filter_map(|stored| {
        let decision = stored.decision()?;
        Some([decision.email.clone()?, decision.operation.to_string(), decision.cause()?.to_string()])
    });
    table(["user", "method", "cause"], rows)?;

    say("\nFindings:\n")?;
    for case in reading.cases(&CaseFilter { period, ..CaseFilter::default() }, 0, 10)? {
        say(format!(
            "{} ({}): {}",
            case.finding.title,
            case.finding.severity.as_str(),
            printable(&case.finding.summary)
        ))?;
    }

    let report = config.dir.join("report.html");
    auditor.report_to_file(OPERATOR, &Report::default(), &report)?;
    say(format!("\nThe report: {}", report.display()))?;
    say(format!(
        "Its earlier days, like what is usual above, come from the made-up log {}.",
        history::LABEL
    ))?;
    say("\nVerify the trail with nothing but the public key:\n")?;
    let (keys, journal) =
        (quoted(config.journal.verifier_keys.display()), quoted(config.journal.dir.display()));
    say(format!("  {} log verify --key {keys} {journal}", program()))?;
    Ok(())
}

pub(super) fn invite(company: &Company, file: &Resource, config: &Config, link: &str) -> std::io::Result<()> {
    say("\nUnwrap a key yourself, within the hour:\n")?;
    let body = quoted(company.unwrap_request(STAFF[0], file));
    say(format!("  curl -s {} -H 'Content-Type: application/json' -d {body}", company.url.method("unwrap")))?;
    say("\nThen find your request in the trail:\n")?;
    say(format!(
        "  {} search --config {} --user {}",
        program(),
        quoted(config.dir.join("keytrail.toml").display()),
        STAFF[0]
    ))?;
    say(format!(
        "\nOpen the console. This link signs you in, as does the token in {TOKEN_FILE}:\n\n  {link}"
    ))?;
    tell_lines("\nThe demo runs until you press Ctrl-C.");
    Ok(())
}

fn program() -> String {
    quoted(std::env::args().next().unwrap_or_else(|| "keytrail".into()))
}

/// One word for a shell.
fn quoted(word: impl ToString) -> String {
    let word = word.to_string();
    let is_plain = word.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c));
    if is_plain { word } else { format!("'{}'", word.replace('\'', r"'\''")) }
}
