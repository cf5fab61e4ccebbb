//! A report as one page that needs no script and no other file. The template escapes all text.

use std::io::Write;

use askama::Template;
use keytrail_files::printable;

use super::chart::Chart;
use super::evidence::Status;
use super::facts::Facts;
use super::table::{Cell, Table};
use crate::error::Result;
use crate::tally::Dimension;
use crate::words::grouped;
use crate::{TriageState, Verdict, Zone};

/// Chapters, and their tables.
const CHAPTERS: &[(&str, &[&str])] = &[
    ("Controls", &["controls"]),
    ("Integrity of the trail", &["logs", "nodes", "witnesses", "gaps", "losses", "pauses", "unverified"]),
    ("Findings", &["findings"]),
    ("Activity", &["apps", "operations", "users", "guests", "days"]),
    ("Refusals", &["causes", "refusals"]),
    ("Privileged use", &["privileged", "admin"]),
    ("Keys and changes", &["keys", "changes", "service", "reviews"]),
    ("Access log", &["accesses"]),
];

/// Columns that are set in small type under another, with the words before them, so that a row fits on paper.
const UNDER: &[(&str, &str, &str)] = &[
    ("message_id", "resource_name", "Message "),
    ("reason", "resource_name", "Client's note: "),
    ("peer", "email", "Key service "),
    ("client_ip", "email", ""),
    ("cause", "outcome", ""),
    ("app", "operation", ""),
    ("role", "operation", ""),
    ("log", "seq", ""),
    ("writer", "log", ""),
    ("email", "rule", ""),
    ("summary", "title", ""),
    ("evidence", "title", "Evidence: "),
    ("attack", "rule", "ATT&CK "),
    ("id", "rule", ""),
    ("operator", "status", ""),
    ("triaged", "status", ""),
    ("note", "status", ""),
];

