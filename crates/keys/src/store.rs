//! Loads the keyring, and changes it atomically, one process at a time.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use jiff::Timestamp;
use keytrail_files::{ReadError, Span, Visibility};
use serde::Deserialize;

use crate::envelope::Envelope;
use crate::keyring::{Content, Keyring, Purpose};
use crate::lifecycle::{Author, Change, ChangeError};
use crate::root::{Root, RootError};

const MAX_KEYRING_BYTES: usize = 16 << 20;
const RESCUED: &str = "keyring.rescued-";

/// The `[keys]` section of the configuration.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Settings {
    pub keyring: PathBuf,
    pub root: Root,
    /// How long a key must have been disabled before it can be destroyed.
    pub destroy_after: Span,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            keyring: "keys/keyring.json".into(),
            root: Root::File("keys/root.key".into()),
            destroy_after: Span(Duration::from_secs(30 * 86_400)),
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("the keyring {}: {problem}", path.display())]
pub struct KeyringError {
    path: PathBuf,
    problem: Problem,
}

impl KeyringError {
    /// Whether the same file could open later. A wrong PIN is not tried again, as that would lock the HSM.
    pub fn may_pass(&self) -> bool {
        matches!(
            self.problem,
            Problem::Read(ReadError::Io { .. })
                | Problem::Root(RootError::Hsm(_) | RootError::Unavailable(_))
        )
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Problem {
    #[error(
        "it is missing; restore it from a backup. A new one from `keytrail init` opens no existing document"
    )]
    Missing,
    #[error("it is damaged or not a keyring; restore it from a backup")]
    Damaged,
    #[error("it has format version {0}, from a later release of Keytrail; upgrade")]
    TooNew(u32),
    #[error("another command is changing it; try again")]
    Busy,
    #[error("it has too many root keys; run `keytrail keys change-root --finish` first")]
    TooManyRoots,
    #[error("it has one root key, so there is no change to finish")]
    OneRoot,
    #[error(
        "the configuration does not name the new root key yet; set `root` under [keys] on every node first"
    )]
    OldRoot,
    #[error(transparent)]
    Root(#[from] RootError),
    #[error(transparent)]
    Change(#[from] ChangeError),
    #[error(transparent)]
    Read(#[from] ReadError),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Settings {
    /// Makes paths relative to `dir`, the folder of the configuration file.
    pub fn rebase(&mut self, dir: &Path) {
        self.keyring = dir.join(&self.keyring);
        self.root.rebase(dir);
    }

    /// Makes a new keyring, whose logs are named after `name`. It never overwrites one.
    pub fn create(&self, name: &str) -> Result<Keyring, KeyringError> {
        self.named(|| {
            let content = Content::generate(name, Timestamp::now())?;
            let keyring = seal_and_reopen(&Envelope::new(&self.root)?, &content, &self.root)?;
            keytrail_files::create_new(&self.keyring, keyring.sealed.as_bytes(), Visibility::Owner)?;
            Ok(keyring)
        })
    }

    pub fn load(&self) -> Result<Keyring, KeyringError> {
        self.named(|| open_keyring(self.read()?, &self.root))
    }

    /// Writes a copy, still sealed, to a file that must not exist. It is opened before it is written.
    pub fn back_up(&self, to: &Path) -> Result<Keyring, KeyringError> {
        let keyring = self.load()?;
        let written = keytrail_files::create_new(to, keyring.sealed.as_bytes(), Visibility::Owner);
        written.map(|()| keyring).map_err(|error| KeyringError { path: to.to_owned(), problem: error.into() })
    }

    /// Writes a loaded keyring, still sealed, beside the configured one or else into `spare_dir`.
    pub fn rescue(&self, ring: &Keyring, spare_dir: &Path) -> io::Result<PathBuf> {
        let name = format!("{RESCUED}{}.json", ring.active_id(Purpose::Wrapping));
        let write = |path: PathBuf| {
            keytrail_files::replace(&path, ring.sealed.as_bytes(), Visibility::Owner).map(|()| path)
        };
        write(self.keyring.with_file_name(&name)).or_else(|_| write(spare_dir.join(&name)))
    }

    /// The files that [`Self::rescue`] has left.
    pub fn rescued(&self, spare_dir: &Path) -> Vec<PathBuf> {
        let dirs = [self.keyring.with_file_name("."), spare_dir.to_owned()];
        let entries = dirs.iter().flat_map(fs::read_dir).flatten().flatten();
        entries
            .filter(|it| it.file_name().to_string_lossy().starts_with(RESCUED))
            .map(|it| it.path())
            .collect()
    }

    pub fn change(&self, change: &Change, operator: &str) -> Result<Keyring, KeyringError> {
        self.edit(operator, &self.root, |_, content, by| {
            Ok(content.apply(change, self.destroy_after.0, by)?)
        })
    }

    /// The first half of a change of root: both the configured root and `new` open the keyring afterwards.
    pub fn add_root(&self, new: &Root, operator: &str) -> Result<Keyring, KeyringError> {
        self.edit(operator, new, |envelope, content, by| {
            content.record("root_added", None, by);
            envelope.add_root(new)
        })
    }

    /// The second half: only the configured root opens it, under a file key that the old root never saw.
    pub fn drop_other_roots(&self, operator: &str) -> Result<Keyring, KeyringError> {
        self.edit(operator, &self.root, |envelope, content, by| {
            if envelope.roots() == 1 {
                return Err(Problem::OneRoot);
            }
            if !envelope.was_opened_by_newest_root() {
                return Err(Problem::OldRoot);
            }
            *envelope = Envelope::new(&self.root)?;
            content.record("root_replaced", None, by);
            Ok(())
        })
    }

    fn edit(
        &self,
        operator: &str,
        must_open_with: &Root,
        edit: impl FnOnce(&mut Envelope, &mut Content, Author<'_>) -> Result<(), Problem>,
    ) -> Result<Keyring, KeyringError> {
        self.named(|| {
            // Through any symbolic link, so that the file is replaced and not the link.
            let path = fs::canonicalize(&self.keyring).map_err(|_| Problem::Missing)?;
            let folder = File::open(path.parent().unwrap_or(&path))?;
            folder.try_lock().map_err(|_| Problem::Busy)?;

            let (mut envelope, mut content) = Envelope::open(&self.read()?, &self.root)?;
            edit(&mut envelope, &mut content, Author { operator, now: Timestamp::now() })?;
            let keyring = seal_and_reopen(&envelope, &content, must_open_with)?;
            keytrail_files::replace_like(&path, keyring.sealed.as_bytes())?;
            Ok(keyring)
        })
    }

    fn read(&self) -> Result<String, Problem> {
        match keytrail_files::read_text(&self.keyring, MAX_KEYRING_BYTES) {
            Err(ReadError::Io { error, .. }) if error.kind() == io::ErrorKind::NotFound => {
                Err(Problem::Missing)
            }
            text => Ok(text?.to_string()),
        }
    }

    fn named<T>(&self, work: impl FnOnce() -> Result<T, Problem>) -> Result<T, KeyringError> {
        work().map_err(|problem| KeyringError { path: self.keyring.clone(), problem })
    }
}

/// Nothing is written that has not been opened again.
fn seal_and_reopen(envelope: &Envelope, content: &Content, root: &Root) -> Result<Keyring, Problem> {
    open_keyring(envelope.seal(content).ok_or(ChangeError::Generation)?, root)
}

fn open_keyring(sealed: String, root: &Root) -> Result<Keyring, Problem> {
    Keyring::new(Envelope::open(&sealed, root)?.1, sealed).ok_or(Problem::Damaged)
}
