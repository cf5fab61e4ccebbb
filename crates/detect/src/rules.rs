//! The catalogue of rules. `docs/detection.md` says when each one trips.

use crate::Severity::{self, High, Low, Medium};

/// What all findings of one kind share. The auditor declares its integrity rules with this type too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rule {
    /// Stable, in `snake_case`.
    pub name: &'static str,
    pub title: &'static str,
    /// The severity that a finding starts with.
    pub severity: Severity,
    /// A MITRE ATT&CK technique.
    pub attack: Option<&'static str>,
}

macro_rules! rules {
    ($(#[$doc:meta])* $list:ident { $($id:ident = $name:literal, $severity:ident, $attack:literal, $title:literal;)* }) => {
        $(pub const $id: Rule = Rule { name: $name, title: $title, severity: $severity, attack: Some($attack) };)*
        $(#[$doc])*
        pub const $list: &[Rule] = &[$($id,)*];
    };
}

rules! {
    /// Rules that weigh activity against a threshold.
    BEHAVIOUR {
        BURST = "burst", High, "T1530", "Burst of file opens";
        SLOW_DRAIN = "slow_drain", Medium, "T1213", "Slow drain of files";
        DENIALS = "denials", Medium, "T1078", "Run of denials";
        PROBING = "probing", Medium, "T1619", "Probing of many resources";
        ANONYMOUS_DENIALS = "anonymous_denials", Low, "T1595", "Run of denials with no verified user";
        DORMANT_ACCOUNT = "dormant_account", Low, "T1078.004", "Dormant account in use";
        NEW_NETWORK = "new_network", Medium, "T1078.004", "Unusual volume from a new network";
        GUEST_SPIKE = "guest_spike", Medium, "T1199", "Spike in guest access";
        MAIL_DECRYPTION = "mail_decryption", High, "T1114.002", "Mass mail decryption";
        MAIL_SIGNING = "mail_signing", High, "T1534", "Mass mail signing";
        JOURNAL_VOLUME = "journal_volume", Medium, "T1499", "Flood of audit events";
    }
}

rules! {
    /// Rules that one event is enough to trip.
    FACTS {
        PRIVILEGED_EXPORT = "privileged_export", High, "T1530", "Privileged export";
        PRIVILEGED_IMPORT = "privileged_import", Low, "T1078.004", "Privileged import";
        PRIVILEGED_REFUSED = "privileged_refused", Medium, "T1078.004", "Privileged call refused";
        MIGRATION_OUT = "migration_out", High, "T1537", "Keys released to another key service";
        MIGRATION_IN = "migration_in", Medium, "T1199", "Keys taken from another key service";
        WRONG_KACLS_URL = "wrong_kacls_url", High, "T1557", "Token meant for another key service";
        TOKEN_FORGERY = "token_forgery", Medium, "T1606", "Forged token";
        KEY_CHANGED = "key_changed", Medium, "T1600", "Keys changed";
        DISABLED_KEY = "disabled_key", Medium, "T1485", "Disabled key still needed";
        POLICY_CHANGED = "policy_changed", Medium, "T1562", "Perimeter policy changed";
        POLICY_REJECTED = "policy_rejected", Low, "T1562", "Perimeter policy rejected";
        CONFIG_CHANGED = "config_changed", Medium, "T1556", "Access settings changed";
        CONFIG_REJECTED = "config_rejected", Low, "T1562", "Changed file rejected";
    }
}

/// Pairs of a sharp and a broad account of the same activity. They share one finding.
const SHARP_AND_BROAD: [(&str, &str); 2] = [(BURST.name, SLOW_DRAIN.name), (PROBING.name, DENIALS.name)];

impl Rule {
    pub(crate) fn supersedes(&self, other: &str) -> bool {
        SHARP_AND_BROAD.contains(&(self.name, other))
    }

    /// The same for all rules that share a finding.
    pub(crate) fn family(&self) -> &'static str {
        SHARP_AND_BROAD.iter().find(|(sharp, _)| *sharp == self.name).map_or(self.name, |(_, broad)| broad)
    }
}
