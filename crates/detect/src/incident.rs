//! Folds the many events that trip a rule into one finding that updates.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use jiff::Timestamp;
use keytrail_event::Event;
use serde::{Deserialize, Serialize};

use crate::baseline::Limit;
use crate::rules::{BURST, MAIL_DECRYPTION, MAIL_SIGNING, SLOW_DRAIN};
use crate::settings::{Count, DAY, HOUR};
use crate::tally::{Tally, Window};
use crate::{Evidence, Finding, Rule, Settings};

const MAX_OPEN_INCIDENTS: usize = 64;
/// An incident that reaches this many times its limit goes up one severity.
const ESCALATION_FACTOR: u64 = 10;
/// Growth is news once the count has doubled and risen by at least this much.
const MIN_GROWTH: u64 = 10;
/// A burst that comes again at the same time of day is a scheduled job, and a drain that goes on day after day is
/// one drain. Each is one matter to settle. This spans a weekend.
const REPEAT_WITHIN: i64 = 3 * DAY + 2 * HOUR;

/// Findings that were not taken yet, by id and revision.
pub(crate) type Raised = BTreeMap<(String, u32), Arc<Finding>>;

/// The event in hand, and where its findings go.
pub(crate) struct Context<'a> {
    pub(crate) settings: &'a Settings,
    pub(crate) event: &'a Event,
    pub(crate) verified: bool,
    /// Never from `claimed`.
    pub(crate) email: Option<&'a str>,
    pub(crate) ip: Option<IpAddr>,
    /// How many requests the event stands for.
    pub(crate) requests: u64,
    pub(crate) raised: &'a mut Raised,
}

/// A rule's verdict on the event in hand.
pub(crate) struct Trip<'a> {
    pub(crate) rule: Rule,
    /// Tells apart incidents of one rule that go on at the same time.
    pub(crate) topic: &'a str,
    pub(crate) limit: Limit,
    /// The events that led up to this one.
    pub(crate) run: Option<(&'a Tally, Window)>,
}

/// What a summary can say of an incident.
pub(crate) struct Progress<'a> {
    pub(crate) finding: &'a Finding,
    /// The highest count in one window of the finding's rule.
    pub(crate) peak: u64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Incidents(Vec<Incident>);

#[derive(Debug, Serialize, Deserialize)]
struct Incident {
    family: String,
    topic: String,
    finding: Arc<Finding>,
    peak: u64,
    /// The count and the second at which the current revision began.
    announced: (u64, i64),
}

impl Context<'_> {
    pub(crate) fn second(&self) -> i64 {
        self.event.time.as_second()
    }

    pub(crate) fn applies(&self, rule: &Rule) -> bool {
        !self.settings.disables(rule) && !self.is_exempt(rule)
    }

    pub(crate) fn is_exempt(&self, rule: &Rule) -> bool {
        self.settings.exempts(rule, self.email, self.ip, self.event.time)
    }
}

impl<'a> Trip<'a> {
    pub(crate) fn fact(rule: Rule, topic: &'a str) -> Self {
        Self { rule, topic, limit: Limit::fixed(Count(u64::MAX)), run: None }
    }

