//! MACs for what a node keeps on its own disk: HMAC-SHA256, under a key that HKDF derives from the signing seed.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::error::Unspecified;
use ring::{hkdf, hmac};

use crate::note::Signer;
use crate::tree::Tree;

const WRITE: &str = "journal write";

pub(crate) fn derive_key(seed: &[u8; 32]) -> Result<hmac::Key, Unspecified> {
    let secret = hkdf::Salt::new(hkdf::HKDF_SHA256, &[]).extract(seed);
    Ok(secret.expand(&[b"keytrail disk mac 2"], hmac::HMAC_SHA256)?.into())
}

impl Signer {
    /// The MAC of `content`, in unpadded base64url. `purpose` keeps one kind of file from passing for another.
    pub fn mac(&self, purpose: &'static str, content: &[u8]) -> String {
        URL_SAFE_NO_PAD.encode(hmac::sign(&self.mac_key, &message(purpose, content)))
    }

    /// Whether this key made `mac`. The comparison takes constant time.
    pub fn is_mac(&self, purpose: &'static str, content: &[u8], mac: &str) -> bool {
        let tag = URL_SAFE_NO_PAD.decode(mac).unwrap_or_default();
        hmac::verify(&self.mac_key, &message(purpose, content), &tag).is_ok()
    }

    /// The MAC of a write that leaves `log` with `tree`. It costs the same however many events the write has.
    pub(crate) fn write_mac(&self, log: &str, tree: &Tree) -> String {
        self.mac(WRITE, &tree_head(log, tree))
    }

    pub(crate) fn is_write_mac(&self, log: &str, tree: &Tree, mac: &str) -> bool {
        self.is_mac(WRITE, &tree_head(log, tree), mac)
    }
}

fn message(purpose: &str, content: &[u8]) -> Vec<u8> {
    [purpose.as_bytes(), b"\n", content].concat()
}

fn tree_head(log: &str, tree: &Tree) -> Vec<u8> {
    [log.as_bytes(), b"\n", &tree.size().to_be_bytes(), tree.frontier().as_flattened()].concat()
}
