//! Everything that the service is told, with paths already resolved.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use ipnet::IpNet;
use keytrail_access::{Policy, Source, Trust, Vocabulary};
use keytrail_files::{Secret, Span};
use keytrail_http::{Client, ForwardedHeader, Outbound, Proxies, Tls};
use serde::Deserialize;

use crate::freshness::ControlSettings;

const MAX_POLICY_BYTES: usize = 256 * 1024;

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Settings {
    pub access: keytrail_access::Settings,
    pub keys: keytrail_keys::Settings,
    pub listen: SocketAddr,
    pub admin_listen: SocketAddr,
    pub tls: Option<Tls>,
    /// Shown by `status`.
    pub name: Option<String>,
    pub cors_origins: Vec<String>,
    /// Only these are believed about the client's address.
    pub proxies: Vec<IpNet>,
    /// The header in which they name it.
    pub forwarded_header: ForwardedHeader,
    /// Whether they must send a PROXY protocol header, or must not. `None` takes both.
    pub proxy_protocol: Option<bool>,
    pub networks: BTreeMap<String, Vec<IpNet>>,
    pub policy: Option<PathBuf>,
    pub two_person_rule: bool,
    pub key_sets: KeySets,
    pub limits: Limits,
    pub controls: ControlSettings,
    pub outbound: Outbound,
    /// How long a reply may wait for the relay's acknowledgement. `None` does not wait.
    pub wait_for_ack: Option<Duration>,
    /// The number of unrelayed events past which no key is released.
    pub max_backlog: Option<u64>,
    /// Whether there is a relay, and controls come from other nodes too.
    pub has_kafka: bool,
    /// Start even if the keyring lacks keys that this node has had, or accepts keys that it has seen disabled.
    pub accept_lost_keys: bool,
    /// Names these settings in events.
    pub digest: String,
    /// What the digest covers, each value as `key: value`.
    pub values: BTreeSet<String>,
    /// The full text of the `values` that hide a secret, by key. Only the fact that one changed is recorded.
    pub secrets: BTreeMap<String, Secret>,
}

/// The `[key_sets]` section.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct KeySets {
    pub refresh: Span,
    /// How long the last good copy serves through an outage.
    pub max_age: Span,
}

impl Default for KeySets {
    fn default() -> Self {
        Self { refresh: Span(Duration::from_secs(300)), max_age: Span(Duration::from_secs(24 * 3600)) }
    }
}

/// The `[limits]` section. Rates are a second, on each node.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Limits {
    pub connections: u32,
    /// Requests being decided at once. More get a 503.
    pub in_flight: u32,
    /// Refusals of strangers that get an event each. The rest are counted.
    pub stranger_rate: u32,
    pub stranger_burst: u32,
    /// Requests by one user. More get a 429.
    pub user_rate: u32,
    pub user_burst: u32,
    /// Megabytes of events by one user in an hour. More get a 429. `None` sets no limit while the disk has room.
    pub user_journal_mb: Option<u32>,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 10_000,
            in_flight: 1024,
            stranger_rate: 100,
            stranger_burst: 1000,
            user_rate: 1000,
            user_burst: 20_000,
            user_journal_mb: None,
        }
    }
}

impl Settings {
    /// The defaults: plain HTTP on loopback.
    pub fn new(access: keytrail_access::Settings) -> Self {
        Self {
            access,
            keys: keytrail_keys::Settings::default(),
            listen: ([127, 0, 0, 1], 8443).into(),
            admin_listen: ([127, 0, 0, 1], 9443).into(),
            tls: None,
            name: None,
            cors_origins: ["https://client-side-encryption.google.com", "https://admin.google.com"]
                .map(Into::into)
                .into(),
            proxies: Vec::new(),
            forwarded_header: ForwardedHeader::default(),
            proxy_protocol: None,
            networks: BTreeMap::new(),
            policy: None,
            two_person_rule: false,
            key_sets: KeySets::default(),
            limits: Limits::default(),
            controls: ControlSettings::default(),
            outbound: Outbound::default(),
            wait_for_ack: None,
            max_backlog: None,
            has_kafka: false,
            accept_lost_keys: false,
            digest: String::new(),
            values: BTreeSet::new(),
            secrets: BTreeMap::new(),
        }
    }

