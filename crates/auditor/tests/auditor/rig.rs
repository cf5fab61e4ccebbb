//! An auditor in a scratch folder, and events to give it.

use std::path::PathBuf;
use std::time::Duration;

use jiff::Timestamp;
use keytrail_auditor::{
    Auditor, Case, CaseFilter, Counts, Coverage, Filter, Format, Freshness, Origin, Period, Reading, Report,
    Settings, Stored,
};
use keytrail_event::{Cause, Decision, Operation, Outcome, PolicyChanged, Started};
use keytrail_journal::{Journal, Options};
use keytrail_testbed::{Postgres, SignedLog};
use serde_json::Value;
use tempfile::TempDir;

/// The seed of the trusted key.
pub(crate) const TRUSTED: u8 = 1;
/// For made-up histories that arrive in pieces: by the clock, each piece is years old.
pub(crate) const NEVER_SILENT: &str = "silence = '99999d'";

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    Sqlite,
    Postgres,
}

/// Makes two tests of each function that takes a [`Kind`].
macro_rules! on_both_stores {
    ($($test:ident),* $(,)?) => {
        mod sqlite {
            $(#[test] fn $test() { super::$test($crate::rig::Kind::Sqlite) })*
        }
        mod postgres {
            $(#[test] fn $test() { super::$test($crate::rig::Kind::Postgres) })*
        }
    };
}

pub(crate) struct Rig {
    pub(crate) auditor: Auditor,
    pub(crate) url: Option<String>,
    dir: TempDir,
}

impl Rig {
    pub(crate) fn new(kind: Kind) -> Self {
        Self::with(kind, "", None)
    }

    /// `section` is the text of `[auditor]`. Without an `origin`, it reads the folder `journal`.
    pub(crate) fn with(kind: Kind, section: &str, origin: Option<Origin>) -> Self {
        Self::on((kind == Kind::Postgres).then(|| Postgres::shared().fresh_database()), section, origin)
    }

    pub(crate) fn on(url: Option<String>, section: &str, origin: Option<Origin>) -> Self {
        let dir = tempfile::tempdir().unwrap();
        std::fs::write(dir.path().join("log.pub"), SignedLog::signer(TRUSTED).verifier().to_string())
            .unwrap();
        Self { auditor: open(dir.path(), url.as_deref(), section, origin).unwrap(), url, dir }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Another process's view of the same folder and store.
    pub(crate) fn reopen(&self, section: &str) -> Result<Auditor, keytrail_auditor::Error> {
        open(self.dir.path(), self.url.as_deref(), section, None)
    }

    pub(crate) fn journal(&self) -> Journal {
        Journal::open(&self.path("journal"), SignedLog::signer(TRUSTED), Options::default()).unwrap()
    }

    pub(crate) fn give(&self, lines: &[String]) -> Counts {
        self.auditor.import("tester", "export", lines.join("\n").as_bytes(), |_| {}).unwrap()
    }

    pub(crate) fn catch_up(&self) -> Reading {
        assert!(self.auditor.catch_up(Freshness::Findings, Duration::from_secs(180), |_| {}).unwrap());
        self.look()
    }

    pub(crate) fn look(&self) -> Reading {
        self.auditor.read("tester", "test", "").unwrap()
    }

    pub(crate) fn coverage(&self) -> Coverage {
        self.catch_up().coverage(&Period::default()).unwrap()
    }

    pub(crate) fn cases(&self) -> Vec<Case> {
        self.catch_up().cases(&CaseFilter::default(), 0, 1000).unwrap()
    }

    /// The findings' rules, sorted.
    pub(crate) fn rules(&self) -> Vec<String> {
        let mut rules: Vec<_> = self.cases().into_iter().map(|case| case.finding.rule).collect();
        rules.sort();
        rules
    }

    /// Oldest first.
    pub(crate) fn decisions(&self, filter: &Filter) -> Vec<Stored> {
        let mut found = Vec::new();
        let keep = |event| {
            found.insert(0, event);
            Ok(())
        };
        self.look().each(filter, u64::MAX, keep).unwrap();
        found
    }

    pub(crate) fn report(&self, report: &Report) -> String {
        let mut out = Vec::new();
        self.catch_up().report(report, &mut out).unwrap();
        String::from_utf8(out).unwrap()
    }

    pub(crate) fn json(&self, report: &Report) -> Value {
        serde_json::from_str(&self.report(&Report { format: Format::Json, ..report.clone() })).unwrap()
    }

    /// Changes the store behind the auditor's back.
    pub(crate) fn tamper(&self, sql: &str) {
        match &self.url {
            Some(url) => drop(Postgres::shared().run(url, sql)),
            None => rusqlite::Connection::open(self.path("auditor/auditor.db"))
                .unwrap()
                .execute_batch(sql)
                .unwrap(),
        }
    }
}

fn open(
    dir: &std::path::Path,
    url: Option<&str>,
    section: &str,
    origin: Option<Origin>,
) -> Result<Auditor, keytrail_auditor::Error> {
    let mut settings: Settings = toml::from_str(section).unwrap();
    settings.database = settings.database.or(url.map(Into::into));
    settings.rebase(dir);
    Auditor::open(settings, origin.unwrap_or(Origin::Journal(dir.join("journal"))), &dir.join("log.pub"))
}

pub(crate) fn time(text: &str) -> Timestamp {
    text.parse().unwrap()
}

/// The month in which made-up histories happen.
pub(crate) fn march() -> Report {
    let period = Period { start: time("2024-03-01T00:00Z"), end: time("2024-04-01T00:00Z") };
    Report { period, ..Report::default() }
}

pub(crate) fn started() -> Started {
    let (key_id, key_created) = (Some("k1".into()), Some(time("2024-01-01T00:00Z")));
    Started { version: "1.0.0".into(), key_id, key_created, ..Started::default() }
}

/// A trusted log that began on 4 March.
pub(crate) fn new_log(suffix: &str) -> SignedLog {
    let mut log = SignedLog::new(suffix, TRUSTED, time("2024-03-04T09:00Z"));
    log.add(started());
    log
}

pub(crate) fn opens(user: &str, file: impl std::fmt::Display) -> Decision {
    let mut decision = Decision::new(Operation::Unwrap);
    (decision.outcome, decision.status) = (Outcome::Allowed, Some(200));
    (decision.app, decision.role, decision.key_id) =
        (Some("drive".into()), Some("reader".into()), Some("k1".into()));
    decision.email = Some(format!("{user}@example.com"));
    decision.resource_name = Some(format!("//googleapis.com/drive/files/{file}"));
    decision.client_ip = "192.0.2.7".parse().ok();
    decision
}

pub(crate) fn is_refused(user: &str, file: impl std::fmt::Display, cause: Cause) -> Decision {
    let mut decision = opens(user, file);
    decision.refuse(cause, 403);
    decision
}

/// Event 0 is the start; 5, 10 and 15 are checkpoints; 16 is the stop, and 17 the last checkpoint.
pub(crate) fn short_log() -> SignedLog {
    let mut log = new_log("a");
    for file in 0..12 {
        log.wait(1).add(opens("ann", file));
        if file % 4 == 3 {
            log.sign();
        }
    }
    log.stop();
    log
}

/// Mallory opens `files` files in as many seconds.
pub(crate) fn drain(log: &mut SignedLog, files: std::ops::Range<u32>) {
    for file in files {
        log.wait(1).add(opens("mallory", file));
    }
    log.sign();
}

/// Two nodes and three weeks with something for every table of a report.
pub(crate) fn company() -> [SignedLog; 2] {
    let (mut logs, mut random) = ([new_log("a"), new_log("b")], fastrand::Rng::with_seed(7));
    for day in 0..21 {
        for log in &mut logs {
            for _ in 0..random.u8(4..16) {
                let (user, file) = (["ann", "bob", "zoë", "guest"][random.usize(..4)], random.u8(..9));
                let mut decision = match random.u8(..16) {
                    0 => is_refused(user, file, Cause::RoleNotPermitted),
                    1 if day == 9 => is_refused(user, file, Cause::KeySetUnavailable),
                    _ => opens(user, file),
                };
                decision.email_type = (user == "guest").then(|| "google-visitor".into());
                if file == 8 {
                    (decision.operation, decision.app) = (Operation::PrivateKeyDecrypt, Some("gmail".into()));
                    (decision.role, decision.message_id) =
                        (Some("decrypter".into()), Some(format!("<m{day}@example.com>")));
                }
                log.wait(random.i64(1..280)).add(decision).sign();
            }
        }
        match day {
            3 => _ = logs[0].add(PolicyChanged { policy: "9f2c".into(), previous: "41d0".into() }),
            8 => {
                let mut export = opens("ediscovery", 1);
                (export.operation, export.reason) =
                    (Operation::PrivilegedUnwrap, Some("Legal hold 17".into()));
                logs[1].add(export);
            }
            15 => drain(&mut logs[0], 100..170),
            _ => {}
        }
        for log in &mut logs {
            log.stop().now = time("2024-03-05T09:00Z") + jiff::SignedDuration::from_hours(24 * day);
            if day < 20 {
                log.add(started());
            }
        }
    }
    logs
}

impl Rig {
    pub(crate) fn of_company(kind: Kind) -> Self {
        let rig = Self::new(kind);
        rig.give(&company().map(|log| log.lines).concat());
        rig.catch_up();
        rig
    }
}
