//! `keytrail auditor backtest`.

mod by_time;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, ensure};
use keytrail_detect::{Detector, Finding, Settings};
use keytrail_event::{Body, Event, clip};
use serde::Deserialize;

use self::by_time::ByTime;
use crate::commands::log::trail::{self, Item};
use crate::config::ConfigFile;
use crate::terminal::{Output, tell};

const SORT_IN_MEMORY_BYTES: usize = 64 << 20;
const MAX_FAULTS_NAMED: u64 = 5;
const NO_ROOM: &str = "cannot use a temporary file; point TMPDIR at a disk with room";

#[derive(clap::Args)]
pub(super) struct Args {
    /// Events in any order: an export, a topic dump, a journal folder, or - for standard input
    #[arg(value_name = "FILE", required = true)]
    paths: Vec<PathBuf>,
}

pub(super) fn run(args: Args, config: &ConfigFile) -> anyhow::Result<ExitCode> {
    let mut detector = Detector::new(settings(config)?);
    let (lines, faults) = read(&args.paths)?;

    let (mut findings, mut events, mut decisions) = (BTreeMap::new(), 0_u64, 0_u64);
    let mut collect = |detector: &mut Detector| {
        findings.extend(detector.take_findings().into_iter().map(|it| ((it.time, it.id.clone()), it)));
    };
    let played = lines.for_each(|line| {
        if let Ok(event) = Event::parse(line) {
            detector.observe(&event, false);
            events += 1;
            decisions += u64::from(matches!(event.body, Body::Decision(_)));
            if events.is_multiple_of(10_000) {
                collect(&mut detector);
            }
        }
    });
    played.context(NO_ROOM)?;
    collect(&mut detector);

    let mut output = Output::new();
    for finding in findings.values() {
        output.line(&serde_json::to_vec(finding)?)?;
    }
    output.flush()?;
    tell(format!("Events: {events}, of which decisions: {decisions}. Findings: {}.", findings.len()));
    if decisions == 0 {
        tell("With no decision there was nothing to try; check that this is the right input.");
    }
    count_by_rule(findings.values());
    ensure!(faults == 0, "some of the input was passed over (places: {faults}); give events as JSON Lines");
    Ok(ExitCode::SUCCESS)
}

/// Only `[auditor.detect]` is read, so a file of trial thresholds needs nothing else.
fn settings(config: &ConfigFile) -> anyhow::Result<Settings> {
    #[derive(Deserialize)]
    struct Whole {
        auditor: Option<Auditor>,
    }
    #[derive(Deserialize)]
    struct Auditor {
        detect: Option<Settings>,
    }
    if config.path == Path::new("keytrail.toml") && !config.path.exists() {
        return Ok(Settings::default());
    }
    let settings = config.parse::<Whole>()?.auditor.and_then(|auditor| auditor.detect);
    tell(&match settings {
        Some(_) => format!("Using [auditor.detect] of {}.", config.path.display()),
        None => format!("Using the defaults: {} has no [auditor.detect].", config.path.display()),
    });
    Ok(settings.unwrap_or_default())
}

/// Also returns the number of places that could not be read.
fn read(paths: &[PathBuf]) -> anyhow::Result<(ByTime, u64)> {
    let (mut lines, mut faults) = (ByTime::new(SORT_IN_MEMORY_BYTES), 0);
    for path in paths {
        trail::read(path, 0, |item| {
            let fault = match item {
                Item::Record { line, bytes } => match Event::parse(bytes) {
                    Ok(event) => return lines.push(event.time, event.seq, bytes).context(NO_ROOM),
                    Err(why) => {
                        format!("line {line} is not an event: {why}").replace(" line 1 column", " column")
                    }
                },
                Item::Damage(what) => what,
            };
            faults += 1;
            if faults <= MAX_FAULTS_NAMED {
                tell(format!("{}: {}", path.display(), clip(fault, 300)));
            }
            Ok(())
        })?;
    }
    Ok((lines, faults))
}

fn count_by_rule<'a>(findings: impl Iterator<Item = &'a Finding>) {
    let mut counts = BTreeMap::<_, u64>::new();
    findings.for_each(|finding| *counts.entry((finding.severity, &finding.rule)).or_default() += 1);
    for ((severity, rule), count) in counts.iter().rev() {
        tell(format!("{count:>7}  {severity:<8}  {rule}"));
    }
}
