//! Runs a trail through `log verify` and through the auditor.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use keytrail_journal::verify::{Report, Verification};
use tempfile::TempDir;

use super::world::{Trail, scratch, trusted};
use crate::clock::{self, DAY, MINUTE};
use crate::error::{Error, Result};
use crate::ingest::Record;
use crate::keys::Trust;
use crate::store::Store;
use crate::{Auditor, Doubt, Fault, Origin, Settings};

/// The manual's terms for the faults of each log.
pub(super) type Terms = BTreeMap<String, BTreeSet<&'static str>>;

pub(super) struct Verifiers {
    auditor: Auditor,
    store: Store,
    trust: Trust,
    _dir: TempDir,
}

#[derive(Debug, Default)]
pub(super) struct Audited {
    pub(super) verified: Vec<String>,
    /// Once a checkpoint is overdue, and once the logs count as silent.
    pub(super) soon: Terms,
    pub(super) in_the_end: Terms,
    /// The titles of the findings.
    pub(super) findings: Vec<String>,
}

impl Verifiers {
    pub(super) fn new() -> Self {
        let dir = scratch();
        let keys: Vec<_> = trusted().iter().map(ToString::to_string).collect();
        std::fs::write(dir.path().join("log.pub"), keys.join("\n")).unwrap();
        let mut settings = Settings::default();
        settings.rebase(dir.path());
        let auditor =
            Auditor::open(settings, Origin::Journal(dir.path().into()), &dir.path().join("log.pub")).unwrap();
        let store = auditor.connect().unwrap();
        Self { trust: auditor.trust(&store).unwrap(), auditor, store, _dir: dir }
    }

    pub(super) fn verify(&self, trail: &Trail) -> Report {
        let kept = trail.kept.iter().map(|(checkpoint, _)| checkpoint.clone()).collect();
        let mut verification = Verification::new(trusted(), kept);
        (1..).zip(&trail.lines).for_each(|(number, line)| verification.push(number, line.as_bytes()));
        verification.finish()
    }

    /// The trail arrives in batches of any size. The transaction is rolled back, which leaves the store empty.
    pub(super) fn audit(&self, lines: &[String], random: &mut Rng) -> Audited {
        let mut audited = Audited::default();
        let outcome = self.store.write(|| -> Result<()> {
            let batch = if random.bool() { usize::MAX } else { random.usize(1..16) };
            self.auditor.intake(&self.store, |intake| {
                intake.silence = 100_000 * DAY;
                for lines in lines.chunks(batch) {
                    intake.take(
                        &self.trust,
                        lines.iter().map(|line| Record::read(line.clone().into())).collect(),
                    )?;
                }
                intake.sweep(&self.trust, clock::now() + MINUTE)?;
                audited.soon = self.terms()?;
                intake.sweep(&self.trust, clock::now() + 200_000 * DAY)
            })?;
            audited.in_the_end = self.terms()?;
            let text = |row: &dyn crate::store::Row| Ok(String::from_utf8(row.get(0)?).unwrap());
            audited.verified = self.store.rows("SELECT line FROM events", &[], text)?;
            audited.findings =
                self.store.rows("SELECT json ->> 'title' FROM findings", &[], |row| row.get(0))?;
            Err(Error::Unread)
        });
        assert!(matches!(outcome, Err(Error::Unread)), "{outcome:?}");
        audited
    }

    fn terms(&self) -> Result<Terms> {
        let holes =
            "SELECT name, fault FROM stretches JOIN logs ON logs.id = stretches.log WHERE fault IS NOT NULL";
        let holes =
            self.store.rows(holes, &[], |row| Ok((row.get(0)?, Some(row.get::<Fault>(1)?.in_verify()))))?;
        let doubts = "SELECT log, status FROM unverified";
        let doubts =
            self.store.rows(doubts, &[], |row| Ok((row.get(0)?, row.get::<Doubt>(1)?.in_verify())))?;
        let mut terms = Terms::new();
        for (log, fault) in holes.into_iter().chain(doubts) {
            terms.entry(log).or_default().extend(fault.map(|fault| fault.term()));
        }
        Ok(terms)
    }
}
