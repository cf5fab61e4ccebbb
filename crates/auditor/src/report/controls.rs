//! The controls of each framework that a key service's trail bears on. The wording is a paraphrase.

use std::str::FromStr;

use super::evidence::{Check, Status};
use super::facts::Facts;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Framework {
    Nist80053,
    PciDss,
    Hipaa,
    Soc2,
    Iso27001,
}

pub(super) struct Assessed {
    pub(super) id: &'static str,
    pub(super) asks: &'static str,
    pub(super) status: Status,
    pub(super) evidence: String,
}

impl Framework {
    pub const ALL: [Self; 5] = [Self::Nist80053, Self::PciDss, Self::Hipaa, Self::Soc2, Self::Iso27001];

    pub fn as_str(self) -> &'static str {
        self.about().0
    }

    pub fn title(self) -> &'static str {
        self.about().1
    }

    pub(super) fn assess(self, facts: &Facts<'_>) -> Vec<Assessed> {
        let assess = |&(id, check, asks): &Control| {
            let (status, evidence) = check.run(facts);
            Assessed { id, asks, status, evidence }
        };
        self.about().2.iter().map(assess).collect()
    }

    fn about(self) -> (&'static str, &'static str, &'static [Control]) {
        match self {
            Self::Nist80053 => ("nist-800-53", "NIST SP 800-53 Rev. 5", NIST),
            Self::PciDss => ("pci-dss", "PCI DSS 4.0.1", PCI),
            Self::Hipaa => ("hipaa", "HIPAA Security Rule", HIPAA),
            Self::Soc2 => ("soc2", "SOC 2 (2017 criteria)", SOC2),
            Self::Iso27001 => ("iso-27001", "ISO/IEC 27001:2022", ISO),
        }
    }
}

impl FromStr for Framework {
    type Err = String;

    /// Takes the name, the title, or the start of either, in any case and with any punctuation.
    fn from_str(text: &str) -> Result<Self, String> {
        let letters = |text| crate::codes::letters(text).collect::<String>();
        let typed = letters(text);
        let is_meant =
            |it: &Self| [it.as_str(), it.title()].iter().any(|name| letters(name).starts_with(&typed));
        let found = Self::ALL.into_iter().find(is_meant).filter(|_| typed.len() >= 3);
        found.ok_or_else(|| format!("expected one of {}", Self::ALL.map(Self::as_str).join(", ")))
    }
}

type Control = (&'static str, Check, &'static str);

const CLOCKS: Check =
    Check::Outside("Keeping clocks in step is up to the hosts. The trail records any step back.");
const READERS: Check =
    Check::Outside("This depends on who holds auditor tokens and can reach the store and the topic.");
const ACCOUNTS: Check =
    Check::Outside("Accounts and their rights are managed in the identity provider and in Google.");
const CUSTODY: Check = Check::Outside("This depends on where the root key is kept and who can reach it.");

const NIST: &[Control] = &[
    ("AU-2", Check::Catalogue, "A decided list of what is logged"),
    ("AU-3", Check::Fields, "Each record says what, when, where from, who, and with what result"),
    (
        "AU-4",
        Check::Outside("Disks and topic retention are the operator's to size."),
        "Enough room for the logs",
    ),
    ("AU-5", Check::Outages, "Alert and act when logging fails"),
    ("AU-6", Check::Review, "Review the logs for misuse, and report findings"),
    ("AU-7", Check::Reproducible, "Reports on demand that leave content and order untouched"),
    ("AU-8", Check::Timestamps, "Timestamps in UTC or with a known offset"),
    ("AU-9", Check::Integrity, "Protect the logs from change and deletion, and alert on it"),
    ("AU-10", Check::Attribution, "An action cannot later be denied"),
    ("AU-11", Check::Retention { days: None }, "Keep records for a period that the organisation sets"),
    ("AU-12", Check::Generation, "Components really produce the records"),
    ("AC-6(9)", Check::Privileged, "Log the use of privileged functions"),
    ("AC-2(12)", Check::Review, "Watch accounts for unusual use"),
    ("SC-12", Check::Keys, "Create and manage keys to stated rules"),
    ("SI-4", Check::Review, "Monitor for attacks and unauthorised use"),
];

