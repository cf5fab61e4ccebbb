//! A user's certificate chain, as the PKCS#7 that Gmail takes.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use keytrail_files::ReadError;
use keytrail_keys::PrivateKey;
use ring::digest::{SHA256, digest};
use rustls::server::ParsedCertificate;
use rustls_pki_types::CertificateDer;
use rustls_pki_types::pem::PemObject;

use super::MAX_PEM_BYTES;

const SEQUENCE: u8 = 0x30;
const SET: u8 = 0x31;
const CONTEXT_0: u8 = 0xa0;
const VERSION_1: &[u8] = &[2, 1, 1];
const OID_DATA: &[u8] = &[6, 9, 0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 1, 7, 1];
const OID_SIGNED_DATA: &[u8] = &[6, 9, 0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 1, 7, 2];

/// From the key's own file, whose text is `pem`, or one beside it. A `.p7pem` is taken as it is.
pub(super) fn find(key_file: &Path, pem: &str, key: &PrivateKey) -> anyhow::Result<Option<String>> {
    if let Some(path) = beside(key_file, "p7pem") {
        let ready = keytrail_files::read_text(&path, MAX_PEM_BYTES)?;
        let der = pkcs7_in(&ready).with_context(|| format!("{} is not PKCS#7 in PEM", path.display()))?;
        ensure!(holds_public_half(&der, key), "no certificate in {} is for this key", path.display());
        return Ok(Some(ready.to_string()));
    }
    let mut chain = certificates(pem)?;
    let file = ["crt", "cer", "pem"].into_iter().find_map(|ending| beside(key_file, ending));
    if let (true, Some(path)) = (chain.is_empty(), file) {
        chain = match keytrail_files::read_text(&path, MAX_PEM_BYTES) {
            // Windows exports DER by default.
            Err(ReadError::NotText { .. }) => vec![std::fs::read(&path)?.into()],
            text => certificates(&text?)?,
        };
        ensure!(!chain.is_empty(), "{} holds no certificate in PEM", path.display());
    }
    if chain.is_empty() {
        return Ok(None);
    }
    // With somebody else's certificate, the user's mail would be encrypted to a key that they do not have.
    let is_for_key = |der: &CertificateDer<'_>| {
        ParsedCertificate::try_from(der)
            .is_ok_and(|it| digest(&SHA256, &it.subject_public_key_info()).as_ref() == key.spki_hash())
    };
    let own =
        chain.iter().position(is_for_key).context("no X.509 v3 certificate in its chain is for this key")?;
    chain[..=own].rotate_right(1);
    Ok(Some(pkcs7(&chain)))
}

/// The other file of the same name with this ending, in either case.
pub(super) fn beside(file: &Path, ending: &str) -> Option<PathBuf> {
    let paths = [ending.to_owned(), ending.to_ascii_uppercase()].map(|ending| file.with_extension(ending));
    paths.into_iter().find(|path| path.exists() && path != file)
}

fn pkcs7_in(pem: &str) -> Option<Vec<u8>> {
    let (base64, _) = pem.split_once("-----BEGIN PKCS7-----")?.1.split_once("-----")?;
    STANDARD.decode(base64.split_whitespace().collect::<String>()).ok()
}

/// An RSA key's `SubjectPublicKeyInfo` is a sequence of 256 to 767 bytes, wherever in `der` it lies.
fn holds_public_half(der: &[u8], key: &PrivateKey) -> bool {
    (0..der.len()).any(|start| match der[start..] {
        [SEQUENCE, 0x82, high @ 1..=2, low, ..] => der[start..]
            .get(..4 + usize::from(u16::from_be_bytes([high, low])))
            .is_some_and(|element| digest(&SHA256, element).as_ref() == key.spki_hash()),
        _ => false,
    })
}

fn certificates(pem: &str) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    CertificateDer::pem_slice_iter(pem.as_bytes())
        .collect::<Result<_, _>>()
        .ok()
        .context("a certificate's PEM is damaged")
}

/// The certificates-only form of RFC 2315's `SignedData`.
fn pkcs7(chain: &[CertificateDer<'_>]) -> String {
    let (none, certificates) =
        (der(SET, &[]), der(CONTEXT_0, &chain.iter().map(|it| &it[..]).collect::<Vec<_>>()));
    let signed_data = der(SEQUENCE, &[VERSION_1, &none, &der(SEQUENCE, &[OID_DATA]), &certificates, &none]);
    let content_info = der(SEQUENCE, &[OID_SIGNED_DATA, &der(CONTEXT_0, &[&signed_data])]);
    let lines: String = content_info.chunks(48).map(|line| STANDARD.encode(line) + "\n").collect();
    format!("-----BEGIN PKCS7-----\n{lines}-----END PKCS7-----\n")
}

fn der(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let content = parts.concat();
    let length: Vec<_> = content.len().to_be_bytes().into_iter().skip_while(|&byte| byte == 0).collect();
    match content.len() {
        short @ 0..0x80 => [&[tag, short as u8][..], &content].concat(),
        _ => [&[tag, 0x80 | length.len() as u8][..], &length, &content].concat(),
    }
}