    pub(crate) fn declared_proxies(&self) -> Proxies {
        Proxies::new(self.proxies.clone(), self.forwarded_header.clone(), self.proxy_protocol)
    }

    /// The named networks that hold a client. A proxy in the office does not put its unnamed clients there.
    pub fn networks_of(&self, client: IpAddr) -> Vec<String> {
        let holds = |ranges: &[IpNet]| ranges.iter().any(|range| range.contains(&client));
        let holding = self.networks.iter().filter(|(_, ranges)| holds(ranges) && !holds(&self.proxies));
        holding.map(|(name, _)| name.clone()).collect()
    }

    /// The names that a policy may use. IdPs are left open, so that no policy can hold up removing one.
    pub fn vocabulary(&self) -> Vocabulary {
        let mut vocabulary = Vocabulary::default();
        vocabulary.claims = Some(self.access.idps.iter().flat_map(|idp| idp.claims.clone()).collect());
        vocabulary.networks = Some(self.networks.keys().cloned().collect());
        vocabulary.apps = Some(self.access.google.issuers.values().cloned().collect());
        vocabulary
    }

    /// Finds every mistake that needs no file and no network, and gives the issuers to believe.
    pub fn check(&self, previous: Option<&Trust>) -> Result<Trust, String> {
        if self.tls.is_none() && !self.listen.ip().is_loopback() && self.proxies.is_empty() {
            return Err(format!(
                "keys would cross the network in the clear on {}; add [tls], or name the proxy that ends TLS in `proxies`",
                self.listen
            ));
        }
        self.declared_proxies().check()?;
        if self.listen == self.admin_listen && self.listen.port() != 0 {
            return Err("`listen` and `admin_listen` need a port each".into());
        }
        let Limits { connections, in_flight, user_rate, user_burst, .. } = self.limits;
        if [connections, in_flight, user_rate, user_burst].contains(&0)
            || self.limits.user_journal_mb == Some(0)
        {
            return Err("a limit of 0 under [limits] would refuse every request".into());
        }
        if self.key_sets.refresh.0 < Duration::from_millis(100)
            || self.key_sets.max_age <= self.key_sets.refresh
        {
            return Err(
                "under [key_sets], `refresh` must be at least 100ms, and shorter than `max_age`".into()
            );
        }
        if let Some(origin) = self.cors_origins.iter().find(|origin| !is_origin(origin)) {
            return Err(format!(
                "{origin:?} in `cors_origins` must be a scheme and a host, like https://example.com"
            ));
        }

        self.controls.check()?;

        let mut access = self.access.clone();
        access.key_set_max_age = self.key_sets.max_age;
        let trust = Trust::new(access, previous).map_err(|error| error.to_string())?;
        let sources = trust.key_sets().filter_map(|keys| match keys.source() {
            Source::Url(url) | Source::Discovery(url) => Some(url),
            _ => None,
        });
        let services = [&self.access.url]
            .into_iter()
            .chain(&self.access.migration.from)
            .chain(&self.access.migration.to)
            .chain(&self.access.migration.backup);
        sources
            .chain(services.map(|it| it.url()))
            .try_for_each(Client::check)
            .map_err(|error| error.to_string())?;
        Ok(trust)
    }
}

fn is_origin(text: &str) -> bool {
    url::Url::parse(text).is_ok_and(|url| url.origin().ascii_serialization() == text)
}

/// The error names the file and the line.
pub fn load_policy(path: &Path, vocabulary: &Vocabulary) -> Result<Policy, String> {
    let source = keytrail_files::read_text(path, MAX_POLICY_BYTES).map_err(|error| error.to_string())?;
    let policy =
        Policy::parse(&source, vocabulary).map_err(|error| format!("{}, {error}", path.display()))?;
    policy.warnings().iter().for_each(|warning| tracing::warn!("{}, {warning}", path.display()));
    Ok(policy)
}