    /// A trip, if the window has reached the limit. The limit is worked out only once `min` is reached.
    pub(crate) fn over(
        rule: Rule,
        (tally, window): (&'a Tally, Window),
        min: Count,
        limit: impl FnOnce() -> Limit,
    ) -> Option<Self> {
        let limit = (window.count >= min.0).then(limit).filter(|limit| window.count >= limit.count)?;
        Some(Self { rule, topic: "", limit, run: Some((tally, window)) })
    }
}

impl Incidents {
    /// Opens an incident, or adds the event to the one that is going on.
    pub(crate) fn raise(
        &mut self,
        cx: &mut Context<'_>,
        trip: Trip<'_>,
        summary: impl FnOnce(Progress<'_>) -> String,
    ) {
        if !cx.applies(&trip.rule) {
            return;
        }
        let family = trip.rule.family();
        let going_on = self
            .0
            .iter()
            .position(|open| open.family == family && open.topic == trip.topic && open.reaches(cx));
        self.add(cx, going_on, trip, summary);
    }

    fn add(
        &mut self,
        cx: &mut Context<'_>,
        going_on: Option<usize>,
        trip: Trip<'_>,
        summary: impl FnOnce(Progress<'_>) -> String,
    ) {
        let index = going_on.unwrap_or_else(|| {
            self.make_room(cx);
            self.0.push(Incident::open(cx, &trip));
            self.0.len() - 1
        });
        let incident = &mut self.0[index];

        // With the queue's copy gone, the finding is changed in place.
        let key = (incident.finding.id.clone(), incident.finding.revision);
        let untaken = cx.raised.remove(&key).is_some();
        let (before, last_seen) = (incident.finding.severity, incident.finding.last_seen.as_second());
        let is_news = going_on.is_some() && incident.is_news(cx, &trip);
        if is_news && untaken {
            cx.raised.insert(key, incident.finding.clone());
        }
        incident.absorb(cx, &trip);

        let finding = Arc::make_mut(&mut incident.finding);
        if is_news {
            finding.revision = finding.revision.saturating_add(1);
            finding.escalated = finding.severity > before;
            finding.resumed = cx.second() > last_seen + cx.settings.quiet.0;
        }
        if is_news || going_on.is_none() {
            incident.announced = (finding.count, cx.second());
        }
        finding.summary = summary(Progress { finding, peak: incident.peak });
        cx.raised.insert((finding.id.clone(), finding.revision), incident.finding.clone());
    }

    /// Adds the event to a recent incident of its family, if there is one. Once two days of a drain have raised the
    /// limit, this is all that shows that it goes on.
    pub(crate) fn resume(
        &mut self,
        cx: &mut Context<'_>,
        trip: Trip<'_>,
        summary: impl FnOnce(Progress<'_>) -> String,
    ) {
        let is_recent = |open: &Incident| {
            let (first, last) = (open.finding.first_seen.as_second(), open.finding.last_seen.as_second());
            open.family == trip.rule.family() && (first..=last + REPEAT_WITHIN).contains(&cx.second())
        };
        if let Some(index) = self.0.iter().rposition(is_recent).filter(|_| cx.applies(&trip.rule)) {
            self.add(cx, Some(index), trip, summary);
        }
    }

    /// Drops the incidents that no event can add to any more.
    pub(crate) fn expire(&mut self, cx: &Context<'_>) {
        let horizon = cx.second() - cx.settings.lateness.0;
        self.0
            .retain(|incident| incident.finding.last_seen.as_second() + incident.longest_wait(cx) >= horizon);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn weight_bytes(&self) -> usize {
        self.0.iter().map(|incident| 1024 + 96 * incident.finding.evidence.len()).sum()
    }

    fn make_room(&mut self, cx: &Context<'_>) {
        self.expire(cx);
        if self.0.len() >= MAX_OPEN_INCIDENTS {
            let stalest = (0..self.0.len()).min_by_key(|&index| self.0[index].finding.last_seen);
            self.0.remove(stalest.unwrap_or(0));
        }
    }
}

impl Incident {
    fn open(cx: &Context<'_>, trip: &Trip<'_>) -> Self {
        let Event { log, seq, time, .. } = cx.event;
        let name = format!("{log}\n{seq}\n{time}\n{}\n{}", cx.email.unwrap_or_default(), trip.topic);
        let mut finding = Finding::new(&trip.rule, &name, *time, String::new());
        finding.email = cx.email.map(Into::into);
        finding.count = 0;
        finding.usual = trip.limit.usual;
        finding.verified = trip.run.is_none_or(|(tally, window)| tally.is_verified(window));
        finding.evidence.extend(trip.run.into_iter().flat_map(|(tally, window)| tally.evidence(window)));
        finding.evidence.dedup();
        Self {
            family: trip.rule.family().into(),
            topic: trip.topic.into(),
            finding: finding.into(),
            peak: 0,
            announced: (0, 0),
        }
    }

    fn reaches(&self, cx: &Context<'_>) -> bool {
        let (finding, now, quiet) = (&self.finding, cx.second(), cx.settings.quiet.0);
        let time_of_day = (now - finding.time.as_second() + HOUR).rem_euclid(DAY);
        let wait =
            if finding.rule == BURST.name && time_of_day <= 2 * HOUR { self.longest_wait(cx) } else { quiet };
        let (first, last) = (finding.first_seen.as_second(), finding.last_seen.as_second());
        (first - quiet..=last + wait).contains(&now)
    }

    fn longest_wait(&self, cx: &Context<'_>) -> i64 {
        let repeats = [SLOW_DRAIN, MAIL_DECRYPTION, MAIL_SIGNING].iter().any(|rule| rule.name == self.family);
        cx.settings.quiet.0.max(if repeats { REPEAT_WITHIN } else { 0 })
    }

    /// Whether this trip deserves a new revision.
    fn is_news(&self, cx: &Context<'_>, trip: &Trip<'_>) -> bool {
        let (count, (announced, at)) = (self.count_with(cx, trip), self.announced);
        trip.rule.supersedes(&self.finding.rule)
            || severity(trip, count) > self.finding.severity
            || count >= announced.saturating_add(announced.max(MIN_GROWTH))
            || cx.second() >= at.saturating_add(HOUR)
    }

    fn count_with(&self, cx: &Context<'_>, trip: &Trip<'_>) -> u64 {
        let finding = &self.finding;
        // The tally also knows the events between two trips, as long as it remembers them.
        let tallied = trip.run.map_or(0, |(tally, window)| {
            let first = window.first.min(finding.first_seen.as_second());
            tally.between(first, window.last.max(finding.last_seen.as_second())).count
        });
        // Nothing has been counted of a run that began after the last trip.
        let fresh =
            trip.run.map(|(_, window)| window).filter(|window| window.first > finding.last_seen.as_second());
        finding.count.saturating_add(fresh.map_or(0, |window| window.count).max(cx.requests)).max(tallied)
    }

    fn absorb(&mut self, cx: &Context<'_>, trip: &Trip<'_>) {
        let count = self.count_with(cx, trip);
        let finding = Arc::make_mut(&mut self.finding);
        if trip.rule.supersedes(&finding.rule) {
            finding.rule = trip.rule.name.into();
            finding.title = trip.rule.title.into();
            finding.attack = trip.rule.attack.map(Into::into);
            finding.usual = trip.limit.usual;
            self.peak = 0;
        }
        finding.count = count;
        finding.usual = finding.usual.or(trip.limit.usual);
        finding.severity = finding.severity.max(severity(trip, count));
        finding.verified &= cx.verified;
        finding.first_seen = finding.first_seen.min(cx.event.time);
        finding.last_seen = finding.last_seen.max(cx.event.time);
        if finding.email.as_deref() != cx.email {
            finding.email = None;
        }
        if let Some((tally, window)) = trip.run {
            if window.first < finding.first_seen.as_second() {
                finding.first_seen = Timestamp::from_second(window.first).unwrap_or(finding.first_seen);
                finding.verified &= tally.is_verified(window);
            }
            if window.last > finding.last_seen.as_second() {
                finding.last_seen = Timestamp::from_second(window.last).unwrap_or(finding.last_seen);
            }
            if finding.rule == trip.rule.name {
                self.peak = self.peak.max(window.count);
            }
        }
        let Event { log, seq, .. } = cx.event;
        if finding.evidence.last().is_none_or(|last| (last.seq, &last.log) != (*seq, log)) {
            // The last place always holds the latest event.
            finding.evidence.truncate(Finding::MAX_EVIDENCE - 1);
            finding.evidence.push(Evidence { log: log.clone(), seq: *seq });
        }
    }
}

fn severity(trip: &Trip<'_>, count: u64) -> crate::Severity {
    let is_far_over = count / ESCALATION_FACTOR >= trip.limit.count;
    if is_far_over { trip.rule.severity.raised() } else { trip.rule.severity }
}
