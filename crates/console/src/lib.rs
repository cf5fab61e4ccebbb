//! The auditor's web pages and JSON API. Pages are rendered on the server, and hold no script.
//!
//! A request passes `front`, which bounds it, and `routes`, which finds out who asks. Only a `Visitor` can open
//! the trail, and what it opens is already on record and cut to its token's period. The questions in `ask` are
//! then answered as `pages` or through the `api`.

mod api;
mod app;
mod ask;
mod call;
mod controls;
mod entrance;
mod failure;
mod front;
mod pages;
mod parameters;
mod probes;
mod refusals;
mod reply;
mod routes;
mod sessions;
mod spool;
mod visitor;

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use keytrail_auditor::{Auditor, Running, Settings};
use keytrail_http::Listener;
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use url::Url;

use crate::app::App;
use crate::entrance::Entrance;

const MAX_CONNECTIONS: u32 = 512;

/// What the console needs from outside `[auditor]`.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// The file of public keys that check operators' tokens. It is read for each request.
    pub operator_keys: PathBuf,
    /// Where blocks go unless `auditor.admin_url` says.
    pub admin_url: Option<Url>,
    /// Words for the top of every page.
    pub notice: Option<String>,
}

/// Why the console did not start, and what to do about it.
#[derive(Debug, thiserror::Error)]
#[error("the console cannot start: {0}")]
pub struct StartError(String);

/// A console that serves on threads of its own until it is dropped. Start and drop it outside async code.
pub struct Console {
    url: String,
    stop: CancellationToken,
    serving: JoinHandle<()>,
    runtime: Runtime,
    // After the runtime, so that the store's connection is not dropped inside it.
    app: Arc<App>,
}

impl Console {
    pub fn start(
        auditor: Auditor,
        running: Arc<Running>,
        settings: &Settings,
        options: Options,
    ) -> Result<Self, StartError> {
        let listen = settings.listen;
        if !listen.ip().is_loopback() && settings.tls.is_none() && settings.proxies.is_empty() {
            return Err(StartError(format!(
                "tokens would cross the network in the clear to {listen}; add [auditor.tls], name the proxies \
                 that end TLS in auditor.proxies, or listen on 127.0.0.1"
            )));
        }
        let entrance = Entrance::new(settings).map_err(StartError)?;
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let runtime = runtime.worker_threads(1).thread_name("console").enable_all().build();
        let runtime = runtime.map_err(|error| StartError(error.to_string()))?;

        let unbound =
            |error| StartError(format!("cannot listen on {listen}: {error}; change auditor.listen"));
        let security = entrance.security();
        let listener = runtime.block_on(async { Listener::bind(listen, security, MAX_CONNECTIONS) });
        let listener = listener.map_err(unbound)?.with_edge(Arc::clone(&entrance.edge));
        let address = listener.address().map_err(unbound)?;
        let app = App::new(auditor, running, settings, options, entrance, address.port());
        let app = Arc::new(app.map_err(StartError)?);
        if let Err(failure) = app.operator_keys() {
            tracing::warn!(why = failure.details, "nobody can sign in to the console");
        }

        runtime.spawn(app.entrance.clone().keep_certificate_fresh());
        let (stop, served) = (CancellationToken::new(), Arc::clone(&app));
        let handler = move |request, peer| front::handle(Arc::clone(&served), request, peer);
        let serving = runtime.spawn(listener.serve(stop.clone(), handler));
        let scheme = if settings.tls.is_some() { "https" } else { "http" };
        Ok(Self { url: format!("{scheme}://{}", reachable(address)), stop, serving, runtime, app })
    }

    /// Where a browser on this host reaches it, with no slash at the end.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// A link that signs in with `token` for as long as this console runs. It holds a random code and not the
    /// token, so a browser's history keeps nothing that works afterwards.
    pub fn sign_in_link(&self, token: &str) -> Result<String, StartError> {
        let code = self.app.sessions.invite(token).map_err(|failure| StartError(failure.details))?;
        Ok(format!("{}/sign-in/{code}", self.url))
    }
}

impl Drop for Console {
    fn drop(&mut self) {
        self.stop.cancel();
        // The listener bounds its own drain.
        let _ = self.runtime.block_on(&mut self.serving);
    }
}

fn reachable(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    address
}
