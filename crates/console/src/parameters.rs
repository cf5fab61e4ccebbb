//! The parameters of the pages that list things. A page that dropped one would show more than was asked for.

use crate::ask::{PERIOD_FIELDS, cases, downloads, events};
use crate::call::Fields;
use crate::failure::Result;

/// `/search` checks its own, to show the mistake beside its form.
pub(crate) fn check(path: &[&str], query: &Fields) -> Result<()> {
    match path {
        [] | [""] => query.allow_only(&[&["range", "refresh", "done"]]),
        ["findings"] => query.allow_only(&[cases::FILTER_FIELDS, PERIOD_FIELDS, &["offset", "done"]]),
        ["person"] => query.allow_only(&[&["user", "cursor", "done"]]),
        ["resource"] => query.allow_only(&[&["resource", "cursor", "done"]]),
        // Its link is made from the search's own address.
        ["search.csv"] => {
            query.allow_only(&[events::FILTER_FIELDS, PERIOD_FIELDS, &["unverified", "thorough"]])
        }
        ["report"] => query.allow_only(&[downloads::REPORT_FIELDS, PERIOD_FIELDS]),
        _ => Ok(()),
    }
}
