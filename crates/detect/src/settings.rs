//! The `[auditor.detect]` section of the configuration.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::num::NonZeroU32;

use ipnet::IpNet;
use jiff::Timestamp;
use jiff::civil::Date;
use jiff::tz::Offset;
use keytrail_files::Span;
use serde::Deserialize;

use crate::Rule;
use crate::rules::{BEHAVIOUR, FACTS};
use crate::tally::Tally;

pub(crate) const MINUTE: i64 = 60;
pub(crate) const HOUR: i64 = 60 * MINUTE;
pub(crate) const DAY: i64 = 24 * HOUR;

/// Thresholds and exemptions. Every key is optional.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub(crate) burst: Burst,
    pub(crate) slow_drain: SlowDrain,
    pub(crate) denials: Denials,
    pub(crate) probing: Probing,
    pub(crate) anonymous_denials: AnonymousDenials,
    pub(crate) dormant_account: DormantAccount,
    pub(crate) new_network: NewNetwork,
    pub(crate) guest_spike: GuestSpike,
    pub(crate) mail_decryption: MailDecryption,
    pub(crate) mail_signing: MailSigning,
    pub(crate) journal_volume: JournalVolume,
    /// A person with fewer active days is a newcomer.
    pub(crate) learning_days: LearningDays,
    /// An incident ends when nothing has added to it for this long.
    pub(crate) quiet: Seconds,
    /// How far one log may lag behind another and still be counted together with it.
    pub(crate) lateness: Seconds,
    pub(crate) max_memory_mb: NonZeroU32,
    disabled: Vec<RuleName>,
    exempt: Vec<Exemption>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            burst: Burst::default(),
            slow_drain: SlowDrain::default(),
            denials: Denials::default(),
            probing: Probing::default(),
            anonymous_denials: AnonymousDenials::default(),
            dormant_account: DormantAccount::default(),
            new_network: NewNetwork::default(),
            guest_spike: GuestSpike::default(),
            mail_decryption: MailDecryption::default(),
            mail_signing: MailSigning::default(),
            journal_volume: JournalVolume::default(),
            learning_days: LearningDays(7),
            quiet: Seconds(12 * HOUR),
            lateness: Seconds(12 * HOUR),
            max_memory_mb: const { NonZeroU32::new(128).expect("not zero") },
            disabled: Vec::new(),
            exempt: Vec::new(),
        }
    }
}

impl Settings {
    pub fn disabled_rules(&self) -> Vec<&'static str> {
        self.disabled.iter().map(|name| name.0).collect()
    }

    pub(crate) fn disables(&self, rule: &Rule) -> bool {
        self.disabled.contains(&RuleName(rule.name))
    }

    pub(crate) fn exempts(
        &self,
        rule: &Rule,
        email: Option<&str>,
        ip: Option<IpAddr>,
        time: Timestamp,
    ) -> bool {
        self.exempt.iter().any(|exemption| exemption.covers(rule, email, ip, time))
    }
}

/// One table for each rule, so that a key left out gets that rule's own default.
macro_rules! tables {
    ($($name:ident { $($field:ident: $kind:ident = $default:expr),* })*) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
        #[serde(default, deny_unknown_fields)]
        pub(crate) struct $name {
            $(pub(crate) $field: $kind,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($field: $kind($default),)* }
            }
        }
    )*};
}

tables! {
    Burst { min: Count = 50, factor: Factor = 2.0, window: Seconds = 5 * MINUTE }
    SlowDrain { min: Count = 90, factor: Factor = 6.0, window: Seconds = 12 * HOUR }
    Denials { min: Count = 10, window: Seconds = 10 * MINUTE }
    Probing { min: Count = 20, window: Seconds = 12 * HOUR }
    AnonymousDenials { min: Count = 20, window: Seconds = 10 * MINUTE }
    DormantAccount { after: Seconds = 45 * DAY, min: Count = 50 }
    NewNetwork { min: Count = 25, factor: Factor = 2.0 }
    GuestSpike { min: Count = 50, factor: Factor = 5.0, window: Seconds = 12 * HOUR }
    MailDecryption { min: Count = 150, factor: Factor = 5.0, window: Seconds = 12 * HOUR }
    MailSigning { min: Count = 100, factor: Factor = 5.0, window: Seconds = 12 * HOUR }
    JournalVolume { min_mb: Megabytes = 8, window: Seconds = HOUR }
}

