//! How long each page of the console takes to arrive, over HTTP on loopback, from a store with a month in it.
//!
//! `cargo bench --bench console [-- EVENTS] [/FOLDER]` needs about 16 GB under `TMPDIR` for the default of 10
//! million. With a folder it works there instead, and a later run uses the same store again.
//! Each time includes checking the token and syncing the record of the look.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use jiff::{SignedDuration, Timestamp};
use keytrail_access::operator::{self, Narrowing, OperatorKeys, Role};
use keytrail_auditor::{Auditor, CaseFilter, Freshness, Origin, Period, Settings, Stored};
use keytrail_benches::month;
use keytrail_console::{Console, Options};
use keytrail_testbed::SignedLog;
use reqwest::blocking::Client;
use ring::signature::{Ed25519KeyPair, KeyPair};

const OPERATOR_SEED: [u8; 32] = [7; 32];
const RUNS: usize = 20;
const BURST_FILES: usize = 120;

fn main() -> Result<()> {
    let events = env::args().find_map(|it| it.parse().ok()).unwrap_or(10_000_000);
    let scratch = tempfile::tempdir()?;
    let kept = env::args().skip(1).map(PathBuf::from).find(|path| path.is_absolute());
    let dir = kept.as_deref().unwrap_or(scratch.path());
    if !dir.join("journal").exists() {
        write_trail(dir, events)?;
    }
    let mut settings = Settings::default();
    settings.listen.set_port(0);
    settings.rebase(dir);
    let origin = Origin::Journal(dir.join("journal"));
    let auditor = Auditor::open(settings.clone(), origin, &dir.join("log.pub"))?;
    let running = Arc::new(auditor.start()?);
    ensure!(
        auditor.catch_up(Freshness::Findings, Duration::from_secs(7200), |_| {})?,
        "ingest did not finish"
    );

    let (pages, held) = pages(&auditor)?;
    let options = Options { operator_keys: dir.join("operators.pub"), ..Options::default() };
    let console = Console::start(auditor, running, &settings, options)?;
    let expires = Timestamp::now() + SignedDuration::from_hours(2);
    let token = operator::mint(&OPERATOR_SEED, "bench", Role::Responder, expires)?;
    let whole = Tab::sign_in(&console, &token)?;
    pages.iter().try_for_each(|(name, paths)| whole.time(name, paths))?;

    // Its ends are on no hour, so that the events there have to be counted one by one.
    let mut narrowing = Narrowing::default();
    let ragged = SignedDuration::from_mins(10 * 60 + 37);
    narrowing.period =
        Some(midnight(held.start)? + ragged..midnight(held.end)? - SignedDuration::from_hours(24) + ragged);
    let narrowed = Tab::sign_in(&console, &operator::attenuate(&token, &narrowing)?)?;
    let mut counting = pages.iter().filter(|(name, _)| ["overview, 30 days", "person"].contains(name));
    counting.try_for_each(|(name, paths)| narrowed.time(&format!("{name}, narrowed token"), paths))
}

/// It ends about now, and has a burst in every hundredth segment.
fn write_trail(dir: &Path, events: u64) -> Result<()> {
    fs::create_dir_all(dir.join("journal"))?;
    let key = Ed25519KeyPair::from_seed_unchecked(&OPERATOR_SEED).ok().context("no key")?;
    fs::write(
        dir.join("operators.pub"),
        OperatorKeys::from_ed25519(&[key.public_key().as_ref().into()]).to_string(),
    )?;
    fs::write(dir.join("log.pub"), SignedLog::signer(1).verifier().to_string())?;
    let days = events.div_ceil(month::EVENTS_PER_DAY) as i64;
    let start = midnight(Timestamp::now())? - SignedDuration::from_hours(24 * days);
    let (mut log, mut random) = (SignedLog::new("5f2c9a1e0b7d4c63", 1, start), Rng::with_seed(1));
    for segment in 0.. {
        if log.size() >= events {
            break;
        }
        if segment % 100 == 1 {
            let email = month::decision(&mut random).email;
            for _ in 0..BURST_FILES {
                let mut decision = month::decision(&mut random);
                decision.email.clone_from(&email);
                log.add(decision);
            }
        }
        month::write_segment(&mut log, &mut random, &dir.join("journal"))?;
    }
    println!("{} events, from {start:.0} to {:.0}", log.size(), log.now);
    Ok(())
}

