//! What the auditor tells people about.

use std::fmt;

use jiff::Timestamp;
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

use crate::Rule;

/// One incident. Its JSON form is what is stored, printed and delivered.
///
/// While the incident goes on, the finding keeps its `id` and `time`. All else may change, `rule` included.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Finding {
    /// The version of this format.
    pub v: u32,
    /// The same on every replay of the same events.
    pub id: String,
    /// Starts at 1, and rises when there is news worth delivering. The numbers also move within a revision.
    pub revision: u32,
    /// This revision raised the severity.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub escalated: bool,
    /// This revision took up an incident that had gone quiet.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub resumed: bool,
    pub rule: String,
    pub title: String,
    pub severity: Severity,
    /// The time of the event that tripped the rule.
    pub time: Timestamp,
    /// The time of the first event that counted.
    pub first_seen: Timestamp,
    /// The time of the latest event that counted.
    pub last_seen: Timestamp,
    /// The person concerned, from verified tokens only.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub email: Option<String>,
    /// One sentence with the numbers. It may quote callers' text, so escape it wherever it is shown.
    pub summary: String,
    /// How many files, messages or requests the incident has come to.
    pub count: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub usual: Option<Usual>,
    /// A MITRE ATT&CK technique, such as `T1530`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attack: Option<String>,
    /// Every event that counted was verified when the rule saw it.
    pub verified: bool,
    /// A sample of at most [`Finding::MAX_EVIDENCE`] events, with the one that tripped the rule.
    pub evidence: Vec<Evidence>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Low,
    Medium,
    High,
    Critical,
}

/// The name of an event.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Evidence {
    pub log: String,
    pub seq: u64,
}

/// What a count was held against.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usual {
    /// The usual count in `seconds`.
    pub count: u64,
    pub seconds: u64,
    pub baseline: Baseline,
}

/// Whose history says what is usual.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Baseline {
    Person,
    Organisation,
}

impl Finding {
    pub const VERSION: u32 = 1;
    pub const MAX_EVIDENCE: usize = 25;

    /// A first revision: unverified, about nobody, and with no evidence yet.
    ///
    /// The id comes from the rule's name and `incident`, which must tell this incident from all others of the
    /// rule and be the same on a replay: a log's name and a sequence number, say.
    pub fn new(rule: &Rule, incident: &str, time: Timestamp, summary: String) -> Self {
        let hash = digest(&SHA256, format!("{}\n{incident}", rule.name).as_bytes());
        Self {
            v: Self::VERSION,
            id: hex::encode(&hash.as_ref()[..10]),
            revision: 1,
            escalated: false,
            resumed: false,
            rule: rule.name.into(),
            title: rule.title.into(),
            severity: rule.severity,
            time,
            first_seen: time,
            last_seen: time,
            email: None,
            summary,
            count: 1,
            usual: None,
            attack: rule.attack.map(Into::into),
            verified: false,
            evidence: Vec::new(),
        }
    }

    /// The technique's page at MITRE.
    pub fn attack_url(&self) -> Option<String> {
        self.attack
            .as_ref()
            .map(|id| format!("https://attack.mitre.org/techniques/{}/", id.replace('.', "/")))
    }
}

impl Severity {
    pub const ALL: [Self; 4] = [Self::Low, Self::Medium, Self::High, Self::Critical];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Low => "low",
            Self::Medium => "medium",
            Self::High => "high",
            Self::Critical => "critical",
        }
    }

    pub(crate) fn raised(self) -> Self {
        match self {
            Self::Low => Self::Medium,
            Self::Medium => Self::High,
            Self::High | Self::Critical => Self::Critical,
        }
    }
}

impl std::str::FromStr for Severity {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let known = Self::ALL.into_iter().find(|severity| severity.as_str().eq_ignore_ascii_case(text));
        known.ok_or_else(|| format!("{text:?} is not a severity; use low, medium, high or critical"))
    }
}

impl fmt::Display for Severity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
