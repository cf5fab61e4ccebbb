//! Keeps each issuer's key set current: one task a set, so at most one fetch of it is ever under way.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use keytrail_access::{KeySet, KeySetError, Source, Trust};
use keytrail_event::{DependencyFailed, DependencyRestored, IssuerKey, clip, redact};
use keytrail_files::Backoff;
use keytrail_http::{Client, Fetched};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;
use url::Url;

use crate::app::App;
use crate::floods::Bucket;
use crate::{discovery, rules};

const MAX_DOCUMENT_BYTES: usize = 1 << 20;
/// Tokens with unknown keys can cause this many fetches of a set, and then one every ten seconds.
const ASKED_BURST: u32 = 2;
const ASKED_PER_SECOND: f64 = 0.1;
const WAIT_FOR_FETCH: Duration = Duration::from_secs(3);
const REREAD_FILE_EVERY: Duration = Duration::from_secs(2);
/// An issuer can ask for more frequent refreshes than ours, down to this.
const SHORTEST_CACHE_LIFE: Duration = Duration::from_secs(10);
const RETRY: Backoff = Backoff::new(Duration::from_secs(2), Duration::from_secs(30));

#[derive(Default)]
pub(crate) struct Followers(Mutex<Vec<(Arc<Follower>, AbortOnDropHandle<()>)>>);

struct Follower {
    keys: Arc<KeySet>,
    asked: Notify,
    asked_budget: Mutex<Bucket>,
    is_fetching: watch::Sender<bool>,
}

impl Followers {
    /// Follows the sets of `trust`, and no others. Some are first fetched when a token needs them.
    pub(crate) fn follow(&self, app: &Arc<App>, trust: &Trust) {
        let wanted: Vec<_> = trust
            .key_sets()
            .map(|keys| (keys, true))
            .chain(trust.on_demand_key_sets().map(|keys| (keys, false)))
            .collect();
        let mut followers = self.0.lock();
        followers.retain(|(follower, _)| wanted.iter().any(|(keys, _)| Arc::ptr_eq(keys, &follower.keys)));
        for (keys, at_once) in wanted {
            if !followers.iter().any(|(follower, _)| Arc::ptr_eq(keys, &follower.keys)) {
                let (asked_budget, is_fetching) = (Mutex::new(Bucket::new()), watch::Sender::new(at_once));
                let follower = Arc::new(Follower {
                    keys: Arc::clone(keys),
                    asked: Notify::new(),
                    asked_budget,
                    is_fetching,
                });
                let task = tokio::spawn(Arc::clone(&follower).run(Arc::clone(app), at_once));
                followers.push((follower, AbortOnDropHandle::new(task)));
            }
        }
    }

    pub(crate) fn stop(&self) {
        self.0.lock().clear();
    }

    /// Joins the fetch that is under way, or starts one if the budget allows.
    /// The future says whether a new copy arrived in time.
    pub(crate) fn ask_for(&self, keys: &Arc<KeySet>) -> Option<impl Future<Output = bool> + use<>> {
        let followers = self.0.lock();
        let (follower, _) = followers.iter().find(|(follower, _)| Arc::ptr_eq(keys, &follower.keys))?;
        let (keys, before, mut is_fetching) =
            (Arc::clone(keys), keys.installed_at(), follower.is_fetching.subscribe());
        if !*is_fetching.borrow() {
            if !follower.asked_budget.lock().take(ASKED_PER_SECOND, ASKED_BURST, Instant::now()) {
                return None;
            }
            follower.is_fetching.send_replace(true);
            follower.asked.notify_one();
        }
        Some(async move {
            let _ = timeout(WAIT_FOR_FETCH, is_fetching.wait_for(|is_fetching| !is_fetching)).await;
            keys.installed_at() != before
        })
    }
}

