//! The `[tls]` section, and the key and chain that its files hold.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use jiff::Timestamp;
use keytrail_certs::{Bundle, Certificate, Chain, FileError};
use keytrail_files::{ReadError, Secret, SecretError};
use rustls::InconsistentKeys;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::sign::{CertifiedKey, SigningKey};
use rustls_pki_types::CertificateDer;
use serde::Deserialize;

/// A `[tls]` section.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(from = "Written")]
#[non_exhaustive]
pub struct Tls {
    /// The server's certificate and its chain, in any order: PEM, DER, PKCS#7 or PKCS#12.
    pub cert: PathBuf,
    /// The private key. It is `cert` unless the section names another file.
    pub key: PathBuf,
    /// Opens an encrypted key or a PKCS#12 file.
    pub passphrase: Option<Secret>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a section with `cert` and `key`")]
struct Written {
    cert: PathBuf,
    key: Option<PathBuf>,
    passphrase: Option<Secret>,
}

impl From<Written> for Tls {
    fn from(Written { cert, key, passphrase }: Written) -> Self {
        Self { key: key.unwrap_or_else(|| cert.clone()), cert, passphrase }
    }
}

/// Why a certificate or its key cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TlsError {
    #[error(transparent)]
    Read(#[from] ReadError),
    #[error("{} holds no certificate in PEM, DER, PKCS#7 or PKCS#12", .0.display())]
    NoCertificate(PathBuf),
    #[error("{} holds no private key; name the file that does in `key`", .0.display())]
    NoKey(PathBuf),
    #[error("the TLS key does not belong to any certificate in {}; check that they are a pair", .0.display())]
    Mismatch(PathBuf),
    /// Not returned: DER and PKCS#12 are read.
    #[error("{} is not PEM", .0.display())]
    NotPem(PathBuf),
    #[error("the new certificate has expired, and the one in use has not")]
    Expired,
    #[error("the new certificate does not name {0}, as the one in use does")]
    OtherHost(String),
    #[error("the TLS certificate or key cannot be used: {0}")]
    Unusable(#[from] rustls::Error),
    /// A file is damaged or does not open. The text names it and the cause.
    #[error("{0}")]
    File(String),
    /// The passphrase cannot be read.
    #[error("cannot read `passphrase`: {0}")]
    Passphrase(#[from] SecretError),
    /// A renewal came before its first day.
    #[error("the new certificate is not valid until {0:.0}, and will be used from then")]
    NotYetValid(Timestamp),
}

impl From<FileError> for TlsError {
    fn from(failure: FileError) -> Self {
        match failure.error {
            keytrail_certs::Error::Io(error) => Self::Read(ReadError::Io { path: failure.path, error }),
            _ => Self::File(failure.to_string()),
        }
    }
}

/// What a listener presents.
#[derive(Debug)]
pub(crate) struct Identity {
    pub(crate) key: Arc<CertifiedKey>,
    pub(crate) leaf: Certificate,
    /// What is sent after the leaf.
    pub(crate) others: Vec<Certificate>,
    /// The parts of the files that were left out, in words.
    pub(crate) skipped: Vec<String>,
}

impl Tls {
    /// Makes paths relative to `dir`.
    pub fn rebase(&mut self, dir: &Path) {
        self.cert = dir.join(&self.cert);
        self.key = dir.join(&self.key);
        self.passphrase.iter_mut().for_each(|passphrase| passphrase.rebase(dir));
    }

    pub(crate) fn load(&self) -> Result<Identity, TlsError> {
        let passphrase = self.passphrase.as_ref().map(Secret::reveal).transpose()?;
        let passphrase = passphrase.as_ref().map(|text| text.as_str());
        let in_key_file = Bundle::read(&self.key, passphrase)?;
        if in_key_file.keys.is_empty() {
            return Err(missing(&in_key_file, &self.key, TlsError::NoKey));
        }
        let in_cert_file = Bundle::read_certificates(&self.cert, passphrase)?;
        if in_cert_file.certificates.is_empty() {
            return Err(missing(&in_cert_file, &self.cert, TlsError::NoCertificate));
        }

        let now = Timestamp::now();
        let (key, leaf) = self.find_pair(&in_key_file, &in_cert_file.certificates, now)?;
        let pool = in_cert_file.certificates.iter().chain(&in_key_file.certificates);
        let mut others = Chain::build(leaf, pool, now).issuers().to_vec();
        // A client may know another path, as through a second cross-signed root, so the rest is sent too.
        for certificate in &in_cert_file.certificates {
            if certificate.spki_hash() != leaf.spki_hash() && !others.contains(certificate) {
                others.push(certificate.clone());
            }
        }
        let chain = [leaf].into_iter().chain(&others).map(|it| it.der().to_vec().into()).collect();
        let key = CertifiedKey::new(chain, key);
        key.keys_match()?;
        let skipped = skipped_in(&in_cert_file, &self.cert).collect();
        Ok(Identity { key: Arc::new(key), leaf: leaf.clone(), others, skipped })
    }

    /// The freshest certificate that one of the keys belongs to.
    fn find_pair<'a>(
        &self,
        in_key_file: &Bundle,
        certificates: &'a [Certificate],
        now: Timestamp,
    ) -> Result<(Arc<dyn SigningKey>, &'a Certificate), TlsError> {
        let mut pairs = Vec::new();
        let mut failure = TlsError::Mismatch(self.cert.clone());
        for key in &in_key_file.keys {
            let key = match default_provider().key_provider.load_private_key(key.der().clone_key()) {
                Ok(key) => key,
                Err(error) => {
                    failure = error.into();
                    continue;
                }
            };
            for certificate in certificates {
                match CertifiedKey::new(vec![certificate.der().to_vec().into()], key.clone()).keys_match() {
                    Ok(()) => pairs.push((key.clone(), certificate)),
                    Err(rustls::Error::InconsistentKeys(InconsistentKeys::KeyMismatch)) => {}
                    // Old roots are of version 1, which only a leaf must not be.
                    Err(_) if certificate.is_self_signed() && certificates.len() > 1 => {}
                    Err(error) => failure = error.into(),
                }
            }
        }
        let best = pairs.into_iter().max_by_key(|(_, it)| (!it.is_authority(), it.freshness(now)));
        best.ok_or(failure)
    }
}

fn skipped_in(bundle: &Bundle, path: &Path) -> impl Iterator<Item = String> {
    bundle.skipped.iter().map(move |what| format!("{} {what}", path.display()))
}

/// The reason that a file gave nothing, if there is a better one than `otherwise`.
fn missing(bundle: &Bundle, path: &Path, otherwise: fn(PathBuf) -> TlsError) -> TlsError {
    skipped_in(bundle, path).next().map_or_else(|| otherwise(path.to_owned()), TlsError::File)
}

/// Reads a file of authorities to trust, such as `outbound.ca`. What it leaves out is logged.
#[doc(hidden)]
pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let bundle = Bundle::read_certificates(path, None)?;
    if bundle.certificates.is_empty() {
        return Err(missing(&bundle, path, TlsError::NoCertificate));
    }
    skipped_in(&bundle, path).for_each(|what| tracing::warn!("{what}, so it is not trusted"));
    Ok(bundle.certificates.iter().map(|it| it.der().to_vec().into()).collect())
}

/// When each certificate of such a file expires. A file that cannot be read is its user's to report.
#[doc(hidden)]
pub fn expiries_in(path: Option<&Path>) -> Vec<Timestamp> {
    let bundle = path.and_then(|path| Bundle::read_certificates(path, None).ok());
    bundle.iter().flat_map(|bundle| &bundle.certificates).map(Certificate::not_after).collect()
}

/// From when and until when a certificate in DER is valid.
pub fn validity(der: &[u8]) -> Option<(Timestamp, Timestamp)> {
    Certificate::from_der(der).map(|it| (it.not_before(), it.not_after()))
}
