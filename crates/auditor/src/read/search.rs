//! Finds verified events, newest first, a page at a time.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;
use std::time::{Duration, Instant};

use keytrail_event::{Body, Decision, Event, Outcome, names};
use keytrail_journal::leaf_hash;

use super::{MAX_PAGE, Reading, pasted};
use crate::Period;
use crate::clock::{DAY, floor};
use crate::error::{Error, Result};
use crate::ingest::Record;
use crate::store::{Conditions, values};
use crate::tally::Dimension;

const WINDOWS_PER_QUERY: usize = 64;

codes! {
    pub enum OutcomeFilter {
        Allowed = "allowed",
        Denied = "denied",
        Failed = "failed",
        /// Denied or failed.
        Refused = "refused",
    }
}

/// What to look for. Everything that is set must hold.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    pub period: Period,
    /// A user or an operator.
    pub email: Option<String>,
    /// A resource name, a Drive file's id, or a link to the file.
    pub resource: Option<String>,
    /// With or without its angle brackets.
    pub message_id: Option<String>,
    pub role: Option<String>,
    pub app: Option<String>,
    pub operation: Option<String>,
    pub outcome: Option<OutcomeFilter>,
    pub privileged: bool,
    /// Types of event. Without any, decisions.
    pub types: Vec<String>,
}

/// What it asks for, in words for the record.
impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // As they are searched for, or padding that the search ignores could push them off the record.
        let (types, tidy) = (self.types.join(" or "), self.normalised());
        let message = tidy.message_id.as_deref().map(|id| format!("<{}>", message_core(id)));
        let terms = [
            ("user", tidy.email.as_deref()),
            ("resource", tidy.resource.as_deref()),
            ("message", message.as_deref()),
            ("role", tidy.role.as_deref()),
            ("app", tidy.app.as_deref()),
            ("operation", tidy.operation.as_deref()),
            ("outcome", self.outcome.map(OutcomeFilter::as_str)),
            ("privileged", self.privileged.then_some("only")),
            ("type", Some(&*types).filter(|types| !types.is_empty())),
        ];
        crate::words::query(f, &terms, &self.period)
    }
}

/// A verified event.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stored {
    pub log: String,
    pub seq: u64,
    pub time: jiff::Timestamp,
    pub body: Body,
    /// Its exact bytes.
    pub line: Vec<u8>,
}

impl Stored {
    pub(super) fn read(line: Vec<u8>) -> Self {
        let (log, seq, time, body) = match Event::parse(&line) {
            Ok(Event { log, seq, time, body, .. }) => (log, seq, time, body),
            Err(_) => {
                let Record { log, seq, time, body, .. } = Record::read(line.clone());
                (log, seq, crate::clock::timestamp(time), body)
            }
        };
        Self { log, seq, time, body, line }
    }

    pub fn decision(&self) -> Option<&Decision> {
        if let Body::Decision(decision) = &self.body { Some(decision) } else { None }
    }
}

#[derive(Debug)]
#[non_exhaustive]
pub struct Page {
    pub events: Vec<Stored>,
    /// Where the next page begins, if there is one.
    pub next: Option<Cursor>,
    /// The search ran out of time here, so the page may be short or empty.
    pub stopped_at: Option<jiff::Timestamp>,
}

/// A place in a search. Its text form is safe in a URL, and stays valid as events arrive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cursor {
    time: i64,
    id: i64,
}

impl Cursor {
    /// Before the first event of any search.
    pub(super) const NEWEST: Self = Self { time: i64::MAX, id: i64::MAX };
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.time, self.id)
    }
}

impl FromStr for Cursor {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let read = |(time, id): (&str, &str)| Some(Self { time: time.parse().ok()?, id: id.parse().ok()? });
        text.split_once('.').and_then(read).ok_or_else(|| "this is not the place of a page".into())
    }
}

/// How a search goes: by which index, and which tally says where there is anything to find.
struct Plan<'a> {
    index: &'static str,
    guide: Option<(Dimension, &'a str, i64)>,
}

impl Reading {
    /// At most `limit` events, and no more than [`MAX_PAGE`].
    pub fn search(&self, filter: &Filter, from: Option<Cursor>, limit: usize) -> Result<Page> {
        self.search_for(filter, from, limit, Duration::MAX)
    }

