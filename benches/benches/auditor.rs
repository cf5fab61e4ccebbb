//! The auditor on a growing journal: ingest with verification and detection, reports, searches and proofs.
//!
//! `cargo bench --bench auditor [-- EVENTS...] [postgres] [kafka]` needs about 16 GB under `TMPDIR` for 10 million
//! events, which are one month of 5,000 people. Each size has a new store, and ingest and queries a process each.
//! It runs on Linux.

use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, fs, io, thread};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use jiff::{SignedDuration, Timestamp};
use keytrail_auditor::{
    Auditor, CaseFilter, Dimension, Filter, Format, Framework, Freshness, Origin, OutcomeFilter, Period,
    Reading, Report, Settings,
};
use keytrail_benches::month::write_segment;
use keytrail_event::Decision;
use keytrail_journal::Reader;
use keytrail_testbed::{Kafka, Postgres, SignedLog};

const START: &str = "2024-03-01T00:00:00Z";
const QUERIES: usize = 30;
/// Holds the `[kafka]` section, if the topic is the source.
const KAFKA_FILE: &str = "kafka.json";

fn main() -> Result<()> {
    let arguments: Vec<_> = env::args().skip(1).filter(|argument| argument != "--bench").collect();
    match &arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["--ingest", dir, database] => return ingest(Path::new(dir), database),
        ["--query", dir, database] => return query(&open(Path::new(dir), database)?),
        _ => {}
    }
    let sizes: Vec<u64> = arguments.iter().filter_map(|size| size.parse().ok()).collect();
    let server = arguments
        .iter()
        .any(|it| it == "postgres")
        .then(|| Postgres::start(&["shared_buffers=1GB", "max_wal_size=4GB"]));
    let dir = tempfile::tempdir()?;
    fs::write(dir.path().join("log.pub"), SignedLog::signer(1).verifier().to_string())?;
    fs::create_dir(dir.path().join("journal"))?;
    let topic = arguments.iter().any(|it| it == "kafka").then(|| Kafka::shared().fresh_topic());
    if let Some(topic) = &topic {
        topic.create(3, &[]);
        let section = serde_json::json!({"brokers": Kafka::shared().brokers(), "topic": topic.name()});
        fs::write(dir.path().join(KAFKA_FILE), section.to_string())?;
    }

    let mut unrelayed = Reader::new(&dir.path().join("journal"), 0);
    let (mut log, mut random) = (SignedLog::new("5f2c9a1e0b7d4c63", 1, START.parse()?), Rng::with_seed(1));
    for size in if sizes.is_empty() { vec![1_000_000, 10_000_000] } else { sizes } {
        while log.size() < size {
            write_segment(&mut log, &mut random, &dir.path().join("journal"))?;
            if let Some(topic) = &topic {
                let mut events = Vec::new();
                while let Some(batch) = unrelayed.next_batch()? {
                    events.extend(batch.events().map(<[u8]>::to_vec));
                }
                topic.append_all(&log.name, events.iter().map(Vec::as_slice));
            }
        }
        println!("{} events, up to {:.0}", log.size(), log.now);
        let database = server.as_ref().map_or(format!("auditor/{size}.db"), Postgres::fresh_database);
        for step in ["--ingest", "--query"] {
            let child =
                Command::new(env::current_exe()?).arg(step).arg(dir.path()).arg(&database).status()?;
            ensure!(child.success(), "{step} failed");
        }
        if let Ok(file) = fs::metadata(dir.path().join(&database)) {
            println!("  store: {} bytes an event", file.len() / log.size());
        }
    }
    Ok(())
}

fn open(dir: &Path, database: &str) -> Result<Auditor> {
    let mut settings = Settings::default();
    settings.database = Some(database.into());
    settings.rebase(dir);
    let origin = match fs::read(dir.join(KAFKA_FILE)) {
        Ok(section) => Origin::Kafka(serde_json::from_slice(&section)?),
        Err(_) => Origin::Journal(dir.join("journal")),
    };
    Ok(Auditor::open(settings, origin, &dir.join("log.pub"))?)
}

