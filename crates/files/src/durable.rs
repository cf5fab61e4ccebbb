//! Whole-file writes that are atomic and durable: sync the file, rename it, sync the folder.

use std::fs::{DirBuilder, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::Path;

use tempfile::NamedTempFile;

/// Who may read a new file or folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Visibility {
    Owner,
    Group,
    Everyone,
}

impl Visibility {
    fn file_mode(self) -> u32 {
        self.dir_mode() & 0o666
    }

    fn dir_mode(self) -> u32 {
        match self {
            Self::Owner => 0o700,
            Self::Group => 0o750,
            Self::Everyone => 0o755,
        }
    }
}

/// Writes a file that must not exist yet.
pub fn create_new(path: &Path, bytes: &[u8], visibility: Visibility) -> io::Result<()> {
    stage(path, bytes, visibility)?.persist_noclobber(path)?;
    sync_dir(parent(path))
}

/// Writes a file so that a reader, or a crash, finds the old content or the new and never a mix.
pub fn replace(path: &Path, bytes: &[u8], visibility: Visibility) -> io::Result<()> {
    stage(path, bytes, visibility)?.persist(path)?;
    sync_dir(parent(path))
}

/// [`replace`] for a file that exists, and must stay readable by the same accounts even if root rewrites it.
pub fn replace_like(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let (old, new) = (path.metadata()?, stage(path, bytes, Visibility::Owner)?);
    let made = new.as_file().metadata()?;
    if (made.uid(), made.gid()) != (old.uid(), old.gid()) {
        std::os::unix::fs::fchown(&new, Some(old.uid()), Some(old.gid()))?;
    }
    new.as_file().set_permissions(old.permissions())?;
    new.as_file().sync_all()?;
    new.persist(path)?;
    sync_dir(parent(path))
}

/// Makes a folder and its missing parents, durably. An existing one is left as it is.
pub fn create_dir(path: &Path, visibility: Visibility) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    if !parent(path).exists() && parent(path) != path {
        create_dir(parent(path), Visibility::Everyone)?;
    }
    DirBuilder::new().recursive(true).mode(visibility.dir_mode()).create(path)?;
    sync_dir(parent(path))
}

/// Makes the folder's list of names durable.
pub fn sync_dir(dir: &Path) -> io::Result<()> {
    File::open(dir)?.sync_all()
}

fn stage(path: &Path, bytes: &[u8], visibility: Visibility) -> io::Result<NamedTempFile> {
    let permissions = Permissions::from_mode(visibility.file_mode());
    let mut file = tempfile::Builder::new().permissions(permissions).tempfile_in(parent(path))?;
    file.write_all(bytes)?;
    file.as_file().sync_all()?;
    Ok(file)
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn create_new_never_overwrites_and_replace_does() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("a/b/key");
        create_dir(parent(&path), Visibility::Owner).unwrap();
        create_new(&path, b"one", Visibility::Owner).unwrap();
        let refused = create_new(&path, b"two", Visibility::Owner).unwrap_err();
        assert_eq!(refused.kind(), io::ErrorKind::AlreadyExists);
        assert_eq!(std::fs::read(&path).unwrap(), b"one");

        replace(&path, b"three", Visibility::Owner).unwrap();
        assert_eq!(std::fs::read(&path).unwrap(), b"three");
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        std::fs::set_permissions(&path, Permissions::from_mode(0o640)).unwrap();
        replace_like(&path, b"four").unwrap();
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o640);
        assert_eq!(std::fs::read_dir(parent(&path)).unwrap().count(), 1);
    }
}
