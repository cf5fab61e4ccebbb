//! CSV that any parser reads as one rectangle, and that no spreadsheet runs.

use std::borrow::Cow;
use std::io::{self, Write};

use keytrail_files::printable;

use super::describe::{self, DECISION_COLUMNS};
use super::facts::Facts;
use super::table::{Cell, Table, cells};
use crate::error::Result;
use crate::{Doubt, Stored, Zone};

/// All tables share one header, and the first column says which table a row is of.
pub(super) fn write(facts: &Facts<'_>, tables: &[Table<'_>], limit: u64, out: &mut dyn Write) -> Result<()> {
    let is_joined = facts.report.table.is_none();
    // The columns stay in their places whether or not there is a framework, or an optional table.
    let mut columns = if is_joined { [&["table"], DECISION_COLUMNS].concat() } else { Vec::new() };
    let mut by_rank: Vec<_> = tables.iter().collect();
    by_rank.sort_by_key(|table| (super::tables::OPTIONAL.contains(&table.id), table.id == "controls"));
    for column in by_rank.into_iter().flat_map(|table| table.columns) {
        if !columns.contains(column) {
            columns.push(column);
        }
    }
    let mut sheet = Sheet::new(out, &columns, &facts.report.zone)?;
    for table in tables {
        let places: Vec<_> =
            table.columns.iter().filter_map(|name| columns.iter().position(|it| it == name)).collect();
        table.each_row(limit, &mut |cells| {
            let mut row = vec![Cell::Empty; columns.len()];
            row[0] = table.id.into();
            places.iter().zip(cells).for_each(|(&place, cell)| row[place] = cell);
            sheet.write(&row)
        })?;
    }
    Ok(sheet.writer.flush()?)
}

/// The results of a search, with the columns of a report's decisions.
pub struct EventCsv<W: Write>(Sheet<W>);

impl<W: Write> EventCsv<W> {
    pub fn new(out: W, zone: &Zone) -> Result<Self> {
        Sheet::new(out, &[DECISION_COLUMNS, &["detail", "status", "operator"]].concat(), zone).map(Self)
    }

    /// `doubt` is given for a record that is not verified.
    pub fn write(&mut self, event: &Stored, doubt: Option<Doubt>) -> Result<()> {
        let detail = event.decision().map_or_else(|| Some(event.detail()), |it| it.detail.clone());
        let status = doubt.map_or_else(|| "verified".into(), |doubt| format!("unverified: {doubt}"));
        self.0.write(&[describe::decision(event), cells![detail, status, event.operator()]].concat())
    }

    pub fn finish(mut self) -> Result<()> {
        Ok(self.0.writer.flush()?)
    }
}

struct Sheet<W: Write> {
    writer: csv::Writer<W>,
    zone: Zone,
}

impl<W: Write> Sheet<W> {
    fn new(out: W, columns: &[&str], zone: &Zone) -> Result<Self> {
        let mut writer = csv::Writer::from_writer(out);
        writer.write_record(columns).map_err(cause)?;
        Ok(Self { writer, zone: zone.clone() })
    }

    fn write(&mut self, row: &[Cell]) -> Result<()> {
        for cell in row {
            let field = if let Cell::Text(text) = cell { inert(text) } else { cell.plain(&self.zone).into() };
            self.writer.write_field(&*field).map_err(cause)?;
        }
        Ok(self.writer.write_record(None::<&[u8]>).map_err(cause)?)
    }
}

/// Spreadsheets run a cell that starts like a formula, and some also split cells at semicolons.
fn inert(text: &str) -> Cow<'_, str> {
    let is_formula = |text: &str| text.trim_start_matches([' ', '"']).starts_with(['=', '+', '-', '@']);
    let text = printable(text);
    if !text.split(';').any(is_formula) {
        return text;
    }
    let defuse = |part: &str| if is_formula(part) { format!("'{part}") } else { part.to_owned() };
    text.split(';').map(defuse).collect::<Vec<_>>().join(";").into()
}

/// Keeps the kind of an I/O error, so that a closed pipe is known as one.
fn cause(error: csv::Error) -> io::Error {
    match error.into_kind() {
        csv::ErrorKind::Io(error) => error,
        other => io::Error::other(format!("{other:?}")),
    }
}
