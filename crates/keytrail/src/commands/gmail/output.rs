//! The output directory. GAM takes one key for an address from a directory, so each further key has its own.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::Context;
use jiff::Timestamp;
use keytrail_certs::{Bundle, Chain};
use keytrail_files::Visibility;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_json::json;

use super::inputs::KeyId;

const MAX_WRAP_BYTES: usize = 256 * 1024;

/// Where one of a user's keys goes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::commands) enum Slot {
    /// A key that has been replaced. Old mail still needs it.
    Previous(KeyId),
    /// A key that only signs.
    Signing,
    /// The key that mail is encrypted to. It signs too, unless there is one in `Signing`.
    Main,
}

impl Slot {
    pub(in crate::commands) fn dir(self, out: &Path) -> PathBuf {
        match self {
            Self::Previous(id) => out.join("previous").join(hex::encode(&id[..8])),
            Self::Signing => out.join("signing"),
            Self::Main => out.to_owned(),
        }
    }
}

/// A `.wrap` file. GAM reads the first two fields.
#[derive(Clone, Serialize, Deserialize)]
pub(in crate::commands) struct Wrapped {
    pub(in crate::commands) kacls_url: String,
    pub(super) wrapped_private_key: String,
    #[serde(serialize_with = "to_hex", deserialize_with = "from_hex")]
    pub(super) spki_sha256: KeyId,
    pub(super) perimeter_id: String,
}

/// One key of one user, as its files have it.
#[derive(Clone)]
pub(in crate::commands) struct KeyPair {
    pub(in crate::commands) wrapped: Wrapped,
    pub(in crate::commands) chain: Option<Chain>,
}

impl KeyPair {
    pub(in crate::commands) fn read(dir: &Path, user: &str) -> anyhow::Result<Option<Self>> {
        let path = file(dir, user, "wrap");
        if !path.exists() {
            return Ok(None);
        }
        let wrapped: Wrapped = serde_json::from_str(&keytrail_files::read_text(&path, MAX_WRAP_BYTES)?)
            .with_context(|| format!("{} is damaged or another tool's; move it aside", path.display()))?;
        // A chain that is missing or damaged is written again.
        let bundle = Bundle::read_certificates(&file(dir, user, "p7pem"), None).unwrap_or_default();
        let leaf = bundle.certificates.iter().find(|it| it.spki_hash() == Some(wrapped.spki_sha256));
        let chain = leaf.map(|leaf| Chain::build(leaf, &bundle.certificates, Timestamp::now()));
        Ok(Some(Self { wrapped, chain }))
    }

    /// Whether its files in `dir` are already what [`Self::write`] would make them.
    pub(super) fn is_written(&self, dir: &Path, user: &str) -> bool {
        self.files().iter().all(|(extension, text)| {
            fs::read(file(dir, user, extension)).is_ok_and(|found| found == text.as_bytes())
        })
    }

    pub(super) fn write(&self, dir: &Path, user: &str) -> anyhow::Result<()> {
        keytrail_files::create_dir(dir, Visibility::Owner)
            .with_context(|| format!("cannot make {}", dir.display()))?;
        for (extension, text) in self.files() {
            let path = file(dir, user, extension);
            keytrail_files::replace(&path, text.as_bytes(), Visibility::Owner)
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(())
    }

    pub(super) fn remove(dir: &Path, user: &str) -> anyhow::Result<()> {
        for path in ["wrap", "json", "p7pem"].map(|extension| file(dir, user, extension)) {
            if let Some(error) = fs::remove_file(&path).err().filter(|it| it.kind() != ErrorKind::NotFound) {
                return Err(error).with_context(|| format!("cannot remove {}", path.display()));
            }
        }
        Ok(())
    }

    /// The `.wrap` is last, as it says which key the others are for.
    fn files(&self) -> Vec<(&'static str, String)> {
        let mut files = Vec::new();
        if let Some(pkcs7) = self.chain.as_ref().map(Chain::to_pkcs7_pem) {
            let key =
                json!({"kaclsUri": self.wrapped.kacls_url, "kaclsData": self.wrapped.wrapped_private_key});
            let body = json!({"pkcs7": pkcs7, "privateKeyMetadata": [{"kaclsKeyMetadata": key}]});
            files.extend([("p7pem", pkcs7), ("json", format!("{body:#}\n"))]);
        }
        files.push(("wrap", format!("{:#}\n", json!(self.wrapped))));
        files
    }
}

fn to_hex<S: Serializer>(id: &KeyId, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&hex::encode(id))
}

fn from_hex<'de, D: Deserializer<'de>>(deserializer: D) -> Result<KeyId, D::Error> {
    hex::FromHex::from_hex(String::deserialize(deserializer)?).map_err(de::Error::custom)
}

fn file(dir: &Path, user: &str, extension: &str) -> PathBuf {
    dir.join(format!("{user}.{extension}"))
}
