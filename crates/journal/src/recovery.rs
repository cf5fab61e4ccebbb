//! Opens a journal. Only the newest segment is read, so a start takes no longer as the log grows.
//!
//! | Found after the last authentic write | Meaning | Action |
//! |---|---|---|
//! | Nothing | A clean stop, or a crash between writes | Go on |
//! | Part of a write, or one with zeroed holes | It was never synced, so never acknowledged | Keep a copy, trim, record |
//! | Whole writes whose MACs do not hold | Somebody without the key wrote them | Keep a copy, trim, record |
//! | Whole writes of format 1, which has no MACs | An upgrade after a crash, or a downgrade | As [`Legacy`](crate::Legacy) says |
//! | A bad checksum, or events that a checkpoint contradicts | Acknowledged events have changed | Refuse |
//! | Anything, before a place that the log is known to have reached | Acknowledged events are gone | Refuse |

use std::io;
use std::sync::Arc;

use jiff::Timestamp;
use keytrail_event::{Body, Quarantined, Recovered, SeqRange, Upgraded};
use ring::rand::{SecureRandom, SystemRandom};

use crate::disk::{Disk, STAGING_SUFFIX};
use crate::handle::Options;
use crate::log::{Head, Log};
use crate::note::Signer;
use crate::scan::{Kept, Keys, Scan, scan};
use crate::segment::{self, FORMAT_VERSION, Segment};
use crate::tree::{Tree, sha256};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    #[error("another process is writing to it; stop that one, or give each its own journal folder")]
    Locked,
    #[error(
        "it is damaged: {0}. Nothing was changed. Keep the folder as evidence and check it with `keytrail log \
         verify`; once it is moved aside, the next start begins a new log"
    )]
    Damaged(String),
    #[error("it has format version {0}, from a later release of Keytrail; upgrade")]
    TooNew(u32),
    #[error(
        "it has format 1 and was not stopped cleanly, so nothing authenticates events {} to {}. Nothing was changed",
        .0.first,
        .0.last
    )]
    Unauthenticated(SeqRange),
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub(crate) fn open<D: Disk>(
    mut disk: D,
    signer: Arc<Signer>,
    options: &Options,
    now: Timestamp,
) -> Result<Log<D>, OpenError> {
    let names = disk.list()?;
    let (segment, text) = match Segment::among(&names).pop() {
        Some(newest) if newest.compressed => {
            return Err(OpenError::Damaged(format!("the segment after {} is missing", newest.name())));
        }
        Some(newest) => (newest, disk.read(&newest.name())?),
        None => (Segment::plain(0), create(&mut disk, &signer)?),
    };
    let signers = [&[Arc::clone(&signer)], &options.former_signers[..]].concat();
    let keys = Keys { verifiers: &options.verifiers(&signer), signers: &signers, legacy: options.legacy };
    let Scan { kept, intact_bytes } = scan(segment, &text, &keys, now)?;
    let Some(kept) = kept else {
        // Not even the log's name is authentic, so a new log takes the place of this one.
        if segment::events(&text).next().is_some() {
            keep_copy(&mut disk, &names, &quarantine_name(0), &text)?;
        }
        create(&mut disk, &signer)?;
        return open(disk, signer, options, now);
    };
    refuse_rollback(&kept.head, options)?;

    for leftover in names.iter().filter(|name| name.ends_with(STAGING_SUFFIX)) {
        // Already gone if `create` used the same name.
        let _ = disk.remove(leftover);
    }
    let size = kept.head.tree.size();
    let (whole, torn) = text.split_at(intact_bytes);
    let (authentic, forged) = whole.split_at(kept.head.segment_length as usize);
    let trimmed = keep_copy(&mut disk, &names, &format!("{size:020}.trimmed"), torn)?;
    let quarantined = keep_copy(&mut disk, &names, &quarantine_name(size), forged)?;
    // Even a cut of nothing would give up the reserve past the end, and a full disk may not give it back.
    if authentic.len() < text.len() {
        disk.truncate(&segment.name(), authentic.len() as u64)?;
    }
    // If the last process died after a failed sync, its last frame reads back from memory and is not on disk.
    disk.write_at(&segment.name(), kept.last_frame_start as u64, &authentic[kept.last_frame_start..])?;
    disk.sync(&segment.name())?;
    disk.sync_dir()?;

    // One write, so that a crash leaves all of these on record or none.
    let records = describe(&kept, &trimmed, &quarantined);
    let mut log = Log::new(disk, signer, options.segment_bytes, kept.head);
    if kept.version < FORMAT_VERSION {
        log.begin_segment(records, now)?;
    } else if !records.is_empty() {
        log.append_bodies(records, now)?;
    }
    Ok(log)
}

