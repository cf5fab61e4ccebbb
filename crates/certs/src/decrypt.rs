//! Opens PKCS#12 files and encrypted keys, with OpenSSL.

use std::sync::OnceLock;

use openssl::error::ErrorStack;
use openssl::pkcs12::{ParsedPkcs12_2, Pkcs12};
use openssl::pkey::{PKey, Private};
use openssl::provider::Provider;
use zeroize::Zeroizing;

use crate::{Error, Key, pem};

/// The DER of the identifiers of `keyBag` and `pkcs8ShroudedKeyBag` (RFC 7292, appendix D), less the last byte.
const KEY_BAG_PREFIX: [u8; 12] = [6, 11, 0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 1, 12, 10, 1];

pub(crate) fn pkcs12(file: &Pkcs12, passphrase: Option<&str>) -> Result<ParsedPkcs12_2, Error> {
    attempt(passphrase, |passphrase| file.parse2(passphrase)).map_err(|error| {
        // Without a MAC, OpenSSL tries no passphrase at all.
        if file.parse2("any").is_err_and(|errors| has_reason(&errors, "mac absent")) {
            Error::OtherFormat("an encrypted PKCS#12 file with no MAC", "openssl pkcs12 -nomacver")
        } else {
            error
        }
    })
}

/// Counts the keys of a PKCS#12 file. Exporters encrypt each key, and leave the bag around it in the clear.
pub(crate) fn count_key_bags(der: &[u8]) -> usize {
    let is_key_bag = |bytes: &&[u8]| matches!(bytes.strip_prefix(&KEY_BAG_PREFIX), Some([1 | 2]));
    der.windows(KEY_BAG_PREFIX.len() + 1).filter(is_key_bag).count()
}

pub(crate) fn is_encrypted_pkcs8(der: &[u8]) -> bool {
    // OpenSSL asks for a passphrase only once it has parsed the structure.
    let mut has_asked = false;
    let _ = PKey::private_key_from_pkcs8_callback(der, |_| {
        has_asked = true;
        Err(ErrorStack::get())
    });
    has_asked
}

pub(crate) fn pkcs8(der: &[u8], passphrase: Option<&str>) -> Result<Key, Error> {
    let open = |passphrase: &str| PKey::private_key_from_pkcs8_passphrase(der, passphrase.as_bytes());
    export(&attempt(passphrase, open)?)
}

/// A key with `Proc-Type` and `DEK-Info` headers.
pub(crate) fn traditional(
    block: &pem::Block,
    dek_info: &str,
    passphrase: Option<&str>,
) -> Result<Key, Error> {
    let headers = format!("Proc-Type: 4,ENCRYPTED\nDEK-Info: {dek_info}\n\n");
    let text = pem::encode(&block.label, &headers, &block.der()?);
    let open =
        |passphrase: &str| PKey::private_key_from_pem_passphrase(text.as_bytes(), passphrase.as_bytes());
    export(&attempt(passphrase, open)?)
}

pub(crate) fn export(key: &PKey<Private>) -> Result<Key, Error> {
    let der = Zeroizing::new(key.private_key_to_pkcs8().map_err(|_| Error::DamagedDer)?);
    Key::from_der(&der).ok_or(Error::DamagedDer)
}

/// Tries the passphrase and then none, as a directory can hold files of both kinds.
fn attempt<T>(passphrase: Option<&str>, open: impl Fn(&str) -> Result<T, ErrorStack>) -> Result<T, Error> {
    // The bindings panic on a NUL.
    let candidates = passphrase.into_iter().chain([""]).filter(|text| !text.contains('\0'));
    for candidate in candidates {
        let result = open(candidate).or_else(|_| {
            load_legacy_ciphers();
            open(candidate)
        });
        match result {
            Ok(opened) => return Ok(opened),
            Err(errors) if has_reason(&errors, "unsupported") && !load_legacy_ciphers() => {
                return Err(Error::UnsupportedCipher);
            }
            Err(_) => {}
        }
    }
    Err(if passphrase.is_some() { Error::WrongPassphrase } else { Error::NeedsPassphrase })
}

fn has_reason(errors: &ErrorStack, start: &str) -> bool {
    errors.errors().iter().any(|error| error.reason().is_some_and(|why| why.starts_with(start)))
}

/// Windows, macOS and OpenSSL 1 export with RC2, which OpenSSL 3 keeps in a provider that it does not load by
/// itself. Only a process that meets a file it cannot open loads it. Says whether it is there.
fn load_legacy_ciphers() -> bool {
    static LEGACY: OnceLock<Option<Provider>> = OnceLock::new();
    LEGACY.get_or_init(|| Provider::try_load(None, "legacy", true).ok()).is_some()
}
