//! Stacked bars. Across, everything is in per cent, so the chart fits any width and its text keeps its size.

use askama::Template;

use super::words::{count, grouped};
use crate::ask::activity::{Bucket, DAY};
use crate::call::Fields;

const MAX_LABELS: usize = 8;
/// In per cent of the height: one refusal must still show.
const THINNEST: f64 = 1.0;

#[derive(Template)]
#[template(path = "parts/chart.html")]
pub(super) struct Chart {
    title: String,
    bars: Vec<Bar>,
    /// Grid lines, by their distance from the top.
    levels: Vec<(f64, String)>,
    ceiling: u64,
    usual: Option<(f64, String)>,
    has_marks: bool,
}

struct Bar {
    bucket: Bucket,
    name: String,
    link: String,
    x: f64,
    width: f64,
    /// Each outcome's name, top and height, from the ground up.
    parts: Vec<(&'static str, f64, f64)>,
    /// The text, and whether a narrow screen has room for it.
    label: Option<(String, bool)>,
    is_marked: bool,
}

impl Chart {
    /// Each bar links to `search`, cut to the bar's time.
    pub(super) fn new(title: impl Into<String>, buckets: &[Bucket], search: &Fields) -> Self {
        let step = round_up(buckets.iter().map(Bucket::total).max().unwrap_or(0).div_ceil(4));
        let (ceiling, width) = (4 * step, 100.0 / buckets.len().max(1) as f64);
        let every = buckets.len().div_ceil(MAX_LABELS).max(1);
        let bar = |(index, bucket): (usize, &Bucket)| {
            let seconds = bucket.end.as_second() - bucket.start.as_second();
            let (mut top, is_hourly) = (100.0, seconds <= 3600);
            let counts = [("allowed", bucket.allowed), ("denied", bucket.denied), ("failed", bucket.failed)];
            let parts = counts.into_iter().filter(|(_, count)| *count > 0).map(|(outcome, count)| {
                let height = (100.0 * count as f64 / ceiling as f64).max(THINNEST);
                top -= height;
                (outcome, top, height)
            });
            // Counted from 1970, so that labels fall on midnights and stay put as time passes.
            let number = bucket.start.as_second().div_euclid(seconds.max(1)).unsigned_abs() as usize;
            let is_midnight = bucket.start.as_second() % DAY == 0;
            let label = bucket.start.strftime(if is_hourly && !is_midnight { "%R" } else { "%-d %b" });
            Bar {
                bucket: *bucket,
                name: bucket
                    .start
                    .strftime(if seconds < DAY { "%a %-d %b, %R" } else { "%a %-d %b" })
                    .to_string(),
                link: search.with("from", bucket.start).with("to", bucket.end).link("/search"),
                x: width * index as f64,
                width,
                parts: parts.collect(),
                label: number
                    .is_multiple_of(every)
                    .then(|| (label.to_string(), number.is_multiple_of(2 * every))),
                is_marked: false,
            }
        };
        Self {
            title: title.into(),
            bars: buckets.iter().enumerate().map(bar).collect(),
            levels: (0..=4).map(|level| (100.0 - 25.0 * level as f64, brief(level * step))).collect(),
            ceiling,
            usual: None,
            has_marks: false,
        }
    }

    /// Draws a line at the number that the bars should be held against.
    #[must_use]
    pub(super) fn against(mut self, usual: Option<u64>, name: &str) -> Self {
        let line = |usual| {
            (
                100.0 - 100.0 * usual as f64 / self.ceiling as f64,
                format!("{name}: {}", count(usual, "request")),
            )
        };
        self.usual = usual.map(line);
        self
    }

    /// Shades the bars during which a finding went on.
    #[must_use]
    pub(super) fn marking(mut self, finding: &keytrail_detect::Finding) -> Self {
        for bar in &mut self.bars {
            bar.is_marked |= bar.bucket.start <= finding.last_seen && finding.first_seen < bar.bucket.end;
            self.has_marks |= bar.is_marked;
        }
        self
    }

    fn is_empty(&self) -> bool {
        self.bars.iter().all(|bar| bar.parts.is_empty())
    }
}

fn percent(number: f64) -> String {
    format!("{number:.2}%")
}

/// The next number that looks round on an axis.
fn round_up(number: u64) -> u64 {
    let power = 10_u64.pow(number.max(1).ilog10());
    let fits = |tenths: u64| Some(tenths * power / 10).filter(|step| *step >= number.max(1));
    [10, 15, 20, 25, 30, 40, 50, 75, 100].into_iter().find_map(fits).unwrap_or(number)
}

/// Short enough for the margin.
fn brief(number: u64) -> String {
    match number {
        ..10_000 => grouped(number),
        10_000..1_000_000 => format!("{}k", number as f64 / 1e3),
        _ => format!("{}M", number as f64 / 1e6),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn axes_have_round_and_short_numbers() {
        assert_eq!([0, 1, 7, 11, 26, 740, 76_000].map(round_up), [1, 1, 7, 15, 30, 750, 100_000]);
        assert_eq!([7500, 22_500, 1_500_000].map(brief), ["7,500", "22.5k", "1.5M"]);
    }
}
