//! Starts and stops the whole service, and does its chores.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use keytrail_event::{Body, ConfigRejected, Started, clip};
use keytrail_http::{Certificate, Listener, Security};
use keytrail_journal::Journal;
use keytrail_keys::{Keyring, Purpose};
use tokio::runtime::{Builder, Handle, Runtime};
use tokio_util::sync::CancellationToken;

use crate::app::{App, Keys, Live};
use crate::control_link::ControlLink;
use crate::reload::{self, Watcher};
use crate::settings::Settings;
use crate::state::{self, NodeState};
use crate::{admin, api, rules};

const MAX_ADMIN_CONNECTIONS: u32 = 256;
const POLL_FILES_EVERY: Duration = Duration::from_millis(100);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct StartError(String);

/// A running key service. Its methods block, so they are called from outside the runtime.
pub struct Service {
    app: Arc<App>,
    runtime: Handle,
    /// The admin listener's own thread, so that probes and orders never queue behind requests.
    admin_runtime: AdminRuntime,
    addresses: [SocketAddr; 2],
    listeners: [(CancellationToken, tokio::task::JoinHandle<()>); 2],
    new_settings: mpsc::SyncSender<Result<Settings, String>>,
    watcher: JoinHandle<()>,
    chores: tokio::task::JoinHandle<()>,
}

/// Unlike a bare runtime, it can be dropped anywhere, and waits for nothing.
struct AdminRuntime(Option<Runtime>);

