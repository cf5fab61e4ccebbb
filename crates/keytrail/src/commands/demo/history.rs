//! Five made-up weeks before the demo's day, so that baselines and charts have something to go on.
//!
//! No request stands behind these events. They have a log of their own, whose name says so, and so does each.

use std::net::IpAddr;

use anyhow::Context;
use fastrand::Rng;
use jiff::{SignedDuration, Timestamp};
use keytrail_auditor::Auditor;
use keytrail_event::{Body, Cause, Decision, Draft, Operation, Outcome, Stamp, Stopped};
use keytrail_files::Visibility;
use keytrail_journal::{Link, Signer, Tree, leaf_hash};

use super::day::{DRAINER, STAFF};
use crate::config::Config;

/// It is signed only every hour, which the auditor must not take for silence.
pub(super) const SETTINGS: &str = "silence = \"90m\"  # the generated history has a checkpoint an hour";
pub(super) const LABEL: &str = "generated-history";
pub(super) const DAYS: i64 = 35;

const OTHER_TEAMS: [&str; 5] = ["support", "treasury", "design", "payroll", "procurement"];
const SHARED_FILES: u64 = 300;
const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;

/// Gives the history to the auditor as an export, unless an earlier demo in this folder did.
pub(super) fn supply(config: &Config, auditor: &Auditor) -> anyhow::Result<()> {
    let path = config.dir.join(format!("{LABEL}.jsonl"));
    if path.exists() {
        return Ok(());
    }
    let signer = config.keys.load()?.checkpoint_signer().context("the checkpoint key is unusable")?;
    let now = Timestamp::now();
    let mut script =
        Script { today: now.as_second() / DAY * DAY, rng: Rng::with_seed(7), decisions: Vec::new() };
    script.ordinary_work();
    script.incidents();
    let export = sign(script.decisions, &signer, now - SignedDuration::from_secs(1))?;
    keytrail_files::replace(&path, &export, Visibility::Group)?;
    auditor.import(super::OPERATOR, LABEL, &export[..], |_| {})?;
    Ok(())
}

struct Script {
    /// Midnight, in seconds since 1970.
    today: i64,
    rng: Rng,
    decisions: Vec<(i64, Decision)>,
}

impl Script {
    fn ordinary_work(&mut self) {
        let others = OTHER_TEAMS.map(|team| format!("{team}@example.com"));
        for days_ago in 0..=DAYS {
            // 1970 began on a Thursday.
            let is_weekend = matches!((self.today / DAY - days_ago) % 7, 2 | 3);
            let pace = self.rng.u64(75..125);
            for (index, person) in
                (0..).zip(STAFF.into_iter().chain([DRAINER]).chain(others.iter().map(|it| &**it)))
            {
                let usual = 8 + index * 5 % 9;
                let requests =
                    if is_weekend { self.rng.u64(..6).saturating_sub(2) } else { usual * pace / 100 };
                for _ in 0..requests {
                    let second = 7 * HOUR + self.rng.i64(0..6 * HOUR) + self.rng.i64(0..5 * HOUR);
                    self.ordinary_request(days_ago, second, person);
                }
            }
        }
    }

    fn ordinary_request(&mut self, days_ago: i64, second: i64, person: &str) {
        let (file, kind, luck) =
            (self.rng.u64(..SHARED_FILES).pow(2) / SHARED_FILES, self.rng.u8(..10), self.rng.u8(..100));
        let message = self.rng.u64(..);
        let it = self.open(days_ago, second, person, file);
        match kind {
            0 => (it.operation, it.role) = (Operation::Wrap, Some("writer".into())),
            1 => {
                (it.operation, it.role) = (Operation::PrivateKeyDecrypt, Some("decrypter".into()));
                (it.app, it.resource_name) =
                    (Some("gmail".into()), Some(format!("//gmail.googleapis.com/users/{person}")));
                it.message_id = Some(format!("<{message:016x}@mail.example.com>"));
            }
            _ => {}
        }
        match luck {
            0 | 1 => it.refuse(Cause::TokenExpired, 401),
            2 if kind > 5 => it.refuse(Cause::UserMismatch, 403),
            _ => {}
        }
    }

