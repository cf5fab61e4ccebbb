//! What the trail costs as it grows: start-up, proofs, verification and disk space.
//!
//! `cargo bench --bench trail [-- EVENTS...]` writes a log of up to 10 million events (1.3 GB) under `TMPDIR`.
//! Each figure comes from a fresh process, so that its peak memory is its own. It runs on Linux.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use keytrail_event::{Body, Cause, Decision, Operation, Outcome};
use keytrail_journal::verify::Verification;
use keytrail_journal::{Journal, Options, Proof, Reader, Signer};

const USERS: u64 = 5_000;
const FILES: u64 = 2_000_000;
const PROOFS: u64 = 50;
const STARTS: usize = 5;

fn main() -> Result<()> {
    let arguments: Vec<_> = env::args().skip(1).filter(|argument| argument != "--bench").collect();
    if let [flag, what, dir] = &arguments[..]
        && flag == "--measure"
    {
        return measure(what, Path::new(dir));
    }
    let sizes = arguments.iter().map(|size| size.parse()).collect::<Result<Vec<u64>, _>>()?;
    let (dir, mut random) = (tempfile::tempdir()?, Rng::with_seed(1));
    for size in if sizes.is_empty() { vec![1_000_000, 10_000_000] } else { sizes } {
        println!("{} events", grow(dir.path(), size, &mut random)?);
        println!("  disk:     {}", space(dir.path())?);
        for what in ["start", "prove", "verify"] {
            let child =
                Command::new(env::current_exe()?).args(["--measure", what]).arg(dir.path()).status()?;
            ensure!(child.success(), "measuring {what} failed");
        }
    }
    println!("one event a write\n  disk:     {}", small_log(Options::default(), &mut random)?);
    let mut signing_always = Options::default();
    signing_always.heartbeat = Duration::ZERO;
    println!("a checkpoint after every event\n  disk:     {}", small_log(signing_always, &mut random)?);
    Ok(())
}

fn signer() -> Result<Arc<Signer>> {
    Ok(Arc::new(Signer::from_seed("kacls.example.com", &[1; 32])?))
}

/// Goes on past `size` until the newest segment is nearly full, which is the worst case for a start.
fn grow(dir: &Path, size: u64, random: &mut Rng) -> Result<u64> {
    let journal = Journal::open(dir, signer()?, Options::default())?;
    let is_nearly_full = || -> Result<bool> {
        Ok(files(dir, ".log")?
            .last()
            .is_some_and(|(_, bytes)| *bytes > Options::default().segment_bytes * 9 / 10))
    };
    while journal.status().durable < size || !is_nearly_full()? {
        (1..500).for_each(|_| journal.note(decision(random)));
        drop(journal.commit_blocking(decision(random))?);
    }
    await_compression(dir)?;
    Ok(journal.status().durable)
}

/// Fills one segment, waiting for each event.
fn small_log(options: Options, random: &mut Rng) -> Result<String> {
    let dir = tempfile::tempdir()?;
    let journal = Journal::open(dir.path(), signer()?, options)?;
    while files(dir.path(), ".zst")?.is_empty() {
        drop(journal.commit_blocking(decision(random))?);
    }
    await_compression(dir.path())?;
    journal.close()?;
    space(dir.path())
}

fn await_compression(dir: &Path) -> Result<()> {
    for _ in 0..3000 {
        if files(dir, ".log")?.len() == 1 {
            return Ok(());
        }
        thread::sleep(Duration::from_millis(100));
    }
    anyhow::bail!("the sealed segments were not compressed")
}

/// The first event and the size of each segment whose name ends with `suffix`.
fn files(dir: &Path, suffix: &str) -> Result<Vec<(u64, u64)>> {
    let segment = |entry: fs::DirEntry| {
        let name = entry.file_name().into_string().ok().filter(|name| name.ends_with(suffix))?;
        Some((name.split_once('.')?.0.parse().ok()?, entry.metadata().ok()?.len()))
    };
    let mut found: Vec<_> = fs::read_dir(dir)?.filter_map(|entry| segment(entry.ok()?)).collect();
    found.sort_unstable();
    Ok(found)
}

fn newest_segment(dir: &Path) -> Result<u64> {
    Ok(files(dir, ".log")?.last().context("there is no segment")?.0)
}

/// Of the sealed segments.
fn space(dir: &Path) -> Result<String> {
    let (sealed, mut reader) = (newest_segment(dir)?, Reader::new(dir, 0));
    let (mut decisions, mut text) = (0, 0);
    while let Some(batch) = reader.next_batch()?.filter(|batch| batch.next <= sealed) {
        for event in batch.events().filter(|event| !event.ends_with(b"]}")) {
            (decisions, text) = (decisions + 1, text + event.len() as u64);
        }
    }
    let packed: u64 = files(dir, ".zst")?.iter().map(|(_, bytes)| bytes).sum();
    let (stored, plain) = (packed / decisions, text / decisions);
    Ok(format!(
        "{stored} bytes a decision of {plain}, with {} checkpoints to {decisions}",
        sealed - decisions
    ))
}

