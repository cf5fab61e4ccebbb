//! A server certificate that follows its files while connections go on.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use jiff::Timestamp;
use keytrail_files::{Secret, Watch};
use parking_lot::Mutex;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use rustls::ServerConfig;
use rustls::client::verify_server_name;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::server::{ClientHello, ParsedCertificate, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls_pki_types::{CertificateDer, ServerName};
use tokio_rustls::TlsAcceptor;

use crate::tls::{Identity, Tls, TlsError};

const RETRY_AFTER: Duration = Duration::from_secs(2);

/// The certificate that a listener presents.
#[derive(Debug)]
pub struct Certificate {
    in_use: ArcSwap<Identity>,
    watcher: Mutex<Watcher>,
}

#[derive(Debug)]
struct Watcher {
    files: Watch,
    /// When the last read failed, and why.
    failure: Option<(Instant, String)>,
}

impl Certificate {
    /// Reads the files that `tls` names.
    pub fn load(tls: &Tls) -> Result<Arc<Self>, TlsError> {
        // Before the read, so that no change falls between the two.
        let watcher = Watcher { files: Watch::from_now(files_of(tls)), failure: None };
        let identity = tls.load()?;
        identity.skipped.iter().for_each(|what| tracing::warn!("{what}, so the chain may be incomplete"));
        Ok(Arc::new(Self { in_use: ArcSwap::from_pointee(identity), watcher: Mutex::new(watcher) }))
    }

    /// Reloads if the files have changed, or if the last try failed a while ago: a read can fail for a reason
    /// that leaves no mark on them. Call it often, from a thread that may block.
    ///
    /// Gives the outcome if there is news, so a failure that only repeats itself is given once.
    pub fn refresh(&self, tls: &Tls, host: Option<&str>) -> Option<Result<(), TlsError>> {
        let mut watcher = self.watcher.lock();
        let has_changed = watcher.files.has_changed(files_of(tls));
        let is_retry_due = watcher.failure.as_ref().is_some_and(|(at, _)| at.elapsed() >= RETRY_AFTER);
        if !(has_changed || is_retry_due && watcher.files.is_settled()) {
            return None;
        }
        let result = self.reload(tls, host);
        let why = result.as_ref().err().map(ToString::to_string);
        let previous = watcher.failure.take().map(|(_, why)| why);
        let is_news = has_changed || why != previous;
        watcher.failure = why.map(|why| (Instant::now(), why));
        is_news.then_some(result)
    }

    /// New connections get the new certificate. After an error, or if it would fail clients of `host` that work
    /// now, they still get the old one.
    pub fn reload(&self, tls: &Tls, host: Option<&str>) -> Result<(), TlsError> {
        let old = self.in_use.load();
        let new = tls.load()?;
        let now = Timestamp::now();
        if new.leaf.not_after() < now && old.leaf.not_after() >= now {
            return Err(TlsError::Expired);
        }
        if new.leaf.not_before() > now && old.leaf.is_valid_at(now) {
            return Err(TlsError::NotYetValid(new.leaf.not_before()));
        }
        if let Some(host) = host.filter(|host| names(&old, host) && !names(&new, host)) {
            return Err(TlsError::OtherHost(host.into()));
        }
        if let Some(what) = new.skipped.first().filter(|_| old.skipped.is_empty()) {
            return Err(TlsError::File(what.clone()));
        }
        if old.leaf != new.leaf {
            tracing::info!(file = %tls.cert.display(), "another certificate is in use");
        }
        self.in_use.store(Arc::new(new));
        Ok(())
    }

    /// What clients are sent, in DER: the server's own certificate, and then its issuers.
    pub fn chain(&self) -> Vec<CertificateDer<'static>> {
        self.in_use.load().key.cert.clone()
    }

    /// When each certificate of [`Self::chain`] expires.
    pub fn expiries(&self) -> Vec<Timestamp> {
        let identity = self.in_use.load();
        [&identity.leaf].into_iter().chain(&identity.others).map(|it| it.not_after()).collect()
    }

    /// TLS 1.2 and 1.3, with HTTP/2 and HTTP/1.1.
    pub(crate) fn acceptor(self: Arc<Self>) -> Result<TlsAcceptor, rustls::Error> {
        let builder = ServerConfig::builder_with_provider(Arc::new(default_provider()));
        let mut config =
            builder.with_safe_default_protocol_versions()?.with_no_client_auth().with_cert_resolver(self);
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Ok(Arc::new(config).into())
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(Arc::clone(&self.in_use.load().key))
    }
}

/// Adds to the registry of one scrape when each certificate expires, by the setting that names its file.
#[doc(hidden)]
pub fn register_expiries(
    registry: &mut Registry,
    files: impl IntoIterator<Item = (&'static str, Vec<Timestamp>)>,
) {
    let family = Family::<[(&str, String); 2], Gauge>::default();
    for (setting, expiries) in files {
        for (position, expiry) in (1_usize..).zip(expiries) {
            let labels = [("setting", setting.to_owned()), ("position", position.to_string())];
            family.get_or_create(&labels).set(expiry.as_second());
        }
    }
    registry.register("certificate_expiry_timestamp_seconds", "When a certificate in use expires", family);
}

fn files_of(tls: &Tls) -> impl Iterator<Item = &Path> {
    let passphrase = if let Some(Secret::File(path)) = &tls.passphrase { Some(path) } else { None };
    [&tls.cert, &tls.key].into_iter().chain(passphrase).map(|path| path.as_path())
}

fn names(identity: &Identity, host: &str) -> bool {
    let der = CertificateDer::from(identity.leaf.der());
    let Ok(certificate) = ParsedCertificate::try_from(&der) else { return false };
    let name = ServerName::try_from(host.trim_matches(['[', ']']));
    name.is_ok_and(|name| verify_server_name(&certificate, &name).is_ok())
}
