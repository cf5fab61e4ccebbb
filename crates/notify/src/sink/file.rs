//! Findings and events appended to a file as JSON Lines, for a log shipper to pick up.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use keytrail_files::Visibility;

use super::{SendError, Sink};
use crate::Item;
use crate::settings::{self, Format};
use crate::view::View;

pub(super) struct LineFile {
    path: PathBuf,
    view: View,
    format: Format,
    takes_events: bool,
}

impl LineFile {
    pub(super) fn open(settings: &settings::File, view: &View) -> Result<Self, String> {
        let (format, takes_events) = Format::of_stream(settings.format, settings.events)?;
        if settings.path.metadata().is_ok_and(|found| !found.is_file()) {
            return Err(format!("{} is not a regular file; name one in `path`", settings.path.display()));
        }
        Ok(Self { path: settings.path.clone(), view: view.clone(), format, takes_events })
    }

    /// Opens the file anew each time, so that it can be rotated by renaming, with no signal.
    fn append(&self, items: &[Item]) -> io::Result<()> {
        let dir = self.path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."));
        keytrail_files::create_dir(dir, Visibility::Group)?;
        let mut file = File::options().read(true).append(true).create(true).mode(0o640).open(&self.path)?;
        let (length, mut last, mut lines) = (file.metadata()?.len(), [b'\n'], Vec::new());
        if length > 0 {
            file.read_exact_at(&mut last, length - 1)?;
        }
        // A crash or a full disk may have left half a line, which must not spoil the next one.
        if last != [b'\n'] {
            lines.push(b'\n');
        }
        for item in items {
            serde_json::to_writer(&mut lines, &self.view.json(item, self.format))?;
            lines.push(b'\n');
        }
        file.write_all(&lines)?;
        file.sync_data()?;
        if length == 0 { keytrail_files::sync_dir(dir) } else { Ok(()) }
    }
}

impl Sink for LineFile {
    fn batch_size(&self) -> usize {
        2000
    }

    fn takes_events(&self) -> bool {
        self.takes_events
    }

    fn send(&mut self, items: &[Item]) -> Result<(), SendError> {
        self.append(items)
            .map_err(|error| SendError::new(format!("cannot write to {}: {error}", self.path.display())))
    }
}
