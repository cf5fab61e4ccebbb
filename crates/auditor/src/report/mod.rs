//! Compliance reports. One set of tables is computed from one state of the store, and written in three formats.
//!
//! Nothing in a report depends on when it was made, so the same period and data give the same bytes.

mod chart;
mod controls;
mod csv;
mod describe;
mod evidence;
mod facts;
mod html;
mod json;
mod table;
mod tables;

use std::fmt;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;

use jiff::{Timestamp, ToSpan};

pub use self::controls::Framework;
pub use self::csv::EventCsv;
pub(crate) use self::describe::operator;
use self::facts::Facts;
use crate::error::{Error, Result};
use crate::{Auditor, Period, Reading, Zone, words};

/// The `v` of a JSON report.
const VERSION: u32 = 1;

codes! {
    pub enum Format {
        Html = "html",
        Json = "json",
        Csv = "csv",
    }
}

/// What to report on, and how. The default is the last 30 days as HTML.
#[derive(Clone, Debug)]
pub struct Report {
    pub period: Period,
    /// Days begin at its midnight, and times are shown in it.
    pub zone: Zone,
    pub format: Format,
    pub framework: Option<Framework>,
    /// Only this table. In CSV it then has only its own columns.
    pub table: Option<String>,
    /// The most rows of a table. By default 100 in HTML, 10,000 in JSON and all in CSV.
    pub max_rows: Option<u64>,
}

impl Default for Report {
    fn default() -> Self {
        let end = Timestamp::now();
        let period = Period { start: end - (30 * 24).hours(), end };
        Self {
            period,
            zone: Zone::default(),
            format: Format::Html,
            framework: None,
            table: None,
            max_rows: None,
        }
    }
}

/// What it asks for, in words for the record.
impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (format, framework) = (Some(self.format.as_str()), self.framework.map(Framework::as_str));
        words::query(
            f,
            &[("format", format), ("framework", framework), ("table", self.table.as_deref())],
            &self.period,
        )
    }
}

impl Auditor {
    /// Records that `operator` asked for the report, and writes it.
    pub fn report(&self, operator: &str, report: &Report, out: &mut dyn Write) -> Result<()> {
        self.read(operator, "report", &report.to_string())?.report(report, out)
    }

    /// The same, into a file that only its owner can read. It is whole once it has its name.
    pub fn report_to_file(&self, operator: &str, report: &Report, path: &Path) -> Result<()> {
        let file_error = Error::file(path);
        // A device, a pipe or a link is written through, and not replaced.
        if path.symlink_metadata().is_ok_and(|it| !it.is_file()) {
            return self.report(
                operator,
                report,
                &mut BufWriter::new(File::create(path).map_err(file_error)?),
            );
        }
        let dir = path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let file = tempfile::NamedTempFile::new_in(dir).map_err(|error| file_error(error.kind().into()))?;
        self.report(operator, report, &mut BufWriter::new(file.as_file()))?;
        file.as_file().sync_all().map_err(&file_error)?;
        file.persist(path).map_err(|error| file_error(error.error))?;
        keytrail_files::sync_dir(dir).map_err(file_error)
    }
}

impl Reading {
    pub fn report(&self, report: &Report, out: &mut dyn Write) -> Result<()> {
        let report = Report { period: self.narrowed(&report.period), ..report.clone() };
        let facts = Facts::gather(self, &report)?;
        let mut tables = tables::all(&facts);
        if let Some(wanted) = &report.table {
            let names: Vec<_> = tables.iter().map(|table| table.id).collect();
            tables.retain(|table| table.id.eq_ignore_ascii_case(wanted));
            if tables.is_empty() {
                return Err(Error::Request(format!(
                    "there is no table {wanted:?}; choose from {}",
                    names.join(", ")
                )));
            }
        }
        match report.format {
            Format::Html => html::write(&facts, &tables, report.max_rows.unwrap_or(100).min(50_000), out),
            Format::Json => json::write(&facts, &tables, report.max_rows.unwrap_or(10_000), out),
            Format::Csv => csv::write(&facts, &tables, report.max_rows.unwrap_or(u64::MAX), out),
        }?;
        Ok(out.flush()?)
    }
}
