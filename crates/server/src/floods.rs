//! Keeps anybody from filling the disk with events, and so locking everyone out.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use jiff::Timestamp;
use keytrail_event::{Cause, Count, Decision, Summarised, clip};
use parking_lot::Mutex;

use crate::settings::Limits;

const MAX_TRACKED_USERS: usize = 100_000;
const MAX_COUNTED_GROUPS: usize = 4096;
/// With a count for each cause beside them, these always fit an event.
const MAX_LISTED_GROUPS: usize = 24;
/// At their full rate, strangers would write gigabytes a day. So they have it for this long, and then a hundredth.
const FULL_RATE_SECONDS: u32 = 1800;
/// With less room than this on the journal's disk, a user may write an eighth of it in an hour, whatever is set.
const LOW_DISK_BYTES: u64 = 1 << 30;
/// The unit of a user's share of the journal.
const KILOBYTE: u64 = 1000;
/// No share is smaller, so that people can work for as long as there is any room.
const MIN_SHARE_KILOBYTES: u64 = 1000;
/// About the most that a stranger can make of one event.
const STRANGER_EVENT_KILOBYTES: u64 = 4;

pub(crate) struct Floods {
    /// By [`Stranger`]: the budget as configured, a slow one for floods that last, and one for a low disk.
    strangers: [Mutex<[Bucket; 3]>; 4],
    /// By [`Allowance`].
    users: [Mutex<HashMap<String, Bucket>>; Allowance::ALL.len()],
    /// On the journal's disk, when it was last looked at.
    free_bytes: AtomicU64,
    refusals: Mutex<Tally>,
    public: Mutex<Tally>,
}

/// Somebody who has not signed in. Each kind has a budget, so that noise of one cannot hide another.
#[derive(Clone, Copy)]
pub(crate) enum Stranger {
    Anonymous,
    /// Such as an expired token, which anybody who has seen it can send.
    WithSignedToken,
    /// The same two on the admin listener.
    AnonymousAdmin,
    AdminWithSignedToken,
}

/// What one verified person has.
#[derive(Clone, Copy)]
pub(crate) enum Allowance {
    Requests,
    /// Events of their own for refusals. It is small, so that blocking somebody also stops their events.
    Refusals,
    AdminCalls,
    /// Kilobytes of events.
    Journal,
    /// These come out of the journal's reserve, which must last for everybody's.
    OrdersOnFullDisk,
}

impl Allowance {
    const ALL: [Self; 5] =
        [Self::Requests, Self::Refusals, Self::AdminCalls, Self::Journal, Self::OrdersOnFullDisk];
}

impl Floods {
    pub(crate) fn new() -> Self {
        Self {
            strangers: [(); 4].map(|()| Mutex::new([(); 3].map(|()| Bucket::new()))),
            users: Default::default(),
            free_bytes: AtomicU64::new(u64::MAX),
            refusals: Mutex::default(),
            public: Mutex::default(),
        }
    }

    pub(crate) fn set_free_bytes(&self, bytes: u64) {
        self.free_bytes.store(bytes, Relaxed);
    }

    /// Whether this refusal may have an event of its own.
    pub(crate) fn admit_stranger(&self, kind: Stranger, limits: &Limits) -> bool {
        self.admit_stranger_at(kind, limits, Instant::now())
    }

    fn admit_stranger_at(&self, kind: Stranger, limits: &Limits, now: Instant) -> bool {
        let (rate, burst) = (limits.stranger_rate, limits.stranger_burst);
        let [quick, slow, low_disk] = &mut *self.strangers[kind as usize].lock();
        // The four kinds together have one user's share.
        let hourly = self.affordable_kilobytes().map(|share| share / 4 / STRANGER_EVENT_KILOBYTES);
        quick.take(rate.into(), burst, now)
            && hourly.is_none_or(|events| low_disk.take(events as f64 / 3600.0, events as u32, now))
            && slow.take(
                f64::from(rate) / 100.0,
                rate.saturating_mul(FULL_RATE_SECONDS).saturating_add(burst),
                now,
            )
    }

    pub(crate) fn admit(&self, allowance: Allowance, who: &str, limits: &Limits) -> bool {
        self.spend(allowance, who, limits, || 1.0)
    }

