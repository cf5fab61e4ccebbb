//! The tables of a report, in its order.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use keytrail_event::{Body, clip};

use super::describe::{self, DECISION_COLUMNS, EVENT_COLUMNS};
use super::facts::Facts;
use super::table::{Cell, Table, cells};
use crate::clock::timestamp;
use crate::read::MAX_PAGE;
use crate::tally::{Dimension, Tally};
use crate::{Case, CaseFilter, Filter, OutcomeFilter, Stored, Suspect, TriageState};

pub(super) const CHANGES: &[&str] = &[
    "config.changed",
    "config.rejected",
    "policy.changed",
    "policy.rejected",
    "keys.changed",
    "key_set.changed",
    "control.applied",
];
const ADMIN_CALLS: &[&str] = &["admin.call"];
const REVIEWS: &[&str] = &["trail.read", "finding.triaged"];
/// Counted elsewhere, and too many to list.
const UNLISTED: &[&str] = &["decision", Body::CHECKPOINT, "requests.summarised", "checkpoints.recorded"];

pub(super) const OPTIONAL: &[&str] = &["nodes", "witnesses", "losses"];

type Name = (&'static str, &'static str);

pub(super) fn all<'a>(facts: &'a Facts<'a>) -> Vec<Table<'a>> {
    let decisions = facts.decisions();
    let with_outcome = |outcome| Filter { outcome: Some(outcome), ..Filter::default() };
    let list =
        |name, filter, total| listing(facts, name, DECISION_COLUMNS, filter, total, describe::decision);
    let other_types = facts.by(Dimension::Type).map(|(kind, _)| kind);
    let other_types: Vec<_> = other_types
        .filter(|kind| ![CHANGES, ADMIN_CALLS, REVIEWS, UNLISTED].concat().contains(kind))
        .collect();
    let attention = facts.attention().into_iter().map(|(severity, _, text)| cells![severity.as_str(), text]);
    let days = facts.days.iter().map(|(date, it)| [cells![date.to_string()], outcomes(it)].concat());

    let mut tables = vec![
        summary(facts),
        Table::held(("attention", "What needs attention"), &["severity", "detail"], attention),
        logs(facts),
        gaps(facts),
        pauses(facts),
        unverified(facts),
        findings(facts),
        Table::held(("days", "Decisions by day"), &["day", "requests", "allowed", "denied", "failed"], days),
        activity(
            facts,
            ("apps", "By app"),
            &["app", "requests", "allowed", "denied", "failed"],
            Dimension::App,
        ),
        activity(
            facts,
            ("operations", "By operation"),
            &["operation", "requests", "allowed", "denied", "failed"],
            Dimension::Operation,
        ),
        people(facts, ("users", "By user"), Dimension::Person),
        people(facts, ("guests", "Guests"), Dimension::Guest),
        causes(facts),
        list(
            ("refusals", "Who was refused"),
            with_outcome(OutcomeFilter::Refused),
            decisions.denied + decisions.failed,
        ),
        list(
            ("privileged", "Privileged calls"),
            Filter { privileged: true, ..Filter::default() },
            facts.privileged(),
        ),
        of_types(facts, ("admin", "Admin API calls"), ADMIN_CALLS),
        keys(facts),
        of_types(facts, ("changes", "Changes of configuration, policy, keys and controls"), CHANGES),
        of_types(facts, ("service", "Starts, stops and outages"), &other_types),
        of_types(facts, ("reviews", "Reads of the trail, and triage"), REVIEWS),
        list(("accesses", "Who accessed what"), with_outcome(OutcomeFilter::Allowed), decisions.allowed()),
    ];
    // These come only where there is something to show.
    tables
        .extend([nodes(facts), witnesses(facts), losses(facts)].into_iter().filter(|table| table.total > 0));
    if let Some(framework) = facts.report.framework {
        let rows = framework
            .assess(facts)
            .into_iter()
            .map(|it| cells![it.id, it.asks, it.status.as_str(), it.evidence]);
        tables.insert(
            2,
            Table::held(("controls", "Controls"), &["control", "asks_for", "status", "evidence"], rows),
        );
    }
    tables
}

