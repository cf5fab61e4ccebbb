//! A report as one JSON object, with a row to a line.

use std::borrow::Cow;
use std::io::Write;

use keytrail_files::printable;
use serde_json::{Value, json};

use super::facts::Facts;
use super::table::{Cell, Table};
use crate::error::Result;

pub(super) fn write(facts: &Facts<'_>, tables: &[Table<'_>], limit: u64, out: &mut dyn Write) -> Result<()> {
    let report = facts.report;
    let value = |cell: &Cell| {
        if let Cell::Number(number) = cell { json!(number) } else { json!(cell.plain(&report.zone)) }
    };
    let period =
        json!({ "start": report.period.start, "end": report.period.end, "zone": report.zone.to_string() });
    let trail = json!({ "verdict": facts.coverage.verdict, "statement": facts.statement() });
    write!(out, "{{\n\"v\":{},\n\"period\":{period},\n\"trail\":{trail},\n", super::VERSION)?;
    if let Some(framework) = report.framework {
        writeln!(
            out,
            "\"framework\":{},",
            json!({ "name": framework.as_str(), "title": framework.title() })
        )?;
    }
    let (summaries, tables): (Vec<_>, Vec<_>) = tables.iter().partition(|table| table.id == "summary");
    for summary in summaries {
        let mut items = Vec::new();
        summary.each_row(limit, &mut |cells| {
            items.push(cells.iter().map(|cell| value(cell).to_string()).collect::<Vec<_>>().join(":"));
            Ok(())
        })?;
        writeln!(out, "\"summary\":{{{}}},", items.join(","))?;
    }
    write!(out, "\"tables\":{{")?;
    for (index, table) in tables.iter().enumerate() {
        let Table { id, title, total, .. } = table;
        let (comma, is_whole) = (if index == 0 { "" } else { "," }, table.shown(limit) == *total);
        write!(
            out,
            "{comma}\n\"{id}\":{{\"title\":{},\"total\":{total},\"whole\":{is_whole},\"rows\":[",
            json!(title)
        )?;
        let mut comma = "";
        table.each_row(limit, &mut |cells| {
            let filled = table.columns.iter().zip(&cells).filter(|(_, cell)| **cell != Cell::Empty);
            let fields: Vec<_> =
                filled.map(|(name, cell)| format!("{}:{}", Value::from(*name), value(cell))).collect();
            Ok(write!(out, "{}\n  {{{}}}", std::mem::replace(&mut comma, ","), harmless(&fields.join(",")))?)
        })?;
        write!(out, "]}}")?;
    }
    Ok(writeln!(out, "\n}}}}")?)
}

/// The same JSON, with escapes for the characters that could drive a terminal.
fn harmless(json: &str) -> Cow<'_, str> {
    let is_safe = |text: &str| matches!(printable(text), Cow::Borrowed(_));
    let escape = |letter: char| match letter.to_string() {
        text if is_safe(&text) => text,
        _ => format!("\\u{:04x}", u32::from(letter)),
    };
    if is_safe(json) { json.into() } else { json.chars().map(escape).collect() }
}
