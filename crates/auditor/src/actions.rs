//! The auditor's own journal, which records who read the trail and who judged a finding.
//!
//! It is open only for the length of one action. So the console and the commands can share it, and the
//! checkpoint that closes it makes the action provable at once.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use keytrail_event::Body;
use keytrail_files::{Visibility, create_dir, create_new, read_text};
use keytrail_journal::{Journal, OpenError, Options, Signer, UpgradeMarker};
use ring::rand::{SecureRandom, SystemRandom};

use crate::Auditor;
use crate::error::{Error, Result};
use crate::source::JournalSource;
use crate::store::{Store, values};

const KEY_NAME: &str = "keytrail-auditor";
const KEY_FILE: &str = "signing.key";
const KEY_FORMAT: &str = "keytrail-auditor-key-v1";
const WAIT_FOR_JOURNAL: Duration = Duration::from_secs(10);
/// Opening a journal reads its last segment.
const SEGMENT_BYTES: u64 = 128 << 10;

pub(crate) fn is_auditors_log(name: &str) -> bool {
    name.strip_prefix(KEY_NAME).is_some_and(|rest| rest.starts_with('/'))
}

pub(crate) fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    SystemRandom::new()
        .fill(&mut bytes)
        .map_err(|_| io::Error::other("the system gives no random numbers"))?;
    Ok(bytes)
}

/// Reads the auditor's signing key from `dir`, or makes one, and tells the store its public half.
pub(crate) fn signer(dir: &Path, store: &Store) -> Result<Arc<Signer>> {
    let path = dir.join(KEY_FILE);
    if !path.exists() {
        let text = format!("{KEY_FORMAT} {}\n", hex::encode(random::<32>()?));
        let made = create_dir(dir, Visibility::Owner)
            .and_then(|()| create_new(&path, text.as_bytes(), Visibility::Owner));
        made.or_else(unless_it_exists).map_err(Error::file(&path))?;
    }
    let text = read_text(&path, 1024).map_err(|error| Error::Settings(error.to_string()))?;
    let seed =
        text.trim().strip_prefix(KEY_FORMAT).and_then(|seed| hex::decode(seed.trim()).ok()?.try_into().ok());
    let signer = seed.and_then(|seed| Signer::from_seed(KEY_NAME, &seed).ok()).ok_or_else(|| {
        Error::Settings(format!(
            "{} is not an auditor's signing key; restore it from a backup",
            path.display()
        ))
    })?;

    let (public, path) = (signer.verifier().to_string(), dir.join("log.pub"));
    if !path.exists() {
        let made = create_new(&path, format!("{public}\n").as_bytes(), Visibility::Everyone);
        made.or_else(unless_it_exists).map_err(Error::file(&path))?;
    }
    if store
        .value::<String>("SELECT verifier FROM auditor_keys WHERE verifier = ?1", &values![&*public])?
        .is_none()
    {
        store.write(|| {
            store.insert("auditor_keys (verifier)", [values![&*public]], "ON CONFLICT DO NOTHING")
        })?;
    }
    Ok(Arc::new(signer))
}

/// Another process may have been first.
fn unless_it_exists(error: io::Error) -> io::Result<()> {
    if error.kind() == ErrorKind::AlreadyExists { Ok(()) } else { Err(error) }
}

impl Auditor {
    pub(crate) fn own_journal(&self) -> PathBuf {
        self.0.settings.dir.join("journal")
    }

    /// Returns once `action` is durable and signed.
    pub(crate) fn record(&self, action: impl Into<Body>) -> Result<()> {
        let unrecorded = |why: String| Error::Unrecorded { dir: self.own_journal(), why };
        let mut options = Options::default();
        options.segment_bytes = SEGMENT_BYTES;
        let marker = UpgradeMarker::beside(&self.0.settings.dir.join(KEY_FILE));
        options.legacy = marker.legacy();
        let deadline = Instant::now() + WAIT_FOR_JOURNAL;
        let journal = loop {
            match Journal::open(&self.own_journal(), Arc::clone(&self.0.signer), options.clone()) {
                Err(OpenError::Locked) if Instant::now() < deadline => {
                    std::thread::sleep(Duration::from_millis(3))
                }
                opened => break opened.map_err(|error| unrecorded(error.to_string()))?,
            }
        };
        marker.set().map_err(|error| unrecorded(error.to_string()))?;
        let recorded = journal.commit_blocking(action.into()).and_then(|_receipt| journal.close());
        recorded.map_err(|error| unrecorded(error.to_string()))
    }

    /// Brings the recorded actions into the store.
    pub(crate) fn take_in_actions(&self, store: &Store) -> Result<()> {
        let mut source = JournalSource::own(self.own_journal());
        while self.take_in_own(store, &mut source)? {}
        Ok(())
    }

    /// Returns whether there may be more.
    pub(crate) fn take_in_own(&self, store: &Store, source: &mut JournalSource) -> Result<bool> {
        let batch = source.read(store)?;
        if batch.is_empty() {
            return Ok(false);
        }
        store.write(|| {
            store.refuse_if_rebuilding()?;
            batch.progress.save(store)?;
            self.intake(store, |intake| intake.take_batch(&self.trust(store)?, batch)).map(|_| true)
        })
    }
}