macro_rules! bounded {
    ($($name:ident($number:ty) in $range:expr;)*) => {$(
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub(crate) struct $name(pub(crate) $number);

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let (number, range) = (<$number>::deserialize(deserializer)?, $range);
                range.contains(&number).then_some(Self(number)).ok_or_else(|| {
                    serde::de::Error::custom(format!("use a number from {} to {}", range.start(), range.end()))
                })
            }
        }
    )*};
}

bounded! {
    Count(u64) in 1..=Tally::MAX_MARKS as u64;
    Megabytes(u64) in 1..=3000;
    Factor(f64) in 1.0..=1000.0;
    LearningDays(usize) in 1..=crate::baseline::HISTORY_DAYS;
}

impl Factor {
    pub(crate) fn times(self, count: u64) -> u64 {
        (self.0 * count as f64).ceil() as u64
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Span")]
pub(crate) struct Seconds(pub(crate) i64);

impl TryFrom<Span> for Seconds {
    type Error = &'static str;

    fn try_from(span: Span) -> Result<Self, Self::Error> {
        let seconds =
            i64::try_from(span.0.as_secs()).ok().filter(|seconds| (1..=3650 * DAY).contains(seconds));
        seconds.map(Self).ok_or("use a length of time from 1s to 3650d")
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct RuleName(&'static str);

impl<'de> Deserialize<'de> for RuleName {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let written = String::deserialize(deserializer)?;
        let names: Vec<_> = BEHAVIOUR.iter().chain(FACTS).map(|rule| rule.name).collect();
        names.iter().copied().find(|&name| name == written).map(Self).ok_or_else(|| {
            serde::de::Error::custom(format!(
                "there is no rule {written:?}; the rules are {}",
                names.join(", ")
            ))
        })
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "WrittenExemption")]
struct Exemption {
    /// In lower case. One that begins with `@` stands for a whole domain.
    email: Option<String>,
    networks: Vec<IpNet>,
    rules: Vec<RuleName>,
    until: Option<Date>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenExemption {
    email: Option<String>,
    #[serde(default)]
    networks: Vec<String>,
    rules: Option<Vec<RuleName>>,
    until: Option<WrittenDate>,
    /// For whoever reads the file.
    #[serde(rename = "reason")]
    _reason: Option<String>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a date such as 2027-03-31")]
enum WrittenDate {
    Quoted(Date),
    /// How TOML hands over its own date type.
    Bare(BTreeMap<String, Date>),
}

impl TryFrom<WrittenExemption> for Exemption {
    type Error = String;

    fn try_from(written: WrittenExemption) -> Result<Self, String> {
        if written.email.is_none() && written.networks.is_empty() {
            return Err(
                "an exemption needs `email` or `networks`; to switch a rule off, use `disabled`".into()
            );
        }
        let email = written.email.map(|email| email.trim().to_ascii_lowercase());
        let email =
            email.map(|email| email.strip_prefix("*@").map_or(email.clone(), |domain| format!("@{domain}")));
        if let Some(email) = email.as_ref().filter(|email| !email.contains('@') || email.contains('*')) {
            return Err(format!("{email:?} is neither an address nor a domain such as \"*@example.com\""));
        }
        let network = |text: &String| {
            let parsed = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
            parsed.map_err(|_| format!("{text:?} is not a network such as \"192.0.2.0/24\""))
        };
        Ok(Self {
            email,
            networks: written.networks.iter().map(network).collect::<Result<_, _>>()?,
            rules: written
                .rules
                .unwrap_or_else(|| BEHAVIOUR.iter().map(|rule| RuleName(rule.name)).collect()),
            until: written.until.and_then(|until| match until {
                WrittenDate::Quoted(date) => Some(date),
                WrittenDate::Bare(dates) => dates.into_values().next(),
            }),
        })
    }
}

impl Exemption {
    fn covers(&self, rule: &Rule, email: Option<&str>, ip: Option<IpAddr>, time: Timestamp) -> bool {
        let is_person = |exempt: &str| {
            email.is_some_and(|email| email == exempt || (exempt.starts_with('@') && email.ends_with(exempt)))
        };
        let holds_caller = |network: &IpNet| ip.is_some_and(|ip| network.contains(&ip.to_canonical()));
        self.email.as_deref().is_none_or(is_person)
            && (self.networks.is_empty() || self.networks.iter().any(holds_caller))
            && self.rules.contains(&RuleName(rule.name))
            && self.until.is_none_or(|until| Offset::UTC.to_datetime(time).date() <= until)
    }
}
