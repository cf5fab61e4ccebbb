//! The geometry of the chart of decisions over time.

use jiff::civil::Date;

use crate::tally::Tally;
use crate::words::grouped;

const LEFT: f64 = 64.0;
const WIDTH: f64 = 880.0;
const TOP: f64 = 10.0;
const HEIGHT: f64 = 160.0;
const MAX_BARS: usize = 120;
const MAX_LABELS: usize = 10;

pub(super) struct Chart {
    pub(super) bars: Vec<Bar>,
    /// Grid lines, by height.
    pub(super) levels: Vec<(f64, String)>,
    pub(super) days_per_bar: usize,
}

pub(super) struct Bar {
    pub(super) x: f64,
    pub(super) width: f64,
    /// Each outcome's name, top and height, from the ground up.
    pub(super) parts: Vec<(&'static str, f64, f64)>,
    pub(super) label: Option<String>,
    pub(super) title: String,
}

impl Chart {
    /// `days` has the newest first.
    pub(super) fn new(days: &[(Date, Tally)]) -> Self {
        let days_per_bar = days.len().div_ceil(MAX_BARS).max(1);
        let sum = |days: &[(Date, Tally)]| {
            let mut sum = Tally::default();
            days.iter().for_each(|(_, tally)| sum.merge(tally));
            (days[days.len() - 1].0, sum)
        };
        let groups: Vec<_> = days.rchunks(days_per_bar).map(sum).collect();
        let step = round_up(groups.iter().map(|(_, tally)| tally.total).max().unwrap_or(0).div_ceil(4));
        let (scale, pitch) = (HEIGHT / (4 * step) as f64, WIDTH / groups.len().max(1) as f64);
        let label_format = if days.len() > 366 { "%b %Y" } else { "%-d %b" };
        let bar = |(index, (date, tally)): (usize, &(Date, Tally))| {
            let counts = [("allowed", tally.allowed()), ("denied", tally.denied), ("failed", tally.failed)];
            let mut top = TOP + HEIGHT;
            let parts = counts.iter().filter(|(_, count)| *count > 0).map(|&(outcome, count)| {
                // One refusal must still show.
                let height = (count as f64 * scale).max(1.5);
                top -= height;
                (outcome, top, height)
            });
            let width = (pitch * 0.72).min(56.0);
            Bar {
                x: LEFT + pitch * index as f64 + (pitch - width) / 2.0,
                width,
                parts: parts.collect(),
                label: index
                    .is_multiple_of(groups.len().div_ceil(MAX_LABELS))
                    .then(|| date.strftime(label_format).to_string()),
                title: format!(
                    "{date}: {}",
                    counts.map(|(outcome, count)| format!("{} {outcome}", grouped(count))).join(", ")
                ),
            }
        };
        let levels =
            (0..=4).map(|level| (TOP + HEIGHT - (level * step) as f64 * scale, grouped(level * step)));
        Self { bars: groups.iter().enumerate().map(bar).collect(), levels: levels.collect(), days_per_bar }
    }
}

/// The next number that looks round on an axis.
fn round_up(number: u64) -> u64 {
    let power = 10_u64.pow(number.max(1).ilog10());
    let steps = [10, 15, 20, 25, 30, 40, 50, 60, 80, 100].map(|tenths| (power * tenths).div_ceil(10));
    steps.into_iter().find(|step| *step >= number).unwrap_or(number)
}
