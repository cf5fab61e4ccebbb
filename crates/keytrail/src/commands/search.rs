//! `keytrail search`.

use std::io::{self, BufWriter, Write};
use std::process::ExitCode;

use keytrail_auditor::{Doubt, Error, EventCsv, Filter, Freshness, OutcomeFilter, Stored};

use super::auditor::shared::{self, PeriodArgs};
use crate::config::ConfigFile;
use crate::terminal::{Output, table, tell};

const DEFAULT_TABLE_ROWS: u64 = 100;
/// A table is held in memory to be aligned.
const MAX_TABLE_ROWS: u64 = 50_000;

#[derive(clap::Args)]
#[command(after_help = "With no period, the whole trail is searched. The newest events come first.")]
pub(crate) struct Args {
    /// What did this person open?
    #[arg(long, visible_alias = "email", value_name = "EMAIL")]
    user: Option<String>,
    /// Who opened this? A resource name, a Drive file's id, or a link to the file
    #[arg(long, visible_alias = "file", alias = "resource-name")]
    resource: Option<String>,
    /// What happened to this message? With or without the angle brackets
    #[arg(long, value_name = "ID")]
    message_id: Option<String>,
    /// The token's role, such as reader, writer or decrypter
    #[arg(long)]
    role: Option<String>,
    /// drive, meet, calendar, gmail or migration
    #[arg(long)]
    app: Option<String>,
    /// The method, such as unwrap
    #[arg(long)]
    operation: Option<String>,
    /// allowed, denied, failed, or refused for both of those
    #[arg(long)]
    outcome: Option<OutcomeFilter>,
    /// Only privileged calls
    #[arg(long)]
    privileged: bool,
    /// Other events than decisions, such as trail.read; may be repeated
    #[arg(long = "type", value_name = "TYPE")]
    types: Vec<String>,
    /// Search the records that no checkpoint vouches for. What they say may be made up
    #[arg(long, conflicts_with = "types")]
    unverified: bool,
    #[arg(long, default_value = "table")]
    format: Format,
    /// The most events to print [default: 100 in a table, otherwise all]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    limit: Option<u64>,
    #[command(flatten)]
    period: PeriodArgs,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Table,
    /// Each event's exact bytes
    #[value(alias = "json")]
    Jsonl,
    Csv,
}

type Visit<'a> = &'a mut dyn FnMut(Stored, Option<Doubt>) -> Result<(), Error>;

pub(crate) fn run(args: Args, config: &ConfigFile) -> anyhow::Result<ExitCode> {
    shared::finish(search(args, config))
}

fn search(args: Args, config: &ConfigFile) -> anyhow::Result<ExitCode> {
    let when = &args.period;
    // Once to refuse a mistake before the wait, and again so that "now" comes after it.
    when.resolve(None)?;
    let auditor = shared::open_fresh(config, Freshness::Events)?;
    let filter = Filter {
        period: when.resolve(None)?,
        email: args.user,
        resource: args.resource,
        message_id: args.message_id,
        role: args.role,
        app: args.app,
        operation: args.operation,
        outcome: args.outcome,
        privileged: args.privileged,
        types: args.types,
    };
    let query = format!("{filter}{}", if args.unverified { ", unverified" } else { "" });
    let action = if matches!(args.format, Format::Table) { "search" } else { "export" };
    let reading = auditor.read(&shared::operator(), action, &query)?;
    // Before a CSV's heading is written.
    reading.check(&filter)?;
    let mut is_empty = true;
    let mut find = |limit, visit: Visit<'_>| {
        let mut visit = |event, doubt| {
            is_empty = false;
            visit(event, doubt)
        };
        match args.unverified {
            true => reading.suspects(&filter, limit, |suspect| visit(suspect.claim, Some(suspect.doubt))),
            false => reading.each(&filter, limit, |event| visit(event, None)),
        }
    };

    let (mut out, all) = (BufWriter::new(io::stdout()), args.limit.unwrap_or(u64::MAX));
    match args.format {
        Format::Jsonl => {
            let mut output = Output::new();
            find(all, &mut |event, _| Ok(output.line(&event.line)?))?;
            output.flush()?;
        }
        Format::Csv => {
            let mut csv = EventCsv::new(&mut out, &when.zone)?;
            find(all, &mut |event, doubt| csv.write(&event, doubt))?;
            csv.finish()?;
        }
        Format::Table => {
            let (limit, mut rows) =
                (args.limit.unwrap_or(DEFAULT_TABLE_ROWS).min(MAX_TABLE_ROWS), Vec::new());
            find(limit + 1, &mut |event, doubt| {
                rows.push(row(&event, doubt, when));
                Ok(())
            })?;
            let head = [
                "UNVERIFIED",
                "TIME",
                "USER",
                "OPERATION",
                "OUTCOME",
                "ROLE",
                "RESOURCE",
                "MESSAGE",
                "DETAIL",
                "EVENT",
            ];
            table(head, rows.iter().take(limit as usize).cloned())?;
            if rows.len() as u64 > limit {
                tell(format!("these are the first {limit}; --format csv or jsonl gives all"));
            }
        }
    }
    out.flush()?;
    if is_empty {
        tell(format!("nothing matches: {query}"));
    }

    if let places @ 1.. = reading.damage(&filter.period)? {
        tell(format!(
            "warning: this may not be all, as the trail is not whole in {}; `keytrail report` shows where",
            keytrail_auditor::count(places as u64, "place")
        ));
    }
    let mut unverified = reading.count_suspects(&filter.period)?;
    unverified.remove(&Doubt::Waiting);
    if let (count @ 1.., false) = (unverified.values().sum::<u64>(), args.unverified) {
        tell(format!(
            "note: records that no checkpoint vouches for were left out ({count}); --unverified searches them"
        ));
    }
    Ok(ExitCode::SUCCESS)
}

fn row(event: &Stored, doubt: Option<Doubt>, when: &PeriodArgs) -> [String; 10] {
    let (doubt, none) = (doubt.map(|doubt| doubt.to_string()).unwrap_or_default(), String::new);
    if event.log.is_empty() {
        let start = keytrail_event::clip(String::from_utf8_lossy(&event.line), 100);
        return [doubt, none(), none(), none(), none(), none(), none(), none(), start, none()];
    }
    let (time, place) = (when.show(event.time), format!("{}#{}", event.log, event.seq));
    let text = |field: &Option<String>| field.clone().unwrap_or_default();
    let Some(it) = event.decision() else {
        let (operator, kind) = (event.operator().unwrap_or_default().into(), event.body.kind().into());
        return [doubt, time, operator, kind, none(), none(), none(), none(), event.detail(), place];
    };
    let outcome =
        it.cause().map_or_else(|| it.outcome.to_string(), |cause| format!("{}: {cause}", it.outcome));
    let (resource, message) = (text(&it.resource_name), text(&it.message_id));
    [
        doubt,
        time,
        text(&it.email),
        it.operation.to_string(),
        outcome,
        text(&it.role),
        resource,
        message,
        none(),
        place,
    ]
}
