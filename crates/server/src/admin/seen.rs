//! Whether a block's target has been seen here. One that has not may well be mistyped.

use std::time::{Duration, Instant};

use keytrail_event::{Body, Control, ControlAction, Decision, Event, names};
use keytrail_journal::Journal;

const EVENTS_PER_STEP: u64 = 10_000;
const SEARCH_FOR: Duration = Duration::from_millis(500);

/// Searches this node's newest events, for a bounded time. It blocks.
pub(super) fn warning(journal: &Journal, control: &Control) -> Option<String> {
    let target = &*control.target;
    let unseen = |text: &str, is_match: &dyn Fn(&Event) -> bool, what: &str| {
        let (found, searched) = search(journal, text, is_match);
        let warning =
            || format!("none of this node's last {searched} events is {what} {target}; check the spelling");
        found.is_none().then(warning)
    };
    let unrequested = |text: &str, is_named_in: &dyn Fn(&Decision) -> bool| {
        let is_match = |event: &Event| matches!(&event.body, Body::Decision(it) if is_named_in(it));
        unseen(text, &is_match, "a request that names")
    };
    match control.action {
        ControlAction::BlockUser | ControlAction::ApproveExport => {
            unrequested(target, &|decision| is_party(decision, target))
        }
        ControlAction::BlockResource => {
            let id = target.strip_prefix(names::DRIVE_FILES).unwrap_or(target);
            unrequested(id, &|decision| {
                decision.resource_name.as_deref().is_some_and(|it| it == target || it == id)
            })
        }
        ControlAction::RevokeOperator => {
            let is_target = |operator: &String| operator.eq_ignore_ascii_case(target);
            let is_theirs = |event: &Event| matches!(&event.body, Body::AdminCall(it) if it.operator.as_ref().is_some_and(is_target));
            unseen("admin.call", &is_theirs, "a call by")
        }
        ControlAction::RevokeToken => may_be_narrowed(journal, target),
        _ => None,
    }
}

/// Whether a recent request names `address`, letter for letter. It blocks.
pub(super) fn has_person(journal: &Journal, address: &str) -> bool {
    let is_theirs = |event: &Event| matches!(&event.body, Body::Decision(it) if is_party(it, address));
    search(journal, address, &is_theirs).0.is_some()
}

fn is_party(decision: &Decision, name: &str) -> bool {
    let others = [&decision.sub, &decision.delegated_to].into_iter().flatten().map(String::as_str);
    decision.addresses().chain(others).any(|address| address.eq_ignore_ascii_case(name))
}

/// Whoever holds the wider token can make any number of other copies.
fn may_be_narrowed(journal: &Journal, id: &str) -> Option<String> {
    let is_its_call = |event: &Event| match &event.body {
        Body::AdminCall(call) => {
            [call.token_id.as_deref(), event.root_token_id.as_deref()].contains(&Some(id))
        }
        _ => false,
    };
    let Some(call) = search(journal, id, &is_its_call).0 else {
        return Some(format!(
            "this node has seen no call with {id}. If it is a narrowed copy, the other copies still work; revoke \
            the event's `root_token_id`, or the first id that `keytrail token inspect` shows"
        ));
    };
    let root = call.root_token_id.filter(|root| root != id)?;
    Some(format!(
        "{id} is a narrowed copy; to end the token that it was made from and every copy, revoke {root}"
    ))
}

/// An event that has `text` in it and matches, and the number of events that were searched.
fn search(journal: &Journal, text: &str, is_match: &dyn Fn(&Event) -> bool) -> (Option<Event>, u64) {
    let quoted = serde_json::Value::from(text).to_string();
    let finder = memchr::memmem::Finder::new(&quoted[1..quoted.len() - 1]);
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