const PCI: &[Control] = &[
    ("3.6.1", CUSTODY, "Keys are guarded, with few custodians"),
    ("3.7.1", Check::Keys, "Keys are generated under control"),
    ("3.7.4", Check::KeyAge, "Keys are changed when their period ends"),
    ("3.7.6", CUSTODY, "Two people control manual work with clear keys"),
    ("3.7.7", Check::Keys, "No key is replaced without authority"),
    ("10.2.1", Check::Generation, "Logging is on"),
    ("10.2.1.1", Check::Accesses, "Each person's access to the data is logged"),
    ("10.2.1.2", Check::Privileged, "Everything that administrators do is logged"),
    ("10.2.1.3", Check::Reads, "Access to the logs is logged"),
    ("10.2.1.4", Check::Refusals, "Failed access is logged"),
    ("10.2.1.5", Check::Changes, "Changes of credentials and privileges are logged"),
    ("10.2.1.6", Check::Lifecycle, "The start, stop and pause of logs are logged"),
    ("10.2.1.7", Check::Keys, "Making and removing system-level objects is logged"),
    ("10.2.2", Check::Fields, "Each record has user, type, time, outcome, origin and object"),
    ("10.3.1", READERS, "Only those who need to can read the logs"),
    ("10.3.2", Check::Integrity, "Nobody can edit the logs"),
    ("10.3.3", Check::Copy, "Logs are promptly copied to a store that is hard to alter"),
    ("10.3.4", Check::Integrity, "Altering a log raises an alert"),
    ("10.4.1.1", Check::Review, "Logs are reviewed by automated means"),
    ("10.4.3", Check::FollowUp, "Anomalies are followed up"),
    ("10.5.1", Check::Retention { days: Some(365) }, "12 months are kept, the latest 3 ready for analysis"),
    ("10.6.1", CLOCKS, "Clocks are synchronised"),
    ("10.7.2", Check::Outages, "Failures of security controls are noticed and recorded"),
];

const HIPAA: &[Control] = &[
    ("164.308(a)(1)(ii)(D)", Check::Review, "Review logs, access reports and incidents regularly"),
    ("164.308(a)(5)(ii)(C)", Check::Refusals, "Watch sign-in attempts and report oddities"),
    ("164.312(a)(2)(iv)", Check::Keys, "Have a way to encrypt and decrypt health information"),
    ("164.312(b)", Check::Generation, "Record activity in systems with health information, and examine it"),
    (
        "164.316(b)(2)(i)",
        Check::Outside("Whether raw logs count as documentation is for the organisation to decide."),
        "Keep required documentation for 6 years",
    ),
];

const SOC2: &[Control] = &[
    ("CC6.1", Check::Accesses, "Logical access protection around information assets"),
    ("CC6.2", ACCOUNTS, "Users are approved before access, and removed after"),
    ("CC6.3", Check::Privileged, "Rights follow role and least privilege"),
    ("CC6.7", Check::Refusals, "Data moves only to authorised parties"),
    ("CC7.1", Check::Changes, "Notice risky changes of configuration"),
    ("CC7.2", Check::Review, "Watch for anomalies and analyse them"),
    ("CC7.3", Check::FollowUp, "Judge whether an event is an incident"),
    (
        "CC7.4",
        Check::Outside("The plan is the organisation's. Blocks and lockdowns are listed under changes."),
        "Respond to incidents by plan",
    ),
];

const ISO: &[Control] = &[
    ("A.5.28", Check::Attribution, "Collection of evidence"),
    ("A.5.33", Check::Integrity, "Protection of records"),
    ("A.8.15", Check::Generation, "Logging: make, keep, protect and analyse logs"),
    ("A.8.16", Check::Review, "Monitoring: watch for abnormal behaviour, and act"),
    ("A.8.17", CLOCKS, "Clock synchronisation"),
    ("A.8.24", Check::Keys, "Use of cryptography, key management included"),
];
