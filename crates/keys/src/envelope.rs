//! The keyring's file. The keys are sealed under a random file key, and that key under one root key or, while
//! the root is being changed, two. So there is no moment at which the configured root does not open the file.

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::keyring::Content;
use crate::root::{Lock, Root, RootError};
use crate::seal::{self, SecretBytes, as_base64};
use crate::store::Problem;

const FORMAT: &str = "keytrail-keyring";
const VERSION: u32 = 1;
const CONTEXT: &[u8] = b"keyring 1";
const MAX_LOCKS: usize = 4;

#[derive(Serialize, Deserialize)]
struct Stored {
    format: String,
    version: u32,
    locks: Vec<Lock>,
    #[serde(with = "as_base64")]
    content: Vec<u8>,
}

pub(crate) struct Envelope {
    file_key: SecretBytes,
    locks: Vec<Lock>,
    /// The lock that the configured root opened.
    used: usize,
}

impl Envelope {
    pub(crate) fn new(root: &Root) -> Result<Self, RootError> {
        let file_key = seal::random(32)?;
        Ok(Self { locks: vec![root.lock(&file_key)?], file_key, used: 0 })
    }

    pub(crate) fn open(text: &str, root: &Root) -> Result<(Self, Content), Problem> {
        #[derive(Deserialize)]
        struct Label {
            format: String,
            version: u32,
        }
        match serde_json::from_str(text) {
            Ok(Label { format, version: VERSION }) if format == FORMAT => {}
            Ok(Label { format, version }) if format == FORMAT => return Err(Problem::TooNew(version)),
            _ => return Err(Problem::Damaged),
        }
        let stored = serde_json::from_str(text).ok().filter(|it: &Stored| it.locks.len() <= MAX_LOCKS);
        let Stored { locks, content, .. } = stored.ok_or(Problem::Damaged)?;
        let (used, file_key) = root.unlock(&locks)?;
        let plain = seal::open(&file_key, CONTEXT, &content).ok_or(Problem::Damaged)?;
        Ok((Self { file_key, locks, used }, serde_json::from_slice(&plain).map_err(|_| Problem::Damaged)?))
    }

    pub(crate) fn seal(&self, content: &Content) -> Option<String> {
        // Generous, so that growth leaves no copy behind.
        let mut plain =
            Zeroizing::new(Vec::with_capacity(4096 * content.keys.len() + 2048 * content.history.len()));
        serde_json::to_writer(&mut *plain, content).ok()?;
        let content = seal::seal(&self.file_key, CONTEXT, &[&plain]).ok()?;
        let stored = Stored { format: FORMAT.into(), version: VERSION, locks: self.locks.clone(), content };
        Some(serde_json::to_string_pretty(&stored).ok()? + "\n")
    }

    /// Lets `root` open the file too.
    pub(crate) fn add_root(&mut self, root: &Root) -> Result<(), Problem> {
        if self.locks.len() == MAX_LOCKS {
            return Err(Problem::TooManyRoots);
        }
        self.locks.push(root.lock(&self.file_key)?);
        Ok(())
    }

    pub(crate) fn roots(&self) -> usize {
        self.locks.len()
    }

    pub(crate) fn was_opened_by_newest_root(&self) -> bool {
        self.used + 1 == self.locks.len()
    }
}