fn ingest(dir: &Path, database: &str) -> Result<()> {
    let auditor = open(dir, database)?;
    let count = || -> Result<u64> {
        Ok(auditor
            .read("bench", "count", "")?
            .totals(Dimension::Log, &Period::default())?
            .values()
            .map(|it| it.total)
            .sum())
    };
    let started = Instant::now();
    let (began, running) = (Timestamp::now(), auditor.start()?);
    while running.health().read_up_to.is_none_or(|time| time < began) {
        ensure!(running.health().faults.is_empty(), "{:?}", running.health().faults);
        thread::sleep(Duration::from_millis(50));
    }
    ensure!(
        auditor.catch_up(Freshness::Findings, Duration::from_secs(3600), |_| {})?,
        "detection did not finish"
    );
    drop(running);
    let (seconds, events) = (started.elapsed().as_secs_f64(), count()?);
    let stat = fs::read_to_string("/proc/self/stat")?;
    let ticks: u64 = stat.split(' ').skip(13).take(2).filter_map(|ticks| ticks.parse::<u64>().ok()).sum();
    let (rate, cpu) = (events as f64 / seconds, ticks as f64 / 100.0);
    println!(
        "  ingest of {events}: {seconds:.1} s, {rate:.0} a second; {cpu:.1} s of CPU; peak {}",
        peak_memory()?
    );
    Ok(())
}

fn query(auditor: &Auditor) -> Result<()> {
    let reading = auditor.read("bench", "sample", "")?;
    let log =
        reading.coverage(&Period::default())?.logs.into_iter().find(|log| !log.auditors).context("no log")?;
    // Not on an hour, so that events at both edges have to be counted one by one.
    let start = log.since + SignedDuration::from_mins(9 * 60 + 37);
    let period = Period {
        start,
        end: (log.until - SignedDuration::from_mins(7)).min(start + SignedDuration::from_hours(720)),
    };
    for format in [Format::Html, Format::Json] {
        let report = Report { period, format, framework: Some(Framework::PciDss), ..Report::default() };
        time(&format!("report as {format}"), 3, || Ok(auditor.report("bench", &report, &mut io::sink())?))?;
    }
    let (mut random, mut samples) = (Rng::with_seed(2), Vec::new());
    while samples.len() < QUERIES {
        let event = reading.event(&log.log, random.u64(..log.last))?.context("an event is missing")?;
        samples
            .extend(event.decision().filter(|it| it.message_id.is_some()).map(|it| (event.seq, it.clone())));
    }
    drop(reading);

    // Each includes opening a connection and putting the look on record.
    let each = |what: &str, ask: &dyn Fn(&Reading, u64, Decision) -> Result<bool>| {
        let mut samples = samples.iter().cloned();
        time(what, QUERIES, || {
            let (seq, decision) = samples.next().context("too few samples")?;
            ensure!(ask(&auditor.read("bench", "search", what)?, seq, decision)?, "{what} found nothing");
            Ok(())
        })
    };
    let finds = |reading: &Reading, filter| Ok(!reading.search(&filter, None, 100)?.events.is_empty());
    each("search by user", &|reading, _, it| {
        finds(reading, Filter { email: it.email, ..Filter::default() })
    })?;
    each("search by resource", &|reading, _, it| {
        finds(reading, Filter { resource: it.resource_name, ..Filter::default() })
    })?;
    each("search by message", &|reading, _, it| {
        finds(reading, Filter { message_id: it.message_id, ..Filter::default() })
    })?;
    each("search by role and outcome", &|reading, _, it| {
        finds(reading, Filter { role: it.role, outcome: Some(OutcomeFilter::Denied), ..Filter::default() })
    })?;
    each("proof", &|reading, seq, _| Ok(reading.proof(&log.log, seq)?.is_some()))?;
    let days: Vec<_> = START.parse::<Timestamp>()?.series(jiff::Span::new().hours(24)).take(31).collect();
    each("a person's month", &|reading, _, it| {
        Ok(reading
            .series(Dimension::Person, &it.email.unwrap_or_default(), &days)?
            .iter()
            .any(|day| day.total > 0))
    })?;
    each("overview of a month", &|reading, _, _| {
        reading.series(Dimension::All, "", &days)?;
        reading.count_cases(&CaseFilter::default())?;
        Ok(!reading.coverage(&Period { start: days[0], end: days[30] })?.logs.is_empty())
    })?;
    println!("  peak of all queries: {}", peak_memory()?);
    Ok(())
}

fn time(what: &str, runs: usize, mut work: impl FnMut() -> Result<()>) -> Result<()> {
    let run = |_| {
        let started = Instant::now();
        work().map(|()| started.elapsed())
    };
    let mut times = (0..runs).map(run).collect::<Result<Vec<_>>>()?;
    times.sort_unstable();
    println!("  {what}: median {:.1?}, worst {:.1?} of {runs}", times[runs / 2], times[runs - 1]);
    Ok(())
}

fn peak_memory() -> Result<String> {
    let status = fs::read_to_string("/proc/self/status")?;
    let kilobytes =
        status.split("VmHWM:").nth(1).and_then(|rest| rest.split_whitespace().next()?.parse::<u64>().ok());
    Ok(format!("{} MB", kilobytes.context("the system does not tell the peak memory")? / 1024))
}