fn summary<'a>(facts: &Facts<'_>) -> Table<'a> {
    let (decisions, period, (events, logs)) = (facts.decisions(), facts.report.period, facts.verified());
    let rows = [
        cells!["format_version", u64::from(super::VERSION)],
        cells!["period_start", period.start],
        cells!["period_end", period.end],
        cells!["zone", facts.report.zone.to_string()],
        cells!["trail", facts.coverage.verdict.as_str()],
        cells!["logs", logs],
        cells!["verified_events", events],
        cells!["unverified_records", facts.coverage.unverified.values().sum::<u64>()],
        cells!["decisions", decisions.total],
        cells!["allowed", decisions.allowed()],
        cells!["denied", decisions.denied],
        cells!["failed", decisions.failed],
        cells!["summarised_requests", facts.total(Dimension::Summarised)],
        cells!["users", facts.distinct(Dimension::Person)],
        cells!["guests", facts.distinct(Dimension::Guest)],
        cells!["privileged_calls", facts.privileged()],
        cells!["findings", facts.count_findings(None)],
        cells!["untriaged_findings", facts.count_findings(Some(TriageState::Open))],
    ];
    Table::held(("summary", "Summary"), &["item", "value"], rows)
}

fn logs<'a>(facts: &Facts<'_>) -> Table<'a> {
    let rows = facts.coverage.logs.iter().map(|it| {
        let writer = if it.auditors { "auditor" } else { "key service" };
        cells![&*it.log, writer, it.events, it.first, it.last, it.since, it.until, &*it.checkpoint]
    });
    let columns = &["log", "writer", "events", "first_seq", "last_seq", "since", "until", "checkpoint"];
    Table::held(("logs", "Logs"), columns, rows)
}

fn nodes<'a>(facts: &Facts<'_>) -> Table<'a> {
    let rows = facts.coverage.nodes.iter().map(|it| {
        let status = if it.problem.is_none() { "confirmed" } else { "unconfirmed" };
        cells![&*it.url, it.log.as_deref(), status, it.confirmed, it.problem.as_deref()]
    });
    Table::held(
        ("nodes", "Nodes that were asked directly"),
        &["node", "log", "status", "until", "detail"],
        rows,
    )
}

fn witnesses<'a>(facts: &Facts<'_>) -> Table<'a> {
    let rows = facts
        .coverage
        .witnesses
        .iter()
        .map(|it| cells![&*it.name, it.status(), it.up_to, it.problem.as_deref()]);
    Table::held(("witnesses", "Outside witnesses"), &["witness", "status", "until", "detail"], rows)
}

fn losses<'a>(facts: &Facts<'_>) -> Table<'a> {
    let rows = facts.coverage.losses.iter().map(|it| {
        let status = if it.accounted_for { "resolved" } else { "open" };
        cells![it.kind.as_str(), status, it.since, it.until, it.describe()]
    });
    Table::held(
        ("losses", "Records that were never read"),
        &["type", "status", "since", "until", "detail"],
        rows,
    )
}

fn gaps<'a>(facts: &Facts<'_>) -> Table<'a> {
    let rows = facts
        .coverage
        .holes
        .iter()
        .map(|it| cells![&*it.log, it.fault.as_str(), it.first, it.last, it.since, it.until]);
    Table::held(
        ("gaps", "Gaps and alterations"),
        &["log", "status", "first_seq", "last_seq", "since", "until"],
        rows,
    )
}

fn pauses<'a>(facts: &Facts<'_>) -> Table<'a> {
    let rows = facts.coverage.pauses.iter();
    let rows =
        rows.map(|it| cells![&*it.log, if it.stopped { "stopped" } else { "silent" }, it.since, it.until]);
    Table::held(("pauses", "Silences and stops"), &["log", "status", "since", "until"], rows)
}

/// Whom a record names is not shown: a report goes to people who would not know to doubt it.
fn unverified<'a>(facts: &'a Facts<'a>) -> Table<'a> {
    let columns = &["status", "received", "claimed_log", "claimed_seq", "claimed_type", "leaf_hash"];
    let total = facts.coverage.unverified.values().sum();
    Table::streamed(("unverified", "Unverified records"), columns, total, |limit, visit| {
        let filter = Filter { period: facts.report.period, ..Filter::default() };
        facts.reading.suspects(&filter, limit, |Suspect { doubt, received, claim }| {
            let (seq, leaf) =
                ((!claim.log.is_empty()).then_some(claim.seq), keytrail_journal::leaf_hash(&claim.line));
            visit(cells![
                doubt.as_str(),
                received,
                claim.log,
                seq,
                clip(claim.body.kind(), 64),
                hex::encode(leaf)
            ])
        })
    })
}

