//! A folder that holds a journal: whether it can be written, has room, and outlives a reboot.

use std::io;
use std::path::Path;

use keytrail_journal::Reader;
use keytrail_keys::Keyring;
use rustix::fs::{Access, access, statvfs};

use super::report::Report;

const WARN_FACTOR: u64 = 4;

pub(super) fn check(report: &mut Report, check: &str, dir: &Path, min_free_mib: u64) {
    // Before the first start, the folder above stands for it.
    let existing = dir.ancestors().find(|it| it.exists()).unwrap_or(Path::new("."));
    let (name, place) = (dir.display(), existing.display());
    if !existing.is_dir() {
        return report.fail(check, format!("{place} is not a folder"), "Move it away, or set another `dir`");
    }
    let usable = access(existing, Access::WRITE_OK | Access::EXEC_OK).and_then(|()| statvfs(existing));
    let free_mib = match usable {
        Ok(stats) => stats.f_bavail.saturating_mul(stats.f_frsize) >> 20,
        Err(error) => {
            let mend = "Run as the service's user, or give that user the folder";
            return report.fail(check, format!("this user cannot write in {place}: {error}"), mend);
        }
    };
    let (found, mend) =
        (format!("{name} has {free_mib} MiB free"), "Make room: what cannot be recorded is refused");
    if free_mib < min_free_mib {
        report.fail(check, found, mend);
    } else if free_mib < min_free_mib.saturating_mul(WARN_FACTOR) {
        report.warn(check, found, mend);
    } else {
        report.ok(check, found);
    }
    if let Some(kind) = fleeting_kind(existing) {
        let found = format!("{name} is on {kind}, which does not outlive a reboot or a container");
        report.warn(check, found, "Put it on a disk or a volume");
    }
}

/// What a start would find in the folder.
pub(super) fn check_journal(report: &mut Report, dir: &Path, ring: Option<&Keyring>) {
    const CHECK: &str = "journal";
    const MEND: &str = "The node does not start with it";
    let files = dir.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let newest = files.filter(|path| path.extension().is_some_and(|it| it == "log")).max();
    if let Some(path) = newest.filter(|path| access(path, Access::READ_OK | Access::WRITE_OK).is_err()) {
        let found = format!("this user cannot write {}", path.display());
        return report.fail(CHECK, found, "Run as the service's user, or give that user the folder's files");
    }
    let reached = ring.map(|ring| keytrail_server::check_snapshot(dir, ring, false)).transpose();
    let reached = reached.inspect_err(|error| report.fail(CHECK, error, MEND)).ok().flatten();
    let reached = reached.filter(|it| Reader::log_name(dir).is_ok_and(|log| log.as_ref() == Some(&it.log)));
    match end_of_newest_segment(dir) {
        Ok(end) if reached.is_none_or(|it| it.next <= end) => {}
        Ok(end) => report.fail(CHECK, format!("its events from {end} on are gone"), MEND),
        Err(error) => {
            report.fail(CHECK, error, "Keep the folder as evidence, and run `keytrail log verify` on it")
        }
    }
}

fn end_of_newest_segment(dir: &Path) -> io::Result<u64> {
    let (mut reader, mut end) = (Reader::from_segment_of(dir, u64::MAX)?.until_now()?, 0);
    while let Some(batch) = reader.next_batch()? {
        if batch.damaged {
            return Err(io::Error::other(format!(
                "its bytes at event {} are not as they were written",
                batch.first
            )));
        }
        end = batch.next;
    }
    Ok(end)
}

#[cfg(target_os = "linux")]
fn fleeting_kind(path: &Path) -> Option<&'static str> {
    match rustix::fs::statfs(path).ok()?.f_type {
        0x0102_1994 => Some("tmpfs"),
        0x794c_7630 => Some("overlayfs"),
        _ => None,
    }
}

#[cfg(not(target_os = "linux"))]
fn fleeting_kind(_: &Path) -> Option<&'static str> {
    None
}
