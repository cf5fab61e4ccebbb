//! Where records come from, and how far each place has been read.

mod topic;

use std::io::ErrorKind;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use keytrail_journal::Reader;

use self::topic::{Marks, TopicSource};
use crate::clock;
use crate::error::{Error, Result};
use crate::ingest::{self, Loss, Record};
use crate::store::{Store, values};

pub(crate) const MAX_BATCH_RECORDS: usize = 20_000;
pub(crate) const MAX_BATCH_BYTES: usize = 12 << 20;
/// A journal that was rolled back looks like one with no news, so a quiet one is opened afresh.
const REOPEN_AFTER: Duration = Duration::from_secs(5);

/// Where the key service's events are.
#[derive(Clone, Debug)]
pub enum Origin {
    /// A node's journal folder, read in place.
    Journal(PathBuf),
    Kafka(keytrail_kafka::Settings),
}

pub(crate) enum Source {
    Journal(Box<JournalSource>),
    Kafka(Box<TopicSource>),
}

pub(crate) struct Batch {
    pub(crate) records: Vec<Record>,
    pub(crate) progress: Progress,
    /// A journal's log, and an event that was read from it and is no longer there.
    pub(crate) withdrawn: Option<(String, u64)>,
    pub(crate) losses: Vec<Loss>,
}

/// Where reading stands after a batch.
pub(crate) struct Progress {
    source: String,
    /// Each part's name and next position, and when its end was reached if it was.
    parts: Vec<(String, i64, Option<i64>)>,
    /// For a journal, which has one part at a time: when its end was reached if it was.
    whole: Option<Option<i64>>,
    /// Partitions that the topic no longer has, and whose end would never be reached again.
    gone: Vec<i32>,
    /// The partitions whose marks have changed.
    marks: Vec<(i32, Marks)>,
}

impl Source {
    pub(crate) fn open(origin: &Origin, group: Option<&str>) -> Result<Self> {
        Ok(match origin {
            Origin::Journal(dir) => Self::Journal(Box::new(JournalSource::new("journal", dir.clone()))),
            Origin::Kafka(settings) => Self::Kafka(Box::new(TopicSource::open(settings, group)?)),
        })
    }

    /// Why it cannot be read now, though reads succeed while it tries again.
    pub(crate) fn fault(&self) -> Option<&str> {
        match self {
            Self::Journal(_) => None,
            Self::Kafka(topic) => topic.fault(),
        }
    }

    /// Waits up to `wait` if there is nothing. The batch before must have been stored.
    pub(crate) fn read(&mut self, store: &Store, wait: Duration) -> Result<Batch> {
        match self {
            Self::Journal(journal) => {
                let batch = journal.read(store)?;
                if !batch.is_empty() {
                    return Ok(batch);
                }
                std::thread::sleep(wait);
                journal.read(store)
            }
            Self::Kafka(topic) => topic.read(store, wait),
        }
    }
}

impl Batch {
    pub(crate) fn is_empty(&self) -> bool {
        self.records.is_empty() && self.withdrawn.is_none() && self.losses.is_empty()
    }

    /// Whether the source relies on it being stored, even if it is empty.
    pub(crate) fn moves_marks(&self) -> bool {
        !self.progress.marks.is_empty()
    }
}

impl Progress {
    fn new(source: &str) -> Self {
        Self { source: source.into(), parts: Vec::new(), whole: None, gone: Vec::new(), marks: Vec::new() }
    }

    /// Stores the positions. Returns a time at which the source held nothing that is still unread, if one is known.
    pub(crate) fn save(&self, store: &Store) -> Result<Option<i64>> {
        let rows = self
            .parts
            .iter()
            .map(|(part, next, at_end)| values![&*self.source, &**part, *next, at_end.unwrap_or(0)]);
        let upsert = "ON CONFLICT (source, part) DO UPDATE SET next = excluded.next, \
            at_end = CASE WHEN excluded.at_end = 0 THEN positions.at_end ELSE excluded.at_end END";
        store.insert("positions (source, part, next, at_end)", rows, upsert)?;
        for (part, marks) in &self.marks {
            marks.save(store, &self.source, *part)?;
        }
        for part in &self.gone {
            let place = values![&*self.source, part.to_string()];
            store.execute("DELETE FROM positions WHERE source = ?1 AND part = ?2", &place)?;
            store.execute("DELETE FROM marks WHERE source = ?1 AND part = ?2", &place)?;
        }
        // Other auditors may hold other partitions.
        let slowest =
            || store.value("SELECT MIN(at_end) FROM positions WHERE source = ?1", &values![&*self.source]);
        self.whole.map_or_else(slowest, Ok)
    }
}

