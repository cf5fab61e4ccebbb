//! Everything that one file holds.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use openssl::pkcs7::Pkcs7;
use openssl::pkcs12::Pkcs12;
use openssl::x509::{X509, X509Crl, X509Req};
use zeroize::Zeroizing;

use crate::{Certificate, Error, FileError, Key, decrypt, pem};

const MAX_FILE_BYTES: usize = 4 << 20;
const SEQUENCE: u8 = 0x30;
const JAVA_KEY_STORE_MAGIC: [[u8; 4]; 2] = [[0xfe, 0xed, 0xfe, 0xed], [0xce; 4]];

/// The certificates and private keys of a file, in its order: PEM, DER, PKCS#7 or PKCS#12, or base64 of those.
///
/// It is empty for a file that is none of these.
#[derive(Default)]
#[non_exhaustive]
pub struct Bundle {
    /// Its certificates.
    pub certificates: Vec<Certificate>,
    /// Its private keys, decrypted.
    pub keys: Vec<Key>,
    /// What looks like a key or a certificate and was left out, each as the rest of a sentence about the file.
    /// The caller must refuse the file or pass these on.
    pub skipped: Vec<String>,
}

impl Bundle {
    /// Reads certificates and keys.
    pub fn read(path: &Path, passphrase: Option<&str>) -> Result<Self, FileError> {
        Parser { passphrase, wants_keys: true, found: Self::default() }.file(path)
    }

    /// Reads certificates only, so an encrypted key beside them needs no passphrase.
    pub fn read_certificates(path: &Path, passphrase: Option<&str>) -> Result<Self, FileError> {
        Parser { passphrase, wants_keys: false, found: Self::default() }.file(path)
    }

    /// As [`Self::read`], for a file's content.
    pub fn parse(bytes: &[u8], passphrase: Option<&str>) -> Result<Self, Error> {
        Parser { passphrase, wants_keys: true, found: Self::default() }.content(bytes)
    }
}

struct Parser<'a> {
    passphrase: Option<&'a str>,
    wants_keys: bool,
    found: Bundle,
}

impl Parser<'_> {
    fn file(self, path: &Path) -> Result<Bundle, FileError> {
        let bundle = read_bounded(path).and_then(|bytes| self.content(&bytes));
        bundle.map_err(|error| FileError { path: path.to_owned(), error })
    }

    fn content(mut self, bytes: &[u8]) -> Result<Bundle, Error> {
        if JAVA_KEY_STORE_MAGIC.iter().any(|magic| bytes.starts_with(magic)) {
            let command = "keytool -importkeystore -deststoretype pkcs12";
            return Err(Error::OtherFormat("a Java key store", command));
        }
        if looks_like_der(bytes) {
            self.objects(bytes)?;
            return Ok(self.found);
        }
        let (bytes, der) = bytes.split_at(der_after_pem(bytes).unwrap_or(bytes.len()));
        let text = pem::ascii(bytes);
        let scan = pem::scan(&text)?;
        for block in &scan.blocks {
            self.block(block).map_err(|error| match error {
                Error::DamagedDer => Error::DamagedPem(block.line),
                other => other,
            })?;
        }
        for line in scan.mangled {
            self.found.skipped.push(format!("has a PEM block near line {line} whose BEGIN line is damaged"));
        }
        // Secret stores and identity providers hand over base64 with no boundaries.
        if scan.blocks.is_empty()
            && let Some(der) = pem::decode(&text).filter(|der| der.len() > 32 && looks_like_der(der))
        {
            self.objects(&der)?;
        }
        if !der.is_empty() {
            self.objects(der)?;
        }
        Ok(self.found)
    }

    /// The label only says whether to look: Microsoft's CA, for one, labels PKCS#7 as `CERTIFICATE`.
    fn block(&mut self, block: &pem::Block) -> Result<(), Error> {
        let label = block.label.as_str();
        let is_key = label.ends_with("PRIVATE KEY");
        if is_key && !self.wants_keys {
            return Ok(());
        }
        if label == "OPENSSH PRIVATE KEY" {
            return Err(Error::OtherFormat("an OpenSSH key", "ssh-keygen -p -m PKCS8"));
        }
        if let Some(dek_info) = block.dek_info.as_ref().filter(|_| is_key) {
            self.found.keys.push(decrypt::traditional(block, dek_info, self.passphrase)?);
        } else if label == "TRUSTED CERTIFICATE" {
            self.certificate_with_trust_settings(&block.der()?, block.line)?;
        } else if is_key || label.ends_with("CERTIFICATE") || label.starts_with("PKCS") || label == "CMS" {
            self.objects(&block.der()?)?;
        }
        Ok(())
    }

    /// OpenSSL's form can say that a certificate is distrusted, and then it must not become a root.
    fn certificate_with_trust_settings(&mut self, der: &[u8], line: usize) -> Result<(), Error> {
        let certificate = Certificate::from_der(der).ok_or(Error::DamagedDer)?;
        let settings = der.get(certificate.der().len()..).unwrap_or_default();
        let rejects_something = yasna::parse_der(settings, |reader| {
            let mut found = false;
            reader.read_sequence_of(|field| {
                found |= field.read_tagged_der()?.tag() == yasna::Tag::context(0);
                Ok(())
            })?;
            Ok(found)
        });
        if settings.is_empty() || rejects_something == Ok(false) {
            self.found.certificates.push(certificate);
        } else {
            self.found.skipped.push(format!("has a certificate at line {line} that is marked as distrusted"));
        }
        Ok(())
    }

    /// DER files can be joined too, and OpenSSL would ignore all but the first.
    fn objects(&mut self, mut der: &[u8]) -> Result<(), Error> {
        loop {
            // Firefox and Thunderbird export PKCS#12 with an indefinite length.
            let length = definite_length(der).unwrap_or(der.len());
            let (object, rest) = der.split_at_checked(length).ok_or(Error::DamagedDer)?;
            self.object(object)?;
            if rest.iter().all(|byte| *byte == 0 || byte.is_ascii_whitespace()) {
                return Ok(());
            }
            der = rest;
        }
    }

    fn object(&mut self, der: &[u8]) -> Result<(), Error> {
        if let Some(certificate) = Certificate::from_der(der) {
            self.found.certificates.push(certificate);
        } else if let Ok(pkcs7) = Pkcs7::from_der(der) {
            let certificates = pkcs7.signed().and_then(|signed| signed.certificates());
            self.add_certificates(certificates.into_iter().flatten().map(ToOwned::to_owned))?;
        } else if let Ok(pkcs12) = Pkcs12::from_der(der) {
            if let (count @ 2.., true) = (decrypt::count_key_bags(der), self.wants_keys) {
                return Err(Error::SeveralKeys(count));
            }
            let opened = decrypt::pkcs12(&pkcs12, self.passphrase)?;
            self.add_certificates(opened.cert.into_iter().chain(opened.ca.into_iter().flatten()))?;
            if let Some(key) = opened.pkey.filter(|_| self.wants_keys) {
                self.found.keys.push(decrypt::export(&key)?);
            }
        } else if let Some(key) = Key::from_der(der) {
            self.found.keys.extend(self.wants_keys.then_some(key));
        } else if decrypt::is_encrypted_pkcs8(der) {
            if self.wants_keys {
                self.found.keys.push(decrypt::pkcs8(der, self.passphrase)?);
            }
        } else if !is_neither_key_nor_certificate(der) {
            return Err(Error::DamagedDer);
        }
        Ok(())
    }

    fn add_certificates(&mut self, certificates: impl Iterator<Item = X509>) -> Result<(), Error> {
        for x509 in certificates {
            self.found.certificates.push(Certificate::new(x509).ok_or(Error::DamagedDer)?);
        }
        Ok(())
    }
}

