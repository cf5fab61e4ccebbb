//! Sharing what is scarce, so that whoever takes the most is the one who waits or loses.
//!
//! A [`Budget`] is for what a caller holds for as long as it likes, such as a connection. A [`FairQueue`] is for
//! work that ends by itself. Both keep a [`Ledger`] of who holds what, and when they are full they take from the
//! largest holder. A fixed cap for each caller would not do: enough callers at their caps fill any budget.

mod budget;
mod queue;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, Hash, RandomState};
use std::net::IpAddr;
use std::sync::LazyLock;

pub(crate) use self::budget::{Budget, Share};
pub use self::queue::{FairQueue, Permit};

/// Whom something is counted against. It is a keyed hash, so nobody can choose to be counted with another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Owner(u64);

impl Owner {
    /// An IPv4 address, or an IPv6 /64, as one customer has a whole one.
    pub fn source(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => Self::of((4, u64::from(address.to_bits()))),
            IpAddr::V6(address) => Self::of((6, (address.to_bits() >> 64) as u64)),
        }
    }

    /// Somebody whose token has been verified.
    pub fn user(name: &str) -> Self {
        Self::of((0, name))
    }

    fn of(key: impl Hash) -> Self {
        static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        Self(KEY.hash_one(key))
    }
}

/// Names one entry of a ledger. One owner's tickets sort by age.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Ticket {
    owner: Owner,
    number: u64,
}

/// Who holds how much. Every operation takes logarithmic time, as it runs most often during a flood.
struct Ledger<T> {
    total: usize,
    issued: u64,
    entries: BTreeMap<Ticket, (usize, T)>,
    held: BTreeMap<Owner, usize>,
    /// Each owner's amount and oldest ticket. Of equal holders, the one that came first counts as the largest.
    ranking: BTreeSet<(usize, Reverse<u64>, Owner)>,
}

impl<T> Ledger<T> {
    fn new() -> Self {
        Self {
            total: 0,
            issued: 0,
            entries: BTreeMap::new(),
            held: BTreeMap::new(),
            ranking: BTreeSet::new(),
        }
    }

    fn insert(&mut self, owner: Owner, amount: usize, value: T) -> Ticket {
        self.issued += 1;
        let ticket = Ticket { owner, number: self.issued };
        self.put(ticket, amount, value);
        ticket
    }

    /// Adds an entry under a ticket that is new, or was just removed.
    fn put(&mut self, ticket: Ticket, amount: usize, value: T) {
        let held = self.unrank(ticket.owner);
        self.entries.insert(ticket, (amount, value));
        self.total += amount;
        self.rank(ticket.owner, held + amount);
    }

    fn remove(&mut self, ticket: Ticket) -> Option<(usize, T)> {
        let amount = self.entries.get(&ticket)?.0;
        let held = self.unrank(ticket.owner);
        let entry = self.entries.remove(&ticket);
        self.total -= amount;
        self.rank(ticket.owner, held - amount);
        entry
    }

    fn held_by(&self, owner: Owner) -> usize {
        self.held.get(&owner).copied().unwrap_or(0)
    }

    fn largest(&self) -> Option<(Owner, usize)> {
        self.ranking.last().map(|&(held, _, owner)| (owner, held))
    }

    /// Oldest first.
    fn entries_of(&self, owner: Owner) -> impl DoubleEndedIterator<Item = (Ticket, &T)> {
        let all = Ticket { owner, number: 0 }..=Ticket { owner, number: u64::MAX };
        self.entries.range(all).map(|(ticket, (_, value))| (*ticket, value))
    }

    /// The oldest entry of the owner whose turn comes after `owner`'s.
    fn next_after(&self, owner: Owner) -> Option<Ticket> {
        let mut later = self.entries.range(Ticket { owner, number: u64::MAX }..);
        later.next().or_else(|| self.entries.first_key_value()).map(|(ticket, _)| *ticket)
    }

    fn unrank(&mut self, owner: Owner) -> usize {
        let held = self.held.remove(&owner).unwrap_or(0);
        if let Some(oldest) = self.oldest_number(owner) {
            self.ranking.remove(&(held, Reverse(oldest), owner));
        }
        held
    }

    fn rank(&mut self, owner: Owner, held: usize) {
        if let Some(oldest) = self.oldest_number(owner) {
            self.held.insert(owner, held);
            self.ranking.insert((held, Reverse(oldest), owner));
        }
    }

    fn oldest_number(&self, owner: Owner) -> Option<u64> {
        self.entries_of(owner).next().map(|(ticket, _)| ticket.number)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_network_of_ipv6_is_one_source() {
        let source = |address: &str| Owner::source(address.parse().unwrap());
        assert_eq!(source("2001:db8::1"), source("2001:db8::2"));
        assert_ne!(source("2001:db8::1"), source("2001:db8:0:1::1"));
        assert_ne!(source("192.0.2.1"), source("192.0.2.2"));
    }

    #[test]
    fn an_owner_who_holds_nothing_takes_no_memory() {
        let (mut ledger, ann, bob) = (Ledger::new(), Owner::user("ann"), Owner::user("bob"));
        let tickets = [(ann, 2), (bob, 3), (ann, 2)].map(|(owner, amount)| ledger.insert(owner, amount, ()));
        assert_eq!((ledger.total, ledger.largest()), (7, Some((ann, 4))));
        ledger.remove(tickets[0]);
        assert_eq!(ledger.largest(), Some((bob, 3)));
        tickets.into_iter().for_each(|ticket| _ = ledger.remove(ticket));
        assert!(ledger.total == 0 && ledger.held.is_empty() && ledger.ranking.is_empty());
    }
}
