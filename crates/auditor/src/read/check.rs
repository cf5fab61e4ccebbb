//! Refuses a search that cannot match, since "nothing matches" would pass for an answer.

use keytrail_event::{Body, Operation, clip, names};

use super::{Cursor, Filter, Reading};
use crate::error::{Error, Result};
use crate::tally::Dimension;
use crate::{CaseFilter, Period};

const APPS: [&str; 5] = ["drive", "meet", "calendar", "gmail", "migration"];
const ROLES: [&str; 7] = ["reader", "writer", "upgrader", "migrator", "verifier", "decrypter", "signer"];
/// What Workspace's own pages call things, and what Google's tokens call them.
const OTHER_NAMES: [(&str, &str); 5] = [
    ("docs sheets slides", "Docs, Sheets and Slides are all recorded as drive"),
    ("mail email", "it is recorded as gmail"),
    ("editor owner organizer", "whoever can edit is recorded as writer"),
    ("viewer commenter", "whoever can only view is recorded as reader"),
    ("decrypt encrypt open read", "opening is unwrap or privatekeydecrypt, and saving is wrap"),
];

impl Reading {
    /// Fails with the fix if no event could match `filter`. Every search of verified events does this itself.
    ///
    /// A value that this release does not know passes if the trail has it, as with an app of `google.issuers`.
    pub fn check(&self, filter: &Filter) -> Result<()> {
        let filter = filter.normalised();
        let operations: Vec<_> = Operation::ALL.iter().map(Operation::as_str).collect();
        self.check_word("app", filter.app.as_deref(), &APPS, Dimension::App)?;
        self.check_word("role", filter.role.as_deref(), &ROLES, Dimension::Role)?;
        self.check_word("operation", filter.operation.as_deref(), &operations, Dimension::Operation)?;
        for kind in &filter.types {
            self.check_word("type", Some(kind), Body::KINDS, Dimension::Type)?;
        }
        if let Some(user) = &filter.email {
            // An operator's name is free text.
            let must_be_address = filter.types == ["decision"] || user.is_empty();
            if must_be_address && !is_address(user) && !self.has_seen(Dimension::Person, user)? {
                return refuse("user", user, "give one whole address, such as ann@example.com");
            }
        }
        if filter.resource.as_deref() == Some("") || filter.message_id.as_deref() == Some("") {
            return Err(Error::Request("a resource or a message id cannot be blank".into()));
        }
        check_combination(&filter)
    }

    /// For a list of findings that is empty. A finding can also name an operator, whose name is free text.
    pub(crate) fn check_unmatched_cases(&self, filter: &CaseFilter) -> Result<()> {
        let ever = CaseFilter { email: filter.email.clone(), ..CaseFilter::default() };
        let user = filter.email.as_deref().map(names::unwrap_address).filter(|user| !is_address(user));
        if user.is_some() && self.count_cases(&ever)?.is_empty() {
            return self.check(&Filter { email: user, ..Filter::default() });
        }
        Ok(())
    }

    fn check_word(&self, name: &str, word: Option<&str>, known: &[&str], dimension: Dimension) -> Result<()> {
        let Some(word) = word.filter(|word| !known.contains(word)) else { return Ok(()) };
        if self.has_seen(dimension, word)? {
            return Ok(());
        }
        let hint = OTHER_NAMES.iter().find(|(names, _)| names.split(' ').any(|it| it == word));
        let hint = hint.map(|(_, hint)| format!("{hint}; ")).unwrap_or_default();
        refuse(name, word, &format!("{hint}choose one of {}", known.join(", ")))
    }

    fn has_seen(&self, dimension: Dimension, key: &str) -> Result<bool> {
        if key.is_empty() || key.contains('\0') {
            return Ok(false);
        }
        let sums = self.sum(&[dimension], Some(key), self.times(&Period::default()))?;
        Ok(sums.values().flat_map(|keys| keys.values()).any(|tally| tally.total > 0))
    }

    /// For a normalised filter that found nothing. A resource's name is free text, so only then is it suspect.
    pub(super) fn check_unmatched_resource(&self, filter: &Filter) -> Result<()> {
        let Some(name) = &filter.resource else { return Ok(()) };
        let fix = if name.contains("://") || name.contains(".google.com/") {
            "this link holds no Drive file's id"
        } else if name.contains(['*', ' ', ',']) {
            "give one file's id or link; the trail holds no titles, and has no wildcards"
        } else {
            return Ok(());
        };
        let ever = Filter { resource: Some(name.clone()), ..Filter::default() };
        if self.search(&ever, Some(Cursor::NEWEST), 1)?.events.is_empty() {
            return refuse("resource", name, fix);
        }
        Ok(())
    }
}

fn check_combination(filter: &Filter) -> Result<()> {
    let of_decisions = [&filter.resource, &filter.message_id, &filter.role, &filter.app, &filter.operation];
    let needs_decision =
        of_decisions.iter().any(|it| it.is_some()) || filter.outcome.is_some() || filter.privileged;
    if let Some(kind) = filter.types.iter().find(|kind| needs_decision && *kind != "decision")
        && !filter.types.iter().any(|kind| kind == "decision")
    {
        return refuse("type", kind, "only a user and a period can narrow other events than decisions");
    }
    match filter.operation.as_deref() {
        Some(name) if filter.privileged && !Operation::from(name).is_privileged() => {
            refuse("operation", name, "it is not a privileged one")
        }
        _ => Ok(()),
    }
}

fn is_address(text: &str) -> bool {
    let is_plain = !text.contains(|c: char| c.is_whitespace() || "*,;<>".contains(c));
    let parts = text.split_once('@');
    is_plain
        && parts
            .is_some_and(|(local, domain)| !local.is_empty() && domain.contains('.') && !domain.contains('@'))
}

fn refuse(name: &str, value: &str, fix: &str) -> Result<()> {
    Err(Error::Request(format!("the {name} {:?} can match no event: {fix}", clip(value, 200))))
}