#[derive(Template)]
#[template(path = "report.html")]
struct Page<'a> {
    facts: &'a Facts<'a>,
    period: String,
    headline: &'static str,
    figures: Vec<(&'static str, String, bool)>,
    /// Controls by status, if there is a framework.
    controls: Vec<(&'static str, usize)>,
    chart: Chart,
    chapters: Vec<(&'static str, Vec<Sheet>)>,
}

struct Sheet {
    id: &'static str,
    title: &'static str,
    total: String,
    is_cut: bool,
    head: Vec<(&'static str, String)>,
    rows: Vec<Vec<Field>>,
}

#[derive(Default)]
struct Field {
    text: String,
    /// For a status or a severity: how grave it is.
    tone: Option<&'static str>,
    /// For a count of requests: its share of the largest, from 0 to 100.
    share: Option<u64>,
    under: Vec<(&'static str, String)>,
}

pub(super) fn write(facts: &Facts<'_>, tables: &[Table<'_>], limit: u64, out: &mut dyn Write) -> Result<()> {
    let (zone, decisions) = (&facts.report.zone, facts.decisions());
    let mut chapters = Vec::new();
    for (title, ids) in CHAPTERS {
        let tables = ids.iter().filter_map(|id| tables.iter().find(|table| table.id == *id));
        let sheets = tables.map(|table| sheet(table, limit, zone)).collect::<Result<Vec<_>>>()?;
        chapters.extend((!sheets.is_empty()).then_some((*title, sheets)));
    }
    let open = facts.count_findings(Some(TriageState::Open));
    let figures = [
        ("Decisions", decisions.total, false),
        ("Allowed", decisions.allowed(), false),
        ("Refused", decisions.denied + decisions.failed, false),
        ("Users", facts.distinct(Dimension::Person), false),
        ("Privileged calls", facts.privileged(), false),
        ("Untriaged findings", open, open > 0),
    ];
    let assessed = facts.report.framework.map(|framework| framework.assess(facts)).unwrap_or_default();
    let statuses = [Status::Supported, Status::NeedsAttention, Status::Outside];
    let time = |time| zone.at(time).strftime("%-d %B %Y, %H:%M").to_string();
    let page = Page {
        facts,
        period: format!("{} to {} ({zone})", time(facts.report.period.start), time(facts.report.period.end)),
        headline: match facts.coverage.verdict {
            Verdict::Whole => "The trail is whole for this period",
            Verdict::Questioned => "The trail verifies, with open questions",
            Verdict::Damaged => "The trail is damaged in this period",
            Verdict::Empty => "There is no trail for this period",
        },
        figures: figures.map(|(name, number, is_alarming)| (name, grouped(number), is_alarming)).into(),
        controls: statuses
            .map(|it| (it.as_str(), assessed.iter().filter(|control| control.status == it).count()))
            .into(),
        chart: Chart::new(&facts.days),
        chapters,
    };
    Ok(page.write_into(out)?)
}

fn sheet(table: &Table<'_>, limit: u64, zone: &Zone) -> Result<Sheet> {
    let under = |name: &str| UNDER.iter().find(|(it, host, _)| *it == name && table.columns.contains(host));
    // Checkpoints are set out in full below the table of logs, and a request's id is for machines.
    let shown: Vec<_> = table
        .columns
        .iter()
        .copied()
        .filter(|name| under(name).is_none() && !["checkpoint", "request_id"].contains(name))
        .collect();
    let mut all = Vec::new();
    table.each_row(limit, &mut |cells| {
        all.push(cells);
        Ok(())
    })?;
    let requests =
        |cells: &[Cell]| match table.columns.iter().position(|name| *name == "requests").map(|at| &cells[at])
        {
            Some(Cell::Number(number)) => *number,
            _ => 0,
        };
    let most = all.iter().map(|cells| requests(cells)).max().unwrap_or(0).max(1);
    let row = |cells: &Vec<Cell>| {
        let mut fields: Vec<_> = shown.iter().map(|_| Field::default()).collect();
        for (&name, cell) in table.columns.iter().zip(cells).filter(|(_, cell)| **cell != Cell::Empty) {
            let (text, host) = (text(name, under(name).is_some(), cell, zone), under(name));
            let Some(at) = shown.iter().position(|it| *it == host.map_or(name, |host| host.1)) else {
                continue;
            };
            match host {
                Some((_, _, before)) => fields[at].under.push((name, format!("{before}{text}"))),
                None if ["status", "severity", "outcome"].contains(&name) => {
                    (fields[at].tone, fields[at].text) = (Some(tone(&text)), label(&text));
                }
                None => {
                    (fields[at].share, fields[at].text) =
                        ((name == "requests").then(|| 100 * requests(cells) / most), text)
                }
            }
        }
        fields
    };
    Ok(Sheet {
        id: table.id,
        title: table.title,
        total: grouped(table.total),
        is_cut: table.shown(limit) < table.total,
        head: shown.iter().map(|name| (*name, heading(name))).collect(),
        // The chart shows the days on which nothing happened.
        rows: all.iter().filter(|cells| table.id != "days" || requests(cells) > 0).map(row).collect(),
    })
}

fn text(column: &str, is_under: bool, cell: &Cell, zone: &Zone) -> String {
    match cell {
        Cell::Number(number) if !column.ends_with("seq") => grouped(*number),
        Cell::Time(time) => zone.at(*time).strftime("%F %T").to_string(),
        Cell::Text(log) if column == "log" && is_under => {
            printable(log.rsplit('/').next().unwrap_or(log)).into()
        }
        Cell::Text(places) if column == "evidence" && places.contains('#') => fold_places(&printable(places)),
        other => printable(&other.plain(zone)).into_owned(),
    }
}

/// `a#1 a#2 b#7` becomes `a #1 #2 b #7`.
fn fold_places(places: &str) -> String {
    let mut last_log = "";
    let fold = |place| match str::rsplit_once(place, '#') {
        Some((log, seq)) if std::mem::replace(&mut last_log, log) == log => format!("#{seq}"),
        Some((log, seq)) => format!("{log} #{seq}"),
        None => place.to_owned(),
    };
    places.split(' ').map(fold).collect::<Vec<_>>().join(" ")
}

fn heading(column: &str) -> String {
    label(match column {
        "email" => "user",
        "resource_name" => "resource",
        "seq" => "event",
        "title" => "finding",
        "first_seq" => "first event",
        "last_seq" => "last event",
        "claimed_seq" => "claimed event",
        "key_id" => "key",
        "age_days" => "age in days",
        "since" => "from",
        "until" => "to",
        other => other,
    })
}

fn label(code: &str) -> String {
    let mut letters = code.chars().map(|letter| if letter == '_' { ' ' } else { letter });
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).collect()
}

fn tone(code: &str) -> &'static str {
    match code {
        "allowed" | "supported" | "resolved" | "active" | "confirmed" | "cosigned" => "good",
        "critical" => "grave",
        "high" | "denied" | "gap" | "altered" | "fork" | "forged" | "foreign" | "unsigned" | "silent"
        | "unconfirmed" => "bad",
        "medium" | "failing" | "failed" | "needs_attention" | "open" | "start" | "unproven"
        | "unreadable" => "warn",
        _ => "plain",
    }
}