fn create(disk: &mut impl Disk, signer: &Signer) -> io::Result<Vec<u8>> {
    let mut id = [0; 8];
    SystemRandom::new().fill(&mut id).map_err(|_| io::Error::other("the system gave no random bytes"))?;
    let name = format!("{}/{}", signer.verifier().name(), hex::encode(id));
    let mut text = segment::header(&name);
    segment::close_frame(&mut text, 0, 0, &signer.write_mac(&name, &Tree::default()));
    disk.publish(&Segment::plain(0).name(), &text)?;
    Ok(text)
}

fn refuse_rollback(head: &Head, options: &Options) -> Result<(), OpenError> {
    let size = head.tree.size();
    for (position, what) in [(&options.relayed, "relayed"), (&options.reached, "acknowledged")] {
        if let Some(known) = position.as_ref().filter(|it| it.log == head.name && it.next > size) {
            let next = known.next;
            return Err(OpenError::Damaged(format!(
                "it holds {size} events, yet {next} were already {what}"
            )));
        }
    }
    Ok(())
}

/// Files of evidence are named after the first event that is written once they are cut off.
fn quarantine_name(seq: u64) -> String {
    format!("{seq:020}.quarantined")
}

/// Saves `tail` in the file `name`, and returns all that is saved there.
/// An earlier copy under that name means that a crash came between its trim and its record.
fn keep_copy(disk: &mut impl Disk, names: &[String], name: &str, tail: &[u8]) -> io::Result<Vec<u8>> {
    let mut copy = if names.iter().any(|it| it == name) { disk.read(name)? } else { Vec::new() };
    if !copy.ends_with(tail) {
        copy.extend_from_slice(tail);
    }
    if !copy.is_empty() {
        disk.publish(name, &copy)?;
    }
    Ok(copy)
}

/// The events that put this start's findings on record.
fn describe(kept: &Kept, trimmed: &[u8], quarantined: &[u8]) -> Vec<Body> {
    let size = kept.head.tree.size();
    let uncovered = kept.head.uncovered;
    let digest = |bytes: &[u8]| hex::encode(sha256(&[bytes]));
    let mut records = Vec::new();
    if kept.version < FORMAT_VERSION {
        records
            .push(Upgraded { from: kept.version, to: FORMAT_VERSION, unauthenticated: kept.on_trust }.into());
    }
    if !trimmed.is_empty() || !(kept.stopped || size == 0) {
        let recovered = Recovered {
            trimmed_bytes: trimmed.len() as u64,
            trimmed_sha256: (!trimmed.is_empty()).then(|| digest(trimmed)),
            unsigned: (uncovered > 0).then(|| SeqRange { first: size - uncovered, last: size - 1 }),
        };
        records.push(recovered.into());
    }
    if !quarantined.is_empty() {
        let file = quarantine_name(size);
        tracing::error!(
            file,
            "the journal ended with writes that this node cannot authenticate; they were not signed"
        );
        let event = Quarantined {
            file,
            bytes: quarantined.len() as u64,
            sha256: digest(quarantined),
            records: segment::events(quarantined).count() as u64,
        };
        records.push(event.into());
    }
    records
}
