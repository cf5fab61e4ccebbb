//! The parts of the configuration that say whom the service believes.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use keytrail_event::redact;
use keytrail_files::Span;
use serde::Deserialize;
use url::Url;

use crate::KaclsUrl;
use crate::key_set::Source;

pub(crate) const GOOGLE_ISSUERS: [(&str, &str); 5] = [
    ("gsuitecse-tokenissuer-drive@system.gserviceaccount.com", "drive"),
    ("gsuitecse-tokenissuer-meet@system.gserviceaccount.com", "meet"),
    ("gsuitecse-tokenissuer-calendar@system.gserviceaccount.com", "calendar"),
    ("gsuitecse-tokenissuer-gmail@system.gserviceaccount.com", "gmail"),
    ("apps-security-cse-kaclscommunication@system.gserviceaccount.com", "migration"),
];

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Settings {
    pub url: KaclsUrl,
    pub owner_domains: Vec<String>,
    pub google: Google,
    pub idps: Vec<Idp>,
    pub migration: Migration,
    /// How long the last good copy of a key set serves through an outage.
    pub key_set_max_age: Span,
}

/// The `[google]` section.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Google {
    /// An issuer's key set is at this, followed by its name.
    pub jwks_base: String,
    /// More issuers than the built-in ones, each with its app.
    pub issuers: BTreeMap<String, String>,
}

/// An `[[idp]]` section.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Idp {
    pub issuer: String,
    pub audiences: Vec<String>,
    /// A URL or a file. Without it, OpenID discovery.
    pub jwks: Option<String>,
    #[serde(default)]
    pub admins: Vec<String>,
    #[serde(default)]
    pub guests: bool,
    /// If any, the only email domains that it may sign in.
    #[serde(default)]
    pub domains: Vec<String>,
    /// The claims that events record and the policy can see.
    #[serde(default)]
    pub claims: Vec<String>,
}

/// The `[migration]` section.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Migration {
    /// We may pull keys from these.
    pub from: Vec<KaclsUrl>,
    /// These may pull keys from us.
    pub to: Vec<KaclsUrl>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct SettingsError(pub(crate) String);

impl Settings {
    pub fn new(url: KaclsUrl) -> Self {
        Self {
            url,
            owner_domains: Vec::new(),
            google: Google::default(),
            idps: Vec::new(),
            migration: Migration::default(),
            key_set_max_age: Span(Duration::from_secs(24 * 3600)),
        }
    }

    /// What is allowed, and probably not meant.
    pub fn warnings(&self) -> Vec<String> {
        let staff: Vec<_> = self.idps.iter().filter(|idp| !idp.guests).collect();
        let unlimited = staff.iter().filter(|idp| self.idps.len() > 1 && idp.domains.is_empty());
        let warn = |idp: &&Idp| {
            format!("the IdP {} can sign in anybody; limit it with `domains`", redact(&idp.issuer))
        };
        let nobody =
            staff.is_empty().then(|| "no [[idp]] is set up for staff, so nobody can sign in".to_owned());
        unlimited.map(warn).chain(nobody).collect()
    }

    pub(crate) fn check(&self) -> Result<(), SettingsError> {
        for (index, idp) in self.idps.iter().enumerate() {
            let overlaps = |other: &Idp| {
                other.issuer == idp.issuer && other.audiences.iter().any(|it| idp.audiences.contains(it))
            };
            let is_taken = self.google.all_issuers().any(|(issuer, _)| issuer == idp.issuer)
                || self.migration.to.iter().chain([&self.url]).any(|url| url.matches(&idp.issuer));
            let mistake = if idp.audiences.is_empty() || idp.audiences.iter().any(String::is_empty) {
                "needs `audiences`: the OAuth client ids that Workspace's apps use there"
            } else if idp.guests && !idp.admins.is_empty() {
                "signs in guests, so it cannot have `admins`"
            } else if idp.domains.iter().any(|domain| domain.is_empty() || domain.contains(['@', '*'])) {
                "has a wrong entry in `domains`; write each in full, like example.com"
            } else if self.idps[..index].iter().any(overlaps) {
                "is listed twice with the same audience"
            } else if is_taken {
                "is also Google's issuer or a key service; the lists must be apart"
            } else {
                continue;
            };
            return Err(SettingsError(format!("the IdP {} {mistake}", redact(&idp.issuer))));
        }
        Ok(())
    }
}

impl Default for Google {
    fn default() -> Self {
        Self {
            jwks_base: "https://www.googleapis.com/service_accounts/v1/jwk/".into(),
            issuers: BTreeMap::new(),
        }
    }
}

impl Google {
    /// Each issuer with its app.
    pub(crate) fn all_issuers(&self) -> impl Iterator<Item = (&str, &str)> {
        let built_in = GOOGLE_ISSUERS.into_iter().filter(|(issuer, _)| !self.issuers.contains_key(*issuer));
        built_in.chain(self.issuers.iter().map(|(issuer, app)| (&**issuer, &**app)))
    }

    pub(crate) fn source(&self, issuer: &str) -> Result<Source, SettingsError> {
        source(&format!("{}/{issuer}", self.jwks_base.trim_end_matches('/')), "`jwks_base` under [google]")
    }

    /// Makes a folder of key sets relative to `dir`.
    pub fn rebase(&mut self, dir: &Path) {
        rebase(&mut self.jwks_base, dir);
    }
}

impl Idp {
    pub(crate) fn source(&self) -> Result<Source, SettingsError> {
        if let Some(jwks) = &self.jwks {
            return source(jwks, &format!("`jwks` of the IdP {}", redact(&self.issuer)));
        }
        let document = format!("{}/.well-known/openid-configuration", self.issuer.trim_end_matches('/'));
        let no_url = |_| {
            SettingsError(format!(
                "the IdP {} needs `jwks`, as its issuer is not a URL",
                redact(&self.issuer)
            ))
        };
        Url::parse(&document).map(Source::Discovery).map_err(no_url)
    }

    /// Makes a key set's file relative to `dir`.
    pub fn rebase(&mut self, dir: &Path) {
        self.jwks.iter_mut().for_each(|jwks| rebase(jwks, dir));
    }
}

fn source(place: &str, setting: &str) -> Result<Source, SettingsError> {
    if !place.contains("://") {
        return Ok(Source::File(place.into()));
    }
    // Where a malformed URL's password ends cannot be known, so none of it is quoted.
    Url::parse(place).map(Source::Url).map_err(|error| {
        SettingsError(format!("{setting} is not a URL: {error}; percent-encode any password in it"))
    })
}

fn rebase(place: &mut String, dir: &Path) {
    if !place.contains("://") {
        *place = dir.join(&place).to_string_lossy().into_owned();
    }
}
