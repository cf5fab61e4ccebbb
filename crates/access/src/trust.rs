//! The issuers that the service believes, each with keys of its own.

use std::sync::Arc;

use jiff::SignedDuration;
use keytrail_event::{Cause, Operation};

use crate::KaclsUrl;
use crate::key_set::{KeySet, Source};
use crate::refusal::Refusal;
use crate::settings::{SEND_TO_ANYONE_ISSUER, Settings, SettingsError};
use crate::sign_in::SignIns;

pub struct Trust {
    pub(crate) settings: Settings,
    /// Each issuer's app and keys.
    pub(crate) google: Vec<(String, Arc<KeySet>)>,
    /// In the order of the settings, as are `peers`.
    pub(crate) idps: Vec<Arc<KeySet>>,
    pub(crate) peers: Vec<Arc<KeySet>>,
    pub(crate) own: Arc<KeySet>,
    pub(crate) sign_ins: SignIns,
}

impl Trust {
    /// Key sets start empty, except those that `previous` has from the same place.
    pub fn new(mut settings: Settings, previous: Option<&Self>) -> Result<Self, SettingsError> {
        settings.migration.include_backups();
        settings.check()?;
        let max_age = SignedDuration::try_from(settings.key_set_max_age.0).unwrap_or(SignedDuration::MAX);
        let key_set = |issuer: &str, source: Source| {
            let max_age = if source == Source::Keyring { SignedDuration::MAX } else { max_age };
            let mut known = previous
                .into_iter()
                .flat_map(|old| old.key_sets().chain(old.on_demand_key_sets()).chain([&old.own]));
            let same =
                known.find(|old| old.issuer == issuer && old.source == source && old.max_age == max_age);
            same.cloned().unwrap_or_else(|| Arc::new(KeySet::new(issuer, source, max_age)))
        };
        let google = settings.google.all_issuers();
        let google = google
            .map(|(issuer, app)| Ok((app.to_owned(), key_set(issuer, settings.google.source(issuer)?))));
        let idps = settings.idps.iter().map(|idp| Ok(key_set(&idp.issuer, idp.source()?)));
        let peers =
            settings.migration.to.iter().map(|url| key_set(url.as_str(), Source::Url(url.method("certs"))));
        Ok(Self {
            google: google.collect::<Result<_, _>>()?,
            idps: idps.collect::<Result<_, _>>()?,
            peers: peers.collect(),
            own: key_set(settings.url.as_str(), Source::Keyring),
            sign_ins: SignIns::default(),
            settings,
        })
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The key sets of Google's issuers.
    pub fn google_key_sets(&self) -> impl Iterator<Item = &Arc<KeySet>> {
        self.google.iter().map(|(_, keys)| keys)
    }

    pub fn idp_key_sets(&self) -> impl Iterator<Item = &Arc<KeySet>> {
        self.idps.iter()
    }

    /// The key sets of Google and the IdPs, which everyday work needs.
    pub fn key_sets(&self) -> impl Iterator<Item = &Arc<KeySet>> {
        self.google_key_sets().filter(|keys| !self.is_optional(keys)).chain(&self.idps)
    }

    /// The other key sets, which are first fetched when a token needs one: peers', and "Send to anyone".
    pub fn on_demand_key_sets(&self) -> impl Iterator<Item = &Arc<KeySet>> {
        self.google_key_sets().filter(|keys| self.is_optional(keys)).chain(&self.peers)
    }

    /// Google does not document this issuer, and a mirror may lack it, so its absence must raise no alarm.
    fn is_optional(&self, keys: &KeySet) -> bool {
        keys.issuer == SEND_TO_ANYONE_ISSUER && !self.settings.google.issuers.contains_key(&keys.issuer)
    }

    pub fn peer_key_sets(&self) -> impl Iterator<Item = &Arc<KeySet>> {
        self.peers.iter()
    }

    /// The keys for the tokens that this service signs.
    pub fn own_key_set(&self) -> &KeySet {
        &self.own
    }

    /// Whether anybody could be granted `operation`.
    pub fn offers(&self, operation: &Operation) -> bool {
        let has_admins = self.settings.idps.iter().any(|idp| !idp.admins.is_empty());
        match operation {
            Operation::Rewrap => !self.settings.migration.from.is_empty(),
            Operation::PrivilegedUnwrap => has_admins || !self.peers.is_empty(),
            _ => has_admins || !operation.is_privileged(),
        }
    }

    /// The service that `rewrap` may ask. No signature covers `named`, so it only ever selects from the list.
    pub fn old_service(&self, named: &str) -> Result<&KaclsUrl, Refusal> {
        let mut allowed = self.settings.migration.from.iter().chain([&self.settings.url]);
        allowed.find(|url| url.matches(named)).ok_or_else(|| {
            Refusal::new(
                Cause::PeerNotPermitted,
                "original_kacls_url is not a service that keys may come from",
            )
            .detail(format!("`from` under [migration] does not list {named:?}, nor does `backup`"))
        })
    }
}
