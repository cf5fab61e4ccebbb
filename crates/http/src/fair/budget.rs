//! An amount that callers hold, and lose when others need it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::{Ledger, Owner, Ticket};

/// When it is full, the largest holder's oldest share is evicted. That may be the caller's own, so a newcomer gets
/// in even from the address of a flood.
pub(crate) struct Budget {
    capacity: usize,
    /// A share that is younger gives way only to an owner who holds less.
    grace: Duration,
    ledger: Mutex<Ledger<Holder>>,
}

/// Since when it has had its share, and how it is told of its eviction.
type Holder = (Instant, CancellationToken);

/// It is given back when it is dropped.
pub(crate) struct Share {
    budget: Arc<Budget>,
    ticket: Ticket,
    eviction: CancellationToken,
}

impl Budget {
    pub(crate) fn new(capacity: usize, grace: Duration) -> Arc<Self> {
        Arc::new(Self { capacity, grace, ledger: Mutex::new(Ledger::new()) })
    }

    pub(crate) fn take(self: &Arc<Self>, owner: Owner, amount: usize) -> Option<Share> {
        self.take_as_part(owner, amount, CancellationToken::new())
    }

    /// A share of something larger, all of which is evicted with it.
    pub(crate) fn take_as_part(
        self: &Arc<Self>,
        owner: Owner,
        amount: usize,
        eviction: CancellationToken,
    ) -> Option<Share> {
        let mut ledger = self.ledger.lock();
        self.make_room(&mut ledger, owner, amount)?;
        let ticket = ledger.insert(owner, amount, (Instant::now(), eviction.clone()));
        Some(Share { budget: Arc::clone(self), ticket, eviction })
    }

    /// Whether three quarters are taken.
    pub(crate) fn is_tight(&self) -> bool {
        self.ledger.lock().total >= self.capacity - self.capacity / 4
    }

    fn make_room(&self, ledger: &mut Ledger<Holder>, owner: Owner, amount: usize) -> Option<()> {
        while ledger.total + amount > self.capacity {
            let (largest, held) = ledger.largest()?;
            let (oldest, (since, eviction)) = ledger.entries_of(largest).next()?;
            if held <= ledger.held_by(owner) + amount && since.elapsed() < self.grace {
                return None;
            }
            eviction.cancel();
            ledger.remove(oldest);
        }
        Some(())
    }
}

impl Share {
    /// Returns false if there is no room, or the share has been evicted.
    pub(crate) fn grow(&mut self, more: usize) -> bool {
        let mut ledger = self.budget.ledger.lock();
        let has_room = ledger.entries.contains_key(&self.ticket)
            && self.budget.make_room(&mut ledger, self.ticket.owner, more).is_some();
        let entry = has_room.then(|| ledger.remove(self.ticket)).flatten();
        entry.map(|(amount, value)| ledger.put(self.ticket, amount + more, value)).is_some()
    }

    /// Ends when the share has gone to somebody else. The holder must then let go of what it stands for.
    pub(crate) async fn evicted(&self) {
        self.eviction.cancelled().await;
    }

    pub(crate) fn eviction(&self) -> CancellationToken {
        self.eviction.clone()
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.budget.ledger.lock().remove(self.ticket);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn host(number: u8) -> Owner {
        Owner::source([192, 0, 2, number].into())
    }

    fn kept(shares: &mut [Share]) -> Vec<bool> {
        shares.iter_mut().map(|share| share.grow(0)).collect()
    }

    #[test]
    fn the_largest_holder_loses_its_oldest_even_to_itself() {
        let budget = Budget::new(4, Duration::ZERO);
        let mut shares = [1, 2, 2, 2, 3, 2].map(|number| budget.take(host(number), 1).unwrap());
        assert_eq!(kept(&mut shares), [true, false, false, true, true, true]);
        assert!(shares[4].grow(1));
        assert_eq!(kept(&mut shares), [true, false, false, false, true, true]);
    }

    #[test]
    fn within_the_grace_a_share_gives_way_only_to_a_smaller_holder() {
        let budget = Budget::new(4, Duration::MAX);
        let mut hog: Vec<_> = (0..10).filter_map(|_| budget.take(host(1), 1)).collect();
        let other: Vec<_> = (0..10).filter_map(|_| budget.take(host(2), 1)).collect();
        assert_eq!(
            (kept(&mut hog), other.len(), budget.is_tight()),
            (vec![false, false, true, true], 2, true)
        );
        drop((hog, other));
        assert!(!budget.is_tight());
    }
}
