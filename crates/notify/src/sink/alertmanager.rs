//! Findings as alerts of Prometheus Alertmanager, through its API v2.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use keytrail_detect::Finding;
use keytrail_files::printable;
use serde::Serialize;

use super::{SendError, Sink, findings};
use crate::http::{Endpoint, Http};
use crate::view::View;
use crate::{Item, Outbox, settings};

const API_PATH: &str = "/api/v2/alerts";
const FIRING_FOR: Duration = Duration::from_secs(12 * 3600);
/// Alertmanager keeps alerts in memory only, and expects senders to repeat them.
const REPEAT_EVERY: Duration = Duration::from_secs(60);
const ASK_FOR_TRIAGE_EVERY: Duration = Duration::from_secs(5);
const MAX_REPEATED: usize = 1000;

pub(super) struct Alertmanager {
    endpoint: Endpoint,
    view: View,
    firing_for: Duration,
    /// By the finding's id.
    firing: BTreeMap<String, Alert>,
    repeated: Instant,
    asked_for_triage: Instant,
}

#[derive(Clone, Serialize)]
#[serde(rename_all = "camelCase")]
struct Alert {
    /// The alert's identity, so nothing that moves with every revision.
    labels: BTreeMap<&'static str, String>,
    annotations: BTreeMap<&'static str, String>,
    starts_at: Timestamp,
    ends_at: Timestamp,
    #[serde(rename = "generatorURL", skip_serializing_if = "Option::is_none")]
    link: Option<String>,
}

impl Alert {
    /// Alertmanager judges an end by its own clock. One that lies ahead of that, by however little, is merged
    /// with the firing alert, whose later end wins. An alert of no length overlaps nothing, and replaces it.
    fn ended(&self) -> Self {
        Self { ends_at: self.starts_at, ..self.clone() }
    }
}

impl Alertmanager {
    pub(super) fn open(
        settings: &settings::Alertmanager,
        http: &Http<'_>,
        view: &View,
    ) -> Result<Self, String> {
        let mut endpoint = http.endpoint(&settings.url)?;
        endpoint.set_path(&format!("{}{API_PATH}", endpoint.path().trim_end_matches(API_PATH)));
        if let Some(token) = &settings.token {
            endpoint.authorize("Bearer", token)?;
        }
        let firing_for = settings.firing_for.map_or(FIRING_FOR, |span| span.0);
        if !(60..=365 * 86_400).contains(&firing_for.as_secs()) {
            return Err("`firing_for` must be from 1m to 365d".into());
        }
        Ok(Self {
            endpoint,
            view: view.clone(),
            firing_for,
            firing: BTreeMap::new(),
            repeated: Instant::now(),
            asked_for_triage: Instant::now(),
        })
    }

    fn alert(&self, finding: &Finding, now: Timestamp) -> Alert {
        let present = |(name, value): (_, Option<&str>)| Some((name, printable(value?).into_owned()));
        let labels = [
            ("alertname", Some(&*format!("keytrail_{}", finding.rule))),
            ("service", Some("keytrail")),
            ("severity", Some(finding.severity.as_str())),
            ("finding", Some(&finding.id)),
            ("email", finding.email.as_deref()),
        ]
        .map(present);
        let evidence: Vec<_> =
            finding.evidence.iter().map(|event| format!("{}#{}", event.log, event.seq)).collect();
        let annotations = [
            ("summary", Some(&*finding.title)),
            ("description", Some(&finding.summary)),
            ("attack", finding.attack_url().as_deref()),
            ("evidence", Some(&evidence.join(" "))),
            ("verified", Some(&finding.verified.to_string())),
        ]
        .map(present);
        // Alertmanager keeps the earliest start that it was sent, and `ended` must name that one.
        let latest_start = self.firing.get(&finding.id).map_or(now, |sent| sent.starts_at);
        Alert {
            labels: labels.into_iter().flatten().collect(),
            annotations: annotations.into_iter().flatten().collect(),
            starts_at: finding.time.min(latest_start).max(Timestamp::UNIX_EPOCH),
            // Counted from delivery, so that a finding that waited out an outage still fires.
            ends_at: now.checked_add(self.firing_for).unwrap_or(now),
            link: self.view.link(finding),
        }
    }

    fn end_closed(&mut self, outbox: &dyn Outbox) -> Result<(), SendError> {
        let mut closed = BTreeMap::new();
        for (id, alert) in &self.firing {
            if outbox.is_closed(id)? {
                closed.insert(id.clone(), alert.ended());
            }
        }
        if !closed.is_empty() {
            self.post(closed.values())?;
            self.firing.retain(|id, _| !closed.contains_key(id));
        }
        Ok(())
    }

    fn post<'a>(&self, alerts: impl Iterator<Item = &'a Alert>) -> Result<(), SendError> {
        let body = serde_json::to_vec(&alerts.collect::<Vec<_>>());
        self.endpoint.post(&[], body.map_err(|error| SendError::new(error.to_string()))?)
    }
}

impl Sink for Alertmanager {
    fn batch_size(&self) -> usize {
        64
    }

    fn interrupts(&self) -> bool {
        true
    }

    fn send(&mut self, items: &[Item]) -> Result<(), SendError> {
        let now = Timestamp::now();
        let latest: BTreeMap<_, _> =
            findings(items).map(|finding| (finding.id.clone(), self.alert(finding, now))).collect();
        // A new severity or rule is a new alert to Alertmanager, so the old one is ended.
        let outdated = latest
            .iter()
            .filter_map(|(id, alert)| self.firing.get(id).filter(|old| old.labels != alert.labels));
        let ended: Vec<_> = outdated.map(Alert::ended).collect();
        self.post(ended.iter().chain(latest.values()))?;

        self.firing.extend(latest);
        while self.firing.len() > MAX_REPEATED {
            let oldest = self.firing.iter().min_by_key(|(_, alert)| alert.ends_at).map(|(id, _)| id.clone());
            self.firing.remove(&oldest.unwrap_or_default());
        }
        Ok(())
    }

    fn tend(&mut self, outbox: &dyn Outbox) -> Result<(), SendError> {
        if self.asked_for_triage.elapsed() >= ASK_FOR_TRIAGE_EVERY {
            self.end_closed(outbox)?;
            self.asked_for_triage = Instant::now();
        }
        if self.repeated.elapsed() >= REPEAT_EVERY {
            let now = Timestamp::now();
            self.firing.retain(|_, alert| alert.ends_at > now);
            for alerts in self.firing.values().collect::<Vec<_>>().chunks(self.batch_size()) {
                self.post(alerts.iter().copied())?;
            }
            self.repeated = Instant::now();
        }
        Ok(())
    }
}