fn measure(what: &str, dir: &Path) -> Result<()> {
    let (signer, mut times) = (signer()?, Vec::new());
    let trusted = vec![signer.verifier().clone()];
    let mut time = |work: &mut dyn FnMut() -> Result<()>| {
        let started = Instant::now();
        work().map(|()| times.push(started.elapsed()))
    };
    let mut events = 0;
    match what {
        "start" => (0..STARTS).try_for_each(|_| {
            let mut journal = None;
            time(&mut || {
                journal = Some(Journal::open(dir, Arc::clone(&signer), Options::default())?);
                Ok(())
            })
        })?,
        "prove" => {
            let (size, mut random) = (newest_segment(dir)?, Rng::with_seed(2));
            let mut prove = || Ok(Proof::from_journal(dir, random.u64(..size))?.check(&trusted).map(drop)?);
            (0..PROOFS).try_for_each(|_| time(&mut prove))?;
        }
        _ => time(&mut || verify(dir, Verification::new(trusted.clone(), Vec::new())).map(|n| events = n))?,
    }
    times.sort_unstable();
    let (median, worst, label) = (times[times.len() / 2], times[times.len() - 1], format!("{what}:"));
    let figure = match events {
        0 => format!("median {median:.1?}, worst {worst:.1?} of {}", times.len()),
        _ => format!("{median:.1?}, {:.0} events a second", events as f64 / median.as_secs_f64()),
    };
    let status = fs::read_to_string("/proc/self/status")?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).context("no peak memory")?;
    println!("  {label:9} {figure}; peak memory {}", peak.trim());
    Ok(())
}

fn verify(dir: &Path, mut verification: Verification) -> Result<u64> {
    let (mut reader, mut events) = (Reader::new(dir, 0), 0);
    while let Some(batch) = reader.next_batch()? {
        for event in batch.events() {
            events += 1;
            verification.push(events, event);
        }
    }
    ensure!(verification.finish().is_whole(), "the log does not verify");
    Ok(events)
}

/// A company's traffic: some people and files are busier than others, and every identifier is random.
fn decision(random: &mut Rng) -> Body {
    let mut skewed = |count: u64| (random.f64().powi(2) * count as f64) as u64;
    let (mut user, mut file) = (Rng::with_seed(skewed(USERS)), Rng::with_seed(USERS + skewed(FILES)));
    let text =
        |source: &mut Rng, length, pick: fn(&mut Rng) -> char| (0..length).map(|_| pick(source)).collect();
    let word = |source: &mut Rng, length| -> String { text(source, length, Rng::lowercase) };
    let id = |source: &mut Rng, length| -> String { text(source, length, Rng::alphanumeric) };

    let (operation, app, role) = match random.u8(..100) {
        0..60 => (Operation::Unwrap, "drive", "reader"),
        60..75 => (Operation::Wrap, "drive", "writer"),
        75..80 => (Operation::Unwrap, "calendar", "reader"),
        80..83 => (Operation::Unwrap, "meet", "reader"),
        83..96 => (Operation::PrivateKeyDecrypt, "gmail", "decrypter"),
        _ => (Operation::PrivateKeySign, "gmail", "signer"),
    };
    let mut decision = Decision::new(operation);
    (decision.outcome, decision.status) = (Outcome::Allowed, Some(200));
    if random.u8(..100) < 3 {
        decision.refuse(Cause::TokenExpired, 401);
        decision.detail = Some(format!("the authentication token expired {} s ago", random.u16(..)));
    }
    decision.request_id = Some(format!("{:032x}", random.u128(..)));
    (decision.app, decision.role) = (Some(app.into()), Some(role.into()));
    decision.email = Some(format!("{}.{}@example.com", word(&mut user, 5), word(&mut user, 8)));
    decision.client_ip = Some([10, user.u8(..), user.u8(..), user.u8(..)].into());
    decision.resource_name = Some(format!("//googleapis.com/{app}/files/{}", id(&mut file, 44)));
    decision.message_id = (app == "gmail").then(|| format!("<{}@mail.example.com>", id(random, 40)));
    decision.reason =
        Some(format!(r#"{{"client":"{app}","op":"{role}","version":"{}"}}"#, user.u8(120..126)));
    decision.email_type = Some("google".into());
    decision.idp = Some("https://login.example.com".into());
    decision.key_id = Some(format!("5f2c9a1e0b7d4c6{}", file.u8(..4)));
    decision.policy = Some("9b74c9897bac770ffc029102a200c5de".into());
    decision.into()
}