    /// The same, but a search that names no person, resource or message stops after about `patience`: it may
    /// have to read every event of the period.
    pub fn search_for(
        &self,
        filter: &Filter,
        from: Option<Cursor>,
        limit: usize,
        patience: Duration,
    ) -> Result<Page> {
        self.check(filter)?;
        let (filter, limit, began) = (filter.normalised(), limit.clamp(1, MAX_PAGE), Instant::now());
        if filter.email.is_some()
            && filter.types != ["decision"]
            && filter.types.iter().any(|kind| is_common(kind))
        {
            // No index serves that.
            return Err(Error::Request("search a person's decisions and their other events apart".into()));
        }
        let (plan, mut times, mut conditions) =
            (filter.plan(), self.times(&filter.period), filter.conditions());
        if let Some(Cursor { time, id }) = from {
            times.end = times.end.min(time.saturating_add(1));
            conditions.and("(time < ? OR id <= ?)", values![time, id]);
        }
        let (mut found, mut has_begun, mut stopped_at) = (Vec::new(), false, None);
        let is_by_day = plan.guide.is_some_and(|(_, _, width)| width == DAY);
        'search: while !times.is_empty() {
            let windows = self.windows(&plan, filter.outcome, &times)?;
            times.end = windows.last().map_or(times.start, |window| window.start);
            for window in windows {
                if std::mem::replace(&mut has_begun, true) && !is_by_day && began.elapsed() >= patience {
                    stopped_at = Some(window.end);
                    break 'search;
                }
                let mut conditions = conditions.clone();
                conditions.equal("day", is_by_day.then(|| window.start.div_euclid(DAY)));
                conditions.and("time >= ? AND time < ?", values![window.start, window.end]);
                let sql = format!(
                    "SELECT time, id, line FROM events {} WHERE {} ORDER BY time DESC, id DESC LIMIT ?{}",
                    self.store.using(plan.index),
                    conditions.sql(),
                    conditions.params.len() + 1
                );
                conditions.params.extend(values![limit + 1 - found.len()]);
                found.extend(self.store.rows(&sql, &conditions.params, |row| {
                    Ok((Cursor { time: row.get(0)?, id: row.get(1)? }, Stored::read(row.get(2)?)))
                })?);
                if found.len() > limit {
                    break 'search;
                }
            }
        }
        if found.is_empty() && from.is_none() {
            self.check_unmatched_resource(&filter)?;
        }
        let rest = stopped_at.map(|end| Cursor { time: end - 1, id: i64::MAX });
        let next = found.get(limit).map(|(cursor, _)| *cursor).or(rest);
        // Two names can have one hash.
        let events = found
            .into_iter()
            .take(limit)
            .map(|(_, event)| event)
            .filter(|event| filter.has_names_of(&event.body));
        Ok(Page { events: events.collect(), next, stopped_at: stopped_at.map(crate::clock::timestamp) })
    }

    /// Gives `visit` the first `limit` events of a search.
    pub fn each(
        &self,
        filter: &Filter,
        limit: u64,
        mut visit: impl FnMut(Stored) -> Result<()>,
    ) -> Result<()> {
        let (mut from, mut left) = (None, limit);
        while left > 0 {
            let Page { events, next, .. } = self.search(filter, from, left.min(MAX_PAGE as u64) as usize)?;
            left = if next.is_some() { left - events.len() as u64 } else { 0 };
            events.into_iter().try_for_each(&mut visit)?;
            from = next;
        }
        Ok(())
    }

    /// The newest parts of `times` that can hold a match.
    fn windows(
        &self,
        plan: &Plan<'_>,
        outcome: Option<OutcomeFilter>,
        times: &Range<i64>,
    ) -> Result<Vec<Range<i64>>> {
        let Some((dimension, key, width)) = plan.guide else { return Ok(vec![times.clone()]) };
        let count = match outcome {
            None => "total",
            Some(OutcomeFilter::Allowed) => "total - denied - failed",
            Some(OutcomeFilter::Denied) => "denied",
            Some(OutcomeFilter::Failed) => "failed",
            Some(OutcomeFilter::Refused) => "denied + failed",
        };
        let sql = format!(
            "SELECT start FROM tallies WHERE dimension = ?1 AND width = ?2 AND start >= ?3 AND start < ?4 AND key = ?5 \
             AND {count} > 0 ORDER BY start DESC LIMIT ?6"
        );
        let params =
            values![dimension.as_str(), width, floor(times.start, width), times.end, key, WINDOWS_PER_QUERY];
        self.store.rows(&sql, &params, |row| {
            let start: i64 = row.get(0)?;
            Ok(start.max(times.start)..(start + width).min(times.end))
        })
    }
}

impl Filter {
    pub(super) fn normalised(&self) -> Self {
        let tidy =
            |text: &Option<String>, tidy: fn(&str) -> String| text.as_deref().map(|text| tidy(text.trim()));
        Self {
            email: tidy(&self.email, names::unwrap_address),
            resource: tidy(&self.resource, pasted::resource),
            message_id: tidy(&self.message_id, pasted::message_id),
            role: tidy(&self.role, str::to_ascii_lowercase),
            app: tidy(&self.app, str::to_ascii_lowercase),
            operation: tidy(&self.operation, operation_code),
            types: if self.types.is_empty() {
                vec!["decision".into()]
            } else {
                self.types.iter().map(|kind| type_code(kind)).collect()
            },
            ..self.clone()
        }
    }

