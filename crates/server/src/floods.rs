//! Keeps anybody from filling the disk with events, and so locking everyone out.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::time::Instant;

use jiff::Timestamp;
use keytrail_event::{Cause, Count, Summarised, clip};
use parking_lot::Mutex;

use crate::settings::Limits;

const MAX_TRACKED_USERS: usize = 100_000;
const MAX_COUNTED_GROUPS: usize = 4096;
/// With a count for each cause beside them, these always fit an event.
const MAX_LISTED_GROUPS: usize = 24;
/// At their full rate, strangers would write gigabytes a day. So they have it for this long, and then a hundredth.
const FULL_RATE_SECONDS: u32 = 1800;

pub(crate) struct Floods {
    /// By [`Stranger`]: the budget as configured, and a slow one for floods that last.
    strangers: [Mutex<[Bucket; 2]>; 2],
    /// By [`Allowance`].
    users: [Mutex<HashMap<String, Bucket>>; 3],
    refusals: Mutex<Tally>,
    public: Mutex<Tally>,
}

/// Somebody who has not signed in. The two kinds have a budget each, so that noise cannot hide the second.
#[derive(Clone, Copy)]
pub(crate) enum Stranger {
    Anonymous,
    /// Such as an expired token, which anybody who has seen it can send.
    WithSignedToken,
}

/// What one verified person has.
#[derive(Clone, Copy)]
pub(crate) enum Allowance {
    Requests,
    /// Events of their own for refusals. It is small, so that blocking somebody also stops their events.
    Refusals,
    AdminCalls,
}

impl Allowance {
    /// The rate a second, and the burst.
    fn size(self, limits: &Limits) -> (f64, u32) {
        match self {
            Self::Requests => (limits.user_rate.into(), limits.user_burst),
            Self::Refusals => (5.0, 5000),
            Self::AdminCalls => (10.0, 1000),
        }
    }
}

impl Floods {
    pub(crate) fn new() -> Self {
        let strangers = [(); 2].map(|()| Mutex::new([Bucket::new(), Bucket::new()]));
        Self { strangers, users: Default::default(), refusals: Mutex::default(), public: Mutex::default() }
    }

    /// Whether this refusal may have an event of its own.
    pub(crate) fn admit_stranger(&self, kind: Stranger, limits: &Limits) -> bool {
        self.admit_stranger_at(kind, limits, Instant::now())
    }

    fn admit_stranger_at(&self, kind: Stranger, limits: &Limits, now: Instant) -> bool {
        let (rate, burst) = (limits.stranger_rate, limits.stranger_burst);
        let [quick, slow] = &mut *self.strangers[kind as usize].lock();
        quick.take(rate.into(), burst, now)
            && slow.take(
                f64::from(rate) / 100.0,
                rate.saturating_mul(FULL_RATE_SECONDS).saturating_add(burst),
                now,
            )
    }

    pub(crate) fn admit(&self, allowance: Allowance, who: &str, limits: &Limits) -> bool {
        let (per_second, burst) = allowance.size(limits);
        let take = |bucket: &mut Bucket| bucket.take(per_second, burst, Instant::now());
        let mut users = self.users[allowance as usize].lock();
        if let Some(bucket) = users.get_mut(who) {
            return take(bucket);
        }
        // Past the bound, newcomers share one allowance.
        let who = if users.len() < MAX_TRACKED_USERS { who } else { "" };
        take(users.entry(who.to_owned()).or_insert_with(Bucket::new))
    }

    /// Forgets the people whose allowance is whole again.
    pub(crate) fn forget_rested(&self, limits: &Limits) {
        for allowance in [Allowance::Requests, Allowance::Refusals, Allowance::AdminCalls] {
            let (now, (per_second, _)) = (Instant::now(), allowance.size(limits));
            self.users[allowance as usize].lock().retain(|_, bucket| bucket.used_at(per_second, now) > 0.0);
        }
    }

    pub(crate) fn count_refusal(&self, client_ip: Option<IpAddr>, email: Option<String>, cause: &Cause) {
        self.refusals.lock().add(Group { client_ip, email, cause: cause.to_string() });
    }

    pub(crate) fn count_public(&self, client_ip: IpAddr, method: &str) {
        self.public.lock().add(Group { client_ip: Some(client_ip), email: None, cause: method.to_owned() });
    }

