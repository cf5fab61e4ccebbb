//! Reads the files and sorts their keys by user. Each file is used, fails, or is named as ignored.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use keytrail_certs::{Bundle, Certificate, Error, Key};
use keytrail_files::Secret;
use keytrail_keys::PrivateKey;

use super::names::{self, ARCHIVE_EXTENSIONS, CERTIFICATE_EXTENSIONS, KEY_EXTENSIONS, PASSPHRASE_EXTENSIONS};
use super::tally::Tally;
use crate::terminal::tell;

const MAX_FILES: usize = 500_000;
const MAX_DEPTH: usize = 4;
const PROGRESS_EVERY_FILES: usize = 500;

/// The SHA-256 of a public key, which ties a private key to its certificates.
pub(super) type KeyId = [u8; 32];

#[derive(Default)]
pub(super) struct Inputs {
    pub(super) users: BTreeMap<String, UserFiles>,
    pub(super) pool: Pool,
}

/// What the files that are named after one user hold.
#[derive(Default)]
pub(super) struct UserFiles {
    pub(super) keys: BTreeMap<KeyId, (PathBuf, Key)>,
    pub(super) certificates: Vec<(PathBuf, Certificate)>,
    /// One of them could not be read, so the rest may be only a part of the user's keys or chain.
    pub(super) is_incomplete: bool,
}

/// The certificates of all the files, as one file of intermediates often serves every user.
#[derive(Default)]
pub(super) struct Pool {
    pub(super) by_key: HashMap<KeyId, Vec<Certificate>>,
    pub(super) authorities: Vec<Certificate>,
}

impl Inputs {
    pub(super) fn read(
        given: &[PathBuf],
        out: &Path,
        passphrase: Option<&str>,
        tally: &mut Tally,
    ) -> anyhow::Result<Self> {
        let mut files = BTreeSet::new();
        for path in given {
            if path.is_dir() {
                list(path, out.canonicalize().ok().as_deref(), 0, &mut files, tally)?;
            } else {
                files.insert(path.clone());
                files.extend(beside(path, CERTIFICATE_EXTENSIONS));
            }
        }
        let mut inputs = Self::default();
        let mut unnamed = Vec::new();
        for (index, path) in files.iter().enumerate() {
            if index > 0 && index.is_multiple_of(PROGRESS_EVERY_FILES) {
                tell(format!("read {index} of {} files", files.len()));
            }
            let user = names::user_of(path);
            if let Err(error) = inputs.add(path, user.as_deref(), passphrase, &mut unnamed, tally) {
                tally.fail(path.display(), format!("{error:#}"));
                user.into_iter().for_each(|user| inputs.users.entry(user).or_default().is_incomplete = true);
            }
        }
        inputs.assign(unnamed, tally);
        ensure!(!inputs.users.is_empty() || tally.failed > 0, "there is no user's key or certificate there");
        Ok(inputs)
    }

    fn add(
        &mut self,
        path: &Path,
        user: Option<&str>,
        passphrase: Option<&str>,
        unnamed: &mut Vec<(PathBuf, Certificate)>,
        tally: &mut Tally,
    ) -> anyhow::Result<()> {
        let files = user.map(|user| self.users.entry(user.to_owned()).or_default());
        if names::has_extension(path, PASSPHRASE_EXTENSIONS) {
            return Ok(());
        }
        let Bundle { certificates, keys, .. } = open(path, passphrase)?;
        if certificates.is_empty() && keys.is_empty() {
            let should_hold_one = !names::is_by_product(path)
                && [KEY_EXTENSIONS, CERTIFICATE_EXTENSIONS].iter().any(|it| names::has_extension(path, it));
            ensure!(!(should_hold_one && user.is_some()), "it holds no key or certificate; export it again");
            tally.ignore(path, "it holds no key or certificate");
            return Ok(());
        }
        certificates.iter().for_each(|certificate| self.pool.add(certificate));
        let with_path = certificates.into_iter().map(|certificate| (path.to_owned(), certificate));
        let Some(files) = files else {
            ensure!(keys.is_empty(), "name it after its user, like ann@example.com.key");
            unnamed.extend(with_path.filter(|(_, certificate)| !certificate.is_authority()));
            return Ok(());
        };
        files.certificates.extend(with_path);
        for key in keys {
            let parsed = PrivateKey::from_pem(&key.to_pem());
            let parsed = parsed.map_err(|_| anyhow!("Gmail needs an RSA key of 2048 to 4096 bits"))?;
            files.keys.insert(*parsed.spki_hash(), (path.to_owned(), key));
        }
        Ok(())
    }

