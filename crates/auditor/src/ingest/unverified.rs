//! Records that no checkpoint vouches for. Each stays a candidate for its place, whatever its status.

use std::ops::Range;

use keytrail_journal::{Candidate, Link, verify};

use super::record::{Former, Record};
use crate::error::{Error, Result};
use crate::store::{Row, Store, values};

codes! {
    /// Why a record is not among the verified events.
    pub enum Doubt {
        /// The next checkpoint has not come yet.
        Waiting = "waiting",
        /// A log's newest checkpoint. Its signature holds, and the next one will cover the rest of it.
        Signed = "signed",
        /// It lies between two checkpoints that the records at hand do not match. It may well be true.
        Unproven = "unproven",
        /// Its place belongs to another event.
        Forged = "forged",
        /// A validly signed checkpoint of another history.
        Fork = "fork",
        /// It came out of turn, or no checkpoint ever followed.
        Unsigned = "unsigned",
        /// No trusted key has signed its log.
        Foreign = "foreign",
        Unreadable = "unreadable",
    }
}

impl Doubt {
    /// The fault that such a record is, as `keytrail log verify` names it. `None` if it is no fault by itself.
    pub fn in_verify(self) -> Option<verify::Fault> {
        match self {
            Self::Forged => Some(verify::Fault::Insertion),
            Self::Fork => Some(verify::Fault::Fork),
            Self::Unsigned | Self::Foreign => Some(verify::Fault::Unsigned),
            Self::Waiting | Self::Signed | Self::Unproven | Self::Unreadable => None,
        }
    }
}

const IN_RANGE: &str = "log = ?1 AND seq >= ?2 AND seq < ?3";

/// Returns false if the record was there already.
pub(super) fn add(store: &Store, record: &Record, doubt: Doubt, now: i64) -> Result<bool> {
    let sql = "INSERT INTO unverified (log, seq, link, leaf, prev, status, received, time, event_id, event_turn, line) \
        VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11) ON CONFLICT DO NOTHING";
    let link = Link::to(&record.leaf);
    let row = values![
        &*record.log,
        record.seq,
        link.as_str(),
        &record.leaf[..],
        record.prev.as_ref().map(Link::as_str),
        doubt.as_str(),
        now,
        (!record.log.is_empty()).then_some(record.time),
        record.former.map(|former| former.id),
        record.former.and_then(|former| former.turn),
        &record.line[..],
    ];
    Ok(store.execute(sql, &row)? == 1)
}

pub(super) fn candidates(store: &Store, log: &str, seqs: Range<u64>, most: usize) -> Result<Vec<Candidate>> {
    let sql = format!("SELECT seq, leaf, prev FROM unverified WHERE {IN_RANGE} ORDER BY seq, link LIMIT ?4");
    store.rows(&sql, &values![log, seqs.start, seqs.end, most], read_candidate)
}

pub(super) fn candidate_at(store: &Store, log: &str, seq: u64, link: Link) -> Result<Option<Candidate>> {
    let sql = "SELECT seq, leaf, prev FROM unverified WHERE log = ?1 AND seq = ?2 AND link = ?3";
    store.row(sql, &values![log, seq, link.as_str()], read_candidate)
}

/// Removes a candidate that has turned out true, and gives its record.
pub(super) fn take(store: &Store, log: &str, candidate: &Candidate) -> Result<Option<Record>> {
    let sql = "DELETE FROM unverified WHERE log = ?1 AND seq = ?2 AND link = ?3 RETURNING line, event_id, event_turn";
    let record =
        store.row(sql, &values![log, candidate.seq, Link::to(&candidate.leaf).as_str()], read_record)?;
    match record {
        Some(record) if record.leaf != candidate.leaf => Err(Error::corrupt("a waiting record")),
        record => Ok(record),
    }
}

/// Gives a new status to the records in `seqs` that were not known to be false. Returns their number.
pub(super) fn relabel(store: &Store, log: &str, seqs: Range<u64>, doubt: Doubt) -> Result<u64> {
    let sql =
        format!("UPDATE unverified SET status = ?4 WHERE {IN_RANGE} AND status NOT IN ('forged', 'fork')");
    store.execute(&sql, &values![log, seqs.start, seqs.end, doubt.as_str()])
}

/// For a record that was set aside before its key was trusted.
pub(super) fn reconsider(store: &Store, record: &Record, doubt: Doubt) -> Result<()> {
    let sql = "UPDATE unverified SET status = ?4 WHERE log = ?1 AND seq = ?2 AND link = ?3 \
        AND (status = 'foreign' OR ?4 = 'signed')";
    store
        .execute(sql, &values![&*record.log, record.seq, Link::to(&record.leaf).as_str(), doubt.as_str()])
        .map(drop)
}

/// For a log's newest checkpoint whose own line turns out false. Returns whether it had counted as signed.
pub(super) fn withdraw_signed(store: &Store, record: &Record) -> Result<bool> {
    let sql = "UPDATE unverified SET status = 'unsigned' WHERE log = ?1 AND seq = ?2 AND link = ?3 AND status = 'signed'";
    Ok(store.execute(sql, &values![&*record.log, record.seq, Link::to(&record.leaf).as_str()])? > 0)
}

/// Where [`page`] goes on from.
#[derive(Default)]
pub(crate) struct Place(String, u64, String);

/// The next records in the order of their logs, each log in its own order.
pub(crate) fn page(store: &Store, after: &mut Place, most: usize) -> Result<Vec<Record>> {
    let sql = "SELECT line, event_id, event_turn, log, seq, link FROM unverified \
        WHERE (log, seq, link) > (?1, ?2, ?3) ORDER BY log, seq, link LIMIT ?4";
    let Place(log, seq, link) = std::mem::take(after);
    store.rows(sql, &values![log, seq, link, most], |row| {
        *after = Place(row.get(3)?, row.get(4)?, row.get(5)?);
        read_record(row)
    })
}

fn read_candidate(row: &dyn Row) -> Result<Candidate> {
    let leaf = row.get::<Vec<u8>>(1)?.try_into().map_err(|_| Error::corrupt("a waiting record"))?;
    Ok(Candidate {
        seq: row.get(0)?,
        leaf,
        prev: row.get::<Option<String>>(2)?.as_deref().and_then(Link::parse),
    })
}

fn read_record(row: &dyn Row) -> Result<Record> {
    let turn = row.get(2)?;
    Ok(Record {
        former: row.get::<Option<i64>>(1)?.map(|id| Former { id, turn }),
        ..Record::read(row.get(0)?)
    })
}
