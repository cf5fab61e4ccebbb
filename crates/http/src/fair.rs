//! A budget that one source cannot take from everybody else.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use parking_lot::Mutex;

/// Anybody may use the first three quarters. The last is only for sources that hold little.
pub(crate) struct Budget {
    total: usize,
    held: Mutex<Held>,
}

#[derive(Default)]
struct Held {
    all: usize,
    by_source: BTreeMap<IpAddr, usize>,
}

/// It is given back when it is dropped.
pub(crate) struct Share {
    budget: Arc<Budget>,
    source: IpAddr,
    amount: usize,
}

impl Budget {
    pub(crate) fn new(total: usize) -> Arc<Self> {
        Arc::new(Self { total, held: Mutex::default() })
    }

    pub(crate) fn take(self: &Arc<Self>, from: IpAddr, amount: usize) -> Option<Share> {
        let source = match from {
            // One customer has a whole /64.
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        };
        let mut share = Share { budget: Arc::clone(self), source, amount: 0 };
        share.grow(amount).then_some(share)
    }

    pub(crate) fn is_tight(&self) -> bool {
        self.held.lock().all >= self.open_to_all()
    }

    fn open_to_all(&self) -> usize {
        self.total - self.total / 4
    }
}

impl Share {
    pub(crate) fn grow(&mut self, amount: usize) -> bool {
        let (budget, mut held) = (&self.budget, self.budget.held.lock());
        let own = held.by_source.get(&self.source).map_or(amount, |own| own + amount);
        let limit = if own <= budget.total.div_ceil(64) { budget.total } else { budget.open_to_all() };
        if held.all + amount > limit {
            return false;
        }
        (held.all, self.amount) = (held.all + amount, self.amount + amount);
        held.by_source.insert(self.source, own);
        true
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let mut held = self.budget.held.lock();
        held.all -= self.amount;
        match held.by_source.get_mut(&self.source) {
            Some(own) if *own > self.amount => *own -= self.amount,
            _ => drop(held.by_source.remove(&self.source)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_network_cannot_take_the_last_quarter() {
        let budget = Budget::new(640);
        let from_one_network = |host: u128| budget.take(Ipv6Addr::from_bits(1 << 64 | host).into(), 1);
        let hog: Vec<_> = (0..1000).filter_map(from_one_network).collect();
        let others: Vec<_> = (0..=255).filter_map(|host| budget.take([192, 0, 2, host].into(), 1)).collect();
        assert_eq!((hog.len(), others.len(), budget.is_tight()), (480, 160, true));
        drop((hog, others));
        assert!(!budget.is_tight() && budget.held.lock().by_source.is_empty());
    }
}
