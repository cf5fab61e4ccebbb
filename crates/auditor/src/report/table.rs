//! A table of a report, whose rows are read only as they are written out.

use jiff::Timestamp;

use crate::Zone;
use crate::error::Result;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Cell {
    Empty,
    Text(String),
    Number(u64),
    Time(Timestamp),
}

/// One row's cells, in the order of its table's columns.
macro_rules! cells {
    ($($cell:expr),* $(,)?) => { vec![$($crate::report::table::Cell::from($cell)),*] };
}
pub(super) use cells;

impl Cell {
    /// For machines: a time is RFC 3339, with the zone's offset unless that is UTC.
    pub(super) fn plain(&self, zone: &Zone) -> String {
        match self {
            Self::Empty => String::new(),
            Self::Text(text) => text.clone(),
            Self::Number(number) => number.to_string(),
            Self::Time(time) if *zone == Zone::default() => format!("{time:.6}"),
            Self::Time(time) => format!("{:.6}", time.display_with_offset(zone.at(*time).offset())),
        }
    }
}

impl From<String> for Cell {
    fn from(text: String) -> Self {
        if text.is_empty() { Self::Empty } else { Self::Text(text) }
    }
}

impl From<&str> for Cell {
    fn from(text: &str) -> Self {
        text.to_owned().into()
    }
}

impl From<u64> for Cell {
    fn from(number: u64) -> Self {
        Self::Number(number)
    }
}

impl From<Timestamp> for Cell {
    fn from(time: Timestamp) -> Self {
        Self::Time(time)
    }
}

impl<T: Into<Cell>> From<Option<T>> for Cell {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Empty, Into::into)
    }
}

pub(super) type Visit<'v> = &'v mut dyn FnMut(Vec<Cell>) -> Result<()>;
/// Gives at most so many rows.
type Rows<'a> = Box<dyn Fn(u64, Visit<'_>) -> Result<()> + 'a>;

pub(super) struct Table<'a> {
    pub(super) id: &'static str,
    pub(super) title: &'static str,
    /// Names in `snake_case`. A name means the same in every table, because CSV gives it one column.
    pub(super) columns: &'static [&'static str],
    pub(super) total: u64,
    rows: Rows<'a>,
}

impl<'a> Table<'a> {
    pub(super) fn streamed(
        (id, title): (&'static str, &'static str),
        columns: &'static [&'static str],
        total: u64,
        rows: impl Fn(u64, Visit<'_>) -> Result<()> + 'a,
    ) -> Self {
        Self { id, title, columns, total, rows: Box::new(rows) }
    }

    pub(super) fn held(
        name: (&'static str, &'static str),
        columns: &'static [&'static str],
        rows: impl IntoIterator<Item = Vec<Cell>>,
    ) -> Self {
        let rows: Vec<_> = rows.into_iter().collect();
        Self::streamed(name, columns, rows.len() as u64, move |limit, visit| {
            rows.iter().zip(0..limit).try_for_each(|(row, _)| visit(row.clone()))
        })
    }

    /// What the verdict rests on is never cut.
    pub(super) fn shown(&self, limit: u64) -> u64 {
        if ["summary", "attention", "controls"].contains(&self.id) {
            self.total
        } else {
            self.total.min(limit)
        }
    }

    pub(super) fn each_row(&self, limit: u64, visit: Visit<'_>) -> Result<()> {
        (self.rows)(self.shown(limit), visit)
    }
}
