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

/// By its name, Gmail's "Send to anyone". Google's table of issuers does not have it.
pub(crate) const SEND_TO_ANYONE_ISSUER: &str = "gsuitecse-tokenissuer-gmail-sta@system.gserviceaccount.com";
const DISCOVERY_PATH: &str = "/.well-known/openid-configuration";

pub(crate) const GOOGLE_ISSUERS: [(&str, &str); 6] = [
    ("gsuitecse-tokenissuer-drive@system.gserviceaccount.com", "drive"),
    ("gsuitecse-tokenissuer-meet@system.gserviceaccount.com", "meet"),
    ("gsuitecse-tokenissuer-calendar@system.gserviceaccount.com", "calendar"),
    ("gsuitecse-tokenissuer-gmail@system.gserviceaccount.com", "gmail"),
    (SEND_TO_ANYONE_ISSUER, "gmail"),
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
    /// A file, or the URL of a JWKS or a discovery document. Without it, discovery under `issuer`.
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
    /// The claim that holds the user's address, in place of `email`. A `google_email` still replaces it.
    pub email_claim: Option<String>,
    /// How long after its `iat` a token ends, whatever its `exp` says. Without it, 30 days.
    pub max_token_age: Option<Span>,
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
    /// Our backup key service, or the one whose backup we are. Keys go both ways, and that is expected.
    pub backup: Vec<KaclsUrl>,
}

impl Migration {
    /// Whether `url` is under `backup`.
    pub fn is_backup(&self, url: &str) -> bool {
        self.backup.iter().any(|backup| backup.matches(url))
    }

    /// Lists each `backup` under `from` and `to` as well.
    pub(crate) fn include_backups(&mut self) {
        for backup in &self.backup {
            for list in [&mut self.from, &mut self.to] {
                if !list.contains(backup) {
                    list.push(backup.clone());
                }
            }
        }
    }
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
        let (guests, staff): (Vec<_>, Vec<_>) = self.idps.iter().partition(|idp| idp.guests);
        let mut warnings = Vec::new();
        if staff.is_empty() {
            warnings.push("no [[idp]] is set up for staff, so nobody can sign in".to_owned());
        }
        let refuses_guests = guests.iter().any(|idp| idp.domains.is_empty());
        let effect =
            if refuses_guests { ", and until then guests with a Google account are refused" } else { "" };
        for idp in staff.iter().filter(|idp| self.idps.len() > 1 && idp.domains.is_empty()) {
            let issuer = redact(&idp.issuer);
            warnings.push(format!("the IdP {issuer} can sign in anybody; limit it with `domains`{effect}"));
        }
        let home_domains: Vec<_> =
            staff.iter().flat_map(|idp| &idp.domains).chain(&self.owner_domains).collect();
        for domain in guests.iter().flat_map(|idp| &idp.domains) {
            if home_domains.iter().any(|home| home.eq_ignore_ascii_case(domain)) {
                warnings.push(format!(
                    "{domain} is a staff or partner domain, so the guest IdP cannot sign it in"
                ));
            }
        }
        for idp in self.idps.iter().filter(|idp| idp.issuer.contains(DISCOVERY_PATH)) {
            let issuer = redact(&idp.issuer);
            warnings
                .push(format!("{issuer} is a discovery document; set `issuer` to the issuer that it names"));
        }
        warnings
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
            } else if idp.email_claim.as_deref() == Some("") {
                "has an empty `email_claim`; name a claim such as \"upn\", or leave it out"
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
    /// Whether `iss` is this IdP's. Google's ID tokens may leave out the scheme; nobody else's do.
    pub(crate) fn is_named(&self, iss: &str) -> bool {
        self.issuer == iss || (iss == "accounts.google.com" && self.issuer == "https://accounts.google.com")
    }

    pub(crate) fn source(&self) -> Result<Source, SettingsError> {
        if let Some(jwks) = &self.jwks {
            return Ok(match source(jwks, &format!("`jwks` of the IdP {}", redact(&self.issuer)))? {
                // Entra ID's needs `?appid=` for an application with a signing key of its own.
                Source::Url(url) if url.path().ends_with(DISCOVERY_PATH) => Source::Discovery(url),
                other => other,
            });
        }
        let document = format!("{}{DISCOVERY_PATH}", self.issuer.trim_end_matches('/'));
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
