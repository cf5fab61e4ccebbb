//! Takes changed files into use while requests go on. A bad file changes nothing, and is recorded.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use keytrail_event::{Body, ConfigRejected, PolicyRejected, clip};
use keytrail_files::Watch;
use keytrail_keys::{Keyring, Root};

use crate::app::{App, Keys, Live};
use crate::rules;
use crate::settings::{Settings, load_policy};

const RETRY_KEYRING_AFTER: Duration = Duration::from_secs(10);

/// Watches the keyring, the policy and the certificate.
pub(crate) struct Watcher {
    keyring: Watch,
    policy: Watch,
    retry_keyring_at: Option<Instant>,
}

impl Watcher {
    /// To be called before the files are first read, so that no change falls between the two.
    pub(crate) fn new(settings: &Settings) -> Self {
        let policy = Watch::from_now(settings.policy.as_deref());
        // The caller read the keyring earlier still, so it is read once more.
        Self { keyring: Watch::default(), policy, retry_keyring_at: None }
    }

    pub(crate) fn poll(&mut self, app: &App) {
        let live = app.live.load_full();
        let settings = &live.settings;
        // Each change must be on record before it is used, so the keyring waits for the journal.
        let is_due = self.retry_keyring_at.is_some_and(|at| Instant::now() >= at);
        if app.journal.status().fault.is_none() && (self.keyring.has_changed(key_files(settings)) || is_due) {
            self.reload_keyring(app, &live, is_due);
        }
        if self.policy.has_changed(settings.policy.as_deref()) {
            reload_policy(app, &live);
        }
        if let Some((in_use, tls)) = app.certificate.as_ref().zip(settings.tls.as_ref())
            && let Some(result) = in_use.refresh(tls, settings.access.url.url().host_str())
        {
            report(app, "certificate", result.map_err(|error| error.to_string()));
        }
    }

    pub(crate) fn reconfigure(&mut self, app: &Arc<App>, settings: Result<Settings, String>) {
        report(app, "configuration", settings.and_then(|settings| switch_settings(app, settings)));
        // The root key may have moved, or been put right.
        self.keyring = Watch::default();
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

fn key_files(settings: &Settings) -> impl Iterator<Item = &Path> {
    let root = if let Root::File(path) = &settings.keys.root { Some(path.as_path()) } else { None };
    [settings.keys.keyring.as_path()].into_iter().chain(root)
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
    app.state.hold_to_keys(&ring);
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
    app.edge.set_proxies(new.settings.declared_proxies());
    app.metrics.note_authorities(&new.settings);
    app.key_sets.follow(app, &new.trust);
    app.save_state();
    tracing::info!(config = new.settings.digest, "the configuration was read again");
    Ok(())
}
