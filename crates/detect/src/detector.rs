//! Hands each event to the rules that it concerns, and saves and restores their state.

use std::sync::Arc;

use keytrail_event::{Body, Cause, Decision, Event, Outcome};
use serde::{Deserialize, Serialize};

use crate::incident::{Context, Incidents, Raised};
use crate::organisation::Organisation;
use crate::people::People;
use crate::person::Person;
use crate::{Finding, Settings, changes, facts};

const RECORD_VERSION: u32 = 1;

/// All rules, and what they remember.
#[derive(Debug)]
pub struct Detector {
    settings: Settings,
    state: State,
    raised: Raised,
}

#[derive(Debug, Default)]
struct State {
    people: People,
    organisation: Organisation,
}

/// One record of the detector's state to write, or to delete if `record` is `None`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    /// Printable text.
    pub key: String,
    /// Opaque, and versioned.
    pub record: Option<Vec<u8>>,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RestoreError {
    #[error(
        "the detector's state has version {0}, which a later release wrote; upgrade, or run `keytrail auditor rebuild`"
    )]
    Version(u32),
    #[error("the detector's state is damaged ({0}); run `keytrail auditor rebuild`")]
    Damaged(#[from] serde_json::Error),
}

#[derive(Serialize, Deserialize)]
struct Record<E, P, O> {
    v: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    person: Option<(E, P)>,
    #[serde(skip_serializing_if = "Option::is_none")]
    organisation: Option<O>,
}

impl Detector {
    pub fn new(settings: Settings) -> Self {
        Self { settings, state: State::default(), raised: Raised::new() }
    }

    /// Loads one record that [`take_changes`](Self::take_changes) gave. Load them all, in any order, before
    /// the first event. The settings may have changed since.
    pub fn restore(&mut self, record: &[u8]) -> Result<(), RestoreError> {
        #[derive(Deserialize)]
        struct Versioned {
            v: u32,
        }
        let Versioned { v } = serde_json::from_slice(record)?;
        if v != RECORD_VERSION {
            return Err(RestoreError::Version(v));
        }
        let record: Record<String, Person, Organisation> = serde_json::from_slice(record)?;
        if let Some((email, person)) = record.person {
            self.state.people.restore(&email, person);
        }
        if let Some(organisation) = record.organisation {
            self.state.organisation = organisation;
        }
        Ok(())
    }

    /// Runs the rules over one event. Give each event once; logs may be interleaved, and late.
    ///
    /// `verified` says whether a signed checkpoint vouches for the event. Unverified events count all the
    /// same, and mark their findings as unverified.
    pub fn observe(&mut self, event: &Event, verified: bool) {
        let Self { settings, state, raised } = self;
        let mut cx = Context { settings, event, verified, email: None, ip: None, requests: 1, raised };
        match &event.body {
            Body::Decision(decision) => {
                (cx.email, cx.ip) = (decision.email.as_deref(), decision.client_ip);
                state.decided(&mut cx, decision);
            }
            Body::Summarised(summarised) => {
                for group in summarised.counts.iter().filter(|group| group.count > 0) {
                    let cause = Cause::from(group.cause.as_str());
                    if cause.outcome() == Outcome::Denied
                        && !matches!(group.cause.as_str(), "status" | "certs")
                    {
                        (cx.email, cx.ip, cx.requests) =
                            (group.email.as_deref(), group.client_ip, group.count);
                        state.denied(&mut cx, Some(&cause), None);
                    }
                }
            }
            _ => changes::observe(&mut cx, &mut state.organisation),
        }
    }

    /// The findings that opened or changed since the last call: each revision once, as it last stood, and the
    /// revisions of one finding in order. Call it after every batch.
    pub fn take_findings(&mut self) -> Vec<Finding> {
        let raised = std::mem::take(&mut self.raised).into_values();
        let mut findings: Vec<_> = raised.map(Arc::unwrap_or_clone).collect();
        findings.sort_by_key(|finding| finding.time);
        findings
    }

    /// The records that changed since the last call: one of a few kilobytes for each person who was active.
    ///
    /// To save work, call it only every few seconds, and after a crash replay the events since. The replay
    /// gives findings with the same ids and revisions.
    pub fn take_changes(&mut self) -> Vec<Change> {
        let encode = |person: Option<(&str, &Person)>, organisation: Option<&Organisation>| {
            serde_json::to_vec(&Record { v: RECORD_VERSION, person, organisation }).ok()
        };
        let State { people, organisation } = &mut self.state;
        let mut changes = Vec::new();
        if std::mem::take(&mut organisation.changed) {
            changes.push(Change { key: "organisation".into(), record: encode(None, Some(organisation)) });
        }
        people.save(|email, person| {
            let record = person.and_then(|person| encode(Some((email, person)), None));
            changes.push(Change { key: format!("person/{}", email.escape_default()), record });
        });
        changes
    }
}

impl State {
    fn decided(&mut self, cx: &mut Context<'_>, decision: &Decision) {
        if facts::migration(cx, decision, &mut self.organisation) {
            return;
        }
        if decision.operation.is_privileged() {
            self.with_incidents(cx, |cx, incidents| facts::privileged_call(cx, decision, incidents));
        }
        match decision.outcome {
            Outcome::Allowed => {
                if let Some(email) = cx.email {
                    self.people
                        .edit(cx, email, |cx, person| person.allowed(cx, decision, &mut self.organisation));
                }
                if decision.is_guest() {
                    self.organisation.guest_allowed(cx, decision);
                }
            }
            Outcome::Denied => self.denied(cx, decision.denial.as_ref(), decision.resource_name.as_deref()),
            // A failure is our fault, and counts against nobody.
            _ => {}
        }
    }

    fn denied(&mut self, cx: &mut Context<'_>, cause: Option<&Cause>, resource: Option<&str>) {
        let code = cause.map_or("an unknown cause", Cause::as_str);
        match (cause, cx.email) {
            (Some(Cause::WrongKaclsUrl), _) => facts::wrong_kacls_url(cx, &mut self.organisation),
            // These refuse everybody alike, and say nothing about the caller.
            (Some(Cause::Lockdown), _) => {}
            (Some(Cause::KeyDisabled), _) => facts::disabled_key(cx, &mut self.organisation),
            (Some(Cause::BadSignature), _) => self.with_incidents(cx, facts::token_forgery),
            (_, Some(email)) => self.people.edit(cx, email, |cx, person| person.denied(cx, code, resource)),
            (_, None) => self.organisation.anonymous_denied(cx, code),
        }
    }

    /// The caller's incidents or, if no token says who that is, the organisation's.
    fn with_incidents(&mut self, cx: &mut Context<'_>, rule: impl FnOnce(&mut Context<'_>, &mut Incidents)) {
        match cx.email {
            Some(email) => self.people.edit(cx, email, |cx, person| rule(cx, &mut person.incidents)),
            None => rule(cx, &mut self.organisation.edit().incidents),
        }
    }
}