pub(crate) struct JournalSource {
    name: &'static str,
    dir: PathBuf,
    open: Option<(String, Reader, u64)>,
    /// When it was opened or last had records.
    active_at: Instant,
}

impl JournalSource {
    fn new(name: &'static str, dir: PathBuf) -> Self {
        Self { name, dir, open: None, active_at: Instant::now() }
    }

    pub(crate) fn own(dir: PathBuf) -> Self {
        Self::new("auditor", dir)
    }

    pub(crate) fn read(&mut self, store: &Store) -> Result<Batch> {
        let (began, file_error) = (clock::now(), Error::file(&self.dir));
        self.open.take_if(|_| self.active_at.elapsed() > REOPEN_AFTER);
        let mut withdrawn = None;
        let is_fresh = self.open.is_none();
        if self.open.is_none()
            && let Some(log) = Reader::log_name(&self.dir).map_err(&file_error)?
        {
            let sql = "SELECT next FROM positions WHERE source = ?1 AND part = ?2";
            let mut next = store.value(sql, &values![self.name, &*log])?.unwrap_or(0);
            if next > 0 && !self.still_holds(store, next - 1)? {
                // Reading it all again shows where the two histories part.
                withdrawn = Some((log.clone(), std::mem::take(&mut next) - 1));
            }
            (self.open, self.active_at) = (Some((log, Reader::new(&self.dir, next), next)), Instant::now());
        }
        let (mut records, mut parts, mut at_end) = (Vec::new(), Vec::new(), true);
        if let Some((log, mut reader, mut next)) = self.open.take() {
            let (mut bytes, mut is_replaced) = (0, false);
            at_end = loop {
                if records.len() >= MAX_BATCH_RECORDS || bytes >= MAX_BATCH_BYTES {
                    break false;
                }
                match reader.next_batch() {
                    Ok(None) => break true,
                    Ok(Some(batch)) => {
                        next = batch.next;
                        bytes += batch.events().map(<[u8]>::len).sum::<usize>();
                        records.extend(batch.events().map(|line| Record::read(line.to_vec())));
                    }
                    // The next checkpoint shows what is missing.
                    Err(error) if error.kind() == ErrorKind::InvalidData => {
                        tracing::warn!(%error, "skipping a segment")
                    }
                    // Another log has taken the folder, or this one was cut back. Opening it again tells which.
                    Err(error) if error.kind() == ErrorKind::InvalidInput && !is_fresh => {
                        is_replaced = true;
                        break false;
                    }
                    Err(error) => return Err(file_error(error)),
                }
            };
            parts.push((log.clone(), next as i64, at_end.then_some(began)));
            self.open = (!is_replaced).then_some((log, reader, next));
        }
        if !records.is_empty() {
            self.active_at = Instant::now();
        }
        let progress = Progress { parts, whole: Some(at_end.then_some(began)), ..Progress::new(self.name) };
        Ok(Batch { records, withdrawn, progress, losses: Vec::new() })
    }

    /// Whether the journal's event `seq` is one that the store has had. Damage and pruning are found in other ways.
    fn still_holds(&self, store: &Store, seq: u64) -> Result<bool> {
        match Reader::new(&self.dir, seq).next_batch() {
            Ok(Some(batch)) if !batch.damaged && batch.first == seq => batch
                .events()
                .next()
                .map_or(Ok(true), |line| ingest::is_held(store, &Record::read(line.to_vec()))),
            Ok(None) => Ok(false),
            _ => Ok(true),
        }
    }
}
