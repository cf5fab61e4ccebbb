//! The events after a log's last checkpoint. Nothing vouches for them, but a node can leave only certain ones.
//!
//! The writer signs half a second after any event, and once a minute when idle. So a true tail is short, follows
//! the signed events closely, and after a clean stop begins with a start. A tail that fits may still be forged,
//! and is never called signed. One that does not fit is not what a running or crashed node leaves.

use keytrail_event::Envelope;

use crate::tree::{Link, leaf_hash};

pub(crate) const BROKEN_LINK: &str = "a link is broken";
const SECOND: i64 = 1_000_000;
/// Ten times the writer's delay, for a busy machine.
const MAX_SPAN: i64 = 5 * SECOND;
const MAX_DISTANCE: i64 = 300 * SECOND;
const MAX_EVENTS: u64 = 50_000;

/// What an event's type means for the tail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Decision,
    Start,
    Stop,
    Other,
}

impl Role {
    pub(crate) fn of(event: &Envelope<'_>) -> Self {
        match &*event.kind {
            "decision" => Self::Decision,
            "service.started" => Self::Start,
            "service.stopped" => Self::Stop,
            _ => Self::Other,
        }
    }
}

/// Judges a tail, one event at a time. Times are microseconds since 1970.
#[derive(Clone, Debug, Default)]
pub(crate) struct Tail {
    signed_time: Option<i64>,
    follows_stop: bool,
    has_start: bool,
    /// The earliest and latest time.
    times: Option<(i64, i64)>,
    events: u64,
    objection: Option<&'static str>,
}

impl Tail {
    /// `signed_time` is that of the last signed event, if it is known.
    pub(crate) fn after(signed_time: Option<i64>, follows_stop: bool) -> Self {
        Self { signed_time, follows_stop, ..Self::default() }
    }

    pub(crate) fn push(&mut self, time: i64, role: Role) {
        let (earliest, latest) = self.times.map_or((time, time), |(a, b)| (a.min(time), b.max(time)));
        self.times = Some((earliest, latest));
        self.events += 1;
        self.has_start |= role == Role::Start;

        let distance = self.signed_time.map_or(0, |signed| time.saturating_sub(signed));
        if latest.saturating_sub(earliest) > MAX_SPAN {
            self.object("they span more time than a node leaves unsigned");
        } else if self.events > MAX_EVENTS {
            self.object("they are more than a node leaves unsigned");
        } else if distance < -SECOND {
            self.object("they are dated before the last signed event");
        } else if distance > MAX_DISTANCE && !self.follows_stop {
            self.object("they are dated long after the last signed event");
        } else if role == Role::Decision && self.follows_stop && !self.has_start {
            self.object("they hold a decision between a stop and the next start");
        }
    }

    /// Notes a reason why no node left this tail. The first one is kept.
    pub(crate) fn object(&mut self, why: &'static str) {
        self.objection.get_or_insert(why);
    }

    pub(crate) fn objection(&self) -> Option<&'static str> {
        self.objection
    }
}

/// Why no node leaves `lines` after the last checkpoint, if that is so. They are consecutive events.
///
/// `signed` is the last signed event's time in microseconds since 1970, and whether the log had stopped by then.
/// `link` is to the checkpoint's own line.
pub fn implausible_tail<'a>(
    signed: Option<(i64, bool)>,
    mut link: Option<Link>,
    lines: impl IntoIterator<Item = &'a [u8]>,
) -> Option<&'static str> {
    let mut tail = Tail::after(signed.map(|(time, _)| time), signed.is_some_and(|(_, stopped)| stopped));
    for line in lines {
        let Ok(event) = Envelope::parse(line) else { return Some("one is not an event") };
        if link.is_some_and(|link| link.as_str() != event.prev) {
            tail.object(BROKEN_LINK);
        }
        tail.push(event.timestamp().map_or(i64::MAX, |time| time.as_microsecond()), Role::of(&event));
        link = Some(Link::to(&leaf_hash(line)));
    }
    tail.objection()
}