impl Drop for AdminRuntime {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

impl Service {
    /// `open_journal` is called once the settings and their files are known to be in order.
    pub fn start(
        runtime: &Handle,
        settings: Settings,
        ring: Keyring,
        open_journal: impl FnOnce(&Keyring) -> Result<Arc<Journal>, String>,
    ) -> Result<Self, StartError> {
        let _inside = runtime.enter();
        let watcher = Watcher::new(&settings);
        let live = Live::new(settings, None).map_err(StartError)?;
        let settings = &live.settings;
        let certificate = settings.tls.as_ref().map(Certificate::load).transpose().map_err(failure)?;
        let journal = open_journal(&ring).map_err(StartError)?;
        let security = |kind: fn(_) -> Security| certificate.clone().map_or(Security::Plain, kind);
        let main = bind(settings.listen, security(Security::Tls), settings.limits.connections, "listen")?;
        let admin_runtime =
            Builder::new_multi_thread().worker_threads(1).thread_name("admin").enable_all().build();
        let admin_runtime = admin_runtime.map_err(failure)?;
        let (admin_handle, admin_runtime) =
            (admin_runtime.handle().clone(), AdminRuntime(Some(admin_runtime)));
        let admin = {
            let _inside = admin_handle.enter();
            bind(settings.admin_listen, security(Security::Either), MAX_ADMIN_CONNECTIONS, "admin_listen")?
        };
        let addresses = [main.address().map_err(failure)?, admin.address().map_err(failure)?];

        let host =
            format!("{}:{}", rustix::system::uname().nodename().to_string_lossy(), addresses[1].port());
        let state = NodeState::load(&journal, &ring, host).map_err(failure)?;
        let app = Arc::new(App::new(journal, live, Keys::new(ring), certificate, state));
        record_start(&app).map_err(StartError)?;
        app.key_sets.follow(&app, &app.live.load().trust);
        let (new_settings, received) = mpsc::sync_channel(4);
        let watcher = watch_files(Arc::clone(&app), runtime.clone(), watcher, received).map_err(failure)?;

        let (stop_main, stop_admin) = (CancellationToken::new(), CancellationToken::new());
        let (for_main, for_admin) = (Arc::clone(&app), Arc::clone(&app));
        let main = main
            .with_edge(Arc::clone(&app.edge))
            .serve(stop_main.clone(), move |request, peer| api::handle(Arc::clone(&for_main), request, peer));
        let admin = admin.never_refusing().serve(stop_admin.clone(), move |request, peer| {
            admin::handle(Arc::clone(&for_admin), request, peer)
        });
        let listeners = [(stop_main, runtime.spawn(main)), (stop_admin, admin_handle.spawn(admin))];
        let chores = runtime.spawn(do_chores(Arc::clone(&app)));
        Ok(Self {
            app,
            runtime: runtime.clone(),
            admin_runtime,
            addresses,
            listeners,
            new_settings,
            watcher,
            chores,
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.addresses[0]
    }

    pub fn admin_address(&self) -> SocketAddr {
        self.addresses[1]
    }

    pub fn journal(&self) -> &Arc<Journal> {
        &self.app.journal
    }

    pub fn control_link(&self) -> ControlLink {
        ControlLink(Arc::clone(&self.app))
    }

    /// Takes the settings into use, or records why the file or they cannot be.
    pub fn reconfigure(&self, settings: Result<Settings, String>) {
        if self.new_settings.try_send(settings).is_err() {
            tracing::warn!("the configuration was not read again, as earlier reloads are still waiting");
        }
    }

    /// Answers the requests under way and takes no more. The journal is left open.
    pub fn stop(self) {
        let Self { app, runtime, admin_runtime, listeners, new_settings, watcher, chores, .. } = self;
        // Readiness fails from here on.
        app.tasks.close();
        runtime.block_on(async {
            for (stop, listener) in listeners {
                stop.cancel();
                let _ = listener.await;
            }
            let _ = tokio::time::timeout(DRAIN_TIMEOUT, app.tasks.wait()).await;
        });
        drop(admin_runtime);
        chores.abort();
        drop(new_settings);
        let _ = watcher.join();
        app.key_sets.stop();
        app.floods
            .take_refusals()
            .into_iter()
            .chain(app.floods.take_public())
            .for_each(|summary| app.journal.note(summary));
        app.save_state();
    }
}

fn failure(error: impl ToString) -> StartError {
    StartError(error.to_string())
}

fn bind(
    address: SocketAddr,
    security: Security,
    connections: u32,
    key: &str,
) -> Result<Listener, StartError> {
    Listener::bind(address, security, connections).map_err(|error| {
        StartError(format!("cannot listen on {address}: {error}; free it, or change `{key}`"))
    })
}

fn record_start(app: &App) -> Result<(), String> {
    let (live, keys) = (app.live.load(), app.keys.load());
    let (key, seen, loaded) =
        (keys.ring.active(Purpose::Wrapping), app.state.keyring_generation(), keys.ring.generation());
    let setback = app.state.setback_by(&keys.ring);
    if let Some(setback) = setback.as_ref().filter(|_| !live.settings.accept_lost_keys) {
        return Err(state::refuse_setback(setback));
    }
    let started = Started {
        version: env!("CARGO_PKG_VERSION").into(),
        config: Some(live.settings.digest.clone()),
        policy: Some(live.policy_digest()),
        key_id: Some(key.id),
        key_created: Some(key.created),
    };
    drop(app.journal.commit_blocking(Body::from(started)).map_err(|error| error.to_string())?);
    rules::record_changes(app, &live.settings, live.policy_digest());
    let is_other_lineage = setback.is_some() || loaded < seen;
    if is_other_lineage {
        let setback = setback.map(|setback| format!(": {setback}")).unwrap_or_default();
        let detail =
            format!("the node starts with generation {loaded} of the keyring, after {seen}{setback}");
        tracing::error!("{detail}");
        app.journal.note(ConfigRejected { file: "keyring".into(), detail: clip(detail, 1024) });
    }
    app.state.adopt(&keys.ring, is_other_lineage);
    reload::record_key_changes(app, &keys.ring)?;
    app.save_state();
    Ok(())
}

/// On a thread of its own, as a keyring can take an HSM or a passphrase to open.
fn watch_files(
    app: Arc<App>,
    runtime: Handle,
    mut watcher: Watcher,
    new_settings: mpsc::Receiver<Result<Settings, String>>,
) -> io::Result<JoinHandle<()>> {
    const SAVE_EVERY: Duration = Duration::from_secs(30);
    thread::Builder::new().name("files".into()).spawn(move || {
        let (_inside, mut saved) = (runtime.enter(), Instant::now());
        loop {
            match new_settings.recv_timeout(POLL_FILES_EVERY) {
                Ok(settings) => watcher.reconfigure(&app, settings),
                Err(RecvTimeoutError::Timeout) => watcher.poll(&app),
                Err(RecvTimeoutError::Disconnected) => return,
            }
            app.floods.set_free_bytes(app.journal.free_bytes().unwrap_or(u64::MAX));
            if saved.elapsed() > SAVE_EVERY {
                app.save_state();
                saved = Instant::now();
            }
        }
    })
}

async fn do_chores(app: Arc<App>) {
    for second in 1u64.. {
        tokio::time::sleep(Duration::from_secs(1)).await;
        // While the journal is down the counts grow, instead of its queue.
        if app.journal.status().fault.is_none() {
            let public = (second % 60 == 0).then(|| app.floods.take_public()).flatten();
            app.floods
                .take_refusals()
                .into_iter()
                .chain(public)
                .for_each(|summary| app.journal.note(summary));
        }
        if second % 10 == 0 {
            app.floods.forget_rested(&app.live.load().settings.limits);
            app.rsa.forget_old();
        }
    }
}
