//! Says what becomes of each file and key as it happens, and counts it for the last line.

use std::fmt::Display;
use std::path::Path;
use std::process::ExitCode;

use keytrail_auditor::count;

use super::Args;
use crate::terminal::tell;

#[derive(Default)]
pub(super) struct Tally {
    /// Such as `[3/120] `, while that user is at hand.
    position: String,
    wrapped: u64,
    unchanged: u64,
    pub(super) failed: u64,
    pub(super) without_certificate: u64,
    warnings: u64,
    ignored: u64,
}

impl Tally {
    pub(super) fn begin(&mut self, user: usize, users: usize) {
        self.position = format!("[{user}/{users}] ");
    }

    pub(super) fn note(&self, subject: impl Display, what: impl Display) {
        tell(format!("{}{subject}: {what}", self.position));
    }

    pub(super) fn wrapped(&mut self, user: &str, what: impl Display) {
        self.wrapped += 1;
        self.note(user, what);
    }

    pub(super) fn unchanged(&mut self, user: &str) {
        self.unchanged += 1;
        self.note(user, "done before");
    }

    pub(super) fn fail(&mut self, subject: impl Display, why: impl Display) {
        self.failed += 1;
        self.note(format!("failed: {subject}"), why);
    }

    pub(super) fn warn(&mut self, subject: impl Display, what: impl Display) {
        self.warnings += 1;
        self.note(format!("warning: {subject}"), what);
    }

    pub(super) fn ignore(&mut self, path: &Path, why: &str) {
        self.ignored += 1;
        self.note(format!("ignored: {}", path.display()), why);
    }

    pub(super) fn finish(self, args: &Args) -> ExitCode {
        let Self { wrapped, unchanged, failed, .. } = self;
        let verb = if args.dry_run { "would be wrapped" } else { "wrapped" };
        let mut line = format!(
            "{wrapped} {verb} into {}, {unchanged} done before, {failed} failed.",
            args.out.display()
        );
        for (number, noun, rest) in [
            (self.without_certificate, "key", " without a certificate, which Gmail needs"),
            (self.warnings, "warning", ""),
            (self.ignored, "file", " ignored"),
        ] {
            if number > 0 {
                line += &format!(" {}{rest}.", count(number, noun));
            }
        }
        tell(line);
        if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
    }
}
