//! Holds the default detection settings against real activity: false alerts, planted attacks, and speed.
//!
//!     cargo bench -p keytrail-benches --bench detection -- FOLDER
//!
//! `FOLDER` holds traces as `*.csv` or `*.csv.gz`, with rows of `unix_seconds,user,resource` in time order.
//! A row is read as one allowed `unwrap`. `docs/detection.md` says where the traces come from.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::error::Error;
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Instant;

use jiff::Timestamp;
use keytrail_detect::{Detector, Finding, Settings, Severity};
use keytrail_event::{Body, Event};

const DAY_MS: i64 = 86_400_000;
const MIN_EARLIER_DAYS: usize = 7;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

struct Row {
    time_ms: i64,
    email: String,
    resource: String,
}

#[derive(Default)]
struct Score {
    user_days: usize,
    false_alerts: usize,
    /// Days on which a false alert opened or was delivered again.
    alerted_user_days: usize,
    planted: usize,
    bursts: Caught,
    drains: Caught,
}

#[derive(Default)]
struct Caught {
    by_new_finding: usize,
    /// The person already had an open finding, and the attack gave it a new revision.
    by_revision: usize,
}

fn main() -> Result<ExitCode> {
    let Some(folder) = std::env::args().skip(1).find(|argument| !argument.starts_with("--")) else {
        eprintln!("No folder of traces was given, so only speed is measured.");
        return speed().map(|()| ExitCode::SUCCESS);
    };
    // Cargo starts benchmarks in their package, and people name paths from the top of the workspace.
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(folder);
    let mut total = Score::default();
    for path in trace_files(&folder)? {
        let rows = read_trace(&path).map_err(|error| format!("{}: {error}", path.display()))?;
        let score = evaluate(&rows)?;
        score.print(&path.file_name().unwrap_or_default().to_string_lossy());
        total.add(&score);
    }
    total.print("together");
    speed()?;
    let meets_bar = 1000 * total.false_alerts <= total.user_days
        && total.bursts.all() == total.planted
        && 100 * total.drains.all() >= 95 * total.planted;
    println!("the bar is {}", if meets_bar { "met" } else { "missed" });
    Ok(if meets_bar { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn trace_files(folder: &Path) -> Result<BTreeSet<PathBuf>> {
    let entries = folder.read_dir().map_err(|error| format!("{}: {error}", folder.display()))?;
    let is_trace = |path: &PathBuf| path.to_string_lossy().trim_end_matches(".gz").ends_with(".csv");
    let files: BTreeSet<_> = entries.flatten().map(|entry| entry.path()).filter(is_trace).collect();
    if files.is_empty() {
        return Err(format!("{} holds no .csv or .csv.gz file", folder.display()).into());
    }
    Ok(files)
}

fn read_trace(path: &Path) -> Result<Vec<Row>> {
    let file = File::open(path)?;
    let input: Box<dyn Read> = match path.extension() {
        Some(extension) if extension == "gz" => Box::new(flate2::read::MultiGzDecoder::new(file)),
        _ => Box::new(file),
    };
    let mut rows = Vec::new();
    for (index, line) in BufReader::new(input).lines().enumerate() {
        let line = line?;
        let fields: Vec<_> = line.trim().split(',').collect();
        match (fields[0].parse::<f64>(), &fields[1..]) {
            (Ok(seconds), [user, resource]) => rows.push(Row {
                time_ms: (seconds * 1000.0).round() as i64,
                email: format!("{user}@example.com"),
                resource: format!("//googleapis.com/drive/files/{resource}"),
            }),
            _ if index == 0 => {}
            _ => return Err(format!("line {} is not unix_seconds,user,resource", index + 1).into()),
        }
    }
    Ok(rows)
}

/// Plays the trace once. At the start of every user-day with enough history, both attacks are tried on copies
/// of the detector, so nothing depends on a lucky choice of victim.
fn evaluate(rows: &[Row]) -> Result<Score> {
    let mut by_user = HashMap::<&str, Vec<&Row>>::new();
    rows.iter().for_each(|row| by_user.entry(&row.email).or_default().push(row));
    let mut files_by_day = HashMap::<&str, BTreeMap<i64, HashSet<&str>>>::new();
    let (mut player, mut score) = (Player::new()?, Score::default());
    let (mut records, mut revisions, mut alerted) = (HashMap::new(), HashMap::new(), HashSet::new());

    for row in rows {
        let (days, day) = (files_by_day.entry(&row.email).or_default(), row.time_ms.div_euclid(DAY_MS));
        if !days.contains_key(&day) {
            score.user_days += 1;
            if days.len() >= MIN_EARLIER_DAYS {
                let changes = player.detector.take_changes();
                records.extend(changes.into_iter().map(|change| (change.key, change.record)));
                let saved = [records.get("organisation"), records.get(&format!("person/{}", row.email))];
                let saved: Vec<_> = saved.into_iter().flatten().flatten().collect();
                let work = &by_user[&*row.email];
                let work = &work[work.partition_point(|other| other.time_ms < row.time_ms)..];
                let drain_files = (10.0 * median(days.values().map(HashSet::len))).max(100.0) as i64;
                score.planted += 1;
                score.bursts.count(&attack(&saved, work, 200, 300_000)?, row, &revisions);
                score.drains.count(&attack(&saved, work, drain_files, 8 * 3_600_000)?, row, &revisions);
            }
        }
        days.entry(day).or_default().insert(&row.resource);
        player.play(row)?;
        for finding in player.alerts() {
            if revisions.insert(finding.id, finding.revision) != Some(finding.revision) {
                alerted.insert((&row.email, day));
            }
        }
    }
    (score.false_alerts, score.alerted_user_days) = (revisions.len(), alerted.len());
    Ok(score)
}

/// The alerts up to the end of an attack that begins with the first row of `work` and runs beside it.
fn attack(saved: &[&Vec<u8>], work: &[&Row], files: i64, length_ms: i64) -> Result<Vec<Finding>> {
    let mut player = Player::new()?;
    saved.iter().try_for_each(|record| player.detector.restore(record))?;
    let (start_ms, email) = (work[0].time_ms, &work[0].email);
    let mut work = work.iter().peekable();
    for file in 0..files {
        let time_ms = start_ms + file * length_ms / files;
        while let Some(row) = work.next_if(|row| row.time_ms <= time_ms) {
            player.play(row)?;
        }
        player.play(&Row { time_ms, email: email.clone(), resource: format!("stolen/{file}") })?;
    }
    Ok(player.alerts())
}

fn median(counts: impl Iterator<Item = usize>) -> f64 {
    let mut counts: Vec<_> = counts.collect();
    counts.sort_unstable();
    (counts[(counts.len() - 1) / 2] + counts[counts.len() / 2]) as f64 / 2.0
}

/// 10,000 people who open 40 files a day for ten days, with the state saved after every 100,000 events.
fn speed() -> Result<()> {
    const PEOPLE: i64 = 10_000;
    const EVENTS: i64 = PEOPLE * 40 * 10;
    let (mut player, mut random) = (Player::new()?, fastrand::Rng::with_seed(1));
    let (started, mut saved_bytes) = (Instant::now(), 0);
    for number in 1..=EVENTS {
        let email = format!("u{}@example.com", random.i64(0..PEOPLE));
        let resource = format!("//googleapis.com/drive/files/{:032x}", random.u128(..));
        player.play(&Row { time_ms: number * 10 * DAY_MS / EVENTS, email, resource })?;
        if number % 100_000 == 0 {
            player.alerts();
            let records = player.detector.take_changes().into_iter().filter_map(|change| change.record);
            saved_bytes = records.map(|record| record.len() as i64).sum();
        }
    }
    let rate = EVENTS as f64 / started.elapsed().as_secs_f64();
    println!("speed: {rate:.0} events a second, with {} bytes of saved state a person", saved_bytes / PEOPLE);
    Ok(())
}

struct Player {
    detector: Detector,
    event: Event,
}

impl Player {
    fn new() -> Result<Self> {
        let line = br#"{"v":1,"log":"kacls.example.com/1","seq":0,"time":"2026-01-01T00:00:00Z",
            "type":"decision","operation":"unwrap","outcome":"allowed","client_ip":"192.0.2.7"}"#;
        Ok(Self { detector: Detector::new(Settings::default()), event: Event::parse(line)? })
    }

    fn play(&mut self, row: &Row) -> Result<()> {
        self.event.seq += 1;
        self.event.time = Timestamp::from_millisecond(row.time_ms)?;
        if let Body::Decision(decision) = &mut self.event.body {
            decision.email = Some(row.email.clone());
            decision.resource_name = Some(row.resource.clone());
        }
        self.detector.observe(&self.event, true);
        Ok(())
    }

    fn alerts(&mut self) -> Vec<Finding> {
        let mut findings = self.detector.take_findings();
        findings.retain(|finding| finding.severity >= Severity::Medium);
        findings
    }
}

impl Caught {
    /// `known` has the revision of each alert from before the attack.
    fn count(&mut self, alerts: &[Finding], start: &Row, known: &HashMap<String, u32>) {
        if alerts.iter().any(|alert| alert.time.as_millisecond() >= start.time_ms) {
            self.by_new_finding += 1;
        } else if alerts.iter().any(|alert| known.get(&alert.id) < Some(&alert.revision)) {
            self.by_revision += 1;
        }
    }

    fn all(&self) -> usize {
        self.by_new_finding + self.by_revision
    }
}

impl Score {
    fn add(&mut self, other: &Self) {
        self.user_days += other.user_days;
        self.false_alerts += other.false_alerts;
        self.alerted_user_days += other.alerted_user_days;
        self.planted += other.planted;
        for (sum, part) in [(&mut self.bursts, &other.bursts), (&mut self.drains, &other.drains)] {
            sum.by_new_finding += part.by_new_finding;
            sum.by_revision += part.by_revision;
        }
    }

    fn print(&self, name: &str) {
        let Self { user_days, false_alerts, alerted_user_days, planted, .. } = *self;
        let rate = 1000.0 * false_alerts as f64 / user_days as f64;
        println!("{name}: {user_days} user-days");
        println!("  false alerts: {false_alerts} ({rate:.2} per 1,000), over {alerted_user_days} user-days");
        for (attack, caught) in [("bursts", &self.bursts), ("slow drains", &self.drains)] {
            let (all, share) = (caught.all(), 100.0 * caught.all() as f64 / planted as f64);
            println!(
                "  {attack}: {all} of {planted} ({share:.2}%), {} in an open finding",
                caught.by_revision
            );
        }
    }
}