fn read_bounded(path: &Path) -> Result<Zeroizing<Vec<u8>>, Error> {
    let file = File::open(path)?;
    // With room from the start, no copy of a key is left behind by growth.
    let size_hint = file.metadata()?.len().min(MAX_FILE_BYTES as u64) as usize;
    let mut bytes = Zeroizing::new(Vec::with_capacity(size_hint + 8192));
    file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > MAX_FILE_BYTES {
        return Err(Error::TooLarge(MAX_FILE_BYTES));
    }
    Ok(bytes)
}

/// A sequence with a long or indefinite length, or a short key. Text that starts with `0` is neither.
fn looks_like_der(bytes: &[u8]) -> bool {
    matches!(bytes, [SEQUENCE, 0x80..=0x84, ..] | [SEQUENCE, _, 2, 1, ..])
}

/// Where DER starts in a file that `cat` made of PEM and DER. Its first two bytes occur in no UTF-8 text.
fn der_after_pem(bytes: &[u8]) -> Option<usize> {
    let start = bytes.windows(5).position(|it| matches!(it, [SEQUENCE, 0x82, _, _, SEQUENCE | 2 | 6]))?;
    bytes[..start].windows(5).any(|it| it == b"-END ").then_some(start)
}

/// The size of the sequence at the start of `der`, header included (X.690, section 8.1.3).
fn definite_length(der: &[u8]) -> Option<usize> {
    match *der {
        [SEQUENCE, short @ 0..=0x7f, ..] => Some(2 + usize::from(short)),
        [SEQUENCE, 0x81, low, ..] => Some(3 + usize::from(low)),
        [SEQUENCE, 0x82, high, low, ..] => Some(4 + usize::from(u16::from_be_bytes([high, low]))),
        [SEQUENCE, 0x83, top, high, low, ..] => Some(5 + u32::from_be_bytes([0, top, high, low]) as usize),
        _ => None,
    }
}

/// Requests, revocation lists and public keys lie beside certificates, and are not damage.
fn is_neither_key_nor_certificate(der: &[u8]) -> bool {
    X509Req::from_der(der).is_ok()
        || X509Crl::from_der(der).is_ok()
        || openssl::pkey::PKey::public_key_from_der(der).is_ok()
}
