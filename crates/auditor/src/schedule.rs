//! Reports that are written when a day or a month has ended.

use jiff::civil::Date;
use jiff::{Span, Timestamp, ToSpan};
use keytrail_files::{Visibility, create_dir};
use serde::{Deserialize, Deserializer, de};

use crate::clock::{self, MINUTE};
use crate::error::{Error, Result};
use crate::report::{Format, Framework, Report};
use crate::store::State;
use crate::{Auditor, Period, Zone};

/// Room for the period's last checkpoint and findings.
const WAIT_AFTER_END: i64 = 2 * MINUTE;

/// One `[[auditor.schedule]]` table.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Schedule {
    every: Every,
    #[serde(default = "html_only")]
    formats: Vec<Format>,
    #[serde(default, deserialize_with = "framework")]
    framework: Option<Framework>,
    #[serde(default)]
    zone: Zone,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Every {
    #[serde(alias = "daily")]
    Day,
    #[serde(alias = "monthly")]
    Month,
}

fn html_only() -> Vec<Format> {
    vec![Format::Html]
}

fn framework<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Framework>, D::Error> {
    String::deserialize(deserializer)?.parse().map(Some).map_err(de::Error::custom)
}

impl Schedule {
    /// Tells this schedule's files from those of the others.
    fn name(&self) -> String {
        let every = if matches!(self.every, Every::Day) { "daily" } else { "monthly" };
        let zone = self.zone.to_string().replace(['/', ':'], "_");
        let parts =
            [Some(every), self.framework.map(Framework::as_str), Some(&*zone).filter(|zone| *zone != "UTC")];
        parts.into_iter().flatten().collect::<Vec<_>>().join("-")
    }

    /// The period after the one that ended at `reported` or, at first, the last whole one; and its date.
    fn next(&self, reported: Option<Timestamp>, now: Timestamp) -> Option<(Period, String)> {
        let (length, first_day, label): (Span, fn(Date) -> Date, _) = match self.every {
            Every::Day => (1.day(), |date| date, "%Y-%m-%d"),
            Every::Month => (1.month(), Date::first_of_month, "%Y-%m"),
        };
        let start = match reported {
            Some(end) => first_day(self.zone.date(end)),
            None => first_day(self.zone.date(now)).checked_sub(length).ok()?,
        };
        Some((self.zone.days(start, length)?, start.strftime(label).to_string()))
    }
}

impl Auditor {
    /// Writes every report that is due, those missed while no auditor ran included. Returns false if one
    /// waits for the store to catch up.
    pub(crate) fn write_due_reports(&self, may_go_on: impl Fn() -> bool) -> Result<bool> {
        let (store, dir, mut is_done) = (self.connect()?, self.0.settings.dir.join("reports"), true);
        for schedule in &self.0.settings.schedule {
            let name = schedule.name();
            let position: String =
                schedule.formats.iter().fold(name.clone(), |key, format| format!("{key}.{format}"));
            while may_go_on() {
                let reported = Some(store.get(State::Reported(&position))?).filter(|&end| end != 0);
                let Some((period, date)) = schedule.next(reported.map(clock::timestamp), Timestamp::now())
                else {
                    break;
                };
                let ready = period.micros().end + WAIT_AFTER_END;
                if store.get(State::Detected)?.min(store.get(State::ReadUpTo)?) < ready {
                    is_done &= clock::now() < ready;
                    break;
                }
                let report = Report {
                    period,
                    zone: schedule.zone.clone(),
                    framework: schedule.framework,
                    ..Report::default()
                };
                create_dir(&dir, Visibility::Owner).map_err(Error::file(&dir))?;
                for &format in &schedule.formats {
                    let path = dir.join(format!("{date}-{name}.{format}"));
                    self.report_to_file("schedule", &Report { format, ..report.clone() }, &path)?;
                }
                store.write(|| store.set(State::Reported(&position), period.micros().end))?;
                tracing::info!(schedule = name, date, dir = %dir.display(), "wrote a scheduled report");
            }
        }
        Ok(is_done)
    }
}
