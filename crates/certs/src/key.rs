//! A private key in the clear.

use rustls_pki_types::PrivateKeyDer;
use zeroize::Zeroizing;

use crate::{Error, pem};

/// A private key as PKCS#8, PKCS#1 or SEC1. It is wiped on drop. Whoever uses it checks that it is sound.
pub struct Key(Zeroizing<PrivateKeyDer<'static>>);

impl Key {
    /// The keys of a PEM text. OpenSSL sees none of it and nothing is decrypted, so the text may be a caller's.
    pub fn all_in_pem(text: &str) -> Result<Vec<Self>, Error> {
        let read = |block: &pem::Block| {
            if block.dek_info.is_some() || block.label.starts_with("ENCRYPTED") {
                return Err(Error::NeedsPassphrase);
            }
            Self::from_der(&block.der()?).ok_or(Error::DamagedPem(block.line))
        };
        let scan = pem::scan(&pem::ascii(text.as_bytes()))?;
        scan.blocks.iter().filter(|block| block.label.ends_with("PRIVATE KEY")).map(read).collect()
    }

    pub(crate) fn from_der(der: &[u8]) -> Option<Self> {
        // The next step looks only at the first bytes, and would take any file that is cut short.
        yasna::parse_der(der, |reader| reader.read_der().map(Zeroizing::new)).ok()?;
        Some(Self(PrivateKeyDer::try_from(der).ok()?.clone_key().into()))
    }

    /// The key in DER.
    pub fn der(&self) -> &PrivateKeyDer<'static> {
        &self.0
    }

    /// The key alone, in strict PEM.
    pub fn to_pem(&self) -> Zeroizing<String> {
        let label = match self.der() {
            PrivateKeyDer::Pkcs1(_) => "RSA PRIVATE KEY",
            PrivateKeyDer::Sec1(_) => "EC PRIVATE KEY",
            _ => "PRIVATE KEY",
        };
        pem::encode(label, "", self.der().secret_der())
    }
}
