//! Puts the trail before outside witnesses.
//!
//! The auditor records each node's newest checkpoint in its own log, and has that log cosigned. Each witness has
//! a thread of its own, and nothing else waits for any of them.

mod protocol;
mod settings;

use std::io::Write;

use keytrail_event::{CheckpointsRecorded, Event, clip};
use keytrail_journal::witness::write_evidence;
use keytrail_journal::{Reader, SignedCheckpoint};

use self::protocol::Outcome;
pub(crate) use self::settings::Witness;
pub use self::settings::{WitnessServer, WitnessSettings};
use crate::error::{Error, Result};
use crate::ingest::{Alarm, Intake, Log, Stretch};
use crate::store::{Store, values};
use crate::{Auditor, clock};

/// What fits one event, with room for the escapes.
const MAX_RECORD_BYTES: usize = 12 << 10;
const SECONDS_PER_DAY: u64 = 86_400;

impl Auditor {
    /// What a witness's operator needs to register this auditor's log, as a `logs/v0` list.
    pub fn witness_registration(&self, operator: &str, contact: &str) -> Result<String> {
        if contact.trim().is_empty() {
            return Err(Error::Request(
                "the contact is blank; say how a witness's operator can reach you".into(),
            ));
        }
        // This also begins the log, if there is none yet.
        self.record_use(operator, "witness register", contact)?;
        let origin = self.own_checkpoint()?.map(|checkpoint| checkpoint.log).unwrap_or_default();
        let key = self.0.signer.verifier();
        let per_day = SECONDS_PER_DAY.div_ceil(self.0.settings.witness.interval.0.as_secs().max(1));
        let contact = keytrail_files::printable(contact);
        Ok(format!("logs/v0\nvkey {key}\norigin {origin}\nqpd {per_day}\ncontact {contact}\n"))
    }

    /// Records the nodes' newest checkpoints and asks every witness now, as a running auditor does by itself.
    pub fn witness_now(&self) -> Result<()> {
        let witnesses = self.0.settings.witness.witnesses()?;
        if witnesses.is_empty() {
            return Err(Error::Request(
                "no witness is configured; add `servers` under [auditor.witness]".into(),
            ));
        }
        self.record_checkpoints(&self.connect()?)?;
        std::thread::scope(|scope| {
            let ask = |witness| scope.spawn(move || self.ask_witness(&self.connect()?, witness, &|| false));
            let threads: Vec<_> = witnesses.iter().map(ask).collect();
            threads.into_iter().try_for_each(|thread| thread.join().unwrap_or(Ok(())))
        })
    }

    /// Writes the file that `keytrail log verify --witnessed` reads: this auditor's log, and each witness's newest
    /// cosignature of it.
    pub fn export_witnessed(&self, operator: &str, out: &mut dyn Write) -> Result<()> {
        self.record_use(operator, "witness export", "")?;
        let journal = self.own_checkpoint()?.map(|checkpoint| checkpoint.log).unwrap_or_default();
        let sql = "SELECT note FROM cosignatures WHERE journal = ?1 AND (witness, size) IN \
            (SELECT witness, MAX(size) FROM cosignatures WHERE journal = ?1 GROUP BY witness) ORDER BY witness";
        let notes = self.connect()?.rows(sql, &values![journal], |row| row.get::<String>(0))?;
        let own_key = [self.0.signer.verifier().clone()];
        let cosigned: Result<Vec<_>, _> =
            notes.iter().map(|note| SignedCheckpoint::open(note, &own_key)).collect();
        let cosigned = cosigned.map_err(|_| Error::Store("a stored cosignature is damaged".into()))?;
        if cosigned.is_empty() {
            return Err(Error::NotWitnessed("no witness has cosigned this auditor's log".into()));
        }
        write_evidence(&self.own_journal(), &cosigned, out).map_err(|error| match error.kind() {
            std::io::ErrorKind::BrokenPipe => Error::Output(error),
            _ => Error::file(&self.own_journal())(error),
        })
    }