    /// A few things for the queue of findings.
    fn incidents(&mut self) {
        for step in 0..110 {
            self.open(9, 8 * HOUR + step * 270, "support@example.com", 1000 + step.unsigned_abs());
        }
        for step in 0..14 {
            let it = self.open(4, 19 * HOUR + step * 20, "design@example.com", 2000 + step.unsigned_abs());
            it.refuse(Cause::PolicyRefused, 403);
            (it.client_ip, it.rule) = (Some([203, 0, 113, 41].into()), Some("office network only".into()));
        }
        for step in 0..3 {
            let it = self.open(2, 10 * HOUR + step * 90, "ediscovery@example.com", step.unsigned_abs());
            (it.operation, it.role, it.app) = (Operation::PrivilegedUnwrap, None, None);
        }
        for step in 0..6 {
            self.open(16, 11 * HOUR + step * 7, STAFF[step as usize], 7)
                .refuse(Cause::KeySetUnavailable, 503);
        }
    }

    fn open(&mut self, days_ago: i64, second: i64, person: &str, file: u64) -> &mut Decision {
        let mut letters = Rng::with_seed(file);
        let id: String = (0..32).map(|_| letters.alphanumeric()).collect();
        let mut it = Decision::new(Operation::Unwrap);
        (it.outcome, it.status, it.reason) = (Outcome::Allowed, Some(200), Some(LABEL.into()));
        (it.app, it.role, it.email_type) =
            (Some("drive".into()), Some("reader".into()), Some("google".into()));
        (it.email, it.resource_name) =
            (Some(person.into()), Some(format!("//googleapis.com/drive/files/1{id}")));
        it.client_ip = Some(IpAddr::from([192, 0, 2, person.bytes().fold(0, u8::wrapping_add) % 250 + 2]));
        it.request_id = Some(format!("{:032x}", self.rng.u128(..)));
        let last = self.decisions.len();
        self.decisions.push((self.today - days_ago * DAY + second, it));
        &mut self.decisions[last].1
    }
}

/// Writes what happened before `end` as a log that then stops cleanly.
fn sign(mut decisions: Vec<(i64, Decision)>, signer: &Signer, end: Timestamp) -> anyhow::Result<Vec<u8>> {
    decisions.retain(|(second, _)| *second < end.as_second());
    decisions.sort_by_key(|(second, _)| *second);
    let (log, mut tree, mut prev) = (format!("{}/{LABEL}", signer.verifier().name()), Tree::default(), None);
    let (mut export, mut next_checkpoint) =
        (Vec::new(), decisions.first().map_or(i64::MAX, |it| it.0 + HOUR));
    let mut append = |second: i64, body: Option<Body>| {
        let body = body.unwrap_or_else(|| signer.checkpoint(&log, &tree).into());
        let (start, time) = (export.len(), Timestamp::from_second(second)?);
        let stamp = Stamp { log: &log, seq: tree.size(), time, prev: prev.as_ref().map(Link::as_str) };
        Draft::new(body).context("a generated event is too long")?.stamp(stamp, &mut export);
        let leaf = leaf_hash(&export[start..]);
        tree.push(leaf);
        prev = Some(Link::to(&leaf));
        export.push(b'\n');
        anyhow::Ok(())
    };
    let bodies = decisions.into_iter().map(|(second, decision)| (second, Body::from(decision)));
    for (second, body) in bodies.chain([(end.as_second(), Stopped {}.into())]) {
        while next_checkpoint < second {
            append(next_checkpoint, None)?;
            next_checkpoint += HOUR;
        }
        append(second, Some(body))?;
    }
    append(end.as_second(), None)?;
    Ok(export)
}