fn findings<'a>(facts: &'a Facts<'a>) -> Table<'a> {
    let columns = &[
        "time", "severity", "rule", "title", "email", "summary", "attack", "evidence", "status", "operator",
        "triaged", "note", "id",
    ];
    Table::streamed(
        ("findings", "Findings and their triage"),
        columns,
        facts.count_findings(None),
        |limit, visit| {
            let filter = CaseFilter { period: facts.report.period, ..CaseFilter::default() };
            for skip in (0..limit as usize).step_by(MAX_PAGE) {
                for Case { finding: it, state, triage } in
                    facts.reading.cases(&filter, skip, limit as usize - skip)?
                {
                    let evidence: Vec<_> =
                        it.evidence.iter().map(|place| format!("{}#{}", place.log, place.seq)).collect();
                    let finding = cells![
                        it.time,
                        it.severity.as_str(),
                        it.rule,
                        it.title,
                        it.email,
                        it.summary,
                        it.attack
                    ];
                    let verdict = match triage {
                        Some(triage) => cells![triage.operator, triage.time, triage.note],
                        None => vec![Cell::Empty; 3],
                    };
                    visit(
                        [finding, cells![evidence.join(" "), state.as_str()], verdict, cells![it.id]]
                            .concat(),
                    )?;
                }
            }
            Ok(())
        },
    )
}

fn outcomes(tally: &Tally) -> Vec<Cell> {
    cells![tally.total, tally.allowed(), tally.denied, tally.failed]
}

fn busiest_first<'f>(
    facts: &'f Facts<'_>,
    dimension: Dimension,
) -> impl Iterator<Item = (&'f str, &'f Tally)> {
    let mut rows: Vec<_> = facts.by(dimension).collect();
    rows.sort_by_key(|(_, tally)| Reverse(tally.total));
    rows.into_iter().map(|(key, tally)| (if key.is_empty() { "unknown" } else { key }, tally))
}

fn activity<'a>(
    facts: &Facts<'_>,
    name: Name,
    columns: &'static [&'static str],
    dimension: Dimension,
) -> Table<'a> {
    Table::held(
        name,
        columns,
        busiest_first(facts, dimension).map(|(key, it)| [cells![key], outcomes(it)].concat()),
    )
}

fn people<'a>(facts: &Facts<'_>, name: Name, dimension: Dimension) -> Table<'a> {
    let rows = busiest_first(facts, dimension).map(|(email, it)| {
        [cells![email], outcomes(it), cells![timestamp(it.first), timestamp(it.last)]].concat()
    });
    Table::held(name, &["email", "requests", "allowed", "denied", "failed", "since", "until"], rows)
}

fn causes<'a>(facts: &Facts<'_>) -> Table<'a> {
    let causes: BTreeSet<_> =
        facts.by(Dimension::Cause).chain(facts.by(Dimension::Summarised)).map(|it| it.0).collect();
    let counted =
        |cause| (cause, facts.of(Dimension::Cause, cause), facts.of(Dimension::Summarised, cause).total);
    // Calls of the two public methods are summarised too, and are not refusals.
    let mut rows: Vec<_> =
        causes.into_iter().filter(|cause| !["status", "certs"].contains(cause)).map(counted).collect();
    rows.sort_by_key(|(_, tally, summarised)| Reverse(tally.total + summarised));
    let rows = rows.into_iter().map(|(cause, it, summarised)| {
        cells![
            if cause.is_empty() { "unknown" } else { cause },
            it.total + summarised,
            it.denied,
            it.failed,
            summarised
        ]
    });
    Table::held(
        ("causes", "Refusals by cause"),
        &["cause", "requests", "denied", "failed", "summarised"],
        rows,
    )
}

fn keys<'a>(facts: &Facts<'_>) -> Table<'a> {
    let ids: BTreeSet<_> =
        facts.keys.keys().map(String::as_str).chain(facts.by(Dimension::Key).map(|it| it.0)).collect();
    let rows = ids.into_iter().map(|id| {
        let (life, used) = (facts.keys.get(id).cloned().unwrap_or_default(), facts.of(Dimension::Key, id));
        let time = |micros| (used.total > 0).then(|| timestamp(micros));
        cells![id, life.state, life.created, facts.key_age(id), used.total, time(used.first), time(used.last)]
    });
    let columns = &["key_id", "status", "created", "age_days", "requests", "since", "until"];
    Table::held(("keys", "Wrapping keys: use and age"), columns, rows)
}

fn of_types<'a>(facts: &'a Facts<'a>, name: Name, types: &[&str]) -> Table<'a> {
    let filter = Filter { types: types.iter().map(ToString::to_string).collect(), ..Filter::default() };
    listing(facts, name, EVENT_COLUMNS, filter, facts.events(types), describe::event)
}

fn listing<'a>(
    facts: &'a Facts<'a>,
    name: Name,
    columns: &'static [&'static str],
    filter: Filter,
    total: u64,
    row: fn(&Stored) -> Vec<Cell>,
) -> Table<'a> {
    let filter = Filter { period: facts.report.period, ..filter };
    Table::streamed(name, columns, total, move |limit, visit| {
        facts.reading.each(&filter, limit, |event| visit(row(&event)))
    })
}
