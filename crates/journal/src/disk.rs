//! Every way in which the journal changes its folder, behind a trait that tests can break.

use std::fs::{self, File, Metadata, OpenOptions, TryLockError};
use std::io::{self, Seek, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use keytrail_files::Visibility;

use crate::segment::{self, Segment};

pub(crate) const STAGING_SUFFIX: &str = ".staging";
/// Enough for a frame's checksum.
const TAIL_BYTES: usize = 16;

pub(crate) trait Disk {
    fn list(&self) -> io::Result<Vec<String>>;
    fn read(&self, name: &str) -> io::Result<Vec<u8>>;
    fn write_at(&mut self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn truncate(&mut self, name: &str, length: u64) -> io::Result<()>;
    /// After an error, what was written may be on the disk or not, even though it still reads back.
    fn sync(&mut self, name: &str) -> io::Result<()>;
    /// Makes or overwrites a file, and syncs its content but not its name.
    fn write_new(&mut self, name: &str, bytes: &[u8]) -> io::Result<()>;
    fn rename(&mut self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&mut self, name: &str) -> io::Result<()>;
    fn sync_dir(&mut self) -> io::Result<()>;
    /// Fails unless a reader who opens `name` gets the file that we write to, with the `length` bytes that we wrote.
    fn confirm(&mut self, name: &str, length: u64) -> io::Result<()>;
    /// Puts the folder and the file in use back, if they were deleted or replaced.
    fn reattach(&mut self, log: &str) -> io::Result<()>;

    /// Adds a whole file, atomically and durably.
    fn publish(&mut self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let staging = format!("{name}{STAGING_SUFFIX}");
        if let Err(error) = self.write_new(&staging, bytes) {
            // On a full disk, half a file would take the room that events need.
            let _ = self.remove(&staging);
            return Err(error);
        }
        self.rename(&staging, name)?;
        self.sync_dir()
    }
}

/// A real folder.
pub(crate) struct Folder {
    path: PathBuf,
    lock: Option<File>,
    in_use: Option<OpenFile>,
}

struct OpenFile {
    name: String,
    file: File,
    identity: (u64, u64),
    /// The end of the last write, and where it lies.
    last_written: Option<(u64, [u8; TAIL_BYTES])>,
}

impl OpenFile {
    /// A write past `length` is of unknown fate, and need not read back.
    fn is_overwritten(&self, length: u64) -> io::Result<bool> {
        let Some((offset, tail)) = self.last_written.filter(|it| it.0 + TAIL_BYTES as u64 <= length) else {
            return Ok(false);
        };
        let mut found = [0; TAIL_BYTES];
        self.file.read_exact_at(&mut found, offset).map(|()| found != tail)
    }
}

impl Folder {
    /// Makes the folder if needed, and locks it. Fails with `WouldBlock` if another process has.
    pub(crate) fn lock(path: &Path) -> io::Result<Self> {
        Ok(Self { lock: Some(lock(path)?), ..Self::unlocked(path) })
    }

    pub(crate) fn unlocked(path: &Path) -> Self {
        Self { path: path.to_owned(), lock: None, in_use: None }
    }

    fn open(&mut self, name: &str) -> io::Result<&mut OpenFile> {
        if self.in_use.as_ref().is_none_or(|open| open.name != name) {
            let file = no_links().read(true).write(true).open(self.path.join(name))?;
            self.in_use = Some(OpenFile {
                name: name.to_owned(),
                identity: identity(&file.metadata()?),
                file,
                last_written: None,
            });
        }
        self.in_use.as_mut().ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    fn holds_another_log(&self, log: &str) -> io::Result<bool> {
        let Some(newest) = Segment::among(&self.list()?).pop() else { return Ok(false) };
        let text = newest.unpack(&self.read(&newest.name())?[..])?;
        Ok(segment::read_header(&text).is_some_and(|(_, name)| name != log))
    }
}

impl Disk for Folder {
    fn list(&self) -> io::Result<Vec<String>> {
        fs::read_dir(&self.path)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn read(&self, name: &str) -> io::Result<Vec<u8>> {
        segment::read_bounded(no_links().read(true).open(self.path.join(name))?)
    }

    fn write_at(&mut self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let open = self.open(name)?;
        open.file.write_all_at(bytes, offset)?;
        open.last_written =
            bytes.split_last_chunk().map(|(before, tail)| (offset + before.len() as u64, *tail));
        Ok(())
    }

    fn truncate(&mut self, name: &str, length: u64) -> io::Result<()> {
        self.open(name)?.file.set_len(length)
    }

    fn sync(&mut self, name: &str) -> io::Result<()> {
        self.open(name)?.file.sync_data()
    }

    fn write_new(&mut self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let mut file =
            no_links().write(true).create(true).truncate(true).mode(0o640).open(self.path.join(name))?;
        file.write_all(bytes)?;
        file.sync_all()
    }

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.path.join(to))?;
        self.in_use.take_if(|open| open.name == to);
        Ok(())
    }

    fn remove(&mut self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))
    }

    fn sync_dir(&mut self) -> io::Result<()> {
        keytrail_files::sync_dir(&self.path)
    }

    fn confirm(&mut self, name: &str, length: u64) -> io::Result<()> {
        let (path, ours) = (self.path.join(name), self.open(name)?);
        let what_happened = match fs::metadata(path) {
            Ok(found) if identity(&found) != ours.identity => "was replaced",
            Ok(found) if found.len() < length => "was cut short; move the folder aside and restart",
            Ok(_) if ours.is_overwritten(length)? => "was overwritten; move the folder aside and restart",
            Ok(_) => return Ok(()),
            Err(error) if error.kind() == io::ErrorKind::NotFound => "was deleted",
            Err(error) => return Err(error),
        };
        Err(io::Error::other(format!("{name} {what_happened}")))
    }

    fn reattach(&mut self, log: &str) -> io::Result<()> {
        if !self.lock.as_ref().is_some_and(|folder| is_at(folder, &self.path)) {
            let lock = lock(&self.path)?;
            if self.holds_another_log(log)? {
                return Err(io::Error::other(
                    "the folder was replaced by another log's; restart the service",
                ));
            }
            self.lock = Some(lock);
        }
        let Some(open) = self.in_use.as_mut().filter(|open| !is_at(&open.file, &self.path.join(&open.name)))
        else {
            return Ok(());
        };
        // Our descriptor may be the last way to these events.
        open.file.rewind()?;
        let (name, rescued) = (open.name.clone(), segment::read_bounded(&open.file)?);
        if self.path.join(&name).exists() {
            self.rename(&name, &format!("{name}.displaced-{}", jiff::Timestamp::now().as_millisecond()))?;
        }
        self.publish(&name, &rescued)
    }
}

/// Options that refuse a symbolic link. Whoever can write the folder must not be able to make the node copy
/// another file into it, such as the root key, or overwrite one.
pub(crate) fn no_links() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.custom_flags(rustix::fs::OFlags::NOFOLLOW.bits() as i32);
    options
}

/// Locks the folder itself, since a lock file could be deleted.
fn lock(path: &Path) -> io::Result<File> {
    keytrail_files::create_dir(path, Visibility::Group)?;
    let folder = File::open(path)?;
    match folder.try_lock() {
        Ok(()) => Ok(folder),
        Err(TryLockError::WouldBlock) => {
            Err(io::Error::new(io::ErrorKind::WouldBlock, "another process holds it"))
        }
        Err(TryLockError::Error(error)) => Err(error),
    }
}

fn identity(metadata: &Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}

/// Whether `path` still leads to `file`.
pub(crate) fn is_at(file: &File, path: &Path) -> bool {
    matches!((file.metadata(), fs::metadata(path)), (Ok(open), Ok(named)) if identity(&open) == identity(&named))
}
