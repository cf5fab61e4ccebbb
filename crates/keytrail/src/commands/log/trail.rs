//! The records of a journal folder, a file or standard input, as one stream.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use keytrail_event::MAX_EVENT_BYTES;
use keytrail_files::Lines;
use keytrail_journal::Reader;

use crate::config::ConfigFile;
use crate::terminal::tell;

pub(crate) enum Item<'a> {
    Record {
        line: u64,
        bytes: &'a [u8],
    },
    /// The journal's files are not as they were written. Reading goes on.
    Damage(String),
}

/// `path`, or else the configured journal.
pub(super) fn or_configured(path: Option<PathBuf>, config: &ConfigFile) -> anyhow::Result<PathBuf> {
    if let Some(path) = path {
        return Ok(path);
    }
    let dir = config.load()?.journal.dir;
    if !dir.is_dir() {
        bail!("there is no journal in {} yet; `keytrail serve` begins one", dir.display());
    }
    Ok(dir)
}

/// Gives each item to `visit`. Of a journal folder, it skips the segments before the one that holds `from`.
pub(crate) fn read(
    path: &Path,
    from: u64,
    mut visit: impl FnMut(Item<'_>) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let cannot_read = || format!("cannot read {}", path.display());
    if path.is_dir() {
        let open = || Reader::from_segment_of(path, from)?.until_now();
        let mut reader = open().with_context(cannot_read)?;
        drain(&mut reader, path, visit)?;
        if let bytes @ 1.. = reader.unfinished().len() {
            tell(format!(
                "note: the journal ends with {bytes} bytes of an unfinished write, which were left out"
            ));
        }
        return Ok(());
    }
    let mut lines = Lines::new(open(path)?, MAX_EVENT_BYTES).with_context(cannot_read)?;
    while let Some(line) = lines.next_line().with_context(cannot_read)? {
        if line.number == 1 {
            refuse_other_formats(path, line.bytes)?;
        }
        visit(Item::Record { line: line.number, bytes: line.bytes })?;
    }
    Ok(())
}

/// Gives `visit` all that `reader` has for now.
pub(super) fn drain(
    reader: &mut Reader,
    dir: &Path,
    mut visit: impl FnMut(Item<'_>) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let mut line = 0;
    loop {
        let batch = match reader.next_batch() {
            Ok(Some(batch)) => batch,
            Ok(None) => return Ok(()),
            Err(error) if error.kind() == ErrorKind::InvalidData => {
                visit(Item::Damage(error.to_string()))?;
                continue;
            }
            Err(error) => bail!("cannot read {}: {error}", dir.display()),
        };
        if batch.damaged {
            visit(Item::Damage(format!(
                "the journal's bytes at event {} are not as they were written",
                batch.first
            )))?;
        }
        for bytes in batch.events() {
            line += 1;
            visit(Item::Record { line, bytes })?;
        }
    }
}

fn open(path: &Path) -> anyhow::Result<Box<dyn Read>> {
    if path == Path::new("-") {
        return Ok(Box::new(io::stdin()));
    }
    Ok(Box::new(File::open(path).with_context(|| format!("cannot read {}", path.display()))?))
}

fn refuse_other_formats(path: &Path, first_line: &[u8]) -> anyhow::Result<()> {
    let advice = match first_line {
        [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] | [b'P', b'K', 3, 4, ..] => {
            "is compressed; unpack it or, if it is a journal segment, name its folder"
        }
        _ if first_line.starts_with(b"#keytrail-journal") => "is one segment of a journal; name its folder",
        b"{" | [b'[', ..] => "was reformatted; only the exact lines of `keytrail log export` can be verified",
        _ => return Ok(()),
    };
    bail!("{} {advice}", path.display())
}
