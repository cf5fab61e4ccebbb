//! A server certificate that can be replaced while connections go on.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use arc_swap::ArcSwap;
use jiff::Timestamp;
use keytrail_files::ReadError;
use rustls::client::verify_server_name;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::server::{ClientHello, ParsedCertificate, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{InconsistentKeys, ServerConfig};
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use serde::Deserialize;
use tokio_rustls::TlsAcceptor;
use zeroize::Zeroizing;

use crate::validity;

const MAX_PEM_BYTES: usize = 1 << 20;

/// A `[tls]` section.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Tls {
    /// The chain in PEM, the server's own certificate first.
    pub cert: PathBuf,
    pub key: PathBuf,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TlsError {
    #[error(transparent)]
    Read(#[from] ReadError),
    #[error("{} holds no certificate in PEM, which starts with -----BEGIN CERTIFICATE-----", .0.display())]
    NoCertificate(PathBuf),
    #[error("{} holds no private key in PEM; one with a passphrase must be decrypted first", .0.display())]
    NoKey(PathBuf),
    #[error("the TLS key does not belong to the first certificate in {}; check the pair and the order", .0.display())]
    Mismatch(PathBuf),
    #[error("{} is DER or PKCS#12; convert it to PEM with `openssl x509`, `openssl pkey` or `openssl pkcs12`", .0.display())]
    NotPem(PathBuf),
    #[error("the new certificate has expired, and the one in use has not")]
    Expired,
    #[error("the new certificate does not name {0}, as the one in use does")]
    OtherHost(String),
    #[error("the TLS certificate or key cannot be used: {0}")]
    Unusable(#[from] rustls::Error),
}

impl Tls {
    /// Makes paths relative to `dir`.
    pub fn rebase(&mut self, dir: &Path) {
        (self.cert, self.key) = (dir.join(&self.cert), dir.join(&self.key));
    }

    fn load(&self) -> Result<CertifiedKey, TlsError> {
        let key = PrivateKeyDer::from_pem_slice(read_pem(&self.key)?.as_bytes());
        let key = key.map_err(|_| TlsError::NoKey(self.key.clone()))?;
        match CertifiedKey::from_der(read_certificates(&self.cert)?, key, &default_provider()) {
            Err(rustls::Error::InconsistentKeys(InconsistentKeys::KeyMismatch)) => {
                Err(TlsError::Mismatch(self.cert.clone()))
            }
            result => Ok(result?),
        }
    }
}

fn read_pem(path: &Path) -> Result<Zeroizing<String>, TlsError> {
    keytrail_files::read_text(path, MAX_PEM_BYTES).map_err(|error| match error {
        ReadError::NotText { line: 1, .. } => TlsError::NotPem(path.to_owned()),
        other => other.into(),
    })
}

pub(crate) fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let pem = read_pem(path)?;
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    chain.ok().filter(|chain| !chain.is_empty()).ok_or_else(|| TlsError::NoCertificate(path.to_owned()))
}

#[derive(Debug)]
pub struct Certificate(ArcSwap<CertifiedKey>);

impl Certificate {
    pub fn load(tls: &Tls) -> Result<Arc<Self>, TlsError> {
        Ok(Arc::new(Self(ArcSwap::from_pointee(tls.load()?))))
    }

    /// New connections get the new certificate. After an error, or if it would fail clients of `host` that work
    /// now, they still get the old one.
    pub fn reload(&self, tls: &Tls, host: Option<&str>) -> Result<(), TlsError> {
        let (old, new) = (self.0.load(), tls.load()?);
        let (old_der, new_der) = (old.end_entity_cert()?, new.end_entity_cert()?);
        let has_expired = |der| validity(der).is_some_and(|(_, until)| until < Timestamp::now());
        if has_expired(new_der) && !has_expired(old_der) {
            return Err(TlsError::Expired);
        }
        if let Some(host) = host.filter(|host| names(old_der, host) && !names(new_der, host)) {
            return Err(TlsError::OtherHost(host.into()));
        }
        if old_der != new_der {
            tracing::info!(file = %tls.cert.display(), "another certificate is in use");
        }
        self.0.store(Arc::new(new));
        Ok(())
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

fn names(der: &CertificateDer<'_>, host: &str) -> bool {
    let (certificate, name) =
        (ParsedCertificate::try_from(der), ServerName::try_from(host.trim_matches(['[', ']'])));
    certificate
        .ok()
        .zip(name.ok())
        .is_some_and(|(certificate, name)| verify_server_name(&certificate, &name).is_ok())
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.0.load_full())
    }
}