impl Follower {
    async fn run(self: Arc<Self>, app: Arc<App>, at_once: bool) {
        if !at_once {
            self.asked.notified().await;
        }
        let issuer = &*redact(self.keys.issuer());
        let dependency = || clip(format!("key set of {issuer}"), 512);
        let (mut backoff, mut is_failing) = (RETRY, false);
        loop {
            self.is_fetching.send_replace(true);
            let live = app.live.load_full();
            let refresh = live.settings.key_sets.refresh.0;
            let skipped_before = self.keys.skipped_keys();
            let fetched = fetch(&live.client, &self.keys, |keys| self.record(&app, keys)).await;
            for skipped in self.keys.skipped_keys().iter().filter(|key| !skipped_before.contains(key)) {
                tracing::info!(issuer, "{skipped}");
            }
            app.metrics.key_set_fetched(issuer, fetched.is_ok());
            let pause = match fetched {
                Ok(life) => {
                    backoff.reset();
                    if std::mem::take(&mut is_failing) {
                        tracing::info!(issuer, "the key set can be fetched again");
                        app.journal.note(DependencyRestored { dependency: dependency() });
                    }
                    life.map_or(refresh, |life| life.min(refresh))
                }
                Err(detail) => {
                    if !std::mem::replace(&mut is_failing, true) {
                        tracing::warn!(issuer, detail, "the key set cannot be fetched");
                        app.journal
                            .note(DependencyFailed { dependency: dependency(), detail: clip(detail, 1024) });
                    }
                    backoff.next_delay().min(refresh)
                }
            };
            self.is_fetching.send_replace(false);
            drop(live);
            let _ = timeout(pause, self.asked.notified()).await;
        }
    }

    fn record(&self, app: &Arc<App>, keys: BTreeSet<IssuerKey>) {
        if rules::record_key_set(app, &self.keys, keys) {
            let saver = Arc::clone(app);
            app.tasks.spawn_blocking(move || saver.save_state());
        }
    }
}

/// Fetches and installs `keys` once. Gives the time after which their source wants to be asked again, if it says.
/// After an error, the copy that was there stays.
pub async fn fetch_key_set(client: &Client, keys: &KeySet) -> Result<Option<Duration>, String> {
    fetch(client, keys, drop).await
}

/// Every error leaves through here, so that none can quote the credentials of a URL.
async fn fetch(
    client: &Client,
    keys: &KeySet,
    record: impl FnOnce(BTreeSet<IssuerKey>),
) -> Result<Option<Duration>, String> {
    fetch_and_install(client, keys, record).await.map_err(|error| redact(&error).into_owned())
}

async fn fetch_and_install(
    client: &Client,
    keys: &KeySet,
    record: impl FnOnce(BTreeSet<IssuerKey>),
) -> Result<Option<Duration>, String> {
    let (json, life) = match keys.source() {
        Source::Url(url) => get(client, url).await.map(with_life)?,
        Source::Discovery(url) => {
            let document = get(client, url).await?.body;
            let jwks_uri = discovery::jwks_uri(&document, url, keys.issuer());
            get(client, &jwks_uri.map_err(|why| format!("{url}: {why}"))?).await.map(with_life)?
        }
        Source::File(path) => {
            let path = path.clone();
            let text =
                tokio::task::spawn_blocking(move || keytrail_files::read_text(&path, MAX_DOCUMENT_BYTES))
                    .await;
            let text = text.map_err(|error| error.to_string())?.map_err(|error| error.to_string())?;
            (text.as_bytes().to_vec(), Some(REREAD_FILE_EVERY))
        }
        _ => return Ok(None),
    };
    match keys.install_with(&json, Timestamp::now(), record) {
        Ok(0) => {
            let reasons: String = keys.skipped_keys().iter().take(4).map(|key| format!("; {key}")).collect();
            let source = keys.source();
            Err(format!(
                "{source}: it has no key that can check a signature, so every token is refused{reasons}"
            ))
        }
        Ok(_) => Ok(life),
        Err(error @ KeySetError::Malformed) => {
            Err(format!("{}: {error}; {}", keys.source(), discovery::explain_not_jwks(&json)))
        }
        Err(error) => Err(format!("{}: {error}", keys.source())),
    }
}

async fn get(client: &Client, url: &Url) -> Result<Fetched, String> {
    match client.get(url, MAX_DOCUMENT_BYTES).await {
        Ok(fetched) if fetched.status == 200 => Ok(fetched),
        Ok(fetched) if (300..400).contains(&fetched.status) => {
            Err(format!("{url}: it redirects; configure the final URL"))
        }
        Ok(fetched) => Err(format!("{url}: it answered {}", fetched.status)),
        Err(error) => Err(format!("{url}: {error}")),
    }
}

fn with_life(fetched: Fetched) -> (Vec<u8>, Option<Duration>) {
    let directives =
        fetched.headers.get("cache-control").and_then(|value| value.to_str().ok()).unwrap_or_default();
    let seconds =
        directives.split(',').find_map(|directive| directive.trim().strip_prefix("max-age=")?.parse().ok());
    (fetched.body.to_vec(), seconds.map(|seconds| Duration::from_secs(seconds).max(SHORTEST_CACHE_LIFE)))
}
