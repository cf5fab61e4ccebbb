//! Takes changed files into use while requests go on. A bad file changes nothing, and is recorded.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use keytrail_event::{Body, ConfigRejected, PolicyRejected, clip};
use keytrail_keys::{Keyring, Root};

use crate::app::{App, Keys, Live};
use crate::rules;
use crate::settings::{Settings, load_policy};

const RETRY_KEYRING_AFTER: Duration = Duration::from_secs(10);

/// Watches the keyring, the policy and the certificate.
pub(crate) struct Watcher {
    keyring: Watched,
    policy: Watched,
    certificate: Watched,
    retry_keyring_at: Option<Instant>,
}

impl Watcher {
    /// To be called before the files are first read, so that no change falls between the two.
    pub(crate) fn new(settings: &Settings) -> Self {
        let [_, policy, certificate] =
            stamps(settings).map(|stamp| Watched { taken: stamp.clone(), last_seen: stamp });
        // The caller read the keyring earlier still, so it is read once more.
        Self { keyring: Watched::default(), policy, certificate, retry_keyring_at: None }
    }

    pub(crate) fn poll(&mut self, app: &App) {
        let live = app.live.load_full();
        let [keyring, policy, certificate] = stamps(&live.settings);
        // Each change must be on record before it is used, so the keyring waits for the journal.
        let is_due = self.retry_keyring_at.is_some_and(|at| Instant::now() >= at);
        if app.journal.status().fault.is_none() && (self.keyring.has_settled_anew(keyring) || is_due) {
            self.reload_keyring(app, &live, is_due);
        }
        if self.policy.has_settled_anew(policy) {
            reload_policy(app, &live);
        }
        if self.certificate.has_settled_anew(certificate)
            && let Some(result) = reload_certificate(app, &live.settings)
        {
            report(app, "certificate", result);
        }
    }

    pub(crate) fn reconfigure(&mut self, app: &Arc<App>, settings: Result<Settings, String>) {
        report(app, "configuration", settings.and_then(|settings| switch_settings(app, settings)));
        // The root key may have moved, or been put right.
        self.keyring = Watched::default();
    }

    fn reload_keyring(&mut self, app: &App, live: &Live, is_retry: bool) {
        let in_use = app.keys.load_full();
        let (result, may_pass) = match live.settings.keys.load() {
            Ok(ring) if ring.descends_from(&in_use.ring) => (switch_keyring(app, ring), true),
            Ok(_) => (
                Err("it is older than the keyring in use, or not made from it, so keys would be lost".into()),
                false,
            ),
            Err(error) => (Err(error.to_string()), error.may_pass()),
        };
        self.retry_keyring_at = (result.is_err() && may_pass).then(|| Instant::now() + RETRY_KEYRING_AFTER);
        if result.is_err() && is_retry {
            return;
        }
        // The keys in memory may be the last copy.
        let rescue = |why: String| match live.settings.keys.rescue(&in_use.ring, app.journal.dir()) {
            Ok(path) => format!("{why}. The keyring in use was saved as {}", path.display()),
            Err(error) => {
                format!("{why}. The keyring in use could not be saved ({error}), so keep this node running")
            }
        };
        report(app, "keyring", result.map_err(|why| if may_pass { why } else { rescue(why) }));
    }
}

/// The identity, time and size of some files.
type Stamp = Vec<Option<(u64, i64, i64, u64)>>;

#[derive(Default)]
struct Watched {
    taken: Stamp,
    last_seen: Stamp,
}

impl Watched {
    /// A file must look the same twice running, so that one that is half written is not read.
    fn has_settled_anew(&mut self, stamp: Stamp) -> bool {
        let is_new = stamp == self.last_seen && stamp != self.taken;
        if is_new {
            self.taken.clone_from(&stamp);
        }
        self.last_seen = stamp;
        is_new
    }
}