    /// A certificate whose file names nobody and whose key is missing still stands for a user who was meant.
    fn assign(&mut self, unnamed: Vec<(PathBuf, Certificate)>, tally: &mut Tally) {
        let keys: HashSet<KeyId> = self.users.values().flat_map(|files| files.keys.keys().copied()).collect();
        for (path, certificate) in unnamed {
            if certificate.spki_hash().is_some_and(|id| keys.contains(&id)) {
                continue;
            }
            // It is about to be part of a path.
            match certificate.alternative_emails().into_iter().find(|address| !address.contains('/')) {
                Some(user) => self.users.entry(user).or_default().certificates.push((path, certificate)),
                None => tally.ignore(&path, "its certificate names no address, and fits no user's key"),
            }
        }
    }
}

impl Pool {
    fn add(&mut self, certificate: &Certificate) {
        let known = self.by_key.entry(certificate.spki_hash().unwrap_or_default()).or_default();
        if !known.contains(certificate) {
            known.push(certificate.clone());
            // A root of version 1 has no flag that says what it is.
            if certificate.is_authority() || certificate.is_self_signed() {
                self.authorities.push(certificate.clone());
            }
        }
    }
}

fn list(
    dir: &Path,
    out: Option<&Path>,
    depth: usize,
    files: &mut BTreeSet<PathBuf>,
    tally: &mut Tally,
) -> anyhow::Result<()> {
    let unreadable = || format!("cannot read {}", dir.display());
    for entry in fs::read_dir(dir).with_context(unreadable)? {
        let entry = entry.with_context(unreadable)?;
        let path = entry.path();
        ensure!(files.len() < MAX_FILES, "there are over {MAX_FILES} files; give a part of them at a time");
        if entry.file_name().as_encoded_bytes().starts_with(b".") {
            tally.ignore(&path, "it is hidden");
        } else if path.is_file() {
            files.insert(path);
        } else if !path.is_dir() {
            tally.fail(path.display(), "it is a broken link, or not a regular file");
        } else if path.canonicalize().ok().as_deref() == out {
            // What an earlier run wrote is no input.
        } else if depth == MAX_DEPTH {
            tally.fail(path.display(), "it is too deep to be read; name it on the command line");
        } else if let Err(error) = list(&path, out, depth + 1, files, tally) {
            tally.fail(path.display(), format!("{error:#}"));
        }
    }
    Ok(())
}

/// The other files of the same name that have one of these extensions, in either case.
fn beside(file: &Path, extensions: &[&str]) -> Vec<PathBuf> {
    let spellings = extensions.iter().flat_map(|it| [(*it).to_owned(), it.to_ascii_uppercase()]);
    spellings.map(|it| file.with_extension(it)).filter(|path| path != file && path.is_file()).collect()
}

fn open(path: &Path, shared_passphrase: Option<&str>) -> anyhow::Result<Bundle> {
    ensure!(!names::has_extension(path, ARCHIVE_EXTENSIONS), "it is an archive; unpack it first");
    // One `ann@example.com.pass` serves all of Ann's files.
    let of_user =
        || beside(&path.with_file_name(names::user_of(path)? + ".key"), PASSPHRASE_EXTENSIONS).pop();
    let own = beside(path, PASSPHRASE_EXTENSIONS).pop().or_else(of_user);
    let own = own.map(|file| Secret::File(file).reveal()).transpose()?;
    let passphrase = own.as_ref().map(|text| text.as_str()).or(shared_passphrase);
    match Bundle::read(path, passphrase).map_err(|failure| failure.error) {
        Ok(bundle) => match bundle.skipped.first() {
            Some(what) => bail!("it {what}; export it again"),
            None => Ok(bundle),
        },
        Err(error @ (Error::NeedsPassphrase | Error::WrongPassphrase)) => {
            let own = path.with_extension("pass");
            bail!("it {error}; give one with --passphrase-file, or put its own in {}", own.display())
        }
        Err(error) => bail!("it {error}"),
    }
}
