//! What every request shares.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::Bytes;
use jiff::Timestamp;
use keytrail_access::operator::OperatorKeys;
use keytrail_access::{Policy, Trust};
use keytrail_http::{Certificate, Client, Edge};
use keytrail_journal::{CommitError, Durable, Journal, Record};
use keytrail_keys::{Keyring, RsaCache};
use serde_json::json;
use tokio_util::task::TaskTracker;

use crate::floods::Floods;
use crate::key_sets::Followers;
use crate::lanes::Lanes;
use crate::metrics::Metrics;
use crate::settings::{Settings, load_policy};
use crate::state::NodeState;

const COMMIT_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct App {
    pub(crate) journal: Arc<Journal>,
    pub(crate) live: ArcSwap<Live>,
    pub(crate) keys: ArcSwap<Keys>,
    pub(crate) certificate: Option<Arc<Certificate>>,
    pub(crate) edge: Arc<Edge>,
    pub(crate) state: NodeState,
    pub(crate) key_sets: Followers,
    pub(crate) rsa: RsaCache,
    pub(crate) floods: Floods,
    pub(crate) lanes: Lanes,
    pub(crate) metrics: Metrics,
    /// Decisions under way. They outlive their connections, and a shutdown waits for them.
    pub(crate) tasks: TaskTracker,
    /// One past the newest event whose reply gave up waiting for Kafka.
    pub(crate) overdue: AtomicU64,
    /// Records of controls that the keyring in use did not vouch for.
    pub(crate) ignored_controls: AtomicU64,
    id_prefix: u32,
}

/// The settings in force and what is built from them. A request keeps the one that it began with.
pub(crate) struct Live {
    pub(crate) settings: Settings,
    pub(crate) trust: Trust,
    pub(crate) policy: ArcSwapOption<Policy>,
    pub(crate) client: Client,
}

/// The keyring and its public halves.
pub(crate) struct Keys {
    pub(crate) ring: Keyring,
    /// The reply to `certs`.
    pub(crate) certs: Bytes,
    pub(crate) operators: OperatorKeys,
}

impl App {
    pub(crate) fn new(
        journal: Arc<Journal>,
        live: Live,
        keys: Keys,
        certificate: Option<Arc<Certificate>>,
        state: NodeState,
    ) -> Self {
        let lanes = Lanes::new(live.settings.limits.in_flight);
        keys.install_in(&live.trust);
        Self {
            journal,
            edge: Arc::new(Edge::new(live.settings.declared_proxies())),
            metrics: Metrics::new(&live.settings),
            live: ArcSwap::from_pointee(live),
            keys: ArcSwap::from_pointee(keys),
            certificate,
            state,
            key_sets: Followers::default(),
            rsa: RsaCache::default(),
            floods: Floods::new(),
            lanes,
            tasks: TaskTracker::new(),
            overdue: AtomicU64::new(0),
            ignored_controls: AtomicU64::new(0),
            id_prefix: fastrand::u32(..),
        }
    }

    /// Unique, and no secret.
    pub(crate) fn new_request_id(&self) -> String {
        format!("{:08x}{:016x}", self.id_prefix, fastrand::u64(..))
    }

    /// Returns whether it was saved.
    pub(crate) fn save_state(&self) -> bool {
        let saved = self.state.save(&self.journal, &self.keys.load().ring);
        let warn = |error: &std::io::Error| tracing::warn!(%error, "the node's snapshot was not saved, so the next start reads more of the journal");
        saved.inspect_err(warn).is_ok()
    }

    /// Waits for the journal, for a bounded time. `None` means that the event may still be written.
    pub(crate) async fn commit<T: Record>(&self, record: T) -> Result<Durable<T>, Option<CommitError>> {
        tokio::time::timeout(COMMIT_TIMEOUT, self.journal.commit(record))
            .await
            .map_err(|_| None)?
            .map_err(Some)
    }
}

impl Live {
    pub(crate) fn new(settings: Settings, previous: Option<&Self>) -> Result<Self, String> {
        let trust = settings.check(previous.map(|live| &live.trust))?;
        let policy =
            settings.policy.as_ref().map(|path| load_policy(path, &settings.vocabulary())).transpose()?;
        let client = Client::new(&settings.outbound).map_err(|error| format!("under [outbound]: {error}"))?;
        settings.access.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        if settings.limits.user_journal_mb.is_none() {
            tracing::warn!(
                "one user can write gigabytes of events an hour; set `user_journal_mb` under [limits], such as to 100"
            );
        }
        Ok(Self { settings, trust, policy: ArcSwapOption::from_pointee(policy), client })
    }

    pub(crate) fn policy_digest(&self) -> String {
        digest_of(self.policy.load().as_deref())
    }
}

/// What events call the policy in force.
pub(crate) fn digest_of(policy: Option<&Policy>) -> String {
    policy.map_or("none", Policy::digest).to_owned()
}

impl Keys {
    pub(crate) fn new(ring: Keyring) -> Self {
        let jwk = |(id, modulus, exponent): (String, Vec<u8>, Vec<u8>)| {
            let (n, e) = (URL_SAFE_NO_PAD.encode(modulus), URL_SAFE_NO_PAD.encode(exponent));
            json!({"kty": "RSA", "use": "sig", "alg": "RS256", "kid": id, "n": n, "e": e})
        };
        let certs = json!({"keys": ring.token_public_keys().into_iter().map(jwk).collect::<Vec<_>>()});
        let operators = OperatorKeys::from_ed25519(&ring.operator_public_keys());
        Self { ring, certs: certs.to_string().into(), operators }
    }

    /// Lets `trust` check the tokens that these keys sign.
    pub(crate) fn install_in(&self, trust: &Trust) {
        if let Err(error) = trust.own_key_set().install(&self.certs, Timestamp::now()) {
            tracing::error!(%error, "the keyring's token keys cannot be used; disable old ones");
        }
    }
}
