//! The working days of 5,000 people, as a node's journal.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;

use anyhow::Result;
use fastrand::Rng;
use jiff::SignedDuration;
use keytrail_event::{Cause, Decision, Operation, Outcome};
use keytrail_testbed::SignedLog;

/// Roughly, with the checkpoints.
pub const EVENTS_PER_DAY: u64 = 335_000;

const USERS: u64 = 5000;
const FILES_PER_USER: u64 = 400;
const SEGMENT_BYTES: usize = 8 << 20;
/// Ten a second through an eight-hour day. With their checkpoints, 30 days make 10 million events.
const MEAN_GAP_MICROS: i64 = 100_000;
const SIGN_AFTER: SignedDuration = SignedDuration::from_millis(500);

/// A real journal stamps events with the present, so a month of them is written here, in its format.
/// Events that `log` already holds go in first.
pub fn write_segment(log: &mut SignedLog, random: &mut Rng, dir: &Path) -> Result<()> {
    let mut file = BufWriter::new(File::create(dir.join(format!("{:020}.log", log.size())))?);
    let (mut frame, mut written) = (format!("#keytrail-journal 1 {}\n", log.name), 0);
    while written < SEGMENT_BYTES {
        let first = log.size() - log.lines.len() as u64;
        live_until_checkpoint(log, random);
        frame.extend(log.lines.drain(..).map(|line| line + "\n"));
        frame += &format!("#commit {first} {} {} ", log.size() - first, frame.len());
        writeln!(file, "{frame}{:08x}", crc32fast::hash(frame.as_bytes()))?;
        written += std::mem::take(&mut frame).len();
    }
    Ok(file.into_inner()?.sync_all()?)
}

/// As a node does: a checkpoint half a second after a decision, or after an idle minute.
fn live_until_checkpoint(log: &mut SignedLog, random: &mut Rng) {
    if (9..17).contains(&(log.now.as_second() / 3600 % 24)) {
        let mut sign_at = None;
        while sign_at.is_none_or(|sign_at| log.now < sign_at) {
            sign_at.get_or_insert(log.now + SIGN_AFTER);
            log.add(decision(random));
            log.now += SignedDuration::from_micros(random.i64(1..2 * MEAN_GAP_MICROS));
        }
    } else {
        log.wait(60);
    }
    log.sign();
}

/// One in eight is mail, and one in fifty is refused. Names are random, as Google's are.
pub fn decision(random: &mut Rng) -> Decision {
    let name = |seed: u64, length| -> String {
        let mut letters = Rng::with_seed(seed);
        (0..length).map(|_| letters.alphanumeric()).collect()
    };
    let (user, is_mail) = (random.u64(..USERS), random.u8(..8) == 0);
    let file = user * FILES_PER_USER + (random.f64().powi(3) * FILES_PER_USER as f64) as u64;
    let mut it = Decision::new(if is_mail { Operation::PrivateKeyDecrypt } else { Operation::Unwrap });
    let (app, role) = if is_mail { ("gmail", "decrypter") } else { ("drive", "reader") };
    (it.outcome, it.status, it.request_id) = (Outcome::Allowed, Some(200), Some(name(random.u64(..), 32)));
    (it.app, it.role, it.email_type) = (Some(app.into()), Some(role.into()), Some("google".into()));
    (it.idp, it.key_id) = (Some("https://login.example.com".into()), Some("7c1f03aa52d9e0b4".into()));
    it.email = Some(format!("{}@example.com", name(user, 12).to_ascii_lowercase()));
    it.client_ip = Some([10, 1, (user / 256) as u8, user as u8].into());
    it.resource_name = Some(format!("//googleapis.com/{app}/files/{}", name(file, 44)));
    it.message_id = is_mail.then(|| format!("<{}@mail.example.com>", name(random.u64(..), 40)));
    it.reason = Some(format!(r#"{{"client":"{app}","op":"read"}}"#));
    if random.u8(..50) == 0 {
        it.refuse(Cause::TokenExpired, 401);
    }
    it
}