    /// Charges the decision's event to the user's share of the journal.
    pub(crate) fn admit_event(&self, decision: &Decision, who: &str, limits: &Limits) -> bool {
        self.spend(Allowance::Journal, who, limits, || decision.approximate_bytes() as f64 / KILOBYTE as f64)
    }

    fn spend(&self, allowance: Allowance, who: &str, limits: &Limits, amount: impl Fn() -> f64) -> bool {
        let Some((per_second, burst)) = self.size(allowance, limits) else { return true };
        let (amount, now) = (amount(), Instant::now());
        let take = |bucket: &mut Bucket| bucket.take_amount(amount, per_second, burst, now);
        let mut users = self.users[allowance as usize].lock();
        if let Some(bucket) = users.get_mut(who) {
            return take(bucket);
        }
        // Past the bound, newcomers share one allowance.
        let who = if users.len() < MAX_TRACKED_USERS { who } else { "" };
        take(users.entry(who.to_owned()).or_insert_with(Bucket::new))
    }

    /// The rate a second, and the burst. `None` is no limit.
    fn size(&self, allowance: Allowance, limits: &Limits) -> Option<(f64, u32)> {
        match allowance {
            Allowance::Requests => Some((limits.user_rate.into(), limits.user_burst)),
            Allowance::Refusals => Some((5.0, 5000)),
            Allowance::AdminCalls => Some((10.0, 1000)),
            Allowance::OrdersOnFullDisk => Some((100.0 / 86_400.0, 100)),
            Allowance::Journal => {
                let configured = limits.user_journal_mb.map(|megabytes| u64::from(megabytes) * 1000);
                let hourly = configured.into_iter().chain(self.affordable_kilobytes()).min()?;
                Some((hourly as f64 / 3600.0, u32::try_from(hourly).unwrap_or(u32::MAX)))
            }
        }
    }

    /// What one user may write in an hour, if the disk is low.
    fn affordable_kilobytes(&self) -> Option<u64> {
        let free = self.free_bytes.load(Relaxed);
        (free < LOW_DISK_BYTES).then(|| (free / 8 / KILOBYTE).max(MIN_SHARE_KILOBYTES))
    }

    /// Forgets the people whose allowance is whole again.
    pub(crate) fn forget_rested(&self, limits: &Limits) {
        for allowance in Allowance::ALL {
            let (now, size) = (Instant::now(), self.size(allowance, limits));
            let is_used = |bucket: &Bucket| size.is_some_and(|(rate, _)| bucket.used_at(rate, now) > 0.0);
            self.users[allowance as usize].lock().retain(|_, bucket| is_used(bucket));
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
        self.take_amount(1.0, per_second, burst, now)
    }

    fn take_amount(&mut self, amount: f64, per_second: f64, burst: u32, now: Instant) -> bool {
        (self.used, self.at) = (self.used_at(per_second, now), now.max(self.at));
        let has_room = self.used + amount <= f64::from(burst);
        self.used += if has_room { amount } else { 0.0 };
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
    fn on_a_low_disk_strangers_have_no_more_than_one_user() {
        let (floods, limits, now) = (Floods::new(), Limits::default(), Instant::now());
        floods.set_free_bytes(16_000_000);
        let admitted = (0..1000).filter(|_| floods.admit_stranger_at(Stranger::Anonymous, &limits, now));
        assert_eq!(admitted.count(), 125);
    }

    #[test]
    fn a_share_of_the_journal_is_unlimited_unless_it_is_set_or_the_disk_is_low() {
        let (floods, mut limits) = (Floods::new(), Limits::default());
        let mut hourly_kilobytes = |megabytes, free_bytes| {
            limits.user_journal_mb = megabytes;
            floods.set_free_bytes(free_bytes);
            floods.size(Allowance::Journal, &limits).map(|(_, burst)| burst)
        };
        assert_eq!(hourly_kilobytes(None, LOW_DISK_BYTES), None);
        assert_eq!(hourly_kilobytes(Some(100), LOW_DISK_BYTES), Some(100_000));
        assert_eq!(hourly_kilobytes(Some(100), 80_000_000), Some(10_000));
        assert_eq!(hourly_kilobytes(None, 0), Some(1000));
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