fn stamps(settings: &Settings) -> [Stamp; 3] {
    let stamp =
        |path: &Path| path.metadata().ok().map(|it| (it.ino(), it.ctime(), it.ctime_nsec(), it.len()));
    let certificate = settings.tls.iter().flat_map(|tls| [stamp(&tls.cert), stamp(&tls.key)]);
    let root = if let Root::File(path) = &settings.keys.root { stamp(path) } else { None };
    [
        vec![stamp(&settings.keys.keyring), root],
        settings.policy.iter().map(|path| stamp(path)).collect(),
        certificate.collect(),
    ]
}

fn report(app: &App, file: &'static str, result: Result<(), String>) {
    app.metrics.reloaded(file, result.is_ok());
    match result {
        Ok(()) => tracing::debug!(file, "read again"),
        Err(detail) => {
            tracing::error!(file, detail, "a changed file was not taken; the earlier one stays in force");
            app.journal.note(ConfigRejected { file: file.into(), detail: clip(detail, 1024) });
        }
    }
}

/// `None` without TLS.
fn reload_certificate(app: &App, settings: &Settings) -> Option<Result<(), String>> {
    let (in_use, tls) = app.certificate.as_ref().zip(settings.tls.as_ref())?;
    Some(in_use.reload(tls, settings.access.url.url().host_str()).map_err(|error| error.to_string()))
}

fn switch_keyring(app: &App, ring: Keyring) -> Result<(), String> {
    record_key_changes(app, &ring)?;
    ring.checkpoint_signer().into_iter().for_each(|signer| app.journal.set_signer(Arc::new(signer)));
    let keys = Keys::new(ring);
    keys.install_in(&app.live.load().trust);
    if keys.ring.generation() != app.keys.load().ring.generation() {
        // The controls are all read again.
        app.ignored_controls.store(0, Ordering::Relaxed);
    }
    app.keys.store(Arc::new(keys));
    app.save_state();
    Ok(())
}

/// Copies the changes that this node has not recorded yet from the keyring's history into the journal.
pub(crate) fn record_key_changes(app: &App, ring: &Keyring) -> Result<(), String> {
    for change in ring.history().iter().skip(app.state.keyring_generation() as usize) {
        drop(app.journal.commit_blocking(Body::from(change.clone())).map_err(|error| error.to_string())?);
        app.state.note_key_change(change);
        tracing::info!(action = change.action, key = change.key_id, "the keyring changed");
    }
    Ok(())
}

fn reload_policy(app: &App, live: &Live) {
    let Some(path) = &live.settings.policy else { return };
    let (loaded, previous) = (load_policy(path, &live.settings.vocabulary()), live.policy_digest());
    app.metrics.reloaded("policy", loaded.is_ok());
    match loaded {
        Ok(policy) => {
            rules::record_changes(app, &live.settings, policy.digest().to_owned());
            live.policy.store(Some(Arc::new(policy)));
            app.save_state();
        }
        Err(detail) => {
            tracing::error!(detail, "the changed policy is broken; the earlier one stays in force");
            app.journal.note(PolicyRejected { policy: previous, detail: clip(detail, 1024) });
        }
    }
}

fn switch_settings(app: &Arc<App>, settings: Settings) -> Result<(), String> {
    let old = app.live.load_full();
    let fixed = |it: &Settings| {
        (it.listen, it.admin_listen, it.tls.is_some(), it.limits.connections, it.limits.in_flight)
    };
    if fixed(&settings) != fixed(&old.settings) {
        return Err(
            "the listeners, adding or removing [tls], `connections` and `in_flight` need a restart".into()
        );
    }
    let new = Live::new(settings, Some(&old))?;
    match reload_certificate(app, &new.settings) {
        // A bad renewal must not hold up an urgent change to something else.
        Some(Err(why)) if new.settings.tls == old.settings.tls => report(app, "certificate", Err(why)),
        Some(Err(why)) => return Err(why),
        Some(Ok(())) | None => {}
    }
    rules::record_changes(app, &new.settings, new.policy_digest());
    app.keys.load().install_in(&new.trust);
    let new = Arc::new(new);
    app.live.store(Arc::clone(&new));
    app.key_sets.follow(app, &new.trust);
    app.save_state();
    tracing::info!(config = new.settings.digest, "the configuration was read again");
    Ok(())
}