    /// Adds to the auditor's log the newest checkpoint of each node's log that has grown.
    pub(crate) fn record_checkpoints(&self, store: &Store) -> Result<()> {
        self.take_in_actions(store)?;
        let journal = self.own_checkpoint()?.map(|checkpoint| checkpoint.log).unwrap_or_default();
        let trust = self.trust(store)?;
        let mut records = vec![Vec::<String>::new()];
        for log in Log::all(store)?.into_iter().filter(|log| !log.is_auditors()) {
            let Some(tail) = Stretch::load(store, log.id, u64::MAX, u64::MAX, 1)?.pop() else { continue };
            let sql = "SELECT MAX(size) FROM (SELECT MAX(size) AS size FROM recorded WHERE journal = ?1 AND log = ?2 \
                UNION ALL SELECT MAX(size) FROM unmatched WHERE journal = ?1 AND log = ?2) AS sizes";
            let recorded = store.value(sql, &values![&*journal, &*log.name])?.unwrap_or(0);
            let event = Event::parse(&tail.start.checkpoint).ok().filter(|event| event.seq > recorded);
            let opened =
                event.and_then(|event| SignedCheckpoint::open_event(&event, trust.keys_for(&log.name)).ok());
            let Some((checkpoint, _)) = opened else { continue };
            // Anybody who can write to the topic can pad a note with signature lines.
            let note = checkpoint.trimmed_note(trust.keys_for(&log.name));
            match records.last_mut() {
                Some(notes)
                    if notes.iter().chain([&note]).map(String::len).sum::<usize>() <= MAX_RECORD_BYTES =>
                {
                    notes.push(note)
                }
                _ => records.push(vec![note]),
            }
        }
        for checkpoints in records.into_iter().filter(|notes| !notes.is_empty()) {
            self.record(CheckpointsRecorded { checkpoints })?;
        }
        self.take_in_actions(store)
    }

    /// A witness's failure is not an error: it is stored, and shows in metrics and reports.
    pub(crate) fn ask_witness(
        &self,
        store: &Store,
        witness: &Witness,
        is_stopping: &dyn Fn() -> bool,
    ) -> Result<()> {
        let Some(checkpoint) = self.own_checkpoint()? else { return Ok(()) };
        let key = witness.key.to_string();
        let sql = "SELECT MAX(size) FROM cosignatures WHERE journal = ?1 AND witness = ?2";
        let cosigned = store.value(sql, &values![&*checkpoint.log, &*key])?.unwrap_or(0);
        let asked = protocol::add_checkpoint(self, witness, cosigned, checkpoint);
        let Some((checkpoint, outcome)) = crate::calls::wait_for(asked, is_stopping)?.transpose()? else {
            return Ok(());
        };
        store.write(|| {
            store.refuse_if_rebuilding()?;
            self.intake(store, |intake| intake.note_witness(witness, &checkpoint, outcome)).map(drop)
        })
    }

    fn own_checkpoint(&self) -> Result<Option<SignedCheckpoint>> {
        let dir = self.own_journal();
        Reader::newest_checkpoint(&dir, &[self.0.signer.verifier().clone()]).map_err(Error::file(&dir))
    }
}

impl Intake<'_> {
    fn note_witness(
        &mut self,
        witness: &Witness,
        checkpoint: &SignedCheckpoint,
        outcome: Outcome,
    ) -> Result<()> {
        let (key, journal) = (witness.key.to_string(), &*checkpoint.log);
        let sql = "SELECT error, conflict FROM witnesses WHERE witness = ?1 AND journal = ?2";
        let before = self.store.row(sql, &values![&*key, journal], |row| Ok((row.get(0)?, row.get(1)?)))?;
        let (last_error, had_conflict): (Option<String>, bool) = before.unwrap_or_default();
        let (error, has_conflict) = match outcome {
            Outcome::Cosigned(cosignature) => {
                let note = format!("{}{}\n", checkpoint.note, cosignature.line);
                let row = values![journal, &*key, checkpoint.size, cosignature.time.as_microsecond(), note];
                let into = "cosignatures (journal, witness, size, time, note)";
                self.store.insert(into, [row], "ON CONFLICT DO NOTHING")?;
                (None, false)
            }
            Outcome::Failed(why) => (Some(why), had_conflict),
            Outcome::Conflict(why) => {
                if !had_conflict {
                    let about = format!("{} {why}", witness.key.name());
                    self.alarms.raise_about(Alarm::WitnessConflict, journal, checkpoint.size, 1, &about);
                }
                (Some(format!("it {why}")), true)
            }
        };
        let error = error.map(|why| clip(why.replace('\0', ""), 500));
        if let Some(error) = error.as_ref().filter(|&error| Some(error) != last_error.as_ref()) {
            tracing::warn!(witness = witness.key.name(), error, "a witness did not cosign");
        }
        let upsert = "ON CONFLICT (witness, journal) DO UPDATE SET asked = excluded.asked, error = excluded.error, \
            conflict = excluded.conflict";
        let row = values![&*key, journal, clock::now(), error, has_conflict];
        self.store.insert("witnesses (witness, journal, asked, error, conflict)", [row], upsert)
    }
}