    pub(crate) fn take_refusals(&self) -> Option<Summarised> {
        std::mem::take(&mut *self.refusals.lock()).summarise()
    }

    pub(crate) fn take_public(&self) -> Option<Summarised> {
        std::mem::take(&mut *self.public.lock()).summarise()
    }
}

/// A leaky bucket. Its rate and size are given on each use, so that a reload can change them.
pub(crate) struct Bucket {
    used: f64,
    at: Instant,
}

impl Bucket {
    pub(crate) fn new() -> Self {
        Self { used: 0.0, at: Instant::now() }
    }

    pub(crate) fn take(&mut self, per_second: f64, burst: u32, now: Instant) -> bool {
        (self.used, self.at) = (self.used_at(per_second, now), now.max(self.at));
        let has_room = self.used + 1.0 <= f64::from(burst);
        self.used += f64::from(has_room);
        has_room
    }

    fn used_at(&self, per_second: f64, now: Instant) -> f64 {
        (self.used - now.saturating_duration_since(self.at).as_secs_f64() * per_second).max(0.0)
    }
}

#[derive(Default)]
struct Tally {
    since: Option<Timestamp>,
    counts: HashMap<Group, u64>,
}

#[derive(PartialEq, Eq, Hash)]
struct Group {
    client_ip: Option<IpAddr>,
    email: Option<String>,
    cause: String,
}

impl Tally {
    fn add(&mut self, mut group: Group) {
        self.since.get_or_insert_with(Timestamp::now);
        if self.counts.len() >= MAX_COUNTED_GROUPS && !self.counts.contains_key(&group) {
            (group.client_ip, group.email) = (None, None);
        }
        *self.counts.entry(group).or_default() += 1;
    }

    fn summarise(self) -> Option<Summarised> {
        let mut groups: Vec<_> = self.counts.into_iter().collect();
        groups.sort_unstable_by_key(|&(_, count)| std::cmp::Reverse(count));
        let (mut counts, mut rest) = (Vec::new(), BTreeMap::<_, u64>::new());
        for (Group { client_ip, email, cause }, count) in groups {
            if client_ip.is_some() && counts.len() < MAX_LISTED_GROUPS {
                counts.push(Count { client_ip, email: email.map(|email| clip(email, 320)), cause, count });
            } else {
                *rest.entry(cause).or_default() += count;
            }
        }
        counts.extend(rest.into_iter().map(|(cause, count)| Count {
            client_ip: None,
            email: None,
            cause,
            count,
        }));
        Some(Summarised { since: self.since?, total: counts.iter().map(|it| it.count).sum(), counts })
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv6Addr;
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_bucket_gives_its_burst_and_then_its_rate() {
        let mut bucket = Bucket::new();
        let start = bucket.at;
        let mut taken_at =
            |seconds| (0..100).filter(|_| bucket.take(5.0, 20, start + Duration::from_secs(seconds))).count();
        assert_eq!([taken_at(0), taken_at(1), taken_at(1), taken_at(100)], [20, 5, 0, 20]);
    }

    #[test]
    fn a_flood_that_lasts_is_held_to_a_hundredth_of_the_rate() {
        let (floods, limits, start) = (Floods::new(), Limits::default(), Instant::now());
        let admitted_in = |second| {
            let now = start + Duration::from_secs(second);
            (0..150).filter(|_| floods.admit_stranger_at(Stranger::Anonymous, &limits, now)).count()
        };
        let admitted: Vec<_> = (1..2000).map(admitted_in).collect();
        assert_eq!((admitted[0], admitted[1700], admitted[1990]), (150, 100, 1));
    }

    #[test]
    fn a_flood_from_everywhere_is_one_event_that_adds_up() {
        let floods = Floods::new();
        for (n, cause) in (0..20_000).zip(Cause::ALL.iter().cycle()) {
            floods.count_refusal(
                Some(Ipv6Addr::from_bits(u128::MAX - n).into()),
                Some("\u{1}".repeat(320)),
                cause,
            );
        }
        let summary = floods.take_refusals().unwrap();
        assert_eq!(summary.total, 20_000);
        assert!(keytrail_event::Draft::new(summary.into()).is_some());
        assert!(floods.take_refusals().is_none());
    }
}