    fn plan(&self) -> Plan<'_> {
        let by_day = |index| Plan { index, guide: Some((Dimension::All, "", DAY)) };
        let guided = |index, dimension: Dimension, key| Plan {
            index,
            guide: Some((dimension, key, dimension.width())),
        };
        let is_refused = self.outcome.is_some_and(|outcome| outcome != OutcomeFilter::Allowed);
        let index = if is_refused { "events_refused" } else { "events_by_time" };
        match self {
            Self { message_id: Some(_), .. } => by_day("events_by_message"),
            Self { resource: Some(_), .. } => by_day("events_by_resource"),
            Self { email: Some(_), types, .. } if *types == ["decision"] => by_day("events_by_email"),
            Self { privileged: true, .. } => Plan { index: "events_privileged", guide: None },
            Self { role: Some(role), .. } => guided(index, Dimension::Role, role),
            Self { operation: Some(operation), .. } => guided(index, Dimension::Operation, operation),
            Self { app: Some(app), .. } => guided(index, Dimension::App, app),
            Self { types, .. } if self.outcome.is_some() || *types == ["decision"] => {
                guided(index, Dimension::All, "")
            }
            Self { types, .. } if !types.iter().any(|kind| is_common(kind)) => {
                Plan { index: "events_by_type", guide: None }
            }
            _ => Plan { index, guide: None },
        }
    }

    /// Partial indexes serve only statements that repeat their conditions word for word.
    fn conditions(&self) -> Conditions<'_> {
        let mut conditions = Conditions::default();
        conditions
            .equal("email", self.email.as_deref())
            .equal("email_hash", self.email.as_deref().filter(|_| self.types == ["decision"]).map(hash))
            .equal("resource_hash", self.resource.as_deref().map(resource_hash))
            .equal("message_hash", self.message_id.as_deref().map(message_hash))
            .equal("role", self.role.as_deref())
            .equal("app", self.app.as_deref())
            .equal("operation", self.operation.as_deref())
            .and(
                &format!("type IN ({})", vec!["?"; self.types.len()].join(", ")),
                self.types.iter().map(|it| (&**it).into()),
            );
        let literals = [
            (self.privileged, "privileged = 1"),
            (self.plan().index == "events_by_type", "type <> 'decision' AND type <> 'log.checkpoint'"),
            (self.outcome == Some(OutcomeFilter::Allowed), "outcome = 'allowed'"),
            (self.outcome.is_some_and(|outcome| outcome != OutcomeFilter::Allowed), "outcome <> 'allowed'"),
            (self.outcome == Some(OutcomeFilter::Denied), "outcome = 'denied'"),
            (self.outcome == Some(OutcomeFilter::Failed), "outcome <> 'denied'"),
        ];
        for (_, literal) in literals.into_iter().filter(|(applies, _)| *applies) {
            conditions.and(literal, []);
        }
        conditions
    }

    fn has_names_of(&self, body: &Body) -> bool {
        let Body::Decision(it) = body else { return self.resource.is_none() && self.message_id.is_none() };
        let same = |wanted: &Option<String>, found: &Option<String>, core: fn(&str) -> &str| {
            wanted.as_deref().is_none_or(|wanted| found.as_deref().map(core) == Some(core(wanted)))
        };
        same(&self.resource, &it.resource_name, resource_core)
            && same(&self.message_id, &it.message_id, message_core)
    }

    /// The whole of a normalised filter but its period, for records that are in no index.
    pub(super) fn matches(&self, body: &Body) -> bool {
        let decision = if let Body::Decision(decision) = body { Some(&**decision) } else { None };
        let same = |wanted: &Option<String>, field: fn(&Decision) -> Option<&str>| {
            wanted.is_none() || decision.and_then(field) == wanted.as_deref()
        };
        let has_outcome = |wanted| {
            decision.is_some_and(|it| match (wanted, &it.outcome) {
                (OutcomeFilter::Refused, found) => *found != Outcome::Allowed,
                (wanted, found) => wanted.as_str() == found.as_str(),
            })
        };
        self.has_names_of(body)
            && same(&self.email, |it| it.email.as_deref())
            && same(&self.role, |it| it.role.as_deref())
            && same(&self.app, |it| it.app.as_deref())
            && same(&self.operation, |it| Some(it.operation.as_str()))
            && self.outcome.is_none_or(has_outcome)
            && (!self.privileged || decision.is_some_and(|it| it.operation.is_privileged()))
    }
}

/// `privileged-unwrap`, as Google's reference spells it, is `privilegedunwrap`.
fn operation_code(name: &str) -> String {
    crate::codes::letters(name).collect()
}

/// A type that this release does not know stays as it is, since the trail may spell it in any way.
fn type_code(name: &str) -> String {
    let known = Body::KINDS.iter().find(|kind| kind.eq_ignore_ascii_case(name.trim()));
    known.copied().unwrap_or(name).to_owned()
}

fn is_common(kind: &str) -> bool {
    kind == "decision" || kind == Body::CHECKPOINT
}

fn resource_core(name: &str) -> &str {
    name.strip_prefix(names::DRIVE_FILES).unwrap_or(name)
}

fn message_core(id: &str) -> &str {
    id.trim().trim_start_matches('<').trim_end_matches('>')
}

pub(crate) fn resource_hash(name: &str) -> i64 {
    hash(resource_core(name))
}

pub(crate) fn message_hash(id: &str) -> i64 {
    hash(message_core(id))
}

/// Six bytes, which keeps the indexes small.
pub(crate) fn hash(text: &str) -> i64 {
    i64::from_le_bytes(leaf_hash(text.as_bytes()).as_chunks().0[0]) >> 16
}
