//! What the commands that use the auditor's store have in common.

use std::io;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use keytrail_auditor::{Auditor, Error, Freshness, Origin, Period, Zone};

use crate::config::{Config, ConfigFile};
use crate::logging;
use crate::terminal::tell;

const PATIENCE: Duration = Duration::from_secs(10);

impl Config {
    pub(crate) fn open_auditor(&self) -> Result<Auditor, Error> {
        let origin =
            self.kafka.clone().map_or_else(|| Origin::Journal(self.journal.dir.clone()), Origin::Kafka);
        Auditor::open(self.auditor.clone(), origin, &self.journal.verifier_keys)
    }

    pub(crate) fn console_options(&self) -> keytrail_console::Options {
        keytrail_console::Options {
            operator_keys: self.operator_keys.clone(),
            // A file that describes no key service names no admin listener.
            admin_url: self.admin_url().ok(),
            notice: None,
        }
    }
}

pub(super) fn source(config: &Config) -> String {
    match &config.kafka {
        Some(kafka) => format!("the topic {}", kafka.topic),
        None => format!("the journal in {}", config.journal.dir.display()),
    }
}

/// The auditor, with all that has happened until now in its store if that can be had.
pub(crate) fn open_fresh(config: &ConfigFile, need: Freshness) -> anyhow::Result<Auditor> {
    logging::start(tracing::Level::WARN);
    let config = config.load()?;
    let (auditor, mut progress) = (config.open_auditor()?, Progress::new());
    if !auditor
        .catch_up(need, PATIENCE, |events| progress.tell(|| format!("reading the trail: {events} events")))?
    {
        tell(format!(
            "warning: {} has not been read to its end, so the latest events may be missing",
            source(&config)
        ));
    }
    Ok(auditor)
}

/// Who runs the command, for the auditor's journal. Only the number comes from the system.
pub(crate) fn operator() -> String {
    let name = ["SUDO_USER", "USER", "LOGNAME"].iter().find_map(|name| std::env::var(name).ok());
    format!("{} (uid {})", name.as_deref().unwrap_or("unknown"), rustix::process::getuid().as_raw())
}

#[derive(clap::Args)]
#[command(next_help_heading = "Period")]
pub(crate) struct PeriodArgs {
    /// The start: 2026-11-01, "1 Nov 2026", "2026-11-01 14:00", yesterday, 7d
    #[arg(long, visible_alias = "since", value_name = "WHEN")]
    from: Option<String>,
    /// The end; a day or a month is included whole [default: now]
    #[arg(long, visible_alias = "until", value_name = "WHEN")]
    to: Option<String>,
    /// Both at once: 2026-11, 2026-Q4, "last month", today, 24h
    #[arg(long, value_name = "WHEN", conflicts_with_all = ["from", "to"])]
    period: Option<String>,
    /// The time zone of what you type and of what is shown: Europe/Paris, +05:30
    #[arg(long, visible_alias = "timezone", alias = "tz", default_value = "UTC", allow_hyphen_values = true)]
    pub(crate) zone: Zone,
}

impl PeriodArgs {
    /// With no start given, the period is `days` long or has no start.
    pub(crate) fn resolve(&self, days: Option<i32>) -> Result<Period, Error> {
        let now = Timestamp::now();
        let period = match (&self.period, &self.from, &self.to, days) {
            (Some(period), ..) => Period::parse(period, &self.zone, now).and_then(Period::if_not_empty),
            // A node's clock may be ahead of this one.
            (None, None, None, None) => Ok(Period::default()),
            (None, from, to, _) => Period::between(from.as_deref(), to.as_deref(), days, &self.zone, now),
        };
        period.map_err(Error::Request)
    }

    pub(crate) fn show(&self, time: Timestamp) -> String {
        self.zone.at(time).strftime("%F %T").to_string()
    }
}

/// Gives a request that makes no sense the exit code of misuse, and lets `main` see a closed pipe.
pub(crate) fn finish(result: anyhow::Result<ExitCode>) -> anyhow::Result<ExitCode> {
    result.or_else(|error| match error.downcast::<Error>()? {
        Error::Request(why) => {
            tell(format!("error: {why}"));
            Ok(ExitCode::from(2))
        }
        Error::Output(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(error.into()),
        other => Err(other.into()),
    })
}

/// Says how long work is going, every two seconds.
pub(super) struct Progress(Instant);

impl Progress {
    pub(super) fn new() -> Self {
        Self(Instant::now())
    }

    pub(super) fn tell(&mut self, message: impl FnOnce() -> String) {
        if self.0.elapsed() >= Duration::from_secs(2) {
            self.0 = Instant::now();
            tell(message());
        }
    }
}
