//! The lines that the doctor prints, each as soon as it is known.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use keytrail_event::redact;
use keytrail_files::printable;
use serde_json::json;

use crate::terminal::tell;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Level {
    Ok,
    Skip,
    Warn,
    Fail,
}

pub(super) struct Report {
    as_json: bool,
    levels: Vec<Level>,
}

impl Report {
    pub(super) fn new(as_json: bool) -> Self {
        Self { as_json, levels: Vec::new() }
    }

    pub(super) fn ok(&mut self, check: &str, found: impl Display) {
        self.add(Level::Ok, check, found, "");
    }

    pub(super) fn skip(&mut self, check: &str, why: impl Display) {
        self.add(Level::Skip, check, why, "");
    }

    pub(super) fn warn(&mut self, check: &str, found: impl Display, mend: impl Display) {
        self.add(Level::Warn, check, found, mend);
    }

    pub(super) fn fail(&mut self, check: &str, found: impl Display, mend: impl Display) {
        self.add(Level::Fail, check, found, mend);
    }

    pub(super) fn add(&mut self, level: Level, check: &str, found: impl Display, mend: impl Display) {
        self.levels.push(level);
        let word = match level {
            Level::Ok => "ok",
            Level::Skip => "skip",
            Level::Warn => "warn",
            Level::Fail => "FAIL",
        };
        let [found, mend] = [found.to_string(), mend.to_string()].map(|text| redact(&text).into_owned());
        let line = if self.as_json {
            let mend = Some(mend).filter(|mend| !mend.is_empty());
            let line = json!({"result": word.to_lowercase(), "check": check, "found": found, "mend": mend});
            // JSON leaves some characters that drive a terminal as they are.
            let escape = |c: char| match printable(c.encode_utf8(&mut [0; 4])).len() == c.len_utf8() {
                true => c.to_string(),
                false => format!("\\u{:04x}", u32::from(c)),
            };
            line.to_string().chars().map(escape).collect()
        } else {
            let said =
                if mend.is_empty() { found } else { format!("{}. {mend}", found.trim_end_matches('.')) };
            format!("{word:4}  {check:17}  {}", printable(&said))
        };
        // A closed pipe must not turn a failure into a success, so the checks go on.
        let _ = writeln!(io::stdout(), "{line}");
    }

    pub(super) fn finish(self) -> ExitCode {
        let [ok, skipped, warned, failed] = [Level::Ok, Level::Skip, Level::Warn, Level::Fail]
            .map(|level| self.levels.iter().filter(|&&it| it == level).count());
        tell(format!("{ok} in order, {warned} to look at, {failed} to mend, {skipped} skipped."));
        if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
    }
}
