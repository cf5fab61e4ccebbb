//! Takes in a node's export, to mend a gap or to bring in a log that never reached the topic.

use std::io::{self, Read};
use std::path::Path;

use keytrail_event::MAX_EVENT_BYTES;
use keytrail_files::Lines;
use keytrail_journal::Reader;

use crate::Auditor;
use crate::error::{Error, Result};
use crate::ingest::{Counts, Record};
use crate::source::{MAX_BATCH_BYTES, MAX_BATCH_RECORDS};
use crate::store::Store;

struct Import<'a> {
    auditor: &'a Auditor,
    store: Store,
    progress: &'a mut dyn FnMut(Counts),
    batch: Vec<Record>,
    bytes: usize,
    counts: Counts,
}

impl Auditor {
    /// Verifies and stores JSON Lines events as if the source had given them. `name` is for the record.
    pub fn import(
        &self,
        operator: &str,
        name: &str,
        export: impl Read,
        mut progress: impl FnMut(Counts),
    ) -> Result<Counts> {
        let file_error = Error::file(Path::new(name));
        let mut lines = Lines::new(export, MAX_EVENT_BYTES).map_err(&file_error)?;
        let (mut import, mut is_first) = (Import::begin(self, operator, name, &mut progress)?, true);
        while let Some(line) = lines.next_line().map_err(&file_error)? {
            let record = Record::read(line.bytes.to_vec());
            // A wrong or garbled file is a slip, not an attack on the trail, and should leave no evidence of one.
            match (record.log.is_empty(), std::mem::take(&mut is_first)) {
                (false, _) => import.push(record)?,
                (true, false) => import.counts.doubtful += 1,
                (true, true) => {
                    let (number, advice) =
                        (line.number, "give it what `keytrail log export` printed, unchanged");
                    return Err(Error::Request(format!(
                        "{name}, line {number}: this is not an event; {advice}"
                    )));
                }
            }
        }
        if is_first {
            return Err(Error::Request(format!("{name} is empty; did the export fail?")));
        }
        import.finish()
    }

    /// The same for a copy of a node's journal folder.
    pub fn import_journal(
        &self,
        operator: &str,
        dir: &Path,
        mut progress: impl FnMut(Counts),
    ) -> Result<Counts> {
        if Reader::log_name(dir).map_err(Error::file(dir))?.is_none() {
            return Err(Error::Request(format!("there is no journal in {}", dir.display())));
        }
        let mut import = Import::begin(self, operator, &dir.to_string_lossy(), &mut progress)?;
        let mut reader = Reader::new(dir, 0).until_now().map_err(Error::file(dir))?;
        loop {
            match reader.next_batch() {
                Ok(Some(batch)) => {
                    batch.events().try_for_each(|line| import.push(Record::read(line.to_vec())))?
                }
                Ok(None) => return import.finish(),
                Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                    tracing::warn!(%error, "skipping a segment")
                }
                Err(error) => return Err(Error::file(dir)(error)),
            }
        }
    }
}

impl<'a> Import<'a> {
    fn begin(
        auditor: &'a Auditor,
        operator: &str,
        name: &str,
        progress: &'a mut dyn FnMut(Counts),
    ) -> Result<Self> {
        auditor.record_use(operator, "import", name)?;
        Ok(Self {
            auditor,
            store: auditor.connect()?,
            progress,
            batch: Vec::new(),
            bytes: 0,
            counts: Counts::default(),
        })
    }

    fn push(&mut self, record: Record) -> Result<()> {
        self.bytes += record.line.len();
        self.batch.push(record);
        if self.batch.len() >= MAX_BATCH_RECORDS || self.bytes >= MAX_BATCH_BYTES {
            let counts = self.finish()?;
            (self.progress)(counts);
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<Counts> {
        self.bytes = 0;
        self.counts += self.auditor.take_in(&self.store, std::mem::take(&mut self.batch))?;
        Ok(self.counts)
    }
}