fn midnight(time: Timestamp) -> Result<Timestamp> {
    Ok(Timestamp::from_second(time.as_second() / 86_400 * 86_400)?)
}

type Pages = Vec<(&'static str, Vec<String>)>;

/// Each page's name with addresses to try, and the time that the trail spans.
fn pages(auditor: &Auditor) -> Result<(Pages, Period)> {
    let reading = auditor.read("bench", "sample", "")?;
    let log =
        reading.coverage(&Period::default())?.logs.into_iter().find(|it| !it.auditors).context("no log")?;
    let (mut random, mut samples) = (Rng::with_seed(2), Vec::new());
    while samples.len() < RUNS {
        let event = reading.event(&log.log, random.u64(..log.last))?;
        samples.extend(event.filter(|event| event.decision().is_some_and(|it| it.message_id.is_some())));
    }
    let by = |path: &str, field: fn(&keytrail_event::Decision) -> &Option<String>| {
        let value = |event: &Stored| field(event.decision()?).clone();
        samples.iter().filter_map(value).map(|value| format!("{path}={value}")).collect()
    };
    let cases = reading.cases(&CaseFilter::default(), 0, 1000)?;
    let about_people = cases.iter().filter(|case| case.finding.email.is_some());
    let one = |path: &str| vec![path.to_owned()];
    let pages = vec![
        ("overview, 24 hours", one("/?range=24h")),
        ("overview, 7 days", one("/?range=7d")),
        ("overview, 30 days", one("/")),
        ("findings", one("/findings")),
        ("finding", about_people.map(|case| format!("/findings/{}", case.finding.id)).collect()),
        ("search, newest", one("/search")),
        ("search by person", by("/search?user", |it| &it.email)),
        ("search by resource", by("/search?resource", |it| &it.resource_name)),
        ("search by message", by("/search?message_id", |it| &it.message_id)),
        ("search by role and outcome", one("/search?role=decrypter&outcome=denied")),
        ("search by person that finds nothing", by("/search?role=signer&user", |it| &it.email)),
        ("search by role and app that finds nothing", one("/search?role=decrypter&app=drive")),
        ("person", by("/person?user", |it| &it.email)),
        ("resource", by("/resource?resource", |it| &it.resource_name)),
        ("event", samples.iter().map(|it| format!("/events/{}/{}", it.log, it.seq)).collect()),
        ("proof", samples.iter().map(|it| format!("/events/{}/{}/proof", it.log, it.seq)).collect()),
        ("reports", one("/reports")),
        ("a month's report", one("/report")),
    ];
    Ok((pages, Period { start: log.since, end: log.until }))
}

struct Tab {
    client: Client,
    url: String,
    cookie: String,
}

impl Tab {
    fn sign_in(console: &Console, token: &str) -> Result<Self> {
        let client =
            Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none()).timeout(None).build()?;
        let reply = client.get(console.sign_in_link(token)?).send()?;
        let cookie = reply.headers().get("set-cookie").context("no cookie")?.to_str()?;
        Ok(Self {
            cookie: cookie.split(';').next().unwrap_or_default().into(),
            url: console.url().into(),
            client,
        })
    }

    /// A slow page is not asked for all of its runs.
    fn time(&self, name: &str, paths: &[String]) -> Result<()> {
        let (began, mut times) = (Instant::now(), Vec::new());
        for path in paths.iter().cycle().take(RUNS).take_while(|_| began.elapsed().as_secs() < 10) {
            let (request, started) = (self.client.get(format!("{}{path}", self.url)), Instant::now());
            let reply = request.header("cookie", &self.cookie).send()?;
            ensure!(reply.status() == 200, "{path} gave {}", reply.status());
            reply.bytes()?;
            times.push(started.elapsed());
        }
        times.sort_unstable();
        let worst = times.last().with_context(|| format!("there is no {name} to ask for"))?;
        println!("  {name}: median {:.0?}, worst {worst:.0?} of {}", times[times.len() / 2], times.len());
        Ok(())
    }
}
