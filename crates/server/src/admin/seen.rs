//! Whether a block's target has been seen here. One that has not may well be mistyped.

use std::time::{Duration, Instant};

use keytrail_event::{Body, Control, ControlAction, Event, names};
use keytrail_journal::Journal;

const EVENTS_PER_STEP: u64 = 10_000;
const SEARCH_FOR: Duration = Duration::from_millis(500);

/// Searches this node's newest events, for a bounded time. It blocks.
pub(super) fn warning(journal: &Journal, control: &Control) -> Option<String> {
    let target = &*control.target;
    let (text, is_match): (_, &dyn Fn(&Event) -> bool) = match control.action {
        ControlAction::BlockUser | ControlAction::ApproveExport => (format!("\"{target}\""), &is_decision),
        ControlAction::BlockResource => {
            (format!("{}\"", target.trim_start_matches(names::DRIVE_FILES)), &is_decision)
        }
        ControlAction::RevokeOperator => {
            let is_theirs = |event: &Event| matches!(&event.body, Body::AdminCall(it) if it.operator.as_ref().is_some_and(|it| it.eq_ignore_ascii_case(target)));
            let (found, searched) = search(journal, "admin.call", &is_theirs);
            return found.is_none().then(|| {
                format!(
                    "none of this node's last {searched} events is a call by {target}; check the spelling"
                )
            });
        }
        ControlAction::RevokeToken => return narrowed_copy(journal, target),
        _ => return None,
    };
    let (found, searched) = search(journal, &text, is_match);
    found.is_none().then(|| {
        format!(
            "none of this node's last {searched} events is a request that names {target}; check the spelling"
        )
    })
}

fn is_decision(event: &Event) -> bool {
    matches!(event.body, Body::Decision(_))
}

/// Whoever holds the wider token can make any number of other copies.
fn narrowed_copy(journal: &Journal, id: &str) -> Option<String> {
    let is_its_call =
        |event: &Event| matches!(&event.body, Body::AdminCall(call) if call.token_id.as_deref() == Some(id));
    let root = search(journal, id, &is_its_call).0?.root_token_id.filter(|root| root != id)?;
    Some(format!(
        "{id} is a narrowed copy; to end the token that it was made from and every copy, revoke {root}"
    ))
}

/// An event that has `text` in it and matches, and the number of events that were searched.
fn search(journal: &Journal, text: &str, is_match: &dyn Fn(&Event) -> bool) -> (Option<Event>, u64) {
    let finder = memchr::memmem::Finder::new(text);
    let deadline = Instant::now() + SEARCH_FOR;
    let mut end = journal.status().durable;
    let mut searched = 0;
    while end > 0 && Instant::now() < deadline {
        let start = end.saturating_sub(EVENTS_PER_STEP);
        let mut reader = journal.reader(start);
        let searched_before = searched;
        while let Some(batch) = reader.next_batch().ok().flatten().filter(|batch| batch.first < end) {
            for (_, line) in (batch.first..end).zip(batch.events()) {
                searched += 1;
                let event = finder.find(line).and_then(|_| Event::parse(line).ok());
                if let Some(event) = event.filter(|event| is_match(event)) {
                    return (Some(event), searched);
                }
            }
        }
        // Nothing more means that retention has removed the rest.
        end = if searched == searched_before { 0 } else { start };
    }
    (None, searched)
}
